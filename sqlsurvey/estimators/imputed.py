"""What imputation does to a standard error: it is either accounted for, or withheld.

A total Σ w·a·y over imputed values is linearized in the imputation's coefficients too (Kim and Rao),
which gives each donor a further term. The kernel then finds the sampling variance given who responded, the
first part of Shao and Steel's reverse approach. Their second part is what fpc wrongly takes away.

Whatever read an imputed column and brings no `Accounts` has its standard error withheld.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sqlglot import exp

from sqlsurvey.errors import DesignError, warn
from sqlsurvey.estimators.domains import Domains
from sqlsurvey.estimators.measures import Fit, Mean, Measure, Total
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import matrix
from sqlsurvey.sources.fields import as_written, columns_read
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import ONE, Entry, crossproduct, scaled
from sqlsurvey.structure.sample import Sample
from sqlsurvey.structure.stages import Square
from sqlsurvey.variance import kernel
from sqlsurvey.variance.linearized import Linearized, Shared
from sqlsurvey.variance.spread import Replicates
from sqlsurvey.weighting.imputation import Imputation
from sqlsurvey.weighting.imputation_models import Model

WHAT_WORKS = (
    "Treating imputed values as observed would understate the error. It is given for sum() and avg() of "
    "what is linear in an imputed column, and for functions of those: total(), mean(), ratio(), estimate() "
    "and query(), by domains that were observed, after any method but 'nearest'."
)
_NOT_LINEAR = "was imputed, and this is not a function of its totals"


@dataclass(frozen=True, eq=False)
class _Effect:
    """How one imputation's errors move some outputs: through its donors, and through its recipients."""

    imputation: Imputation
    model: Model
    donors: tuple[Entry, ...]
    donor_loadings: Any
    recipients: Entry
    recipient_loadings: Any

    def carried(self, onward: Any) -> "_Effect":
        return replace(
            self,
            donor_loadings=self.donor_loadings @ onward,
            recipient_loadings=self.recipient_loadings @ onward,
        )


@dataclass(frozen=True, eq=False)
class Accounts:
    """For each output, why it has no standard error (or ''); and for each statistic, the effects on it."""

    reasons: np.ndarray
    rows: Relation
    effects: Sequence[Sequence[_Effect]]

    def overlapping(self) -> "Accounts":
        """The same, in a change between samples that share units."""
        reasons = self.reasons.reshape(-1, len(self.effects)).copy()
        for at, own in enumerate(self.effects):
            for effect in own:
                fact = "was imputed, and how its errors in two overlapping samples go together is not known"
                reasons[:, at] = _said(effect.imputation, fact)
        return replace(self, reasons=reasons.ravel())


def withheld(sample: Sample, accounts: Accounts | None, size: int) -> np.ndarray:
    """For each output, why imputation leaves it without a standard error; '' if it does not."""
    for item in sample.imputations:
        if item.step is not None:
            return np.full(size, _said(item, f"was imputed, and {item.step}() then used it"), dtype=object)
    if accounts is not None:
        return accounts.reasons
    read = [item for item in sample.imputations if item.field in columns_read()]
    reason = _said(read[0], "was imputed, and this estimator cannot account for that") if read else ""
    return np.full(size, reason, dtype=object)


def check_linearized(sample: Sample, accounts: Accounts | None, expression: str) -> None:
    """Users take variances from a linearized variable, so it is held to the same rules."""
    if accounts is None:
        return
    if reason := max(withheld(sample, accounts, 1), default=""):
        raise DesignError(f"{expression!r} has no linearized variable that gives its error: {reason}.")
    if any(accounts.effects) and has_corrections(sample):
        warn(
            "The variance of this variable's total lacks the share of the imputation's error that fpc takes "
            "away. estimate() adds it."
        )


