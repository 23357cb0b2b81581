"""Find the aggregates in an expression, and refuse those that have no design-based meaning."""

from dataclasses import dataclass

from sqlglot import exp

from sqlsurvey.errors import ExpressionError, listing
from sqlsurvey.language.parsing import function_name, shown
from sqlsurvey.language.sql import Expr

# name: (row-level arguments, default of the constant that may follow; None for no constant, ... if required)
SIGNATURES: dict[str, tuple[int, object]] = {
    **dict.fromkeys(("sum", "count", "count_if", "avg", "var_pop", "stddev_pop", "geomean"), (1, None)),
    **dict.fromkeys(("covar_pop", "corr", "regr_slope", "regr_intercept"), (2, None)),
    **dict.fromkeys(("median", "poverty_gap", "gini", "quintile_share_ratio"), (1, None)),
    "quantile": (1, ...),
    "poverty_rate": (1, 0.6),
}
_SYNONYMS = {
    "mean": "avg",
    "variance_pop": "var_pop",
    "geometric_mean": "geomean",
    "countif": "count_if",
    **dict.fromkeys(("fsum", "kahan_sum", "sumkahan"), "sum"),
    "count_star": "count",
    "favg": "avg",
    "percentile_disc": "quantile",
    "quantile_disc": "quantile",
}
_EXTREME = "a sample says nothing of its error. Use a quantile, such as quantile(y, {})"
_DISTINCT = "distinct values cannot be weighted up. To count units, use sum(1 / the unit's number of rows)"
_INSTEAD = {
    "max": _EXTREME.format(0.99),
    "min": _EXTREME.format(0.01),
    **dict.fromkeys(("variance", "var_samp"), "aggregates stand for population values. Use var_pop(y)"),
    **dict.fromkeys(("stddev", "stddev_samp"), "aggregates stand for population values. Use stddev_pop(y)"),
    "covar_samp": "aggregates stand for population values. Use covar_pop(y, x)",
    **dict.fromkeys(
        ("percentile_cont", "quantile_cont", "approx_quantile"),
        "use quantile(y, p), or the method quantile() with rule='linear'",
    ),
    "approx_distinct": _DISTINCT,
    "mode": "use counts() or proportions(), and take the largest class",
    "product": "use geomean(y) or sum(ln(y))",
    **dict.fromkeys(("logical_or", "logical_and"), "use count_if(condition) or avg(condition)"),
    **dict.fromkeys(
        ("weighted_avg", "wavg"),
        "the design's weights are applied already. Use avg(y), or sum(x * y) / sum(x)",
    ),
    **dict.fromkeys(("histogram", "histogram_exact", "entropy"), "use counts() or proportions()"),
    **dict.fromkeys(("mad", "reservoir_quantile"), "use quantile(y, p), and differences of quantiles"),
    "sem": "avg(y) comes with its standard error",
}
# Aggregates of DuckDB that the parser takes for ordinary functions.
_OTHERS = {
    *("arbitrary", "arg_max_nulls_last", "arg_min_nulls_last", "bitstring_agg"),
    *("json_group_array", "json_group_object", "kurtosis_pop"),
}


@dataclass(frozen=True, eq=False)
class Call:
    """An aggregate as written. `count(*)` has no arguments."""

    name: str
    arguments: tuple[Expr, ...]
    constant: float | None
    filter: Expr | None
    node: Expr


def is_aggregate(node: Expr) -> bool:
    if isinstance(node, exp.Grouping):
        return False
    if isinstance(node, exp.Anonymous):
        return any(_name(node) in names for names in (SIGNATURES, _INSTEAD, _OTHERS))
    return isinstance(node, exp.AggFunc | exp.Filter | exp.WithinGroup)


def has_aggregate(tree: Expr) -> bool:
    return any(is_aggregate(node) for node in tree.walk())


def read_call(node: Expr) -> Call:
    """The parts of a node for which `is_aggregate` holds."""
    function, condition = (node.this, node.expression.this) if isinstance(node, exp.Filter) else (node, None)
    ordered = None
    if isinstance(function, exp.WithinGroup):
        function, ordered = function.this, function.expression.expressions
    name = _name(function)
    if name not in SIGNATURES:
        advice = _INSTEAD.get(name, f"the aggregates that have one are {listing(SIGNATURES, 20)}")
        raise ExpressionError(f"{shown(node)} has no design-based estimate: {advice}.")
    arguments = (
        function.expressions if isinstance(function, exp.Anonymous) else list(function.iter_expressions())
    )
    if ordered is not None:
        if name != "quantile" or len(ordered) != 1 or ordered[0].args.get("desc"):
            raise ExpressionError(f"{shown(node)} is not supported. Write quantile(y, p).")
        arguments = [ordered[0].this, *arguments]
    if any(isinstance(argument, exp.Distinct) for argument in arguments):
        raise ExpressionError(f"{name}(DISTINCT ...) has no design-based estimate: {_DISTINCT}.")
    if any(isinstance(argument, exp.Order) for argument in arguments):
        raise ExpressionError(f"ORDER BY has no effect inside {name}(). Leave it out.")
    if name == "count" and (not arguments or (len(arguments) == 1 and arguments[0].is_star)):
        return Call(name, (), None, condition, node)
    count, default = SIGNATURES[name]
    given = arguments[count:]
    if (
        len(arguments) < count + (default is ...)
        or len(given) > (default is not None)
        or any(a.is_star for a in arguments)
    ):
        usage = ", ".join(["y", "x"][:count] + ["p"] * (default is not None))
        raise ExpressionError(f"{shown(node)} has the wrong arguments. Write {name}({usage}).")
    constant = _fraction(given[0], node) if given else default
    return Call(name, tuple(arguments[:count]), constant, condition, node)  # type: ignore[arg-type]


def _name(function: Expr) -> str:
    name = function_name(function)
    return _SYNONYMS.get(name, name)


def _fraction(value: Expr, node: Expr) -> float:
    value = value.unnest()
    if not (value.is_number and 0 <= float(value.to_py()) <= 1):
        raise ExpressionError(f"In {shown(node)}, the second argument must be one number from 0 to 1.")
    return float(value.to_py())
