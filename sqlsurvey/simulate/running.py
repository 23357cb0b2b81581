"""The loop over batches that all studies share, and the checks of their common arguments."""

import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from sqlsurvey import progress
from sqlsurvey.errors import DesignError, listing, one_of, warn
from sqlsurvey.language.arguments import listed, whole
from sqlsurvey.sampling.drawing import LONELY
from sqlsurvey.sampling.sampler import Samples
from sqlsurvey.simulate.batch import Batch
from sqlsurvey.simulate.population import Population

MOST_ROWS = 400_000  # sampled rows in one batch
_MOST_NUMBERS = 8_000_000
_MOST_REPLICATES = 2**23 - 1  # streams of random numbers have room for no more


class Key(NamedTuple):
    estimator: str
    domain: int = 0
    classes: int | None = None


@dataclass(frozen=True, eq=False)
class Series:
    """One estimator's results, with an entry for each replicate. NaN is an estimate that does not exist."""

    estimate: np.ndarray
    variances: dict[str, np.ndarray] = field(default_factory=dict)
    interval: tuple[np.ndarray, np.ndarray] | None = None  # its own, in place of the normal one
    classes_used: np.ndarray | None = None


Results = Iterator[tuple[Key, Series]]
# Studies a batch's rows replicate by replicate, and calls its last argument after each.
OneByOne = Callable[[Samples, range, Callable[[], None]], Results]


@dataclass(frozen=True)
class Settings:
    replicates: int
    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "replicates", whole(self.replicates, "replicates"))
        if self.replicates > _MOST_REPLICATES:
            raise DesignError(f"replicates can be at most {_MOST_REPLICATES:,}. Run several seeds instead.")
        if not isinstance(self.level, numbers.Real) or not 0 < self.level < 1:
            raise DesignError(f"level must lie between 0 and 1, such as 0.95; not {self.level!r}.")

    @property
    def quantile(self) -> float:
        return NormalDist().inv_cdf((1 + self.level) / 2)


def choices(value: Any, argument: str, known: Iterable[str], needed: bool = True) -> list[str]:
    allowed = list(known)
    chosen = list(dict.fromkeys(one_of(argument, item, allowed) for item in listed(value, argument)))
    if needed and not chosen:
        raise DesignError(f"{argument} is empty. Choose from {listing(map(repr, allowed))}.")
    return chosen


def run(
    population: Population,
    settings: Settings,
    evaluate: Callable[[Batch], Results],
    series_count: int,
    width: int,
    one_by_one: OneByOne | None = None,
    per_replicate: int = 0,
) -> dict[Key, Series]:
    """`evaluate` yields `series_count` series for each domain.

    It holds about `width` numbers for each row, and `per_replicate` more for each replicate.
    """
    sampler = population.sampler
    pieces: dict[Key, list[Series]] = {}
    lonely = False
    most_rows = min(MOST_ROWS, _MOST_NUMBERS // (width + sampler.width))
    most_replicates = max(1, _MOST_NUMBERS // (4 * width + per_replicate))
    with progress.task("Simulating", settings.replicates) as advance:
        for numbers_, samples in sampler.batches(settings.replicates, most_rows, most_replicates):
            if one_by_one is not None:
                samples = replace(samples, rows=samples.rows.stored())
            holds = (*population.rows.holds, *samples.rows.holds)
            rows = replace(population.rows, base=samples.rows.base, holds=holds)
            batch = Batch(sampler, rows, samples.order, numbers_, population.values)
            lonely |= batch.has_lonely
            for key, series in evaluate(batch):
                pieces.setdefault(key, []).append(series)
                advance(0 if one_by_one else batch.count / (series_count * len(population.truth)))
            for key, series in one_by_one(samples, numbers_, lambda: advance(1)) if one_by_one else ():
                pieces.setdefault(key, []).append(series)
    results = {key: _joined(parts) for key, parts in pieces.items()}
    if lonely and any(series.variances for series in results.values()):
        warn(f"{LONELY} The study leaves that part out, as lonely_psu='certainty' does.")
    return results


def _joined(parts: list[Series]) -> Series:
    first = parts[0]
    ends = [part.interval for part in parts if part.interval is not None]
    used = [part.classes_used for part in parts if part.classes_used is not None]
    return Series(
        np.concatenate([part.estimate for part in parts]),
        {name: np.concatenate([part.variances[name] for part in parts]) for name in first.variances},
        tuple(np.concatenate(ends, axis=1)) if ends else None,
        np.concatenate(used) if used else None,
    )
