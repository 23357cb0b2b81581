"""Rows that an adjustment gives one g in every replicate, where such pools are few enough for numpy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import floats, matrix
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import ONE, Entry, crossproduct
from sqlsurvey.variance.replication.copies import Model, Solve
from sqlsurvey.variance.replication.weights import ReplicateWeights
from sqlsurvey.weighting.distances import Distance
from sqlsurvey.weighting.pools import PooledSystem
from sqlsurvey.weighting.problem import MOST_POOLS

MOST_POOLED = 12_000_000  # pools × replicates that Python holds, however many rows there are
_BATCH = 200_000  # elements of x, over the replicates that are solved at a time


@dataclass(frozen=True, eq=False)
class Pools:
    keys: list[Expr]
    table: pa.Table  # the keys of each pool
    x: Any  # sparse, pools × constraints
    gain: np.ndarray
    members: np.ndarray  # a cluster's rows, whose mean weight is the cluster's; else 1

    def bind(self, rows: Relation) -> tuple[Relation, Expr]:
        return numbered(rows, self.keys, self.table)

    def key(self, column: Expr) -> np.ndarray:
        """Each pool's value of a numeric key."""
        return floats(self.table.column([id(key) for key in self.keys].index(id(column))))

    def masses(self, rows: Relation, replicates: ReplicateWeights) -> np.ndarray:
        """The pools' weights, as replicates × pools."""
        return replicates.totals(*self.bind(rows), len(self.gain), [ONE])[..., 0] / self.members

    def values(self, solves: Sequence[Solve], part: slice = slice(None), ends: Any = None) -> np.ndarray:
        """F in some replicates. Trimmings need `ends`: the least and the greatest weight in each pool."""
        g = np.ones(0)
        for solve in solves:
            gain, own = self._traits(solve.distance, g, ends)
            g = solve.distance.values(gain * (self.x @ solve.multipliers[part].T).T, own)[0]
        return g

    def systems(
        self, masses: np.ndarray, distance: Distance, solves: Sequence[Solve], ends: np.ndarray | None
    ) -> Iterator[tuple[PooledSystem, slice]]:
        """A few replicates at a time, side by side. Pools without weight are left out."""
        from scipy.sparse import eye_array, kron

        step = max(1, _BATCH // max(1, self.x.nnz))
        for start in range(0, len(masses), step):
            part = slice(start, start + step)
            mass, own_ends = masses[part], None if ends is None else ends[:, part]
            gain, own = self._traits(distance, self.values(solves, part, own_ends), own_ends)
            x = kron(eye_array(len(mass)), self.x, format="csr")[np.flatnonzero(mass)]
            gain, *kept = (np.broadcast_to(trait, mass.shape)[mass != 0] for trait in (gain, *own))
            yield PooledSystem(x, mass[mass != 0], gain, distance, tuple(kept)), part

    def _traits(self, distance: Distance, level: np.ndarray, ends: Any) -> tuple[np.ndarray, tuple[Any, ...]]:
        if distance.name != "trim":
            return self.gain, ()
        weighted = ends[0] > 0
        ends = np.where(weighted, ends, 1)
        low = np.where(weighted, (distance.low / ends).max(axis=0), -np.inf)
        high = np.where(weighted, (distance.high / ends).min(axis=0), np.inf)
        return self.gain * np.abs(level) * weighted, (level, low, high)


def find_pools(
    rows: Relation, model: Model, keys: Sequence[Expr], weight: Expr, replicates: ReplicateWeights
) -> Pools | None:
    """`weight` and `replicates` are those before the adjustment. The keys must settle each row's g."""
    from scipy.sparse import diags_array

    keys = sql.distinct(keys)
    table = occurring(rows, keys, min(MOST_POOLS, MOST_POOLED // replicates.count))
    if table is None or (model.cluster and not in_proportion(rows, model.cluster, weight, replicates)):
        return None
    rows, pool = numbered(rows, keys, table)
    share = weight if model.cluster else ONE
    facts = [sql.build(fact, w=share, s=model.sigma2 or ONE) for fact in ("sum($w)", "count(*)", "avg($s)")]
    shares, counts, sigma2 = matrix(rows.aggregate([pool], facts), 1).T
    members = counts if model.cluster else np.ones(len(counts))
    sums = crossproduct(rows, [Entry(pool)], model.entries, (table.num_rows, model.size), share)
    x = diags_array(np.divide(members, shares, out=np.zeros(len(shares)), where=shares != 0)) @ sums
    return Pools(keys, table, x.tocsr(), 1 / sigma2, members)


def occurring(rows: Relation, keys: Sequence[Expr], most: int) -> pa.Table | None:
    """The combinations of the keys that occur, in order; None if they are more than `most`."""
    names = sql.fresh_list("key", len(keys))
    template = "SELECT DISTINCT $key AS $name FROM $rows LIMIT $n"
    table = rows.engine.fetch(sql.build(template, key=keys, name=names, rows=rows.source, n=most + 1))
    if table.num_rows > most:
        return None
    return table.sort_by([(name.name, "ascending") for name in names])


def numbered(rows: Relation, keys: Sequence[Expr], table: pa.Table) -> tuple[Relation, Expr]:
    """Each row's place in a table of keys; NULL if it has none."""
    rows, [place] = rows.lookup(table.append_column("place", pa.array(np.arange(table.num_rows))), keys)
    return rows, place


def in_proportion(
    rows: Relation, cluster: Sequence[Expr], weight: Expr, replicates: ReplicateWeights
) -> bool:
    """Whether each replicate scales all the weights of a cluster alike."""
    rows, number, own = replicates.expand(rows)
    query = sql.skeleton(
        "replicate_proportion", key=[number, *cluster], own=own, weight=weight, rows=rows.source
    )
    return not rows.engine.fetch(query).column(0)[0].as_py()
