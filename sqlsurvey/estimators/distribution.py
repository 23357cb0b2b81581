"""The weighted distribution of a variable in each domain, kept inside the engine."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import matrix
from sqlsurvey.sources.relation import Relation

_TIE = 1e-12  # so that rounding in a sum of weights cannot skip a step
_NAMES = (
    *("domain", "band", "value", "weight", "running", "running_amount", "previous"),
    *("band_domain", "band_number", "size", "below", "amount", "amount_below", "top_below", "rise", "last"),
)


@dataclass(frozen=True, eq=False)
class Steps:
    """A query with a row for each domain and distinct value, and its columns."""

    query: Expr
    domain: Expr
    value: Expr
    weight: Expr  # at this value
    running: Expr  # Σ w up to and including it
    running_amount: Expr  # Σ w·value likewise


class Distribution:
    """Rows without a domain, a value or a weight are no part of it. Keep it alive while its queries run.

    With `weightless`, rows of weight 0 get their steps too; that is not meant for `quantiles`.
    """

    def __init__(
        self, rows: Relation, domain: Expr, domains: int, value: Expr, weight: Expr, weightless: bool = False
    ) -> None:
        self._holds, self._engine, self._domains = rows, rows.engine, domains
        self._names = names = {name: sql.fresh(name) for name in _NAMES}
        # Bands are 3% wide, so they need no knowledge of the data; a quantile then sorts only one of them.
        self._rows = sql.build(
            "SELECT $d AS $domain, $y AS $value, $w AS $weight, "
            "CAST(sign($y) * floor(32 * (ln(abs($y) + 1e-6) + 14)) AS INT) AS $band "
            "FROM $rows WHERE $d IS NOT NULL AND $y IS NOT NULL AND $counts",
            counts=weightless or sql.build("$w <> 0", w=weight),
            d=domain,
            y=value,
            w=weight,
            rows=rows.source,
            **names,
        )
        self._bands = self._engine.materialize(sql.skeleton("distribution_bands", rows=self._rows, **names))

    def totals(self) -> np.ndarray:
        """Σ w and Σ w·value, as domains × 2."""
        template = "SELECT $band_domain, $size, $amount_below + $amount AS _total FROM $bands WHERE $last"
        found = self._engine.fetch(sql.build(template, bands=self._bands.table, **self._names))
        totals = np.zeros((self._domains, 2))
        totals[found.column(0).to_numpy()] = matrix(found, 1)
        return totals

    def steps(self) -> Steps:
        query = sql.skeleton("distribution_steps", rows=self._rows, bands=self._bands.table, **self._names)
        return Steps(
            query, *(self._names[name] for name in ("domain", "value", "weight", "running", "running_amount"))
        )

    def quantiles(self, probs: np.ndarray, rule: str = "math") -> np.ndarray:
        """Q(p) for a domains × k array of p; NaN where p is, or the domain has no weight."""
        probs = np.broadcast_to(probs, (self._domains, np.shape(probs)[-1]))
        asked = np.flatnonzero(np.isfinite(probs))
        found = np.full(probs.size, np.nan)
        if not len(asked):
            return found.reshape(probs.shape)
        names = {
            **self._names,
            **{name: sql.fresh(name) for name in ("target", "of", "p", "at")},
            "tie": _TIE,
        }
        columns = {"target": asked, "of": asked // probs.shape[1], "p": np.clip(probs.ravel()[asked], 0, 1)}
        targets = self._engine.upload(pa.table({names[key].name: values for key, values in columns.items()}))  # type: ignore[attr-defined]
        # With negative weights the function can fall again, so every band where it may first reach p is kept.
        crossing = sql.build(
            "SELECT $target, $of, $p, $band_number AS $at FROM $targets JOIN $bands ON $of = $band_domain "
            "WHERE $size > 0 AND ($below + $rise >= ($p - 1e-9) * $size AND $below <= ($p + 1e-9) * $size "
            "OR $p >= 1 AND $last)",
            targets=targets.table,
            bands=self._bands.table,
            **names,
        )
        template = "SELECT * FROM $bands SEMI JOIN $crossing ON $band_domain = $of AND $band_number = $at"
        bands = sql.build(template, bands=self._bands.table, crossing=crossing, **names)
        steps = sql.skeleton("distribution_steps", rows=self._rows, bands=bands, **self._names)
        query = sql.skeleton("distribution_quantiles", steps=steps, crossing=crossing, **names)
        table = self._engine.fetch(query)
        value, previous, share, own, top = matrix(table, 1).T
        target = table.column(0).to_numpy()
        p = probs.ravel()[target]
        if rule == "linear":
            with np.errstate(divide="ignore", invalid="ignore"):
                short = np.clip((share - p) / own, 0, 1) * (share - p > _TIE)
            value = value - short * (value - previous)
        found[target] = np.where((p >= 1) | np.isnan(value), top, value)
        return found.reshape(probs.shape)
