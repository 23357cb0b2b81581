"""How an estimator tells the kernel its linearized variables."""

from dataclasses import dataclass
from typing import Any

from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import Entry


@dataclass(frozen=True, eq=False)
class Shared:
    """Variables that enter several statistics: a row adds value × loadings[index, output] to each output.

    A stored zero in `loadings` still makes the row one of that output's rows, for the lonely-unit rules.
    """

    entries: tuple[Entry, ...]
    loadings: Any  # a scipy sparse array, components × outputs
    scope: Expr | None = None  # if given, no output mixes rows that differ in this


@dataclass(frozen=True, eq=False)
class Linearized:
    """The unweighted linearized variable u of `size` statistics, the outputs.

    On a row of `domain` d, values[s] belongs to output d·len(values) + s; `shared` adds to that.
    A value is NULL on rows that are not the statistic's, and `domain` is NULL outside all domains.
    """

    rows: Relation  # all rows of the sample, with whatever was joined to them
    size: int
    domain: Expr | None = None
    values: tuple[Expr, ...] = ()
    shared: tuple[Shared, ...] = ()
    scope: Expr | None = None  # the scope of `shared`, if rows of one `domain` never differ in it

    @property
    def entries(self) -> tuple[Entry, ...]:
        first = sql.build("$domain * $count", domain=self.domain, count=len(self.values))
        return tuple(Entry(first, value, at) for at, value in enumerate(self.values))

    def as_shared(self) -> tuple[Shared, ...]:
        """The same variables, with `values` as one more shared part."""
        from scipy.sparse import eye_array

        own = [Shared(self.entries, eye_array(self.size, format="csc"), self.scope)] if self.values else []
        return (*own, *self.shared)


def concatenated(parts: list[Linearized]) -> Linearized:
    """The outputs of several, one after the other, so that covariances between them can be had."""
    from scipy.sparse import csc_array

    if len(parts) == 1:
        return parts[0]
    rows, size, offset, shared = parts[0].rows, sum(part.size for part in parts), 0, []
    for part in parts:
        rows = rows.merged(part.rows)
        for item in part.as_shared():
            old = item.loadings.tocoo()
            shared.append(
                Shared(item.entries, csc_array((old.data, (old.row, old.col + offset)), (old.shape[0], size)))
            )
        offset += part.size
    return Linearized(rows, size, shared=tuple(shared))
