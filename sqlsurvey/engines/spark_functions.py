"""A user's expression, written for DuckDB, in Spark's terms. What is not listed here is refused by name.

Much depends on types: `//` on whole numbers is another operation than on doubles. DuckDB is asked for the
type of every part, so it also refuses here whatever it would refuse on its own tables.
"""

import datetime
import re
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from sqlglot import exp

from sqlsurvey.engines import spark_dialect as dialect
from sqlsurvey.engines.base import Engine, Kind
from sqlsurvey.errors import ExpressionError
from sqlsurvey.language import parsing, sql
from sqlsurvey.language.sql import Expr

_NUMBERS = ("integer", "decimal", "float")
_STAND_INS = {"integer": "INT", "float": "DOUBLE", "decimal": "DECIMAL(18, 3)", "temporal": "DATE"}
_STAND_INS |= {"text": "TEXT", "boolean": "BOOLEAN", "other": "BLOB"}
_SPACES = " \xa0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_NUMBER = r"(?i)^\s*[+-]?(([0-9]+[.]?[0-9]*|[.][0-9]+)(e[+-]?[0-9]+)?|inf|infinity|nan)\s*$"
_ODD_NUMBER = r"(?i)^\s*(0x[0-9a-f_]+|0b[01_]+|[+-]?[0-9.]+(_[0-9.]+)+)\s*$"  # DuckDB reads these too
_DAY = "^[0-9]{4}-[0-9]{2}-[0-9]{2}"

# These mean the same on both engines, once `spark_dialect` has seen to them.
SAME: tuple[type[Expr], ...] = (
    *(exp.Paren, exp.Literal, exp.Null, exp.Boolean, exp.Div, exp.Pow, exp.Ln, exp.Sign, exp.IsNan),
    *(exp.Abs, exp.Sqrt, exp.Cbrt, exp.Exp, exp.Pi, exp.Degrees, exp.Radians, exp.Atan2),
    *(exp.Sin, exp.Cos, exp.Tan, exp.Asin, exp.Acos, exp.Atan, exp.Sinh, exp.Cosh, exp.Tanh),
    *(exp.Replace, exp.StartsWith, exp.EndsWith, exp.Contains),
)
# The placeholders are the node's arguments; a node with any other is refused.
TEMPLATES: dict[type[Expr], str] = {
    exp.IsInf: "(abs(double($this)) = double('Infinity'))",
    exp.Length: "bigint(char_length($this))",
    exp.Lower: "lower(translate($this, 'İΣ', 'iσ'))",
    exp.Upper: "upper(translate($this, 'ß', 'ẞ'))",
    exp.StrPosition: "bigint(locate($substr, $this))",
    exp.Year: "bigint(year($this))",
    exp.Quarter: "bigint(quarter($this))",
    exp.Month: "bigint(month($this))",
    exp.Day: "bigint(day($this))",
}
_DATE_PARTS = {"year": exp.Year, "quarter": exp.Quarter, "month": exp.Month, "day": exp.Day}
_CHECKED: dict[type[Expr], str] = {exp.Add: "try_add", exp.Sub: "try_subtract", exp.Mul: "try_multiply"}
_COMPARING = (
    *(exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.NullSafeEQ, exp.NullSafeNEQ),
    *(exp.In, exp.Between, exp.Nullif, exp.Coalesce, exp.Greatest, exp.Least),
)


def translated(tree: Expr, local: Engine) -> Expr:
    for node in _parts(tree):
        if not _is_column(node) and type(node) not in (*SAME, *TEMPLATES, *RULES):
            _refuse(node)
    return _Translation(_kinds(tree, local)).of(tree)


def _is_column(node: Expr) -> bool:
    """A column, or an expression that was compiled earlier and now stands for one."""
    return "kind" in node.meta or "written" in node.meta or isinstance(node, exp.Column)


def _parts(node: Expr) -> Iterator[Expr]:
    """Every part that has a value."""
    if not isinstance(node, exp.DataType | exp.Var):
        yield node
        for operand in () if _is_column(node) else node.iter_expressions():
            yield from _parts(operand)


