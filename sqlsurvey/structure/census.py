"""One pass over the rows that counts each stage's units and checks the design's columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from sqlsurvey.engines.base import Engine, Scratch
from sqlsurvey.errors import DataError, DesignError
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import floats
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure import bellhouse
from sqlsurvey.structure.checks import Check, explain
from sqlsurvey.structure.stages import Cells, Declared, Stage, cell_label

_ROUNDING = 1e-9  # an fpc computed in floating point may miss its value by this much


@dataclass
class _Count:
    """A stage while it is being counted: its key columns, and the columns of its table of cells."""

    number: int
    declared: Declared
    parent_keys: list[Expr]
    cell_keys: list[Expr]
    unit_keys: list[Expr] | None
    key_names: list[str]
    fpc: Expr | None
    m: Expr = field(default_factory=lambda: sql.fresh("m"))
    lowest: Expr = field(default_factory=lambda: sql.fresh("fpc_min"))
    highest: Expr = field(default_factory=lambda: sql.fresh("fpc_max"))
    sized: Expr | None = None
    stored: Scratch = field(init=False)
    fraction: Expr = field(init=False)
    cell_count: int = 0
    unit_count: int = 0
    fewest: int = 0  # units in a cell


_ROWS, _SOUND, _CHILDREN = sql.fresh("rows"), sql.fresh("sound"), sql.fresh("children")
_MEAN, _SPREAD = sql.fresh("fpc_mean"), sql.fresh("fpc_spread")


def take_census(
    rows: Relation, declared: Sequence[Declared], checks: Sequence[Check], brewer: bool
) -> tuple[Relation, tuple[Stage, ...], int]:
    """Count the stages. Returns the rows with their key columns, the stages, and the number of rows."""
    rows, counts = _with_keys(rows, declared)
    _count_cells(rows, counts, sql.all_of(check.holds for check in checks), brewer)
    row_count = 0
    for count in counts:
        row_count = _validate(rows, count, checks, brewer)
    passed = _recursion(rows.engine, counts, brewer)
    stages = [
        _finish(rows.engine, count, parent, table, brewer)
        for count, parent, table in zip(counts, [None, *counts], [None, *passed], strict=False)
    ]
    return rows, tuple(stages), row_count


def _with_keys(rows: Relation, declared: Sequence[Declared]) -> tuple[Relation, list[_Count]]:
    counts: list[_Count] = []
    parent: list[Expr] = []
    names: list[str] = []
    defined: list[tuple[Expr, Expr]] = []

    def name(stem: str, value: Expr) -> Expr:
        defined.append((sql.fresh(stem), value))
        return defined[-1][0]

    for number, stage in enumerate(declared, 1):
        cell = [*parent, *(name("stratum", item.sql) for item in stage.strata)]
        unit = [*cell, *(name("unit", item.sql) for item in stage.ids)]
        names = [*names, *(item.name for item in stage.strata)]
        fpc = name("fpc", stage.fpc.sql) if stage.fpc else None
        counts.append(_Count(number, stage, parent, cell, unit if stage.ids else None, names, fpc))
        parent, names = unit, [*names, *(item.name for item in stage.ids)]
    return rows.named(defined), counts


def _count_cells(rows: Relation, counts: list[_Count], sound: Expr, brewer: bool) -> None:
    """From the last stage up: each stage's cells are the rows from which the stage above is counted."""
    ranges = [(count.fpc, count.lowest, count.highest) for count in counts if count.fpc is not None]
    for count in counts:
        if count.declared.sized is not None:
            count.sized = sql.fresh("sized")
            ranges.append(
                (sql.build("CAST($x AS INT)", x=count.declared.sized), sql.fresh("sized"), count.sized)
            )
    names = {
        "rows_name": _ROWS,
        "sound_name": _SOUND,
        "lowest_name": [low for _, low, _ in ranges],
        "highest_name": [high for _, _, high in ranges],
        "children_name": _CHILDREN,
    }
    raw = [value for value, _, _ in ranges]
    inputs = {
        "rows": sql.build("count(*)"),
        "sound": sql.build("$sound IS TRUE", sound=sound),
        "lowest": raw,
        "highest": raw,
    }
    pooled = {
        "rows": sql.build("CAST(sum($rows) AS BIGINT)", rows=_ROWS),
        "sound": _SOUND,
        "lowest": names["lowest_name"],
        "highest": names["highest_name"],
    }
    source = rows.source
    for count in reversed(counts):
        children: Expr | int = 0
        low = high = count.fpc
        units = inside = sql.build("count(*)")
        if (keys := count.unit_keys) is not None:
            if count is not counts[-1]:
                children = _CHILDREN
            elif count.number > 1 and not brewer and count.declared.ids[-1].kind == "integer":
                source, keys, inside = _in_runs(source, keys)
                units = sql.build("CAST(sum($inside) AS BIGINT)", inside=_CHILDREN)
            source = sql.skeleton(
                "census_units", unit_key=keys, below=source, inside=inside, **inputs, **names
            )
            inputs, low, high = pooled, count.lowest, count.highest
        extras = []
        if brewer and count.fpc is not None:
            extras = [sql.build("avg($high)", high=high), sql.build("max($high - $low)", high=high, low=low)]
        cells = sql.skeleton(
            "census_cells",
            cell_key=count.cell_keys,
            m=count.m,
            units_counted=units,
            children=children,
            extra=extras,
            extra_name=[_MEAN, _SPREAD][: len(extras)],
            units=source,
            **inputs,
            **names,
        )
        count.stored = rows.engine.materialize(cells)
        source, inputs = count.stored.table, pooled


