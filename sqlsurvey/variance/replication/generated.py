"""Replicates made of factors for the first-stage units. The factors are a query, never stored by row."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.relation import Relation
from sqlsurvey.variance.replication.units import Units
from sqlsurvey.variance.replication.weights import ReplicateWeights, Rule

MOST_FACTORS = 4_000_000  # units × replicates that numpy may hold; beyond that the engine multiplies


class Generated(ReplicateWeights):
    """Subclasses give `_varying`: a query of (unit, replicate, factor), under the names in `self.names`."""

    def __init__(self, rule: Rule, units: Units, weight: Expr) -> None:
        super().__init__(rule)
        self.units, self.weight = units, weight
        self.names = {**units.columns, **{name: sql.fresh(name) for name in ("replicate", "factor")}}
        self._numbers = units.engine.upload(pa.table({self.names["replicate"].name: np.arange(self.count)}))
        self.tables = {"units": units.query, "replicates": self._numbers.table}

    @property
    def degrees_of_freedom(self) -> int | None:
        return None

    @abstractmethod
    def _varying(self) -> Expr: ...

    def _summands(self) -> Expr:
        """Rows like those of `_varying`, that add up to them. Replicate −1 stands for every replicate."""
        return self._varying()

    def _with_fixed(self, varying: Expr) -> Expr:
        template = "SELECT $fixed AS $unit, $replicate, $one AS $factor FROM $replicates"
        fixed = sql.build(template, fixed=self.units.count, one=1.0, **self.names, **self.tables)
        return sql.union_all([varying, fixed])

    @cached_property
    def _matrix(self) -> np.ndarray:
        """units × replicates"""
        factors = np.ones((self.units.count + 1, self.count))
        with self.units.engine.stream(self._varying()) as batches:
            for batch in batches:
                unit, replicate, factor = (column.to_numpy() for column in batch.columns)
                factors[unit, replicate] = factor
        return factors

    def _totals(self, rows: Relation, group: Expr, groups: int, values: Sequence[Expr]) -> np.ndarray:
        from scipy.sparse import csr_array

        query, sums = self._unit_totals(rows, group, values)
        totals = np.zeros((len(values), groups, self.count))
        if self.units.count * self.count <= MOST_FACTORS:
            factors = self._matrix
            for unit, place, amounts in self._read(query):
                for total, amount in zip(totals, amounts, strict=True):
                    total += csr_array((amount, (place, unit)), shape=(groups, len(factors))) @ factors
            return totals.T
        query = sql.skeleton(
            "replicate_totals",
            totals=query,
            factors=self._with_fixed(self._summands()),
            own_unit=self.units.of_row,
            group=group,
            sum=sums,
            **self.names,
        )
        common = np.zeros((len(values), groups))
        for replicate, place, amounts in self._read(query):
            own = replicate >= 0
            totals[:, place[own], replicate[own]] = amounts[:, own]
            common[:, place[~own]] = amounts[:, ~own]
        return (totals + common[..., None]).T

    def _unit_totals(self, rows: Relation, group: Expr, values: Sequence[Expr]) -> tuple[Expr, list[Expr]]:
        sums: list[Expr] = list(sql.fresh_list("sum", len(values)))
        rows = rows.filtered(sql.build("$group IS NOT NULL", group=group))
        template = "SELECT $unit, $group, coalesce(sum($w * $x), 0) AS $sum FROM $rows GROUP BY $unit, $group"
        query = sql.build(
            template, unit=self.units.of_row, group=group, w=self.weight, x=values, sum=sums, rows=rows.source
        )
        return query, sums

    def _read(self, query: Expr) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of a query's two whole-numbered keys, and its sums as one row each."""
        with self.units.engine.stream(query) as batches:
            for batch in batches:
                first, second, *sums = (column.to_numpy() for column in batch.columns)
                yield first, second, np.array(sums, dtype=float)

    def _expand(self, rows: Relation) -> tuple[Relation, Expr, Expr]:
        factors, on = self._with_fixed(self._varying()), self._same_unit()
        template = "SELECT * FROM $rows JOIN $factors ON $on"
        rows = rows.layered(lambda source: sql.build(template, rows=source, factors=factors, on=on), self)
        rows, [weight] = rows.define("weight", [sql.product_of([self.weight, self.names["factor"]])])
        return rows, self.names["replicate"], weight

    def _columns(self, rows: Relation) -> tuple[Relation, list[Expr]]:
        names = sql.fresh_list("factor", self.count)
        wide = sql.skeleton(
            "replicate_columns",
            factors=self._varying(),
            place=list(range(1, self.count + 1)),
            name=names,
            **self.names,
        )
        rows = rows.joined(wide, self._same_unit(), self)
        return rows, [sql.build("$w * coalesce($factor, 1)", w=self.weight, factor=name) for name in names]

    def _same_unit(self) -> Expr:
        return sql.build("$own = $unit", own=self.units.of_row, **self.names)
