"""The domains of a call: found, counted and totalled in one pass, and then known by number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import DataError, listing, warn
from sqlsurvey.estimators.options import Options
from sqlsurvey.language import sql
from sqlsurvey.language.arguments import listed
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import matrix
from sqlsurvey.sources.fields import Field
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import ONE
from sqlsurvey.structure.sample import Sample

_WORTH_POOLING = 20_000  # rows; below this a stored table costs more than a second scan
_ROWS_PER_UNIT = 8


@dataclass(frozen=True, eq=False)
class Reading:
    """Values that are read together, on the rows of the domains that pass a filter and have them all."""

    fields: tuple[Field, ...]
    filter: Expr | None
    values: tuple[Expr, ...]  # NULL on every other row
    one: Expr  # 1 on these rows, NULL on the others


@dataclass(frozen=True, eq=False)
class Pool:
    """The rows summed by unit and domain: a smaller sample with the same totals and variances."""

    sample: Sample
    sums: dict[int, Expr]  # by the id of the value that was summed


class Domains:
    """The groups of `by` among the rows that pass `where`. Ask for readings first, then call `tally` once."""

    def __init__(self, sample: Sample, by: Sequence[Field], where: Expr | None, missing: str) -> None:
        self.sample, self.by, self.where, self.missing = sample, list(by), where, missing
        self.rows = sample.rows
        self.inside: Expr | None = None
        if sample.subset is not None or where is not None:
            self.rows, [self.inside] = self.rows.define("inside", [sql.all_of([sample.subset, where])])
        self.rows, self.keys = self.rows.define("by", [sql.when(self.inside, item.sql) for item in by])
        self.table = pa.table({})
        self.count = 0
        self.parents = np.zeros(0, dtype=int)
        self.pool: Pool | None = None
        self._readings: dict[tuple[str, ...], Reading] = {}
        self._totals: dict[int, np.ndarray] = {}
        self._counts: dict[int, np.ndarray] = {}
        self._tallied: list[Expr] = []  # kept alive, since they are known by id

    @classmethod
    def of(cls, sample: Sample, options: Options, classes: Sequence[Field] = ()) -> "Domains":
        by = [sample.rows.field(item, "by") for item in listed(options.by, "by")]
        where = None if options.where is None else sample.rows.condition(options.where, "where").sql
        return cls(sample, [*by, *classes], where, options.missing)

    def read(self, fields: Sequence[Field], condition: Field | None = None) -> Reading:
        key = tuple(item.sql.sql("duckdb") if item else "" for item in (*fields, condition))
        if key not in self._readings:
            passes = None if condition is None else sql.when(self.inside, condition.sql)
            guard = self.inside if passes is None else passes
            self.rows, values = self.rows.define("value", [sql.when(guard, item.sql) for item in fields])
            complete = (
                sql.all_of(sql.build("$x IS NOT NULL", x=value) for value in values) if values else guard
            )
            if len(values) > 1:
                self.rows, values = self.rows.define("value", [sql.when(complete, value) for value in values])
            self._readings[key] = Reading(tuple(fields), passes, tuple(values), sql.when(complete, ONE))
        return self._readings[key]

    def tally(
        self, summed: Sequence[Expr], counted: Sequence[Expr] = (), pool: bool = False, parent_keys: int = 0
    ) -> None:
        """Find the domains, with weighted totals of `summed` and non-NULL counts of `counted`.

        `parents` then numbers the domains by their first `parent_keys` keys.
        """
        readings = list(self._readings.values())
        offered = [sql.when(item.filter, ONE) for item in readings]
        summed, counted = (
            sql.distinct(summed),
            sql.distinct([*counted, *offered, *(item.one for item in readings)]),
        )
        sums, counts = sql.fresh_list("sum", len(summed)), sql.fresh_list("n", len(counted))
        aggregates = [sql.build("sum($w * $x)", w=self.sample.weight, x=value) for value in summed]
        aggregates += [sql.build("count(*)" if value is ONE else "count($x)", x=value) for value in counted]
        source, names = self.rows.filtered(self.inside).source, [*sums, *counts]
        if pool and self._pooling_pays():
            source = self._pooled(source, aggregates, names, dict(zip(map(id, summed), sums, strict=True)))
            aggregates = [sql.build("CAST(sum($x) AS DOUBLE)", x=name) for name in names]
        if parent_keys:
            aggregates.append(sql.build("dense_rank() OVER (ORDER BY $key) - 1", key=self.keys[:parent_keys]))
            names.append(sql.fresh("parent"))
        query = sql.skeleton("domain_totals", key=self.keys, aggregate=aggregates, name=names, rows=source)
        found = self.rows.engine.fetch(query)
        self.table, self.count = found.select(range(len(self.keys))), found.num_rows
        columns = found.columns[len(self.keys) :]
        numbers = [np.nan_to_num(column, nan=0.0) for column in matrix(found, len(self.keys) + len(sums)).T]
        self._tallied = [*summed, *counted]
        self._totals = {id(value): _total(column) for value, column in zip(summed, columns, strict=False)}
        self._counts = {
            id(value): column.astype(np.int64) for value, column in zip(counted, numbers, strict=False)
        }
        self.parents = numbers[-1].astype(np.int64) if parent_keys else np.zeros(self.count, dtype=np.int64)
        if not self.n(offered[0]).sum() and not any(item.filter for item in readings):
            warn("No row of the sample is in the domain. Check where= and subset().")
        self._check_finite(readings)
        pairs = zip(readings, offered, strict=True)
        self._report_missing([item for item, rows in pairs if (self.n(item.one) < self.n(rows)).any()])

    def total(self, value: Expr) -> np.ndarray:
        return self._totals[id(value)]

    def n(self, value: Expr) -> np.ndarray:
        return self._counts[id(value)]

    def keep(self, mask: np.ndarray) -> None:
        """Forget some domains."""
        self.table, self.count = (
            self.table.filter(pa.array(mask)) if self.keys else self.table,
            int(mask.sum()),
        )
        self.parents = np.unique(self.parents[mask], return_inverse=True)[1]
        self._totals = {key: values[mask] for key, values in self._totals.items()}
        self._counts = {key: values[mask] for key, values in self._counts.items()}

    def bind(
        self, rows: Relation, parameters: Sequence[np.ndarray] = ()
    ) -> tuple[Relation, Expr, list[Expr]]:
        """Give each row its domain's number, NULL outside, and that domain's value of each parameter."""
        inside = self.inside if self.pool is None or rows is not self.pool.sample.rows else None
        if not self.keys:
            return rows, sql.when(inside, sql.literal(0)), [sql.literal(values[0]) for values in parameters]
        names = [*self.table.column_names, "domain", *["parameter"] * len(parameters)]
        table = pa.table(
            [*self.table.columns, np.arange(self.count, dtype=np.int32), *parameters], names=names
        )
        rows, [number, *columns] = rows.lookup(table, self.keys)
        return rows, sql.when(inside, number), columns

    def sum_up(self, rows: Relation, domain: Expr, values: Sequence[Expr]) -> np.ndarray:
        """Another pass: Σ weight × value, as domains × values."""
        sums = [sql.build("sum($w * $x)", w=self.sample.weight, x=value) for value in values]
        return by_number(rows, domain, self.count, sums)

    def labels(self, repeats: int = 1) -> list[tuple[str, pa.ChunkedArray]]:
        """The result's key columns, with each domain `repeats` times in a row."""
        places = np.repeat(np.arange(self.count), repeats)
        return [
            (item.name, column.take(places)) for item, column in zip(self.by, self.table.columns, strict=True)
        ]

    def describe(self, number: int) -> str:
        """' where region = 'N'', for a message."""
        pairs = zip(self.by, self.table.columns, strict=True)
        parts = [f"{item.name} = {column[number].as_py()!r}" for item, column in pairs]
        return f" where {' and '.join(parts)}" if parts else ""

    def _pooling_pays(self) -> bool:
        sample, structure = self.sample, self.sample.structure.simplest
        if sample.adjustments or sample.replicates is not None or structure.by_row:
            return False
        return structure.row_count >= max(_WORTH_POOLING, _ROWS_PER_UNIT * structure.stages[-1].unit_count)

    def _pooled(
        self, source: Expr, aggregates: list[Expr], names: Sequence[Expr], sums: dict[int, Expr]
    ) -> Expr:
        structure = self.sample.structure
        keys = sql.distinct([*structure.keys, *structure.attributes, *self.keys])
        template = "SELECT $key, $aggregate AS $name FROM $rows GROUP BY $key"
        stored = self.rows.engine.materialize(
            sql.build(template, key=keys, aggregate=aggregates, name=names, rows=source)
        )
        rows = replace(self.rows, base=stored.table, layers=(), holds=(stored,))
        self.pool = Pool(Sample(rows, structure, ONE, ONE), sums)
        return stored.table

    def _check_finite(self, readings: list[Reading]) -> None:
        if all(np.isfinite(values).all() for values in self._totals.values()):
            return
        pairs = [
            pair
            for item in readings
            for pair in zip(item.fields, item.values, strict=True)
            if pair[0].kind == "float"
        ]
        counts = [
            sql.build("count(CASE WHEN NOT abs($x) < $inf THEN 1 END)", x=x, inf=np.inf) for _, x in pairs
        ]
        for (item, _), count in zip(pairs, matrix(self.rows.aggregate([], counts))[0], strict=True):
            if count:
                raise DataError(
                    f"{item.name!r} is infinite or undefined on {_rows(count)} of "
                    "the domain, as after ln(0) or a "
                    "division by 0. Leave those rows out with where= or FILTER (WHERE ...), or use nullif()."
                )
        raise DataError(
            f"The total of {listing(repr(item.name) for item, _ in pairs)} overflows. Use larger units."
        )

    def _report_missing(self, readings: list[Reading]) -> None:
        """Count the rows that were left out because of a NULL in a column of the source."""
        reasons: dict[str, list[Expr]] = {}
        for reading in readings if self.missing != "ignore" else ():
            for item in reading.fields:
                for column in item.columns:
                    lost = sql.build(
                        "CASE WHEN $column IS NULL THEN $value IS NULL END", column=column.sql, value=item.sql
                    )
                    reasons.setdefault(column.name, []).append(sql.when(reading.filter, lost))
        if not reasons:
            return
        counts = [
            sql.build("count(CASE WHEN $lost THEN 1 END)", lost=sql.any_of(lost)) for lost in reasons.values()
        ]
        found = zip(reasons, matrix(self.rows.aggregate([], counts, self.inside))[0], strict=True)
        facts = listing(f"{name!r} is NULL on {_rows(count)}" for name, count in found if count)
        if facts and self.missing == "fail":
            raise DataError(
                f"{facts} of the domain. Impute them, or pass missing='ignore' to leave them out."
            )
        if facts:
            warn(f"{facts} of the domain. Those rows were left out; pass missing='ignore' if that is meant.")


def by_number(rows: Relation, number: Expr, count: int, aggregates: Sequence[Expr]) -> np.ndarray:
    """Aggregates for the groups 0, …, count − 1; zero for a group without rows."""
    found = rows.aggregate([number], aggregates, sql.build("$number IS NOT NULL", number=number))
    values = np.zeros((count, len(aggregates)))
    values[found.column(0).to_numpy()] = np.column_stack([_total(column) for column in found.columns[1:]])
    return values


def _total(column: pa.ChunkedArray) -> np.ndarray:
    """An empty sum is 0, but a NaN stays, to be noticed."""
    return np.array(column.cast(pa.float64()).fill_null(0.0).to_numpy())


def _rows(count: float) -> str:
    return f"{count:,.0f} row{'s' * bool(count > 1)}"
