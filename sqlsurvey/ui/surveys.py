"""The first page, from a file to estimates: its order, its data and design steps, and its downloads."""

import os
from typing import Any

from sqlsurvey.saving.document import is_saved_design
from sqlsurvey.ui import calibrating, common, estimating
from sqlsurvey.ui.blocks import Block, Text, grid
from sqlsurvey.ui.forms import (
    Action,
    Flow,
    Form,
    Input,
    InputError,
    Preset,
    Recipe,
    Step,
    Values,
    Variables,
    among,
)
from sqlsurvey.ui.python import Call, Code, in_folder, line, own

_DEMOS = {
    "business_sample": "Business survey (stratified)",
    "household_sample": "Household survey (two stages)",
}
_PRESETS: dict[str, Preset] = {
    "business_sample": {
        "design": {
            "kind": "stages",
            "stages": 1,
            "ids_1": ["id"],
            "strata_1": ["stratum"],
            "fpc_1": "stratum_size",
            "weights": "weight",
        },
        "calibrate": {
            "model": "region + sector + employees:size",
            "known": "frame",
            "frame_from": "demo",
            "frame_demo": "business_register",
        },
        "estimate": {
            "y": ["turnover"],
            "by": ["sector"],
            "sql": "SELECT region,\n  sum(turnover) / sum(employees) AS productivity\nFROM sample\nGROUP BY region",
        },
        "weights": {"keep": ["id"]},
    },
    "household_sample": {
        "design": {
            "kind": "stages",
            "stages": 2,
            "ids_1": ["town"],
            "strata_1": ["region"],
            "fpc_1": "towns_in_region",
            "ids_2": ["household"],
            "fpc_2": "households_in_town",
            "weights": "weight",
        },
        "calibrate": {
            "model": "sex:age_group + region",
            "known": "frame",
            "frame_from": "demo",
            "frame_demo": "people",
        },
        "estimate": {
            "y": ["income"],
            "by": ["region"],
            "sql": "SELECT region,\n  poverty_rate(income) AS poverty,\n  gini(income) AS gini\nFROM sample\nGROUP BY region",
        },
        "weights": {"keep": ["id"]},
    },
}
_LONELY_RULES = {
    "fail": "Refuse to estimate",
    "adjust": "Centre them at the overall mean (cautious)",
    "average": "Give them the average variance",
    "certainty": "Take them as drawn with certainty",
    "remove": "Leave them out of the variance",
}


def _open(values: Values) -> Recipe:
    if values["data_from"] != "demo":
        place = common.location("data", values)
        path = place if isinstance(place, str) else str(values.uploads / values["data_upload"])
        if is_saved_design(path):
            return _load(place, path, values)
        title = os.path.basename(path)
    else:
        title = _DEMOS.get(values["data_demo"], "")
    preset = _PRESETS.get(values["data_demo"], {})
    filled = [Text("The next steps are filled in for these data. Change whatever you like.")] * bool(preset)
    return Recipe(
        title,
        common.opening_lines("data", values),
        lambda made: [*common.previewed(made), *filled],
        preset=preset,
    )


def _load(place: str | Code, path: str, values: Values) -> Recipe:
    if not isinstance(place, str):
        raise InputError(
            "data_upload", "A saved design needs the data beside it, so open it as a file on disk."
        )
    for name in common.source_fields("data")[3:]:
        if values[name] is not None:
            raise InputError(name, "A saved design knows how to read its data. Leave this empty.")
    lines = [
        line("design", Call("ss.load", place), "data_path"),
        *own("rows = design.data", "preview = rows.head(100)"),
        *common.summary_lines(),
    ]
    title = f"Saved design {os.path.basename(path)}"
    return Recipe(title, lines, lambda made: [*common.summarized(made), *common.previewed(made)], preset={})


def _stage_inputs(stage: int) -> list[Input]:
    def shown(typed: Any) -> bool:
        return typed["kind"] == "stages" and typed["stages"] >= stage

    hints = (
        (
            "Leave empty if each row was drawn by itself",
            "Several columns are crossed",
            "Or the sampling fraction; empty means with replacement",
        )
        if stage == 1
        else ("", "", "")
    )
    return [
        Input(
            f"ids_{stage}",
            f"Stage {stage}: sampling units",
            "columns",
            hint=hints[0],
            when=shown,
            argument="ids",
        ),
        Input(
            f"strata_{stage}",
            f"Stage {stage}: strata",
            "columns",
            hint=hints[1],
            when=shown,
            argument="strata",
        ),
        Input(
            f"fpc_{stage}",
            f"Stage {stage}: population size",
            "column",
            hint=hints[2],
            when=shown,
            argument="fpc",
        ),
    ]


