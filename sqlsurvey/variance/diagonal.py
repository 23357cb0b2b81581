"""The variance of weighted totals, for all domains and many statistics in one statement."""

import math
from collections.abc import Sequence

import numpy as np

from sqlsurvey.errors import DesignError, listing
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import matrix
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.stages import Square, Stage, Structure

_DOMAIN = sql.fresh("domain")
_MOST_VALUES = 32  # in one statement: the time that DuckDB takes to plan it can grow with their cube


def variance_of_totals(
    rows: Relation, structure: Structure, domain: Expr, domains: int, values: Sequence[Expr]
) -> np.ndarray:
    """A domains × values array. The values are already weighted, and NULL outside a statistic's rows."""
    if len(values) > _MOST_VALUES:
        batches = (values[at : at + _MOST_VALUES] for at in range(0, len(values), _MOST_VALUES))
        return np.hstack([variance_of_totals(rows, structure, domain, domains, batch) for batch in batches])
    totals: list[Expr] = list(sql.fresh_list("z", len(values)))
    source = sql.build(
        "SELECT $key, $domain AS $domain_name, $value AS $name FROM $rows WHERE $domain IS NOT NULL",
        key=sql.distinct([*structure.keys, *structure.attributes]),
        domain=domain,
        domain_name=_DOMAIN,
        value=values,
        name=totals,
        rows=rows.source,
    )
    if structure.squares:
        parts = [(_square(source, square, totals), totals) for square in structure.squares]
    else:
        if structure.minds_lonely and structure.lonely_psu == "fail":
            _refuse_lonely(rows, structure, source, totals)
        parts = [_stages(source, structure, totals)]
    variances, magnitudes = np.zeros((2, domains, len(values)))
    for terms, names in parts:
        template = "SELECT $domain, sum($term) AS $term FROM $terms GROUP BY $domain"
        found = rows.engine.fetch(sql.build(template, domain=_DOMAIN, term=names, terms=terms))
        variances[found.column(0).to_numpy()] += matrix(found, 1)
        magnitudes[found.column(0).to_numpy()] += np.abs(matrix(found, 1))
    if structure.squares:  # the unbiased estimator of two phases can be negative, and not by rounding
        variances[variances < -1e-9 * magnitudes] = np.nan
    return variances


def _square(source: Expr, square: Square, totals: list[Expr]) -> Expr:
    if square.keys is not None:
        source = _units(source, square.keys, [square.coefficient], totals, [])
    template = "SELECT $domain, coalesce($c * $total * $total, 0) AS $total FROM $groups"
    return sql.build(template, domain=_DOMAIN, c=square.coefficient, total=totals, groups=source)


def _units(
    source: Expr, keys: Sequence[Expr], carried: list[Expr], totals: list[Expr], below: list[Expr]
) -> Expr:
    carried = [item for item in carried if not any(item is key for key in keys)]
    return sql.skeleton(
        "variance_units",
        unit_key=keys,
        domain=_DOMAIN,
        probability=carried,
        total=totals,
        below=below,
        rows=source,
    )


def _stages(source: Expr, structure: Structure, totals: list[Expr]) -> tuple[Expr, list[Expr]]:
    """From the last stage up: the cells of one stage are pooled into the units of the stage above."""
    below: list[Expr] = []
    for stage in reversed(structure.stages):
        upper = structure.stages[: stage.number - 1]
        carried = [item.probability for item in upper if item.probability is not None]
        if stage.unit_keys is not None:
            own = [] if stage.probability is None else [stage.probability]
            source = _units(source, stage.unit_keys, [*carried, *own], totals, below)
        touched: list[Expr] = list(sql.fresh_list("k", len(totals)))
        squares_of = _equal_squares if stage.probability is None else _brewer_squares
        source, spreads, squares = squares_of(source, stage, totals, touched)
        cells = sql.skeleton(
            "variance_cells",
            cell_key=stage.cell_keys,
            domain=_DOMAIN,
            probability=carried,
            total=totals,
            touched=touched,
            spread=[value for _, value in spreads],
            spread_name=[name for name, _ in spreads],
            below=below,
            units=source,
        )
        terms = [
            _term(stage, structure.lonely_psu, *parts) for parts in zip(totals, touched, squares, strict=True)
        ]
        if below:
            terms = [sql.total_of(pair) for pair in zip(terms, below, strict=True)]
        below = list(sql.fresh_list("variance", len(totals)))
        source = sql.skeleton(
            "variance_terms",
            cell_key=stage.cell_keys,
            domain=_DOMAIN,
            probability=carried,
            total=totals,
            touched=touched,
            term=terms,
            below=below,
            sums=cells,
            cells=stage.cells.stored.table,
            same_cell=sql.same(stage.cell_keys, stage.cells.keys),
        )
    return source, below


_Squares = tuple[Expr, list[tuple[Expr, Expr]], list[Expr]]


