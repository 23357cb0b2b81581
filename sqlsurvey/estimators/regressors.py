"""The columns of a regression model in each domain, as sparse entries on the rows."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import DataError, DesignError, did_you_mean
from sqlsurvey.estimators.domains import Domains
from sqlsurvey.estimators.measures import divided
from sqlsurvey.language import sql
from sqlsurvey.language.formula import Formula, Term, Variable
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.fields import NUMERIC, Field
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import ONE, Entry

MOST_COEFFICIENTS = 2000  # in one domain
MOST_IN_ALL = 500_000


@dataclass(frozen=True, eq=False)
class Regressors:
    """Coefficients are numbered through all domains; those of domain d begin at starts[d]."""

    rows: Relation
    domain: Expr  # NULL on the rows that are not fitted
    entries: tuple[Entry, ...]
    starts: np.ndarray
    labels: list[str]
    shifts: np.ndarray  # what was subtracted from each column, and so belongs to the intercept


def predictor_field(rows: Relation, variable: Variable) -> Field:
    field = rows.field(variable.text, "the formula")
    is_factor = variable.categorical or field.kind in ("text", "boolean")
    return field if is_factor else rows.number(variable.text, "the formula")


def is_factor(variable: Variable, field: Field) -> bool:
    return variable.categorical or field.kind not in NUMERIC


def regressors(
    formula: Formula,
    domains: Domains,
    one: Expr,
    numbers: dict[Variable, Expr],
    factors: dict[Variable, Expr],
) -> Regressors:
    rows, domain, _ = domains.bind(domains.rows)
    rows, [domain] = rows.define("domain", [sql.when(sql.build("$one IS NOT NULL", one=one), domain)])
    terms: list[Term] = [*([()] if formula.intercept else []), *formula.terms]
    margins = {
        margin: _Margin(rows, domain, domains, margin, [factors[variable] for variable in margin])
        for margin in dict.fromkeys(tuple(v for v in term if v in factors) for term in terms)
        if margin
    }
    complete = _keeping_all_levels(formula, factors)
    labels: list[str] = []
    starts, shifts = [0], []
    places: list[dict[int, int]] = [
        {} for _ in terms
    ]  # for each term, the coefficient of a domain or margin row
    # Centring keeps the digits that a variable far from 0, such as a year, would cost.
    centres = {
        at: np.nan_to_num(divided(domains.total(numbers[term[0]]), domains.total(one)))
        for at, term in enumerate(terms)
        if formula.intercept and len(term) == 1 and term[0] in numbers
    }
    for number in range(domains.count):
        for at, term in enumerate(terms):
            margin = tuple(variable for variable in term if variable in factors)
            cells = margins[margin].coded(number, complete[term]) if margin else [(number, {})]
            for place, levels in cells:
                places[at][place] = len(labels)
                parts = (f"{v.name}[{levels[v]}]" if v in levels else v.name for v in term)
                labels.append(":".join(parts) or "Intercept")
                shifts.append(centres[at][number] if at in centres else 0.0)
        starts.append(len(labels))
        if starts[-1] - starts[-2] > MOST_COEFFICIENTS or len(labels) > MOST_IN_ALL:
            raise _too_large(max(margins.values(), key=lambda item: item.table.num_rows, default=None))
    rows, shifted = domains.bind(rows, list(centres.values()))[::2] if centres else (rows, [])
    values = [
        sql.product_of(numbers[v] for v in term if v in numbers) if any(v in numbers for v in term) else ONE
        for term in terms
    ]
    for at, centre in zip(centres, shifted, strict=True):
        values[at] = sql.build("$x - $centre", x=values[at], centre=centre)
    computed = [at for at, value in enumerate(values) if value is not ONE]
    rows, named = rows.define("x", [values[at] for at in computed])
    for at, name in zip(computed, named, strict=True):
        values[at] = name
    rows, entries = _entries(rows, domain, domains.count, terms, margins, places, values)
    return Regressors(rows, domain, entries, np.array(starts), labels, np.array(shifts))


def _entries(
    rows: Relation,
    domain: Expr,
    count: int,
    terms: list[Term],
    margins: dict[Term, "_Margin"],
    places: list[dict[int, int]],
    values: list[Expr],
) -> tuple[Relation, tuple[Entry, ...]]:
    """Look up each term's coefficient. Terms that lie a fixed distance apart share an index."""
    known: dict[tuple[Term, bytes], Expr] = {}
    entries = []
    for term, place, value in zip(terms, places, values, strict=True):
        key = tuple(variable for variable in term if any(variable in margin for margin in margins))
        margin = margins.get(key)
        size = margin.table.num_rows if margin else count
        numbers = np.array([place.get(at, -1) for at in range(size)], dtype=np.int64)
        if not place:
            continue
        offset = min(place.values())
        relative = np.where(numbers < 0, -1, numbers - offset)
        if (key, relative.tobytes()) not in known:
            keys = margin.table if margin else pa.table({"domain": np.arange(count)})
            table = keys.append_column("index", pa.array(relative, mask=relative < 0))
            rows, [known[key, relative.tobytes()]] = rows.lookup(
                table, [domain, *(margin.values if margin else ())]
            )
        entries.append(Entry(known[key, relative.tobytes()], value, offset))
    return rows, tuple(entries)