class Ledger:
    """A call's measures, with their fits corrected for imputation wherever that can be done."""

    def __init__(self, domains: Domains, measures: Sequence[Measure], fits: Sequence[Fit]) -> None:
        self._domains, self.fits = domains, list(fits)
        self._rows, self._domain, _ = domains.bind(domains.rows)
        self._reasons = np.full((len(fits), domains.count), "", dtype=object)
        self._effects: list[list[_Effect]] = [[] for _ in fits]
        self._kept: dict[Model, bool] = {}
        for place, measure in enumerate(measures):
            for item in domains.sample.imputations:
                self._enter(place, measure, item)
            if self._effects[place]:
                self.fits[place] = self._corrected(fits[place], self._effects[place])

    def accounts(self, groups: Sequence[Sequence[int]], slopes: Sequence[Sequence[np.ndarray]]) -> Accounts:
        """The chain rule, from measures to statistics."""
        from scipy.sparse import csc_array

        count, width = self._domains.count, len(groups)
        reasons = np.column_stack([self._reasons[list(group)].max(axis=0) for group in groups])
        places = np.arange(count)
        effects = [
            [
                effect.carried(
                    csc_array((slope * np.ones(count), (places, places * width + at)), (count, count * width))
                )
                for place, slope in zip(group, own, strict=True)
                for effect in self._effects[place]
            ]
            for at, (group, own) in enumerate(zip(groups, slopes, strict=True))
        ]
        return Accounts(reasons.ravel(), self._rows, effects)

    def _enter(self, place: int, measure: Measure, item: Imputation) -> None:
        domains, reading, model = self._domains, measure.reading, item.model
        if any(map(item.enters, [domains.where, reading.filter, *(key.sql for key in domains.by)])):
            self._reasons[place] = _said(item, "was imputed, and decides which rows are in the domain")
            return
        if not any(item.enters(field.sql) for field in reading.fields):
            return
        slopes = [_slope(field.sql, item, domains.sample.imputations) for field in reading.fields]
        if not isinstance(measure, Total | Mean) or any(slope is None for slope in slopes):
            self._reasons[place] = _said(item, _NOT_LINEAR)
        elif measure.at is None or not item.enters(reading.fields[measure.at].sql):
            return
        elif model is None:
            self._reasons[place] = _said(item, str(item.obstacle))
        elif not self._keeps_donors(model):
            self._reasons[place] = _said(
                item, "was imputed from rows that a later step dropped; impute after it"
            )
        else:
            factor = next(own for value, own in self.fits[place].terms if value is reading.values[measure.at])
            slope = self._rows.engine.translate(sql.product_of([slopes[measure.at]]))
            slope = sql.when(model.recipient, sql.product_of([reading.one, slope]))
            self._add_effect(place, item, model, slope, np.nan_to_num(factor))

    def _add_effect(
        self, place: int, item: Imputation, model: Model, slope: Expr, factor: np.ndarray
    ) -> None:
        from scipy.sparse import bsr_array, csc_array, diags_array

        sample, count = self._domains.sample, self._domains.count
        (classes, width, _), scaling = model.inverses.shape, diags_array(factor, format="csc")
        recipients, first = Entry(self._domain, slope), sql.build("$c * $p", c=model.index, p=width)
        donors = tuple(
            Entry(first, sql.build("$h / nullif($w, 0)", h=h, w=sample.weight), at)
            for at, h in enumerate(model.h)
        )
        loadings = csc_array((0, count))
        if width:
            x = [Entry(first, value, at) for at, value in enumerate(model.x)]
            taken = crossproduct(self._rows, x, [recipients], (classes * width, count), sample.weight)
            blocks = bsr_array((model.inverses, np.arange(classes), np.arange(classes + 1)))
            loadings = csc_array(blocks @ taken @ scaling)
        if model.thin.any() and (width or has_corrections(sample)):
            sizes = [Entry(self._domain, sql.build("abs($a)", a=slope))]
            met = model.thin @ crossproduct(self._rows, [Entry(model.index)], sizes, (classes, count)) > 0
            self._reasons[place, met] = _said(
                item, "was imputed in a class whose donors are too few to show their spread; merge classes"
            )
        self._effects[place].append(_Effect(item, model, donors, loadings, recipients, scaling))

    def _keeps_donors(self, model: Model) -> bool:
        if model not in self._kept:
            sample = self._domains.sample
            kept = sql.build(
                "count(CASE WHEN $donor AND $w <> 0 THEN 1 END)", donor=model.donor, w=sample.weight
            )
            self._kept[model] = matrix(sample.rows.aggregate([], [kept]))[0, 0] == model.donors
        return self._kept[model]

    def _corrected(self, fit: Fit, effects: Sequence[_Effect]) -> Fit:
        rows, domain, count = self._rows, self._domain, self._domains.count
        moving = [effect for effect in effects if effect.donors]
        shared = [(tuple(scaled(item.donors, item.model.residual)), item.donor_loadings) for item in moving]

        def replicate(replicates: Replicates) -> np.ndarray:
            """As if each replicate had imputed from its own donors, to first order (Rao and Shao)."""
            assert fit.of_totals is not None
            found = fit.of_totals(replicates.totals(rows, domain, count, [value for value, _ in fit.terms]))
            for effect, (entries, loadings) in zip(moving, shared, strict=True):
                values = [entry.value for entry in entries]
                totals = replicates.totals(rows, effect.model.index, len(effect.model.thin), values)
                found = found + totals.reshape(replicates.count, -1) @ loadings
            return found

        return replace(fit, shared=[*fit.shared, *shared], of_totals=None, replicate=replicate)