def _by_stage(values: Values, name: str) -> Any:
    stages = [values[f"{name}_{stage}"] for stage in range(1, values["stages"] + 1)]
    stages = [tuple(item) if isinstance(item, list) else item for item in stages]
    while stages and stages[-1] is None:
        stages.pop()
    return stages[0] if len(stages) == 1 and isinstance(stages[0], str) else stages


def _describe(values: Values) -> Recipe:
    if values["kind"] == "replicates":
        arguments = {
            "weights": values["full"],
            "replicates": values["replicates"],
            "method": values["method"],
        }
        call = Call("ss.ReplicateDesign", Code("data"), **arguments, **values.options("rho", "scale"))
        return Recipe("The design", [line("design", call), *common.summary_lines()], common.summarized)
    for stage in range(1, values["stages"] + 1):
        if values["stages"] > 1 and values[f"ids_{stage}"] is None:
            raise InputError(
                f"ids_{stage}", "With several stages, name the column that identifies the units of each."
            )
    stages = {name: found for name in ("ids", "strata", "fpc") if (found := _by_stage(values, name))}
    options = values.options("weights", "lonely_psu", "self_representing", "pps", "ultimate_cluster")
    lines = [
        line("design", Call("ss.Design", Code("data"), **stages, **options)),
        *own(_LONELY),
        *common.summary_lines(),
    ]
    return Recipe("The design", lines, lambda made: _with_lonely(made, "lonely_psu" in options))


_LONELY = "lonely = design.lonely_strata()"


def _with_lonely(made: Variables, has_rule: bool = False) -> list[Block]:
    if not (count := len(made["lonely"])):
        return [*common.summarized(made), Text("No stratum is lonely.", "good")]
    advice = (
        "The rule that you chose applies."
        if has_rule
        else "Collapse them below, or choose a rule for lonely strata."
    )
    found = f"{count:,} {'stratum has' if count == 1 else 'strata have'} a single sampled unit"
    return [
        *common.summarized(made),
        Text(f"{found}, so the variance there cannot be estimated. {advice}", "caution"),
        grid(made["lonely"], "Lonely strata"),
    ]


def _collapse(values: Values) -> Recipe:
    call = Call("design.collapse_strata", **values.options("block", "similarity"))
    return Recipe(
        "After collapsing", [line("design", call), *own(_LONELY), *common.summary_lines()], _with_lonely
    )


def _replicate(values: Values) -> Recipe:
    seed = {} if values["seed"] is None else {"seed": values["seed"]}
    call = Call("design.replicate", values["method"], **values.options("replicates", "rho"), **seed)
    return Recipe("With replicates", [line("design", call), *common.summary_lines()], common.summarized)


def _weights(values: Values) -> Recipe:
    name = f"weights{values['format']}"
    method = "design.replicate_weights" if values["with_replicates"] else "design.weights"
    lines = [
        line("weights", Call(method, **values.options("keep"))),
        line(None, Call("weights.write", in_folder("downloads", name)), "format"),
    ]
    return Recipe(
        "Final weights", lines, lambda made: [grid(made["weights"].head(5), "The first rows")], name
    )


def _missing(need: str, variables: Variables) -> str:
    if need == "data" and "design" in variables:
        return "The saved design that you opened has its own description. Go on to calibrate or estimate."
    if "rows" not in variables:
        return "Open a file or the demo data first."
    if need == "lonely" and "design" in variables:
        return "This is for a design that is described here, by its strata and stages."
    return "Describe the design first."