def _in_runs(source: Expr, unit_keys: list[Expr]) -> tuple[Expr, list[Expr], Expr]:
    """A later stage's ids are many, and mostly consecutive: a group can hold a run of them as bits.

    Returns the rows, the keys of a run, and the aggregate that counts its distinct ids.
    """
    *outer, unit = unit_keys
    run = sql.fresh("run")
    source = sql.build("SELECT *, $id - $id % 32 AS $run FROM $rows", id=unit, run=run, rows=source)
    # The remainder lies in −31 … 31. A NULL id is counted like any other, until the checks refuse it.
    bits = "bit_count(bit_or(CAST(1 AS BIGINT) << (CAST(coalesce($id % 32, 0) AS INT) + 31)))"
    return source, [*outer, run], sql.build(bits, id=unit)


def _validate(rows: Relation, count: _Count, checks: Sequence[Check], brewer: bool) -> int:
    """Check a stage's cells, settle how its fpc is read, and return the number of rows."""
    parts = {"low": count.lowest, "high": count.highest, "m": count.m, "slack": _ROUNDING, "spread": _SPREAD}
    sized = sql.build("$sized = 1", sized=count.sized) if count.sized is not None else None
    varies = sql.build("$spread > $slack" if brewer else "$high > $low * (1 + $slack)", **parts)
    too_small = sql.all_of([sized, sql.build("$high * (1 + $slack) < $m", **parts)])
    tests = [sql.build("bool_or($test)", test=test) for test in (varies, too_small)]
    facts = [sql.build("max($high)", **parts), *tests] if count.fpc is not None else []
    query = sql.build(
        "SELECT CAST(sum($rows) AS BIGINT) AS _rows, bool_and($sound) AS _sound, count(*) AS _cells, "
        "CAST(sum($m) AS BIGINT) AS _units, min($m) AS _fewest, $fact AS $name FROM $cells",
        m=count.m,
        rows=_ROWS,
        sound=_SOUND,
        fact=facts,
        name=sql.fresh_list("fact", len(facts)),
        cells=count.stored.table,
    )
    [answer] = rows.engine.fetch(query).to_pylist()
    row_count, sound, count.cell_count, count.unit_count, count.fewest, *found = answer.values()
    if not row_count:
        raise DataError("The sample has no rows. Check the source, and any WHERE that selects it.")
    if not sound:
        explain(rows, checks)
    if count.declared.fpc is None:
        count.fraction = sql.literal(0.0)
        return row_count
    largest, any_varies, any_too_small = found
    column = f"fpc {count.declared.fpc.name!r}"
    if any_varies:
        place, low, high, _ = _first(rows.engine, count, varies)
        if brewer:
            raise DesignError(
                f"{column} differs between the rows of one unit in {place}. Give each unit one value."
            )
        raise DesignError(
            f"{column} is not constant in {place}: "
            f"it runs from {low:g} to {high:g}. It must be that stratum's "
            "population size or sampling fraction; for each unit's own probability, use pps='brewer'."
        )
    if brewer:
        count.fraction = _MEAN
        return row_count
    if sized is None:
        sized = sql.literal(largest > 1)
        any_too_small &= largest > 1
    if any_too_small:
        place, _, high, m = _first(rows.engine, count, too_small)
        raise DesignError(
            f"{column} gives a population of {high:g} units for {place}, but {m} were sampled there. "
            "Check fpc, ids and strata; a column with any value above 1 is read as population sizes."
        )
    template = "CASE WHEN NOT $sized THEN $high WHEN $high <= $m * (1 + $slack) THEN 1 ELSE $m / $high END"
    count.fraction = sql.build(template, sized=sized, **parts)
    return row_count