def has_corrections(sample: Sample) -> bool:
    """Whether the design's variance leaves out a share of each row's own error."""
    structure = sample.structure
    if sample.replicates is not None and sample.replicates.method in ("dagjk", "brr"):
        return False  # they make no use of fpc
    return bool(structure.squares or structure.stages[-1 if sample.replicates is None else 0].declared.fpc)


def uncounted_variances(sample: Sample, accounts: Accounts | None) -> np.ndarray | float:
    """The second part of the reverse approach, for each output."""
    if accounts is None or not has_corrections(sample):
        return 0.0
    size = len(accounts.reasons)
    return sum(
        (
            kernel.variances(*part)
            for own in accounts.effects
            for part in _errors(sample, accounts.rows, own, size)
        ),
        0.0,
    )


def uncounted_covariance(
    sample: Sample, accounts: Sequence[Accounts | None], outputs: np.ndarray
) -> np.ndarray | float:
    """The same as a matrix, for some outputs of several outcomes that follow each other."""
    from scipy.sparse import eye_array

    known = [item for item in accounts if item is not None]
    if not known or not has_corrections(sample):
        return 0.0
    rows, size, offset, effects = known[0].rows, sum(len(item.reasons) for item in known), 0, []
    for item in known:
        onward = eye_array(len(item.reasons), size, k=offset, format="csc")
        effects += [effect.carried(onward) for own in item.effects for effect in own]
        rows, offset = rows.merged(item.rows), offset + len(item.reasons)
    return sum((kernel.covariance(*part, outputs) for part in _errors(sample, rows, effects, size)), 0.0)


def _errors(
    sample: Sample, rows: Relation, effects: Sequence[_Effect], size: int
) -> Iterator[tuple[Sample, Linearized]]:
    """Independent errors of single rows, each as a design that has one square for each row."""
    if not effects:
        return
    structure = sample.structure
    rows, share = _uncounted_share(sample, rows)
    by_row = replace(
        sample, rows=rows, adjustments=(), structure=replace(structure, squares=(Square(None, share),))
    )
    models = list(dict.fromkeys(effect.model for effect in effects))
    # First the values that were not observed; then each seed's draws from a hot deck, which no donor shares.
    seeds = dict.fromkeys([None, *(effect.imputation.seed for effect in effects)])
    for column in _correlation_root(sample, models).T:
        for seed in seeds:
            shared = []
            for effect in effects:
                model, load = effect.model, column[models.index(effect.model)]
                if load and seed in (None, effect.imputation.seed):
                    own = tuple(scaled([effect.recipients], model.spread))
                    shared.append(Shared(own, -load * effect.recipient_loadings))
                if load and seed is None and effect.donors:
                    own = tuple(scaled(effect.donors, sql.build("abs($e)", e=model.residual)))
                    shared.append(Shared(own, load * effect.donor_loadings))
            if shared:
                yield by_row, Linearized(rows, size, shared=(_as_one(shared),))


