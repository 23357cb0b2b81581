"""The one variance kernel: from linearized variables to their variances and covariances."""

import itertools
import math
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sqlsurvey.language import sql
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.sample import Adjustment, Sample
from sqlsurvey.structure.stages import Square, Structure
from sqlsurvey.variance import cross, diagonal, explicit
from sqlsurvey.variance.linearized import Linearized
from sqlsurvey.variance.residuals import Part, Residuals, dense

# A variance this far below the terms that it is the difference of has lost digits that matter.
_CANCELLATION = 1e-6
_MOST_LOADINGS = 4_000_000  # entries of B that numpy holds at a time

# A step's auxiliary variables and their covariances serve every later estimate of the design.
_auxiliaries: weakref.WeakKeyDictionary[Adjustment, dict[Structure, tuple[cross.Variables, Any]]]
_auxiliaries = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Source:
    """One source of variance: the sampling itself, or the response to it."""

    rows: Relation
    structure: Structure
    parts: Sequence[Part]
    is_sampling: bool


def variances(sample: Sample, linearized: Linearized) -> np.ndarray:
    """The variance of each output; NaN where the design has none to give."""
    if not sample.adjustments and not linearized.shared:
        return np.maximum(_own_variances(sample, linearized), 0)
    residuals, total = Residuals(sample, linearized), np.zeros(linearized.size)
    for source in _sources(sample, residuals):
        found, doubtful = np.zeros(linearized.size), np.ones(linearized.size, dtype=bool)
        if not source.structure.minds_lonely:
            has_own = source.is_sampling and bool(linearized.values)
            form, own = _Form(sample, source, scoped=True, skip_first=has_own), None
            if has_own:
                plain = not (source.structure.by_row or source.structure.attributes)
                own = form.variables[0].variances() if plain else _own_variances(sample, linearized)
            for outputs in _batches(np.arange(linearized.size), source.parts):
                loadings = residuals.loadings(outputs)
                known = 0 if own is None else own[outputs]
                found[outputs] = known + form.diagonal(loadings)
                doubtful[outputs] = ~(found[outputs] >= _CANCELLATION * (known + form.magnitude(loadings)))
        for outputs in _batches(np.flatnonzero(doubtful), source.parts):
            found[outputs] = explicit.variances(
                _units(source, residuals, outputs), source.structure, len(outputs)
            )
        total += found
    return np.maximum(total, 0)


def covariance(sample: Sample, linearized: Linearized, outputs: np.ndarray) -> np.ndarray:
    """The covariance matrix of some outputs."""
    residuals, total = Residuals(sample, linearized), np.zeros((len(outputs), len(outputs)))
    for source in _sources(sample, residuals):
        if len(source.parts) > 1 and not source.structure.minds_lonely:
            form, loadings = _Form(sample, source, scoped=False), residuals.loadings(outputs)
            found = form.matrix(loadings)
            if not np.any(found.diagonal() < _CANCELLATION * form.magnitude(loadings)):
                total += found
                continue
        total += explicit.covariance(_units(source, residuals, outputs), source.structure, len(outputs))
    return (total + total.T) / 2


def _own_variances(sample: Sample, linearized: Linearized) -> np.ndarray:
    assert linearized.domain is not None
    weighted = [sql.product_of([sample.weight, value]) for value in linearized.values]
    domains = linearized.size // len(weighted)
    structure = sample.structure.simplest
    return diagonal.variance_of_totals(
        linearized.rows, structure, linearized.domain, domains, weighted
    ).ravel()


def _sources(sample: Sample, residuals: Residuals) -> Iterator[_Source]:
    structure = sample.structure.simplest
    yield _Source(residuals.rows, structure, residuals.parts, is_sampling=True)
    if not structure.squares and not structure.stages[-1].declared.fpc:
        return
    # The population corrections also took away a share of the response variance, which no census escapes.
    for at, part in enumerate(residuals.parts):
        if part.step is not None and (response := part.step.response) is not None:
            rows, share = structure.uncounted_share(residuals.rows)
            rows, [coefficient] = rows.define("unseen", [sql.product_of([share, response.miss])])
            random_part = replace(part, weight=sql.product_of([part.step.before, response.load]))
            by_row = replace(structure, squares=(Square(None, coefficient),))
            yield _Source(rows, by_row, [*residuals.parts[:at], random_part], is_sampling=False)


