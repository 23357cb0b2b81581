"""The correlation between estimates from two samples that share units (Berger and Priam, 2016)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import DesignError
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import matrix
from sqlsurvey.sources.fields import NUMERIC, Field
from sqlsurvey.structure.products import INDEX, ONE, Entry, crossproduct
from sqlsurvey.structure.sample import Sample
from sqlsurvey.variance import explicit
from sqlsurvey.variance.linearized import Linearized
from sqlsurvey.variance.residuals import Residuals


def matching_keys(samples: Sequence[Sample]) -> list[list[Expr]]:
    """For each sample, the values by which its first-stage units are found in the other."""
    stages = [sample.structure.declared[0] for sample in samples]
    if not all(stage.ids for stage in stages):
        raise DesignError(
            "To find the units that two samples share, both designs need ids, which a ReplicateDesign lacks. "
            "If they share none, pass independent=True."
        )
    if samples[0].rows.engine is not samples[1].rows.engine:
        raise DesignError("The two samples are on different connections. Give both designs the same con=.")
    by_stratum = any(map(_ids_repeat, samples))
    keys: list[tuple[Field, ...]] = [(*(stage.strata if by_stratum else ()), *stage.ids) for stage in stages]
    kinds = [["number" if item.kind in NUMERIC else item.kind for item in side] for side in keys]
    if kinds[0] != kinds[1]:
        first, second = (", ".join(f"{item.name} ({item.kind})" for item in side) for side in keys)
        raise DesignError(
            f"Units are known by {first} before, and by {second} after. Give both the same kind of ids."
        )
    return [[item.sql for item in side] for side in keys]


def _ids_repeat(sample: Sample) -> bool:
    stage = sample.structure.declared[0]
    if not stage.strata:
        return False
    rows, keys = sample.rows.define("key", [item.sql for item in (*stage.ids, *stage.strata)])
    template = (
        "SELECT count(*) AS _n FROM (SELECT DISTINCT $key FROM $rows) "
        "GROUP BY $id HAVING count(*) > 1 LIMIT 1"
    )
    return bool(
        rows.engine.fetch(sql.build(template, key=keys, id=keys[: len(stage.ids)], rows=rows.source)).num_rows
    )


class Overlap:
    """Each unit's two totals for each output. `places` renumbers each sample's outputs to the common ones."""

    def __init__(
        self,
        samples: Sequence[Sample],
        matching: list[list[Expr]],
        linearized: Sequence[Linearized],
        places: Sequence[np.ndarray],
        size: int,
    ) -> None:
        self._size, engine = size, samples[0].rows.engine
        self._keys: list[Expr] = list(sql.fresh_list("unit", len(matching[0])))
        self._output, self._m = sql.fresh("output"), sql.fresh("m")
        self._sides = sql.fresh_list("total", 2)
        units, self._group = self._units(samples, matching)
        parts, alive = [], []
        for side, (sample, item, place) in enumerate(zip(samples, linearized, places, strict=True)):
            rows, keys = item.rows.define("key", matching[side])
            residuals = Residuals(sample, replace(item, rows=rows))
            lines = explicit.unit_residuals(
                rows, explicit.Grain(keys), residuals.parts, residuals.loadings(np.arange(item.size)), None
            )
            lines, [output] = lines.lookup(pa.table({"own": np.arange(item.size), "output": place}), [INDEX])
            values = [*keys, output, *(explicit.TOTAL if at == side else 0.0 for at in (0, 1))]
            names = [*self._keys, self._output, *self._sides]
            parts.append(
                sql.build("SELECT $value AS $name FROM $lines", value=values, name=names, lines=lines.source)
            )
            alive.append(lines)
        template = "SELECT $key, sum($total) AS $total FROM $lines GROUP BY $key"
        totals = sql.build(
            template, key=[*self._keys, self._output], total=self._sides, lines=sql.union_all(parts)
        )
        others = sql.fresh_list("unit", len(self._keys))
        units = sql.build(
            "SELECT $key AS $other, $group, count(*) OVER (PARTITION BY $group) AS $m FROM $units",
            key=self._keys,
            other=others,
            group=self._group,
            m=self._m,
            units=units,
        )
        joined = sql.build(
            "SELECT * FROM $totals JOIN $units ON $on",
            totals=totals,
            units=units,
            on=sql.same(self._keys, others),
        )
        stored = engine.materialize(joined)
        self._totals = replace(samples[0].rows, base=stored.table, layers=(), holds=(stored,))
        first, second = self._sides
        query = sql.skeleton(
            "overlap_correlation",
            output=self._output,
            m=self._m,
            first=first,
            second=second,
            group=self._group,
            totals=stored.table,
        )
        found, self._sums = engine.fetch(query), np.zeros((size, 3))
        self._sums[found.column(0).to_numpy()] = matrix(found, 1)

    def correlations(self) -> np.ndarray:
        """ρ for each output."""
        first, second, products = self._sums.T
        return np.clip(_scaled(products, np.sqrt(first * second)), -1, 1)

    def cross_correlations(self, outputs: np.ndarray) -> np.ndarray:
        """Between each output's part in the first sample, and each output's part in the second."""
        left, right = ([Entry(self._output, side)] for side in self._sides)
        shape, share = (self._size, self._size), sql.build("$one / $m", one=ONE, m=self._m)
        products = crossproduct(self._totals, left, right, shape, within=self._keys)
        products -= crossproduct(self._totals, left, right, shape, share, within=self._group)
        scale = np.sqrt(np.outer(self._sums[outputs, 0], self._sums[outputs, 1]))
        return _scaled(products[outputs][:, outputs].toarray(), scale)

    def _units(self, samples: Sequence[Sample], matching: list[list[Expr]]) -> tuple[Expr, list[Expr]]:
        strata = [[item.sql for item in sample.structure.declared[0].strata] for sample in samples]
        names, sampled = sql.fresh_list("stratum", sum(map(len, strata))), sql.fresh_list("sampled", 2)
        lists = []
        for side, sample in enumerate(samples):
            own = [value if at == side else None for at, values in enumerate(strata) for value in values]
            values = [*matching[side], *own, *(int(at == side) for at in (0, 1))]
            template = "SELECT DISTINCT $value AS $name FROM $rows"
            lists.append(
                sql.build(
                    template, value=values, name=[*self._keys, *names, *sampled], rows=sample.rows.source
                )
            )
        units = sql.skeleton(
            "overlap_units", key=self._keys, stratum=names, sampled=sampled, listed=sql.union_all(lists)
        )
        return units, [*names, *sampled]


def _scaled(products: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.divide(products, scale, out=np.zeros_like(products), where=scale > 0)
