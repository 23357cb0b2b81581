"""The second page: its order, its population, and the three kinds of simulation."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from sqlsurvey.results import display
from sqlsurvey.ui import common, drawing
from sqlsurvey.ui.blocks import Block, Grid, Offer, grid, plot_line, plotted
from sqlsurvey.ui.forms import (
    Action,
    Flow,
    Form,
    Input,
    InputError,
    Preset,
    Recipe,
    Step,
    Typed,
    Values,
    Variables,
    among,
)
from sqlsurvey.ui.python import Call, Code, line, own

_VARIANCES = {
    "naive": "Naive",
    "naive_jackknife": "Naive jackknife",
    "rao": "Rao",
    "sarndal": "Särndal",
    "shao_steel": "Shao-Steel",
    "shao_steel_model": "Shao-Steel, model",
    "rao_shao": "Rao-Shao jackknife",
}
# For each measure: its heading, a factor, and its format.
_MEASURES = {
    "relative_bias": ("bias %", 1, "z.2f"),
    "relative_rmse": ("RMSE %", 1, ".2f"),
    "mse": ("MSE", 1, ".3g"),
    "variance_bias": ("variance bias %", 1, "z.1f"),
    "coverage": ("coverage %", 100, ".1f"),
}


def _preset(y: str, x: str) -> Preset:
    shared = {"y": y, "x": [x]}
    return {"full": shared, "imputation": {**shared, "on": [x]}, "classes": {**shared, "on": [x]}}


_PRESETS = {"business_register": _preset("turnover", "employees"), "people": _preset("income", "age")}


def _open(values: Values) -> Recipe:
    lines, demo = common.opening_lines("population", values), values["population_demo"]
    title = common.POPULATIONS.get(demo) or os.path.basename(
        values["population_path"] or values["population_upload"]
    )
    return Recipe(title, lines, common.previewed, preset=_PRESETS.get(demo, {}))


def _response(values: Values) -> Call:
    if (mechanism := values["mechanism"]) not in ("MCAR", "MAR", "NMAR"):
        raise InputError("mechanism", "Choose a mechanism.")
    on = [values["on"]] if mechanism == "MAR" else []
    return Call(f"ss.simulate.{mechanism}", values["rate"], *on, **values.options("slope"))


def _study(function: str, values: Values, plots: Sequence[str], **arguments: Any) -> Recipe:
    arguments |= values.options("statistic", "by", "level")
    arguments |= {"replicates": values["replicates"], "seed": values["seed"]}
    call = Call(f"ss.simulate.{function}", Code("population"), values["y"], Code("plan"), **arguments)
    lines = [line("study", call), *own("print(study.summary.to_text())")]
    lines += [plot_line(Call("study.plot", kind), f"{function}_{kind}") for kind in plots]

    def show(made: Variables) -> list[Block]:
        return [
            _measures(made["study"].summary),
            *(
                item
                for kind in plots
                for item in plotted(made, f"{function}_{kind}", f"The study's plot of {kind}")
            ),
            Offer("Summary", "study.summary", f"{function}_summary"),
            Offer("Every replicate", "study.draws", f"{function}_draws"),
        ]

    return Recipe(
        f"{str(values['statistic']).capitalize()} of {values['y']}, in {values['replicates']:,} samples",
        lines,
        show,
    )


def _measures(summary: Any) -> Grid:
    """The main measures, each with its Monte Carlo standard error."""
    whole, rows = grid(summary).view, summary.to_pylist()
    labels = summary.columns[: summary.columns.index("truth") + 1]
    columns = {name: whole.columns[name] for name in labels}
    numeric = whole.numeric & set(labels)
    for name in ("relative_bias", "relative_rmse", "mse", "variance_method", "variance_bias", "coverage"):
        if name in summary.columns and name not in _MEASURES:
            columns["variance"] = whole.columns[name]
        elif name in summary.columns:
            heading = _MEASURES[name][0]
            columns[heading] = [_with_error(row, name) for row in rows[: len(whole.columns[name])]]
            numeric.add(heading)
    note = "Biases and RMSE are relative. In brackets: Monte Carlo standard errors."
    return Grid(display.View(columns, numeric, [note, *whole.notes]))


def _with_error(row: dict[str, Any], name: str) -> str:
    _, factor, form = _MEASURES[name]
    value, error = (
        "NULL" if row[key] is None else format(factor * row[key], form) for key in (name, f"{name}_mcse")
    )
    if name == "mse":
        return f"{row[name]:,.0f}" if 1000 <= (row[name] or 0) < 1e9 else value
    return value if row[name] is None else f"{value} ({error})"


def _full(values: Values) -> Recipe:
    variance = values["variance"] or []
    plots = ["errors", "variance"] if variance else ["errors"]
    options = values.options("x", "resamples", "sigma2")
    return _study(
        "full_response", values, plots, estimators=values["estimators"], variance=variance, **options
    )


def _imputation(values: Values) -> Recipe:
    plots = ["errors", "variance"] if values["variance"] else ["errors"]
    options = values.options("x", "variance", "classes", "previous", "weighted")
    return _study(
        "imputation", values, plots, response=_response(values), methods=values["methods"], **options
    )


def _classes(values: Values) -> Recipe:
    options = values.options("method", "score", "split", "impute", "min_donors", "variance", "weighted")
    if (most := values["most"]) is not None:
        if not isinstance(most, int) or not 1 <= most <= 1000:
            raise InputError("most", "Give a whole number from 1 to 1000.")
        options["classes"] = Call("range", 1, most + 1)
    plots = ["classes" if most else "errors", *(["variance"] if values["variance"] else [])]
    return _study("classes", values, plots, response=_response(values), x=values["x"], **options)


def _has(name: str, *items: str) -> Callable[[Typed], bool]:
    return lambda typed: any(item in typed[name] for item in items)


def _study_form(key: str, title: str, about: str, statistic: str, inputs: list[Input], recipe: Any) -> Form:
    around = [
        Input("y", "Variable to estimate", "column", required=True),
        Input("statistic", "Statistic", "switch", statistic, {"total": "Total", "mean": "Mean"}),
        *inputs,
        Input("replicates", "Samples to draw", "number", "1000", required=True, half=True),
        Input("seed", "Seed", "number", "1", required=True, half=True),
        Input("by", "Domains", "columns", more=True),
        common.LEVEL,
    ]
    return Form(key, title, around, [Action("Run the study", recipe)], about=about, needs="plan")


_RESPONSE = [
    Input(
        "mechanism",
        "Nonresponse",
        "choice",
        "MAR",
        {
            "MCAR": "Uniform (MCAR)",
            "MAR": "Depends on known variables (MAR)",
            "NMAR": "Depends on the variable itself (NMAR)",
        },
    ),
    Input("on", "Response depends on", "columns", when=among("mechanism", "MAR"), required=True),
    Input("rate", "Response rate", "number", "0.7", required=True, half=True),
    Input(
        "slope",
        "Slope",
        "number",
        "1",
        hint="Log odds per s.d.",
        when=among("mechanism", "MAR", "NMAR"),
        half=True,
    ),
]
_WEIGHTED = Input("weighted", "Impute with the design weights", "flag", True, more=True)
_SCORED = among("method", "score")
_POPULATION = Form(
    "population",
    "Open the population",
    common.source_inputs("population", common.POPULATIONS),
    [Action("Open", _open, builds=True)],
    about="A frame or a census, with one row for each unit.",
)
_FULL = _study_form(
    "full",
    "Compare estimators",
    "Everybody answers. Which estimator comes closest, and do its intervals hold?",
    "total",
    [
        Input(
            "estimators",
            "Estimators",
            "choices",
            ["ht", "ratio", "regression"],
            {
                "ht": "Horvitz-Thompson",
                "hajek": "Hájek",
                "ratio": "Ratio",
                "regression": "Regression",
                "separate_ratio": "Separate ratio",
                "separate_regression": "Separate regression",
            },
            required=True,
        ),
        Input(
            "x",
            "Auxiliary variables",
            "columns",
            hint="A ratio takes the first",
            required=True,
            when=_has("estimators", "ratio", "regression", "separate_ratio", "separate_regression"),
        ),
        Input(
            "variance",
            "Variance estimators",
            "choices",
            ["linearization"],
            {"linearization": "Linearization", "jackknife": "Jackknife", "bootstrap": "Bootstrap"},
        ),
        Input(
            "resamples",
            "Size of each bootstrap",
            "number",
            "100",
            when=_has("variance", "bootstrap"),
            more=True,
        ),
        Input(
            "sigma2",
            "Residual variance proportional to",
            "column",
            when=_has("estimators", "regression", "separate_regression"),
            more=True,
        ),
    ],
    _full,
)
_IMPUTATION = _study_form(
    "imputation",
    "Compare imputation methods",
    "Some units do not answer, and their values are imputed.",
    "mean",
    [
        *_RESPONSE,
        Input(
            "methods",
            "Methods",
            "choices",
            ["mean", "ratio", "hot_deck"],
            {
                "mean": "Mean",
                "ratio": "Ratio",
                "regression": "Regression",
                "hot_deck": "Hot deck",
                "nearest": "Nearest neighbour",
                "previous": "Previous value",
            },
            required=True,
        ),
        Input(
            "x",
            "Auxiliary variables",
            "columns",
            when=_has("methods", "ratio", "regression", "nearest"),
            required=True,
        ),
        Input("previous", "Previous value", "column", when=_has("methods", "previous"), required=True),
        Input("variance", "Variance estimators", "choices", choices=_VARIANCES),
        Input("classes", "Impute within", "columns", more=True),
        _WEIGHTED,
    ],
    _imputation,
)
_CLASSES = _study_form(
    "classes",
    "Compare imputation classes",
    "How many classes does it take to remove the bias of nonresponse?",
    "mean",
    [
        *_RESPONSE,
        Input("x", "Form classes from", "columns", required=True),
        Input("method", "Method", "switch", "score", {"score": "By a score", "cross": "By crossing"}),
        Input(
            "score",
            "Score",
            "choice",
            "y",
            {"y": "Prediction", "response": "Response", "both": "Both"},
            when=_SCORED,
            half=True,
        ),
        Input(
            "most", "Most classes", "number", "10", when=_SCORED, required=True, half=True, argument="classes"
        ),
        Input(
            "impute",
            "Within classes",
            "choices",
            ["mean"],
            {"mean": "Mean", "hot_deck": "Hot deck", "reweight": "Reweight"},
            required=True,
        ),
        Input(
            "split",
            "Split",
            "choice",
            "quantile",
            {"quantile": "Equal sizes", "kmeans": "k-means"},
            when=_SCORED,
            more=True,
            half=True,
        ),
        Input("min_donors", "Fewest donors", "number", "2", more=True, half=True),
        Input("variance", "Variance estimators", "choices", choices=_VARIANCES, more=True),
        _WEIGHTED,
    ],
    _classes,
)

FLOW = Flow(
    "simulation",
    "Sample and simulate",
    "/simulate",
    [
        Step("Population", [_POPULATION]),
        Step("Sample", [drawing.FORM]),
        Step("Estimators", [_FULL], basis=True),
        Step("Imputation", [_IMPUTATION], basis=True),
        Step("Classes", [_CLASSES], basis=True),
        Step("Export", [common.saving_form("sample")], basis=True),
    ],
    lambda _, made: (
        "Draw a sample first." if "population" in made else "Open a population or the demo data first."
    ),
)
