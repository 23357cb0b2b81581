"""Residuals written out for each unit and output: slower than the bilinear form, but nothing cancels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import INDEX, Entry
from sqlsurvey.structure.stages import Stage, Structure
from sqlsurvey.variance import cross, diagonal
from sqlsurvey.variance.residuals import Part

TOTAL, _ROW = sql.fresh("total"), sql.fresh("line")


@dataclass(frozen=True)
class Grain:
    """Units to total by, where they are not those of a structure."""

    keys: list[Expr]
    attributes: tuple[Expr, ...] = ()
    by_row: bool = False


def unit_residuals(
    rows: Relation,
    structure: Structure | Grain,
    parts: Sequence[Part],
    loadings: Sequence[Any],
    touching: Sequence[Any] | None,
) -> Relation:
    """A relation of the structure's keys, the output's position in INDEX, and its total of z."""
    offsets = np.cumsum([0, *(part.size for part in parts)])
    entries = [
        replace(entry, offset=entry.offset + int(offset))
        for part, offset in zip(parts, offsets, strict=False)
        for entry in part.weighted
    ]
    keys, source = structure.keys, rows.source
    attributes = [item for item in structure.attributes if not any(item is key for key in keys)]
    if structure.by_row:
        keys = [*keys, _ROW]
        source = sql.build(
            "SELECT *, $id AS $name FROM $rows", id=rows.engine.row_id(), name=_ROW, rows=source
        )
    columns = [(INDEX, [entry.column() for entry in entries]), (TOTAL, [entry.value for entry in entries])]
    totals = sql.build(
        "SELECT * FROM $entries WHERE $index IS NOT NULL AND $total IS NOT NULL",
        entries=sql.stack(source, [*keys, *attributes], columns),
        index=INDEX,
        total=TOTAL,
    )
    names = {"key": keys, "index": INDEX, "attribute": attributes, "total": TOTAL}
    if not structure.by_row:
        template = (
            "SELECT $key, $index, max($attribute) AS $attribute, "
            "sum($total) AS $total FROM $rows GROUP BY $key, $index"
        )
        totals = sql.build(template, rows=totals, **names)
    component, output, loading = sql.fresh("component"), sql.fresh("output"), sql.fresh("loading")
    triples = _triples([*loadings, *(touching or ())], offsets, len(parts))
    uploaded = rows.engine.upload(pa.table(triples, names=[component.name, output.name, loading.name]))
    query = sql.skeleton(
        "explicit_residuals",
        totals=totals,
        loadings=uploaded.table,
        component=component,
        output=output,
        loading=loading,
        **names,
    )
    return replace(rows, base=query, layers=(), holds=(*rows.holds, uploaded))


def _triples(matrices: Sequence[Any], offsets: np.ndarray, count: int) -> list[np.ndarray]:
    """The stored entries of the first `count` matrices, and zeros where the others have entries."""
    from scipy.sparse import coo_array

    items = [coo_array(matrix) for matrix in matrices]
    values = np.concatenate([item.data * (at < count) for at, item in enumerate(items)])
    components = np.concatenate([item.row + offsets[at % count] for at, item in enumerate(items)])
    joined = coo_array(
        (values, (components, np.concatenate([item.col for item in items]))), (offsets[-1], items[0].shape[1])
    )
    joined.sum_duplicates()
    return [joined.row, joined.col, joined.data]


def variances(units: Relation, structure: Structure, count: int) -> np.ndarray:
    return diagonal.variance_of_totals(units, structure, INDEX, count, [TOTAL])[:, 0]


def covariance(units: Relation, structure: Structure, count: int) -> np.ndarray:
    stored = units.engine.materialize(units.source)
    units = replace(units, base=stored.table, holds=(*units.holds, stored))
    entries = [Entry(INDEX, TOTAL)]
    # Here a sample row has become several lines, so rows that are units need a key.
    if structure.squares:
        squares = tuple(
            replace(item, keys=(_ROW,)) if item.keys is None else item for item in structure.squares
        )
        structure = replace(structure, squares=squares)
        variables = cross.Variables(units, structure, entries, count)
        return cross.covariances(cross.levels_of(structure), variables, variables)[0].toarray()
    matrix = np.zeros((count, count))
    for stage in structure.stages:
        stage = replace(stage, unit_keys=stage.unit_keys or (*stage.cell_keys, _ROW))
        centred = replace(units, base=_centred(units.source, stage, structure.lonely_psu))
        variables = cross.Variables(centred, replace(structure, stages=(stage,)), entries, count)
        matrix += cross.covariances(cross.stage_levels(stage, structure.lonely_psu), variables, variables)[
            0
        ].toarray()
    return matrix


def _centred(lines: Expr, stage: Stage, lonely_psu: str) -> Expr:
    """A stage's unit totals under its lonely rule, centred where an output fills a whole cell."""
    own = [] if stage.probability is None else [stage.probability]
    units = sql.skeleton(
        "variance_units",
        unit_key=stage.unit_keys,
        domain=INDEX,
        probability=own,
        total=[TOTAL],
        below=[],
        rows=lines,
    )
    touched, shift, factor = sql.fresh("k"), sql.fresh("shift"), sql.fresh("factor")
    template = "SELECT $key, count(*) AS $k, sum($t) AS $t FROM $units GROUP BY $key"
    keys = [*stage.cell_keys, INDEX]
    cells = stage.with_cells(sql.build(template, key=keys, k=touched, t=TOTAL, units=units))
    centre = sql.build("CASE WHEN $k = $m THEN $t / $m ELSE 0 END", k=touched, m=stage.cells.m, t=TOTAL)
    borrowed = sql.literal(1.0)
    if lonely_psu == "adjust":
        others = diagonal.sibling_mean(stage, INDEX, touched, TOTAL)
        centre = sql.build(
            "CASE WHEN $lonely THEN $a ELSE $b END", lonely=stage.cells.lonely, a=others, b=centre
        )
    elif lonely_psu == "average":
        borrowed = sql.build("sqrt($factor)", factor=diagonal.borrowing_factor(stage, INDEX, touched))
    names = sql.fresh_list("cell", len(keys))
    template = "SELECT $key AS $name, $centre AS $shift, $borrowed AS $factor FROM $cells"
    shifts = sql.build(
        template,
        key=keys,
        name=names,
        centre=centre,
        shift=shift,
        borrowed=borrowed,
        factor=factor,
        cells=cells,
    )
    return sql.build(
        "SELECT $key, ($t - $shift) * $factor AS $t FROM $units JOIN $shifts ON $on",
        key=[*(stage.unit_keys or ()), INDEX, *own],
        t=TOTAL,
        shift=shift,
        factor=factor,
        units=units,
        shifts=shifts,
        on=sql.same(keys, names),
    )