def _kinds(tree: Expr, local: Engine) -> dict[int, Kind]:
    def stand_in(node: Expr) -> Expr | None:
        return sql.column(node.meta.get("kind", "float")) if _is_column(node) else None

    parts = list(_parts(tree))
    columns = [exp.cast(exp.null(), name, dialect="duckdb") for name in _STAND_INS.values()]
    probe = sql.build(
        "SELECT $value AS $name FROM (SELECT $column AS $kind)",
        value=[local.translate(parsing.rebuilt(part, stand_in)) for part in parts],
        name=sql.fresh_list("part", len(parts)),
        column=columns,
        kind=[sql.column(kind) for kind in _STAND_INS],
    )
    return {id(part): kind for part, (_, kind) in zip(parts, local.describe(probe), strict=True)}


def _refuse(node: Expr, how: str = "") -> NoReturn:
    shown = parsing.shown(parsing.rebuilt(node, lambda part: exp.Var(this="…") if _is_column(part) else None))
    called = re.match(r"(\w+)\(", shown) if isinstance(node, exp.Func) else None
    name = f"{called[1].lower()}()" if called else parsing.shortened(shown)
    raise ExpressionError(
        f"{name}{how and ' ' + how} is not offered on Spark, where it might not give DuckDB's answer. "
        "Compute it as a column of the DataFrame, with Spark's own functions."
    )


def _call(name: str, *operands: Expr) -> Expr:
    return exp.Anonymous(this=name, expressions=list(operands))


def _or_error(value: Expr, operands: list[Expr], message: str) -> Expr:
    """`value` is NULL where it failed. Only ANSI mode would have said so."""
    known = sql.all_of(sql.build("$operand IS NOT NULL", operand=operand) for operand in operands)
    return _call("coalesce", value, sql.when(known, _call("raise_error", sql.literal(message))))


def _whole_literal(node: Expr | None) -> int | None:
    return node.to_py() if node is not None and node.is_int else None


def _try_cast(value: Expr, to: str | Expr) -> Expr:
    return exp.TryCast(this=value, to=exp.DataType.build(to, dialect="duckdb"), safe=True)  # type: ignore[arg-type]


