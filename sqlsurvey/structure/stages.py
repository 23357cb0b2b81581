"""What is known about how a sample was drawn: its stages, and the form of its variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sqlsurvey.engines.base import Scratch
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.fields import Field
from sqlsurvey.sources.relation import Relation

LONELY_RULES = ("fail", "certainty", "remove", "adjust", "average")


@dataclass(frozen=True, eq=False)
class Declared:
    """One stage as the user described it. Without ids, each row is a unit."""

    strata: tuple[Field, ...] = ()
    ids: tuple[Field, ...] = ()
    fpc: Field | None = None
    sized: Expr | None = None  # true where fpc holds sizes; None leaves that to be read from its values


@dataclass(frozen=True, eq=False)
class Cells:
    """A stage's cells: a table in the engine, and its columns."""

    stored: Scratch
    keys: tuple[Expr, ...]
    m: Expr  # sampled units
    fraction: Expr  # f; under Brewer, the mean inclusion probability
    reach: Expr  # P: the product of the fractions of the stages above
    scale: Expr  # what multiplies the cell's sum of squares in the variance
    lonely: Expr


@dataclass(frozen=True, eq=False)
class Stage:
    """A counted stage. Keys are internal columns of the rows, and include those of the stages above."""

    number: int
    declared: Declared
    parent_keys: tuple[Expr, ...]
    cell_keys: tuple[Expr, ...]
    unit_keys: tuple[Expr, ...] | None  # None when each row is a unit
    key_names: tuple[str, ...]  # the user's name for each cell key; empty for a key of our own
    probability: Expr | None  # Brewer: each unit's own inclusion probability
    cells: Cells
    cell_count: int
    unit_count: int
    lonely_count: int

    def with_cells(self, source: Expr) -> Expr:
        """A query that has the cell keys, with the columns of `cells` beside its own."""
        on = sql.same(self.cell_keys, self.cells.keys)
        return sql.build(
            "SELECT * FROM $rows JOIN $cells ON $on", rows=source, cells=self.cells.stored.table, on=on
        )

    def join(self, rows: Relation) -> Relation:
        """The same for a relation."""
        return rows if self.with_cells in rows.layers else rows.layered(self.with_cells, self.cells.stored)

    def label(self, values: Sequence[Any]) -> str:
        return cell_label(self.key_names, values)


@dataclass(frozen=True, eq=False)
class Square:
    """A variance term: Σ over groups of coefficient × (the group's weighted total)².

    `keys` and `coefficient` are internal columns of the rows, and the coefficient is constant in a group.
    With `keys=None` each row is a group; with `keys=()` the whole sample is one.
    """

    keys: tuple[Expr, ...] | None
    coefficient: Expr


@dataclass(frozen=True, eq=False)
class Structure:
    """The stages that enter the variance.

    Where `squares` is given, they are the variance (Poisson sampling, two phases, Rao-Hartley-Cochran),
    and the stages only count degrees of freedom.
    """

    stages: tuple[Stage, ...]
    declared: tuple[Declared, ...]  # every stage described, also those below sampling with replacement
    row_count: int
    lonely_psu: str = "fail"
    squares: tuple[Square, ...] = ()

    @property
    def simplest(self) -> "Structure":
        """The same variance with less to group by: ids that never repeat say no more than the rows do."""
        return self._without_row_ids or self

    @cached_property
    def _without_row_ids(self) -> "Structure | None":
        last = self.stages[-1]
        if last.unit_keys is None or last.unit_count < self.row_count:
            return None
        squares = tuple(
            replace(item, keys=None) if item.keys is last.unit_keys else item for item in self.squares
        )
        return replace(self, stages=(*self.stages[:-1], replace(last, unit_keys=None)), squares=squares)

    @property
    def minds_lonely(self) -> bool:
        """Whether a variance depends on which lonely cells a statistic touches."""
        ignored = self.squares or self.lonely_psu in ("certainty", "remove")
        return not ignored and any(stage.lonely_count for stage in self.stages)

    @property
    def groupings(self) -> list[tuple[Expr, ...] | None]:
        """Every set of keys whose totals enter the variance. None stands for single rows."""
        if self.squares:
            return [square.keys for square in self.squares]
        return [keys for stage in self.stages for keys in (stage.unit_keys, stage.cell_keys)]

    @property
    def keys(self) -> list[Expr]:
        return sql.distinct(key for keys in self.groupings for key in keys or ())

    @property
    def attributes(self) -> list[Expr]:
        """The other columns that the variance reads."""
        if self.squares:
            return sql.distinct(square.coefficient for square in self.squares)
        return [stage.probability for stage in self.stages if stage.probability is not None]

    @property
    def by_row(self) -> bool:
        """Whether single rows are units somewhere, so that rows cannot be pooled."""
        return any(keys is None for keys in self.groupings)

    def uncounted_share(self, rows: Relation) -> tuple[Relation, Expr]:
        """The share of a row's own random error (response, imputation) that the corrections take away."""
        if self.squares:
            counted = sql.total_of(square.coefficient for square in self.squares)
            return rows, sql.build("1 - $counted", counted=counted)
        last = self.stages[-1]
        own = last.cells.fraction if last.probability is None else last.probability
        return last.join(rows), sql.product_of([last.cells.reach, own])


def cell_label(names: Sequence[str], values: Sequence[Any]) -> str:
    """A cell as text: the values of its keys, from the first stage down."""
    return (
        " / ".join(str(value) for name, value in zip(names, values, strict=True) if name) or "(whole sample)"
    )