def _keeping_all_levels(formula: Formula, factors: dict[Variable, Expr]) -> dict[Term, set[Variable]]:
    """A factor loses its reference level in a term only if the rest of that term is in the model."""
    present = {frozenset(term) for term in formula.terms}
    has_constant = formula.intercept
    complete: dict[Term, set[Variable]] = {}
    for term in formula.terms:
        rests = {variable: frozenset(term) - {variable} for variable in term if variable in factors}
        complete[term] = {
            variable for variable, rest in rests.items() if not (rest in present if rest else has_constant)
        }
        has_constant |= len(term) == 1 and term[0] in factors
    return complete


class _Margin:
    """The combinations of some factors' levels that occur in each domain, in the engine's order."""

    def __init__(
        self, rows: Relation, domain: Expr, domains: Domains, variables: Term, values: Sequence[Expr]
    ) -> None:
        self.variables, self.values, self._domains = variables, values, domains
        ranks = [
            sql.build("dense_rank() OVER (PARTITION BY $d ORDER BY $x)", d=domain, x=value)
            for value in values
        ]
        template = (
            "SELECT $key, $rank AS $name FROM $rows WHERE $d IS NOT NULL "
            "GROUP BY $key ORDER BY $key LIMIT $most"
        )
        names = sql.fresh_list("rank", len(ranks))
        query = sql.build(
            template,
            key=[domain, *values],
            rank=ranks,
            name=names,
            rows=rows.source,
            d=domain,
            most=MOST_IN_ALL + 1,
        )
        found = rows.engine.fetch(query)
        self.table = found.select(range(1 + len(values)))
        if found.num_rows > MOST_IN_ALL:
            raise _too_large(self)
        self._levels = [[_text(level) for level in column.to_pylist()] for column in self.table.columns[1:]]
        self._ranks = [column.to_pylist() for column in found.columns[1 + len(values) :]]
        self._starts = np.searchsorted(found.column(0).to_numpy(), np.arange(domains.count + 1))

    def coded(self, domain: int, complete: set[Variable]) -> list[tuple[int, dict[Variable, str]]]:
        """The rows of `table` that get a coefficient in this domain, with their levels."""
        places = range(self._starts[domain], self._starts[domain + 1])
        kept = np.ones(len(places), dtype=bool)
        for variable, levels, ranks in zip(self.variables, self._levels, self._ranks, strict=True):
            own = [levels[at] for at in places]
            reference = None if variable.reference is None else _text(variable.reference)
            if reference is not None and reference not in own:
                raise DataError(
                    f"The reference level {reference!r} of {variable.name!r} "
                    "does not occur in the rows fitted"
                    f"{self._domains.describe(domain)}. {did_you_mean(reference, own)}"
                )
            if variable not in complete:
                # By rank, since under a collation one level can have several spellings.
                dropped = 1 if reference is None else ranks[places[own.index(reference)]]
                kept &= np.array(ranks[places.start : places.stop]) != dropped
        return [
            (
                at,
                {variable: levels[at] for variable, levels in zip(self.variables, self._levels, strict=True)},
            )
            for at in itertools.compress(places, kept)
        ]


def _text(level: Any) -> str:
    if isinstance(level, bool):
        return str(level).lower()
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def _too_large(margin: _Margin | None) -> DesignError:
    cause = (
        f" Most come from {':'.join(v.name for v in margin.variables)}: is it meant to be a factor?"
        if margin
        else ""
    )
    return DesignError(
        f"The model has too many coefficients: the limit is {MOST_COEFFICIENTS:,} in a domain, and "
        f"{MOST_IN_ALL:,} in all.{cause}"
    )