class _Translation:
    def __init__(self, kinds: dict[int, Kind]) -> None:
        self._kinds = kinds

    def of(self, node: Expr) -> Expr:
        if _is_column(node):
            return dialect.adapted(node)
        if type(node) in RULES:
            return RULES[type(node)](self, node)
        if any(self.kind(operand) == "other" for operand in node.iter_expressions()):
            _refuse(node, "of a list or a structure")
        if type(node) not in TEMPLATES:
            return self.plain(node)
        template = TEMPLATES[type(node)]
        operands = {key: value for key, value in node.args.items() if isinstance(value, Expr)}
        if any(f"${key}" not in template for key in operands):
            _refuse(node, "with these arguments")
        return self.build(template, **operands)

    def kind(self, node: Expr) -> Kind | None:
        return None if isinstance(node.unnest(), exp.Null) else self._kinds[id(node)]

    def plain(self, node: Expr) -> Expr:
        return dialect.adapted_node(dialect.with_operands(node, self.of))

    def build(self, template: str, **operands: Any) -> Expr:
        return sql.build(template, **{key: self.of(value) for key, value in operands.items()})

    def arithmetic(self, node: Expr) -> Expr:
        if any(self.kind(operand) not in (*_NUMBERS, None) for operand in node.iter_expressions()):
            _refuse(node, "on dates or text")
        if self.kind(node) == "float" or isinstance(node, exp.Neg):
            return self.plain(node)
        operands: list[Expr] = []

        def tried(part: Expr) -> Expr:  # a whole chain is checked once, or its text would double at each step
            if type(part) in _CHECKED and all(
                self.kind(item) in _NUMBERS for item in part.iter_expressions()
            ):
                return _call(_CHECKED[type(part)], tried(part.this), tried(part.expression))
            if part is node:
                return self.plain(part)
            operands.append(self.of(part))
            return operands[-1]

        value = tried(node)
        return _or_error(value, operands, "Overflow. Cast a factor to DOUBLE.") if operands else value

    def quotient(self, node: Expr) -> Expr:
        a, b, is_float = self.of(node.this), self.of(node.expression), self.kind(node) == "float"
        if isinstance(node, exp.Mod) and is_float:
            return sql.build("coalesce(try_mod($a, $b), double('NaN') * $a * $b)", a=a, b=b)
        whole = "try_divide(double($a), $b)" if is_float else "($a // nullif($b, 0))"
        value = sql.build("try_mod($a, $b)" if isinstance(node, exp.Mod) else whole, a=a, b=b)
        return _or_error(value, [a, b], "Division by zero. Guard the divisor with nullif(..., 0).")

    def log(self, node: Expr) -> Expr:
        base, value = (node.this, node.expression) if node.expression else (None, node.this)
        if base is None or _whole_literal(base) == 10:
            return self._log10(value)
        if _whole_literal(base) == 2:
            logarithm = dialect.logarithm("log2", self.of(value))
            # Spark's misses some powers of 2 by a bit, which floor() would make a whole step.
            template = "CASE WHEN pow(2, rint($log)) = $value THEN rint($log) ELSE $log END"
            return sql.build(template, log=logarithm, value=self.of(value))
        return dialect.adapted_node(exp.Div(this=self._log10(value), expression=self._log10(base)))

    def _log10(self, value: Expr) -> Expr:
        return dialect.logarithm("log10", self.of(value))

    def rounded(self, node: Expr) -> Expr:
        digits = _whole_literal(node.args["decimals"]) if node.args.get("decimals") else 0
        if digits is None or abs(digits) > 15 or (digits and not isinstance(node, exp.Round)):
            _refuse(node, "with these digits")
        value = self.of(node.this)
        if not isinstance(node, exp.Round):
            return self.plain(node) if self.kind(node) == "float" else type(node)(this=value)
        if self.kind(node) == "integer":
            value = _call("bigint", value)
        if self.kind(node) != "float" or digits <= 0:
            return _call("round", value, sql.literal(digits))
        # The double 2.675 lies below the tie. round() sees only its printed digits; format_number() sees the
        # value, but sends a true tie, which is a multiple of 2^-(digits + 1), to even.
        template = (
            "CASE WHEN rint($x * $step) = $x * $step THEN round($x, $digits) "
            "ELSE double(format_number($x, $pattern)) END"
        )
        pattern = sql.literal("0." + "0" * digits)
        return sql.build(template, x=value, step=2.0 ** (digits + 1), digits=digits, pattern=pattern)

    def cast(self, node: Expr) -> Expr:
        target, kind = node.args["to"], self.kind(node)
        if target.is_type("decimal") and not target.expressions:
            target = exp.DataType.build("DECIMAL(18, 3)")
        if not target.is_type(*_CAST_TYPES):
            _refuse(node, f"to {target.sql('duckdb')}")
        target = exp.DataType.build("TEXT") if kind == "text" else target
        return self._converted(node, node.this, kind, target, tried=isinstance(node, exp.TryCast))

    def _converted(self, whole: Expr, node: Expr, to: Kind | None, target: Expr, tried: bool = False) -> Expr:
        value, kind = self.of(node), self.kind(node)
        is_number = kind in (*_NUMBERS, "boolean")
        widens = kind in ("integer", "boolean") and target.is_type("bigint")
        exact = to == "text" and kind in ("text", "integer", "boolean")
        if kind is None or widens or exact or (is_number and to == "float") or kind == to == "temporal":
            return exp.Cast(this=value, to=target.copy())
        if is_number and to == "boolean":
            return sql.build("(double($value) <> 0)", value=value)
        if is_number and to == "integer":
            halves = {"float": _call("rint", value), "decimal": _call("round", value)}  # to even, and away
            result = _try_cast(halves.get(kind, value), target)
        elif kind in ("integer", "decimal") and to == "decimal":
            result = _try_cast(value, target)
        elif kind == "text" and to in _NUMBERS:
            digits = sql.when(_call("rlike", value, dialect.string(_NUMBER)), value)
            if to == "integer":
                digits = _call("round", _try_cast(digits, "DECIMAL(38, 18)"))
            odd = _call("raise_error", sql.literal("Spark reads no hexadecimal digits or _ in a number."))
            result = _call(
                "if", _call("rlike", value, dialect.string(_ODD_NUMBER)), odd, _try_cast(digits, target)
            )
        elif kind == "text" and to == "temporal" and not tried:
            result = _try_cast(sql.when(_call("rlike", value, dialect.string(_DAY + "$")), value), target)
        else:
            _refuse(whole, f"from {kind} to {to} values")
        message = f"A value cannot be converted to {target.sql('duckdb')}. TRY_CAST would give NULL for it."
        return result if tried else _or_error(result, [value], message)

    def _alike(self, whole: Expr, nodes: list[Expr]) -> dict[int, Expr]:
        """Values that are compared or chosen among, converted as DuckDB would: Spark's rules are others."""
        kinds = {self.kind(node) for node in nodes}
        common = next((kind for kind in reversed(_NUMBERS) if kind in kinds), None)
        if "other" in kinds:
            _refuse(whole, "of a list or a structure")

        def converted(node: Expr) -> Expr:
            kind = self.kind(node)
            if kind == "decimal" and common == "float":
                # Beside a single-precision column, 0.1 is the single-precision 0.1.
                peer = next(item for item in nodes if self.kind(item) == "float")
                template = "CASE WHEN typeof($peer) = 'float' THEN double(float($x)) ELSE double($x) END"
                return self.build(template, peer=peer, x=node)
            if kind in ("text", "boolean") and common:
                target = "BIGINT" if "integer" in (common, kind) or kind == "boolean" else "DOUBLE"
                to: Kind = "integer" if target == "BIGINT" else "float"
                return self._converted(whole, node, to, exp.DataType.build(target))
            if kind == "text" and "boolean" in kinds:
                _refuse(whole, "between text and a boolean")
            if kind == "text" and "temporal" in kinds and not _is_instant(node.unnest()):
                _refuse(whole, "between a date and text that is not like '2024-01-31'")
            return self.of(node)

        return {id(node): converted(node) for node in nodes}

    def comparison(self, node: Expr) -> Expr:
        if isinstance(node, exp.In) and not node.expressions:
            _refuse(node, "without a list of values")
        alike = self._alike(node, list(node.iter_expressions()))
        if isinstance(node, exp.Greatest | exp.Least):
            return _call(node.key, *alike.values(), *([exp.null()] if len(alike) == 1 else []))
        return dialect.with_operands(node, lambda operand: alike[id(operand)])

    def _condition(self, node: Expr) -> Expr:
        if self.kind(node) in ("boolean", None):
            return self.of(node)
        return self._converted(node, node, "boolean", exp.DataType.build("BOOLEAN"))

    def logic(self, node: Expr) -> Expr:
        if isinstance(node, exp.Is) and isinstance(node.expression, exp.Null):
            return self.plain(node)
        return dialect.with_operands(node, self._condition)

    def case(self, node: Expr) -> Expr:
        subject, branches = (node.this, node.args["ifs"]) if isinstance(node, exp.Case) else (None, [node])
        default = node.args.get("default" if isinstance(node, exp.Case) else "false")
        tests, results = [item.this for item in branches], [item.args["true"] for item in branches]
        new = self._alike(node, [*results, *([default] if default else [])])
        if subject is None:
            new |= {id(test): self._condition(test) for test in tests}
        else:
            new |= self._alike(node, [subject, *tests])
        ifs = [exp.If(this=new[id(a)], true=new[id(b)]) for a, b in zip(tests, results, strict=True)]
        return exp.Case(this=new.get(id(subject)), ifs=ifs, default=new.get(id(default)))

    def joined_text(self, node: Expr) -> Expr:
        text = exp.DataType.build("TEXT")
        parts = [self._converted(node, part, "text", text) for part in node.iter_expressions()]
        if isinstance(node, exp.DPipe):
            return _call("concat", *parts)
        return _call("concat_ws", sql.literal(""), *parts)  # concat() skips NULL, and || does not

    def like(self, node: Expr) -> Expr:
        slash = dialect.string("\\")  # it escapes nothing in DuckDB's patterns
        pattern = _call("replace", self.of(node.expression), slash, dialect.string("\\\\"))
        matches = _call(node.key, self.of(node.this), pattern)
        return exp.Paren(this=exp.Not(this=matches)) if node.args.get("negate") else matches

    def trimmed(self, node: Expr) -> Expr:
        letters = self.of(node.expression) if node.expression else sql.literal(_SPACES)
        return exp.Trim(this=self.of(node.this), expression=letters, position=node.args.get("position"))

    def piece(self, node: Expr) -> Expr:
        """The engines count differently from 0 and from the end."""
        for key, value in node.args.items():
            if key in ("start", "length", "expression", "part_index") and isinstance(value, Expr):
                if (_whole_literal(value) or 0) < 1:
                    _refuse(node, "with a position or length that is not a number from 1 up")
            elif key in ("fill_pattern", "delimiter") and not (value and value.is_string and value.name):
                _refuse(node, "with a filler or separator that is not plain text")
        operands = [self.of(operand) for operand in node.iter_expressions()]
        if isinstance(node, exp.Left | exp.Right | exp.SplitPart):
            return _call(node.sql_name(), *operands)
        return self.plain(node)

    def date_part(self, node: Expr) -> Expr:
        if node.this.name.lower() not in _DATE_PARTS:
            _refuse(node, f"of {node.this.name.lower()}")
        return self.build(TEMPLATES[_DATE_PARTS[node.this.name.lower()]], this=node.expression)

    def days(self, node: Expr) -> Expr:
        if node.text("unit").lower() != "day" or {self.kind(node.this), self.kind(node.expression)} != {
            "temporal"
        }:
            _refuse(node, "other than in days between two dates")
        return _call("bigint", _call("datediff", self.of(node.this), self.of(node.expression)))

    def unknown(self, node: Expr) -> Expr:
        """Functions that sqlglot has no node for."""
        if node.name.lower() != "isfinite" or self.kind(node.expressions[0]) not in _NUMBERS:
            _refuse(node)
        return self.build("(abs(double($this)) < double('Infinity'))", this=node.expressions[0])