def _first(engine: Engine, count: _Count, fault: Expr) -> tuple[str, float, float, int]:
    query = sql.build(
        "SELECT $key, $low, $high, $m FROM $cells WHERE $fault ORDER BY $key LIMIT 1",
        key=count.cell_keys,
        low=count.lowest,
        high=count.highest,
        m=count.m,
        cells=count.stored.table,
        fault=fault,
    )
    *keys, low, high, m = engine.fetch(query).to_pylist()[0].values()
    return f"stratum '{cell_label(count.key_names, keys)}' of stage {count.number}", low, high, m


def _link(parent: _Count | None, brewer: bool) -> Expr:
    """Under Brewer a cell inherits its parent unit's own probability, not its stratum's fraction."""
    if not brewer or parent is None:
        return sql.literal(1.0)
    return parent.highest if parent.fpc is not None else sql.literal(0.0)


def _recursion(engine: Engine, counts: list[_Count], brewer: bool) -> list[pa.Table]:
    """Each upper stage's keys, with what its cells pass down. The last stage's cells stay in the engine."""
    tables, levels = [], []
    for count, parent in zip(counts[:-1], [None, *counts], strict=False):
        query = sql.build(
            "SELECT $key, CAST($fraction AS DOUBLE) AS _fraction, "
            "$link AS _link, CAST($children AS BIGINT) AS _n "
            "FROM $cells ORDER BY $key",
            key=count.cell_keys,
            fraction=1.0 if brewer else count.fraction,
            link=_link(parent, brewer),
            children=_CHILDREN,
            cells=count.stored.table,
        )
        table = engine.fetch(query)
        tables.append(table.drop_columns(["_fraction", "_link", "_n"]))
        levels.append(
            bellhouse.Level(floats(table["_fraction"]), floats(table["_link"]), table["_n"].to_numpy())
        )
    factors = bellhouse.passed_down(levels)
    return [
        pa.table([*table.columns, factor], names=[*table.column_names, "passed"])
        for table, factor in zip(tables, factors, strict=True)
    ]


def _finish(
    engine: Engine, count: _Count, parent: _Count | None, passed: pa.Table | None, brewer: bool
) -> Stage:
    source: Expr = count.stored.table
    reach = sql.literal(1.0)
    if parent is not None and passed is not None:
        *above, factor = names = sql.fresh_list("parent", passed.num_columns)
        uploaded = engine.upload(passed.rename_columns([name.name for name in names]))
        on = sql.same(parent.cell_keys, above)
        source = sql.build(
            "SELECT * FROM $cells JOIN $above ON $on", cells=source, above=uploaded.table, on=on
        )
        reach = sql.product_of([factor, _link(parent, brewer)])
    keys = sql.fresh_list("cell", len(count.cell_keys))
    columns = {name: sql.fresh(name) for name in ("m", "fraction", "reach", "scale", "lonely")}
    stored = engine.materialize(
        sql.skeleton(
            "cell_factors",
            key=count.cell_keys,
            key_name=keys,
            m=count.m,
            fraction=sql.double(count.fraction),
            reach=reach,
            correction=1.0 if brewer else sql.build("1 - $f", f=count.fraction),
            cells=source,
            **{f"{name}_name": column for name, column in columns.items()},
        )
    )
    cells = Cells(stored, tuple(keys), **columns)
    lonely_count = 0
    if count.fewest == 1:
        template = "SELECT count(*) AS _n FROM $cells WHERE $lonely"
        lonely_count = engine.fetch(sql.build(template, lonely=cells.lonely, cells=stored.table))["_n"][
            0
        ].as_py()
    return Stage(
        count.number,
        count.declared,
        tuple(count.parent_keys),
        tuple(count.cell_keys),
        None if count.unit_keys is None else tuple(count.unit_keys),
        tuple(count.key_names),
        count.fpc if brewer else None,
        cells,
        count.cell_count,
        count.unit_count,
        lonely_count,
    )