def _batches(outputs: np.ndarray, parts: Sequence[Part]) -> Iterator[np.ndarray]:
    step = max(1, _MOST_LOADINGS // max(1, sum(part.size for part in parts if part.step)))
    return (outputs[at : at + step] for at in range(0, len(outputs), step))


def _units(source: _Source, residuals: Residuals, outputs: np.ndarray) -> Relation:
    count = len(source.parts)
    touching = residuals.touching(outputs)[:count] if source.structure.minds_lonely else None
    loadings = residuals.loadings(outputs)[:count]
    return explicit.unit_residuals(source.rows, source.structure, source.parts, loadings, touching)


class _Form:
    """V(Σ L′c) = Σ L′ V(c, c) L, over the pairs of parts."""

    def __init__(self, sample: Sample, source: _Source, scoped: bool, skip_first: bool = False) -> None:
        structure, levels = source.structure, cross.levels_of(source.structure)
        self._blocks: dict[tuple[int, int], _Block] = {}
        self._sizes: dict[int, np.ndarray] = {}
        self.variables: list[cross.Variables] = []
        variables = self.variables
        for at, part in enumerate(source.parts):
            if part.step is not None and source.is_sampling:
                known = _auxiliaries.setdefault(part.step, {})
                if structure not in known:
                    item = cross.Variables(
                        sample.rows, structure, part.weighted, part.size, None, part.step.partitions
                    )
                    known[structure] = item, cross.covariances(levels, item, item)
                item, own = known[structure]
            else:
                item = cross.Variables(
                    source.rows, structure, part.weighted, part.size, part.scope if scoped else None
                )
                own = None if skip_first and at == 0 else cross.covariances(levels, item, item)
            variables.append(item)
            if own is not None:
                self._blocks[at, at], self._sizes[at] = _Block(own[0]), own[1]
        for first, second in itertools.combinations(range(len(variables)), 2):
            self._blocks[second, first] = _Block(
                cross.covariances(levels, variables[first], variables[second])[0].T
            )

    def diagonal(self, loadings: Sequence[Any]) -> np.ndarray:
        total = np.zeros(loadings[0].shape[1])
        for (a, b), block in self._blocks.items():
            total += (1 if a == b else 2) * _column_sums(loadings[a], block.times(loadings[b]))
        return total

    def matrix(self, loadings: Sequence[Any]) -> np.ndarray:
        total = np.zeros((loadings[0].shape[1],) * 2)
        for (a, b), block in self._blocks.items():
            part = dense(loadings[a].T @ block.times(loadings[b]))
            total += part if a == b else part + part.T
        return total

    def magnitude(self, loadings: Sequence[Any]) -> np.ndarray:
        return np.sum([(loadings[at] * loadings[at]).T @ sizes for at, sizes in self._sizes.items()], axis=0)


class _Block:
    """A matrix, sparse or dense, that is multiplied many times."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    @cached_property
    def _fastest(self) -> Any:
        matrix = self._matrix
        is_sparse = not isinstance(matrix, np.ndarray) and 10 * matrix.nnz < math.prod(matrix.shape)
        return matrix.tocsr() if is_sparse else dense(matrix)

    def times(self, loadings: Any) -> Any:
        if isinstance(loadings, np.ndarray):
            return self._fastest @ loadings
        if isinstance(self._matrix, np.ndarray):
            used = np.unique(loadings.tocoo().row)  # scipy would copy the whole matrix for each batch
            return self._matrix[:, used] @ loadings.tocsr()[used]
        return self._matrix @ loadings


def _column_sums(left: Any, right: Any) -> np.ndarray:
    """The diagonal of left′·right, for any mix of dense and sparse."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.einsum("ij,ij->j", left, right)
    sparse, other = (right, left) if isinstance(left, np.ndarray) else (left, right)
    return np.asarray(sparse.multiply(other).sum(axis=0)).ravel()
