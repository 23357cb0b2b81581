"""The sampling step: a plan from menus, and one sample drawn by it."""

from sqlsurvey.ui import common
from sqlsurvey.ui.blocks import Block, Offer, grid
from sqlsurvey.ui.forms import (
    Action,
    Form,
    Input,
    InputError,
    Recipe,
    Values,
    Variables,
    among,
)
from sqlsurvey.ui.python import Call, Code, line, own

_METHODS = {
    "SRS": "Simple random",
    "Systematic": "Systematic",
    "PPS": "Proportional to size",
    "Poisson": "Poisson",
    "RaoHartleyCochran": "Rao-Hartley-Cochran",
    "Cluster": "Clusters, in one or two stages",
}
_SIZED = ("PPS", "Poisson", "RaoHartleyCochran")


def _plan(values: Values) -> Call:
    if (method := values["method"]) not in _METHODS:
        raise InputError("method", "Choose a method.")
    leading = [value for name in ("size", "cluster") if (value := values[name]) is not None]
    options = values.options("order", "replace", "cluster_size")
    if values["within"] is not None:
        options["within"] = Call("ss.plans.SRS", values["within"])
    if values["strata"] is None:
        plan = Call(f"ss.plans.{method}", *leading, values["n"], **options)
    else:
        inner = {} if method == "SRS" else {"plan": Call(f"ss.plans.{method}", *leading, **options)}
        sharing = values.options("allocation", "on", "cost")
        plan = Call("ss.plans.Stratified", values["strata"], values["n"], **sharing, **inner)
    if (count := values["second_n"]) is None:
        return plan
    strata = values["second_strata"]
    second = Call("ss.plans.SRS", count) if strata is None else Call("ss.plans.Stratified", strata, count)
    return Call("ss.plans.TwoPhase", plan, second)


def _draw(values: Values) -> Recipe:
    plan = line("plan", _plan(values))
    call = Call(
        "ss.draw", Code("population"), Code("plan"), seed=values["seed"], **values.options("lonely_psu")
    )
    lines = [
        plan,
        line("sample", call),
        *common.summary_lines("sample"),
        *own("drawn = sample.data.head(100)"),
    ]

    def show(made: Variables) -> list[Block]:
        rows = grid(made["drawn"], "The first rows")
        return [*common.summarized(made), rows, Offer("The sample", "sample.data", "sample")]

    return Recipe("The sample", lines, show)


_CLUSTERED = among("method", "Cluster")
FORM = Form(
    "plan",
    "Draw a sample",
    [
        Input("method", "Method", "choice", "SRS", _METHODS),
        Input("size", "Measure of size", "column", when=among("method", *_SIZED), required=True),
        Input("replace", "With replacement", "flag", when=among("method", "PPS")),
        Input("order", "In the order of", "columns", when=among("method", "Systematic")),
        Input(
            "cluster",
            "Clusters",
            "columns",
            hint="The sample size counts these",
            when=_CLUSTERED,
            required=True,
        ),
        Input(
            "cluster_size",
            "Proportional to",
            "column",
            hint="Empty: equal probabilities",
            when=_CLUSTERED,
            argument="size",
        ),
        Input("within", "Rows from each cluster", "number", hint="Empty: all of them", when=_CLUSTERED),
        Input("n", "Sample size", "number", "300", required=True, half=True),
        Input("seed", "Seed", "number", "1", required=True, half=True),
        Input("strata", "Strata", "columns", hint="Several columns are crossed"),
        Input(
            "allocation",
            "Allocation",
            "choice",
            "proportional",
            {
                "proportional": "Proportional",
                "equal": "Equal",
                "neyman": "Neyman",
                "optimal": "Optimal, with costs",
            },
            when=lambda typed: typed["strata"],
        ),
        Input(
            "on",
            "For the spread of",
            "column",
            when=lambda typed: typed["strata"] and typed["allocation"] in ("neyman", "optimal"),
            required=True,
        ),
        Input(
            "cost",
            "Cost of a unit",
            "column",
            when=lambda typed: typed["strata"] and typed["allocation"] == "optimal",
            required=True,
        ),
        Input("second_n", "Size of a second phase", "number", more=True),
        Input(
            "second_strata",
            "Strata of the second phase",
            "columns",
            when=lambda typed: typed["second_n"],
            more=True,
            argument="strata",
        ),
        Input(
            "lonely_psu",
            "Where a single unit is drawn",
            "choice",
            "fail",
            {"fail": "Refuse to estimate", "certainty": "Leave that variance out"},
            more=True,
        ),
    ],
    [Action("Draw", _draw, builds=True)],
    about="The studies in the next steps draw their samples by this plan.",
    needs="population",
)