_STAGED, _PUBLISHED = among("kind", "stages"), among("kind", "replicates")
_DATA = Form(
    "data",
    "Open the sample",
    common.source_inputs("data", _DEMOS),
    [Action("Open", _open, builds=True)],
    about="CSV, Excel, Parquet, SPSS, Stata, SAS, or a saved design. Nothing leaves this computer.",
)
_DESIGN = Form(
    "design",
    "Describe the design",
    [
        Input(
            "kind",
            "Kind",
            "switch",
            "stages",
            {"stages": "Strata and stages", "replicates": "Replicate weights"},
        ),
        Input("stages", "Stages", "switch", 1, {1: "One stage", 2: "Two", 3: "Three"}, when=_STAGED),
        *(item for stage in (1, 2, 3) for item in _stage_inputs(stage)),
        Input(
            "weights",
            "Design weight",
            "column",
            hint="Empty: it follows from the population sizes",
            when=_STAGED,
        ),
        Input("lonely_psu", "Rule for lonely strata", "choice", "fail", _LONELY_RULES, when=_STAGED),
        Input(
            "self_representing",
            "Self-representing rows",
            "column",
            hint="True on the rows of such strata",
            when=_STAGED,
            more=True,
        ),
        Input(
            "pps",
            "Unequal probabilities",
            "choice",
            "",
            {
                "": "No special formula",
                "brewer": "Brewer (give probabilities as population size)",
                "poisson": "Poisson sampling",
            },
            when=_STAGED,
            more=True,
        ),
        Input("ultimate_cluster", "First-stage variance only", "flag", when=_STAGED, more=True),
        Input("full", "Full-sample weight", "column", when=_PUBLISHED, required=True, argument="weights"),
        Input(
            "replicates",
            "Replicate weights",
            "columns",
            hint="The columns, or a pattern such as rw[0-9]+ and Enter",
            when=_PUBLISHED,
            required=True,
        ),
        Input(
            "method",
            "Method",
            "choice",
            None,
            {
                "jackknife": "Jackknife",
                "bootstrap": "Bootstrap",
                "brr": "Balanced repeated replication",
                "sdr": "Successive differences",
                "other": "Other (give the scale)",
            },
            when=_PUBLISHED,
            required=True,
        ),
        Input("rho", "Fay's factor", "number", when=_PUBLISHED, half=True),
        Input("scale", "Scale", "number", when=_PUBLISHED, half=True),
    ],
    [Action("Describe the design", _describe, builds=True)],
    needs="data",
)
_COLLAPSE = Form(
    "collapse",
    "Collapse lonely strata",
    [
        Input("block", "Never merge across", "columns", hint="Such as region"),
        Input(
            "similarity",
            "Merge with the nearest in",
            "column",
            hint="A number that is constant in each stratum",
        ),
    ],
    [Action("Collapse strata", _collapse, builds=True)],
    about="Each joins a neighbour, for the variance alone. The weights stay as they are.",
    needs="lonely",
    optional=True,
    folded=lambda made: not len(made.get("lonely", ())),
)
_REPLICATE = Form(
    "replicate",
    "Take variances from replicates",
    [
        Input(
            "method",
            "Method",
            "choice",
            "jackknife",
            {
                "jackknife": "Jackknife",
                "dagjk": "Delete-a-group jackknife",
                "bootstrap": "Rao-Wu bootstrap",
                "brr": "Balanced repeated replication",
            },
        ),
        Input(
            "replicates", "Replicates", "number", when=among("method", "dagjk", "bootstrap", "brr"), half=True
        ),
        Input(
            "seed",
            "Seed",
            "number",
            "1",
            when=among("method", "dagjk", "bootstrap"),
            required=True,
            half=True,
        ),
        Input("rho", "Fay's factor", "number", when=among("method", "brr"), half=True),
    ],
    [Action("Make replicates", _replicate, builds=True)],
    about="In place of linearization. Calibration is then redone in every replicate.",
    needs="lonely",
    optional=True,
    folded=lambda _: True,
)
_WEIGHTS = Form(
    "weights",
    "Download the weights",
    [
        Input("keep", "Columns to put beside them", "columns", hint="Such as the identifier"),
        Input("with_replicates", "With the replicate weights", "flag"),
        Input("format", "Format", "switch", ".csv", {".csv": "CSV", ".xlsx": "Excel", ".parquet": "Parquet"}),
    ],
    [Action("Download weights", _weights)],
    needs="design",
)

FLOW = Flow(
    "analysis",
    "Analyse",
    "/",
    [
        Step("Data", [_DATA]),
        Step("Design", [_DESIGN, _COLLAPSE, _REPLICATE]),
        Step("Calibrate", [calibrating.NONRESPONSE, calibrating.FORM]),
        Step("Estimate", [estimating.FORM], basis=True),
        Step("Export", [_WEIGHTS, common.saving_form("design")], basis=True),
    ],
    _missing,
)