def _as_one(parts: Sequence[Shared]) -> Shared:
    """The kernel runs a statement for each pair of parts."""
    from scipy.sparse import vstack

    entries, offset = [], 0
    for part in parts:
        entries += [replace(entry, offset=entry.offset + offset) for entry in part.entries]
        offset += part.loadings.shape[0]
    return Shared(tuple(entries), vstack([part.loadings for part in parts], format="csc"))


def _uncounted_share(sample: Sample, rows: Relation) -> tuple[Relation, Expr]:
    structure, replicates = sample.structure, sample.replicates
    if replicates is None:
        rows, share = structure.uncounted_share(rows)
        # The kernel's term for unit nonresponse has counted some of it already.
        responses = [step.response for step in sample.adjustments if step.response is not None]
        share = sql.product_of([share, *(sql.build("1 - $miss", miss=own.miss) for own in responses)])
    else:
        # Replicates know of the first stage's correction alone.
        rows, share = replace(structure, stages=structure.stages[:1]).uncounted_share(rows)
    rows, [share] = rows.define("uncounted", [share])
    return rows, share


def _correlation_root(sample: Sample, models: Sequence[Model]) -> np.ndarray:
    """L such that L·L′ is the correlation of several columns' residuals, from the rows that have both."""
    if len(models) == 1:
        return np.ones((1, 1))
    errors = [sql.build("$e / nullif($s, 0)", e=model.residual, s=model.spread) for model in models]
    template = "sum($a * $b) / nullif(sqrt(sum($a * $a + 0 * $b) * sum($b * $b + 0 * $a)), 0)"
    found = sample.rows.aggregate([], [sql.build(template, a=a, b=b) for a in errors for b in errors])
    correlation = np.nan_to_num(matrix(found)).reshape(len(models), -1)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _slope(tree: Expr, item: Imputation, imputations: Sequence[Imputation]) -> Expr | None:
    """a, if a row's value is a·y + b in the imputed y and a rests on nothing imputed; or else None."""

    def observed(*nodes: Expr | None) -> bool:
        return not any(other.enters(node) for other in imputations for node in nodes)

    def of(template: str, node: Expr, **others: Expr | None) -> Expr | None:
        slope = _slope(node, item, imputations)
        return None if slope is None or None in others.values() else sql.build(template, a=slope, **others)

    if not item.enters(tree := as_written(tree)):
        return sql.literal(0.0)
    if isinstance(tree, exp.Column):
        return ONE
    widens = isinstance(tree, exp.Cast) and (
        tree.is_type("double") or (tree.is_type("bigint") and _is_whole(tree.this, item))
    )
    if isinstance(tree, exp.Paren) or widens:
        return _slope(tree.this, item, imputations)
    if isinstance(tree, exp.Neg):
        return of("-$a", tree.this)
    if isinstance(tree, exp.Add | exp.Sub):
        other = _slope(tree.expression, item, imputations)
        return of("$a + $b" if isinstance(tree, exp.Add) else "$a - $b", tree.this, b=other)
    if isinstance(tree, exp.Mul) and observed(tree.this):
        return of("$a * $b", tree.expression, b=tree.this)
    if isinstance(tree, exp.Mul | exp.Div) and observed(tree.expression):
        return of(
            "$a * $b" if isinstance(tree, exp.Mul) else "$a / nullif($b, 0)", tree.this, b=tree.expression
        )
    if isinstance(tree, exp.Case | exp.If):
        is_case = isinstance(tree, exp.Case)
        branches, subject = (tree.args["ifs"], tree.this) if is_case else ([tree], None)
        values = [*(own.args["true"] for own in branches), tree.args.get("default" if is_case else "false")]
        slopes = [_slope(value or exp.null(), item, imputations) for value in values]
        if observed(subject, *(own.this for own in branches)) and all(own is not None for own in slopes):
            ifs = [exp.If(this=own.this, true=slope) for own, slope in zip(branches, slopes, strict=False)]
            return exp.Case(this=subject, ifs=ifs, default=slopes[-1])
    return None


def _is_whole(tree: Expr, item: Imputation) -> bool:
    return isinstance(tree.unnest(), exp.Column) and item.field.kind in ("integer", "boolean")


def _said(item: Imputation, fact: str) -> str:
    return f"{item.field.name!r} {fact}"