def _equal_squares(units: Expr, stage: Stage, totals: list[Expr], touched: list[Expr]) -> _Squares:
    """The units, the aggregates to take over a cell, and Σ(t − t̄)² in terms of those."""
    spreads: list[tuple[Expr, Expr]] = [
        (sql.fresh("var"), sql.build("var_pop($t)", t=total)) for total in totals
    ]
    squares = [
        sql.build("$k * $var + ($m - $k) / ($m * $k) * $t * $t", k=k, var=var, m=stage.cells.m, t=total)
        for total, k, (var, _) in zip(totals, touched, spreads, strict=True)
    ]
    return units, spreads, squares


def _brewer_squares(units: Expr, stage: Stage, totals: list[Expr], touched: list[Expr]) -> _Squares:
    """Σ(1 − π)(t − t̄)². Under PPS the t are nearly equal, so they are centred before they are squared."""
    cells, means = stage.cells, sql.fresh_list("mean", len(totals))
    units = sql.build(
        "SELECT *, sum($t) OVER (PARTITION BY $key) / $m AS $mean FROM $units",
        t=totals,
        key=[*stage.cell_keys, _DOMAIN],
        m=cells.m,
        mean=means,
        units=stage.with_cells(units),
    )
    spreads: list[tuple[Expr, Expr]] = []
    squares = []
    for total, k, mean in zip(totals, touched, means, strict=True):
        inside, covered = sql.fresh("squares"), sql.fresh("covered")
        parts = {"t": total, "p": stage.probability, "mean": mean, "m": cells.m, "f": cells.fraction, "k": k}
        spreads.append((inside, sql.build("sum((1 - $p) * ($t - $mean) * ($t - $mean))", **parts)))
        spreads.append((covered, sql.build("sum(CASE WHEN $t IS NOT NULL THEN 1 - $p END)", **parts)))
        template = (
            "$inside + CASE WHEN $k < $m THEN ($m * (1 - $f) - $covered) * $t * $t / ($m * $m) ELSE 0 END"
        )
        squares.append(sql.build(template, inside=inside, covered=covered, **parts))
    return units, spreads, squares


def _term(stage: Stage, rule: str, total: Expr, touched: Expr, squares: Expr) -> Expr:
    cells = stage.cells
    term = sql.product_of([cells.scale, squares])
    if not stage.lonely_count:
        return term
    if rule == "average":
        return sql.product_of([term, borrowing_factor(stage, _DOMAIN, touched)])
    if rule == "adjust":
        return sql.build(
            "CASE WHEN $lonely THEN $reach * (1 - $f) * pow($t - $centre, 2) ELSE $term END",
            lonely=cells.lonely,
            reach=cells.reach,
            f=cells.fraction,
            t=total,
            centre=sibling_mean(stage, _DOMAIN, touched, total),
            term=term,
        )
    return term


def sibling_mean(stage: Stage, domain: Expr, touched: Expr, total: Expr) -> Expr:
    """lonely_psu='adjust': the mean unit total over the touched cells of the same parent."""
    m = sql.build("CASE WHEN $k > 0 THEN $m END", k=touched, m=stage.cells.m)
    return sql.build("$t / $m", t=_over_siblings(stage, domain, total), m=_over_siblings(stage, domain, m))


def borrowing_factor(stage: Stage, domain: Expr, touched: Expr) -> Expr:
    """lonely_psu='average': H/(H − L). With nothing to borrow from, a first stage has no variance to give."""
    every = sql.build("CASE WHEN $k > 0 THEN 1 END", k=touched)
    lenders = sql.build("CASE WHEN $k > 0 AND NOT $lonely THEN 1 END", k=touched, lonely=stage.cells.lonely)
    return sql.build(
        "coalesce($every / $lenders, $otherwise)",
        every=_over_siblings(stage, domain, every),
        lenders=_over_siblings(stage, domain, lenders),
        otherwise=math.nan if stage.number == 1 else 0.0,
    )


def _over_siblings(stage: Stage, domain: Expr, value: Expr) -> Expr:
    return sql.build("sum($value) OVER (PARTITION BY $key)", value=value, key=[*stage.parent_keys, domain])


def _refuse_lonely(rows: Relation, structure: Structure, source: Expr, totals: list[Expr]) -> None:
    touched = sql.any_of(sql.build("$t IS NOT NULL", t=total) for total in totals)
    for stage in (stage for stage in structure.stages if stage.lonely_count):
        query = sql.build(
            "SELECT $key, count(*) AS _n FROM $rows WHERE $lonely AND $touched "
            "GROUP BY $key ORDER BY $key LIMIT 6",
            key=stage.cell_keys,
            rows=stage.with_cells(source),
            lonely=stage.cells.lonely,
            touched=touched,
        )
        found = [list(row.values()) for row in rows.engine.fetch(query).to_pylist()]
        if labels := [f"'{stage.label(row[:-1])}'" for row in found if row[-1]]:
            shown = listing(labels[:5]) + (" and more" if len(labels) > 5 else "")
            merge = "merge strata with collapse_strata(), or " if stage.number == 1 else ""
            raise DesignError(
                f"At stage {stage.number}, only one unit was sampled in "
                f"{'strata' if labels[1:] else 'stratum'} "
                f"{shown}, so the variance there cannot be estimated. See lonely_strata(); then {merge}"
                "set lonely_psu to 'adjust', 'average', 'certainty' or 'remove'."
            )
