"""The estimation step: by menus, or in SQL."""

from collections.abc import Callable
from typing import Any

from sqlsurvey.ui import common
from sqlsurvey.ui.blocks import Block, Offer, grid, plot_line, plotted
from sqlsurvey.ui.forms import Action, Form, Input, InputError, Recipe, Typed, Values, Variables, among
from sqlsurvey.ui.python import Call, line, own

# For each method of a design: its name in the menu, and the fields that are its leading arguments.
_STATISTICS = {
    "mean": ("Mean", ("y",)),
    "total": ("Total", ("y",)),
    "proportions": ("Proportions", ("variables",)),
    "counts": ("Counts", ("variables",)),
    "ratio": ("Ratio", ("numerator", "denominator")),
    "quantile": ("Quantiles", ("y", "probs")),
    "sd": ("Standard deviation", ("y",)),
    "variance": ("Variance", ("y",)),
    "shares": ("Shares of a total", ("y", "classes")),
    "regress": ("Regression", ("formula",)),
    "chi_square": ("Test of independence", ("a", "b")),
    "estimate": ("Any expression", ("expression",)),
}
_OPTIONS = ("family", "interval", "by", "where", "level", "df", "deff", "missing")


def _takes(name: str) -> Callable[[Typed], bool]:
    return lambda typed: typed["how"] == "menus" and name in _STATISTICS[typed["statistic"]][1]


def _has_intervals(typed: Typed) -> bool:
    return not _takes("a")(typed)


def _estimate(values: Values) -> Recipe:
    method, name = values["statistic"] or "query", f"estimates_{values.number}"
    if method != "query" and method not in _STATISTICS:
        raise InputError("statistic", "Choose a statistic.")
    label, fields = _STATISTICS.get(method, ("Query", ("sql",)))
    arguments, options = [values[field] for field in fields], values.options(*_OPTIONS)
    call = Call(f"design.{method}", *arguments, **options)
    lines = [line(name, call, *fields, *_OPTIONS), *own(f"print({name}.to_text())")]
    if method != "chi_square":
        lines.append(plot_line(Call(f"{name}.plot"), name))
    title = f"{values.number}. {_title(method, label, arguments, options)}"

    def show(made: Variables) -> list[Block]:
        chart = plotted(made, name, "The estimates with their confidence intervals")
        return [grid(made[name]), *chart, Offer(title, name, name)]

    return Recipe(title, lines, show)


def _title(method: str, label: str, arguments: list[Any], options: dict[str, Any]) -> str:
    if method == "query":
        return f"{label}: {' '.join(arguments[0].split())}"
    joint = {"ratio": " to ", "quantile": " at ", "shares": " among ", "chi_square": " and "}.get(method, "")
    subject = joint.join(map(common.named, arguments))
    title = {"estimate": subject, "shares": f"Shares of {subject}"}.get(method, f"{label} of {subject}")
    return title + "".join(
        f" {word} {common.named(options[word])}" for word in ("by", "where") if word in options
    )


def _leading(name: str, label: str, kind: Any, default: str | None = None, hint: str = "") -> Input:
    return Input(name, label, kind, default, hint=hint, when=_takes(name), required=True)


_MENUS = among("how", "menus")
FORM = Form(
    "estimate",
    "Estimate",
    [
        Input("how", "How", "switch", "menus", {"menus": "Menus", "sql": "SQL"}),
        Input(
            "statistic",
            "Statistic",
            "choice",
            "mean",
            {key: item[0] for key, item in _STATISTICS.items()},
            when=_MENUS,
        ),
        _leading("y", "Variables", "columns", hint=common.EXPRESSION),
        _leading("variables", "Categories", "columns", hint="Several columns are crossed"),
        _leading("numerator", "Numerator", "columns"),
        _leading("denominator", "Denominator", "columns"),
        _leading("probs", "Probabilities", "numbers", "0.25, 0.5, 0.75"),
        _leading("classes", "Among the classes of", "columns"),
        _leading("formula", "Formula", "formula", hint="Such as income ~ age + sex"),
        _leading("a", "Rows", "column"),
        _leading("b", "Columns", "column"),
        _leading("expression", "Expression", "text", hint="Such as gini(income), or sum(y) / sum(x)"),
        Input(
            "family",
            "Family",
            "choice",
            "gaussian",
            {"gaussian": "Linear", "binomial": "Logistic", "poisson": "Poisson"},
            when=_takes("formula"),
        ),
        Input("by", "By", "columns", hint="A row for each domain", when=_MENUS),
        Input("where", "Only where", hint="A SQL condition, such as region = 'North'", when=_MENUS),
        Input(
            "sql",
            "Query",
            "sql",
            "SELECT count(*) AS units\nFROM sample",
            when=among("how", "sql"),
            required=True,
            hint="The SELECT that you would write on the whole population. Ctrl+Enter runs it.",
        ),
        Input("level", "Confidence level", "number", "0.95", when=_has_intervals, more=True, half=True),
        Input(
            "df",
            "Intervals",
            "choice",
            "",
            {"": "Normal", "design": "Student's t"},
            when=_has_intervals,
            more=True,
            half=True,
        ),
        Input(
            "interval",
            "Interval of a proportion",
            "choice",
            "wald",
            {"wald": "Wald", "logit": "Logit", "beta": "Korn-Graubard"},
            when=lambda typed: _MENUS(typed) and typed["statistic"] == "proportions",
            more=True,
        ),
        Input(
            "missing",
            "Missing values",
            "choice",
            "warn",
            {"warn": "Leave out, and warn", "ignore": "Leave out", "fail": "Refuse"},
            more=True,
        ),
        Input("deff", "Show the design effect", "flag", when=_has_intervals, more=True),
    ],
    [Action("Estimate", _estimate, repeats=True)],
    needs="design",
)