def _is_instant(node: Expr) -> bool:
    if not (node.is_string and re.fullmatch(_DAY + r"([ T][0-9:.]{8,})?", node.name)):
        return False
    try:
        return bool(datetime.datetime.fromisoformat(node.name))
    except ValueError:
        return False


_CAST_TYPES = (
    "tinyint",
    "smallint",
    "int",
    "bigint",
    "float",
    "double",
    "decimal",
    "boolean",
    "text",
    "varchar",
    "date",
)
RULES: dict[type[Expr], Callable[[_Translation, Expr], Expr]] = {
    **dict.fromkeys((exp.Add, exp.Sub, exp.Mul, exp.Neg), _Translation.arithmetic),
    **dict.fromkeys((exp.IntDiv, exp.Mod), _Translation.quotient),
    **dict.fromkeys((exp.Round, exp.Floor, exp.Ceil), _Translation.rounded),
    **dict.fromkeys((exp.Cast, exp.TryCast), _Translation.cast),
    **dict.fromkeys(_COMPARING, _Translation.comparison),
    **dict.fromkeys((exp.And, exp.Or, exp.Not, exp.Is), _Translation.logic),
    **dict.fromkeys((exp.Case, exp.If), _Translation.case),
    **dict.fromkeys((exp.DPipe, exp.Concat), _Translation.joined_text),
    **dict.fromkeys((exp.Like, exp.ILike), _Translation.like),
    **dict.fromkeys((exp.Substring, exp.Left, exp.Right, exp.Pad, exp.SplitPart), _Translation.piece),
    exp.Log: _Translation.log,
    exp.Trim: _Translation.trimmed,
    exp.Extract: _Translation.date_part,
    exp.DateDiff: _Translation.days,
    exp.Anonymous: _Translation.unknown,
}
