"""Take an analyst's SELECT apart: its filter, its grouping sets, and what it shows and sorts by."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass

from sqlglot import exp

from sqlsurvey.errors import ExpressionError
from sqlsurvey.language import parsing, sql
from sqlsurvey.language.aggregates import has_aggregate, is_aggregate
from sqlsurvey.language.parsing import find_name, rebuilt, shown
from sqlsurvey.language.sql import Expr

MOST_SETS = 64
_UNDERSTOOD = {"expressions", "from_", "where", "group", "having", "order", "limit", "offset"}
_REFUSED = {
    "joins": "A join is not supported in query(). "
    "Add the other table's columns with design.join(source, on=...) first.",
    "laterals": "A lateral join is not supported in query(). "
    "Add columns with with_columns() or join() first.",
    "with_": "WITH is not supported in query(). "
    "Name intermediate columns with with_columns(), and filter with WHERE.",
    "distinct": "SELECT DISTINCT has no design-based meaning. Use GROUP BY with count(*).",
    "qualify": "QUALIFY needs a window function, which has no design-based meaning. "
    "Use HAVING, or ORDER BY with LIMIT.",
    "windows": "A window function has no design-based meaning. Use GROUP BY, "
    "or FILTER (WHERE ...) for shares.",
    "sample": "USING SAMPLE would change the design. Leave it out, or draw a sample with sqlsurvey.draw().",
}


@dataclass(frozen=True)
class Select:
    """All trees name columns exactly as the sample does, and hold no aliases or ordinals."""

    items: list[tuple[str, Expr]]
    where: Expr | None
    keys: list[Expr]
    sets: list[tuple[int, ...]]  # places in `keys`
    having: Expr | None
    order: list[exp.Ordered]
    limit: int | None
    offset: int


def read_select(text: str, columns: Collection[str]) -> Select:
    tree = parsing.parse_statement(text)
    tree = tree.unnest() if isinstance(tree, exp.Subquery) and set(_given(tree)) == {"this"} else tree
    _check_clauses(tree, text)
    names = _Names(columns, _qualifiers(tree))
    for item in tree.expressions:
        names.add_item(item)
    where, having = (tree.args.get(clause) for clause in ("where", "having"))
    keys, sets = _grouping(tree.args.get("group"), names)
    return Select(
        names.items,
        names.resolved(where.this) if where else None,
        keys,
        sets,
        names.resolved(having.this, keys) if having else None,
        _ordering(tree.args.get("order"), names),
        _count(tree.args.get("limit"), "LIMIT"),
        _count(tree.args.get("offset"), "OFFSET") or 0,
    )


def signature(tree: Expr) -> str:
    """Equal for two ways to write one expression."""

    def bare(node: Expr) -> Expr | None:
        return rebuilt(node.this, bare) if isinstance(node, exp.Paren) else None

    return repr(rebuilt(tree, bare))


def _given(node: Expr) -> list[str]:
    return [name for name, value in node.args.items() if value]


def _check_clauses(tree: Expr, text: str) -> None:
    if isinstance(tree, exp.SetOperation):
        raise ExpressionError(
            f"{tree.key.upper()} is not supported. Run each SELECT by itself, or use GROUPING SETS."
        )
    if not isinstance(tree, exp.Select):
        raise ExpressionError(
            f"query() takes a SELECT ... FROM sample, not {parsing.shortened(text)}. "
            "For an expression alone, use estimate()."
        )
    for clause in _given(tree):
        if clause not in _UNDERSTOOD:
            raise ExpressionError(
                _REFUSED.get(clause, f"{clause.upper()} is not supported in query(). Leave it out.")
            )
    if tree.find(exp.Window):
        raise ExpressionError(_REFUSED["windows"])


def _qualifiers(tree: Expr) -> list[str]:
    source = tree.args["from_"].this if tree.args.get("from_") else None
    if isinstance(source, exp.Subquery):
        raise ExpressionError(
            "A subquery is not supported in query(). Use with_columns() and subset() first, then FROM sample."
        )
    if source is not None and source.args.get("sample"):
        raise ExpressionError(_REFUSED["sample"])
    plain = (
        isinstance(source, exp.Table)
        and set(_given(source)) <= {"this", "alias"}
        and not source.alias_column_names
    )
    if not plain or source.name.lower() != "sample":  # type: ignore[union-attr]
        got = f"FROM {shown(source)}" if source else "a SELECT without FROM"
        raise ExpressionError(
            f"In query() the design's rows are called sample. Write FROM sample, not {got}."
        )
    return [source.alias_or_name.lower()]  # type: ignore[union-attr]


class _Names:
    """What a name means: a column of the sample before an alias, except alone in ORDER BY."""

    def __init__(self, columns: Collection[str], qualifiers: list[str]) -> None:
        self._columns, self._qualifiers = columns, qualifiers
        self.items: list[tuple[str, Expr]] = []
        self._aliases: dict[str, Expr] = {}

    def add_item(self, item: Expr) -> None:
        if item.is_star:
            raise ExpressionError(
                "SELECT * would list rows, not estimates. Name aggregates, or see design.data."
            )
        value = self.resolved(item.unalias())
        plain = value.unnest().name if isinstance(value.unnest(), exp.Column) else shown(item)
        self.items.append((item.alias or plain, value))
        if item.alias:
            self._aliases.setdefault(item.alias, value)

    def resolved(self, tree: Expr, having_keys: list[Expr] | None = None) -> Expr:
        parsing.check_expression(tree)

        def resolve(node: Expr) -> Expr | None:
            if having_keys is not None and is_aggregate(node):
                return self.resolved(node)
            if not isinstance(node, exp.Column):
                return None
            if node.is_star:
                return exp.Star()
            alias = self.alias(node)
            if alias is not None and (name := find_name(node.name, self._columns)) is not None:
                # In HAVING, a column that is no key cannot be meant.
                keys = [] if having_keys is None else [signature(key) for key in having_keys]
                alias = alias if having_keys is not None and signature(sql.column(name)) not in keys else None
            if alias is not None:
                return exp.Paren(this=alias.copy())
            return sql.column(parsing.column_name(node, self._columns, self._qualifiers))

        return rebuilt(tree, resolve)

    def alias(self, node: Expr) -> Expr | None:
        name = (
            find_name(node.name, self._aliases) if isinstance(node, exp.Column) and not node.table else None
        )
        return None if name is None else self._aliases[name]

    def by_position(self, node: Expr, clause: str) -> Expr:
        node = node.unnest()
        if not node.is_int:
            return self.resolved(node)
        if not 1 <= (position := int(node.to_py())) <= len(self.items):
            raise ExpressionError(f"{clause} {position} names no column: the SELECT has {len(self.items)}.")
        return self.items[position - 1][1].copy()


def _grouping(group: Expr | None, names: _Names) -> tuple[list[Expr], list[tuple[int, ...]]]:
    keys: dict[str, Expr] = {}

    def place(key: Expr) -> int:
        if has_aggregate(key):
            raise ExpressionError(
                f"GROUP BY cannot hold the aggregate in {shown(key)!r}. Group by row-level values."
            )
        keys.setdefault(signature(key), key)
        return list(keys).index(signature(key))

    def crossed(elements: list[Expr]) -> list[tuple[int, ...]]:
        sets: list[tuple[int, ...]] = [()]
        for element in elements:
            sets = _bounded([first + second for first in sets for second in expand(element)])
        return sets

    def expand(node: Expr) -> list[tuple[int, ...]]:
        node = node.unnest()
        if isinstance(node, exp.GroupingSets):
            return [item for element in node.expressions for item in expand(element)]
        if isinstance(node, exp.Tuple):
            return crossed(node.expressions)
        if not isinstance(node, exp.Rollup | exp.Cube):
            return [(place(names.by_position(node, "GROUP BY")),)]
        if not node.expressions:
            raise ExpressionError(f"Write GROUP BY {node.key.upper()} (a, b), with the columns in brackets.")
        parts = [expand(element)[0] for element in node.expressions]
        if isinstance(node, exp.Rollup):
            return [sum(parts[:count], ()) for count in range(len(parts), -1, -1)]
        choices = itertools.islice(itertools.product(*((part, ()) for part in parts)), MOST_SETS + 1)
        return [sum(chosen, ()) for chosen in choices]

    if group is None:
        return [], [()]
    if group.args.get("all"):
        plain = [value for _, value in names.items if not has_aggregate(value) and value.find(exp.Column)]
        sets = [tuple(map(place, plain))]
    else:
        special = [
            item for kind in ("grouping_sets", "cube", "rollup") for item in group.args.get(kind) or ()
        ]
        sets = crossed([*group.expressions, *special])
    return list(keys.values()), [tuple(sorted(set(places))) for places in sets]


def _bounded(sets: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    if len(sets) > MOST_SETS:
        raise ExpressionError(
            f"The query has too many grouping sets: the limit is {MOST_SETS}. List the ones you need."
        )
    return sets


def _ordering(order: Expr | None, names: _Names) -> list[exp.Ordered]:
    ordering = []
    for item in order.expressions if order else ():
        node = item.this.unnest()
        if isinstance(node, exp.Var) and node.name.upper() == "ALL":
            values = [value for _, value in names.items]
        else:
            values = [names.alias(node) or names.by_position(node, "ORDER BY")]
        ordering += [exp.Ordered(**{**item.args, "this": value.copy()}) for value in values]
    return ordering


def _count(clause: Expr | None, word: str) -> int | None:
    if clause is None:
        return None
    value = clause.args.get("count") or clause.expression
    options = clause.args.get("limit_options")
    if not (isinstance(value, exp.Literal) and value.is_int) or (
        options and {"percent", "with_ties"} & set(_given(options))
    ):
        raise ExpressionError(
            f"{word} takes a whole number of rows, 0 or more; not {shown(clause).strip()!r}."
        )
    return int(value.to_py())
