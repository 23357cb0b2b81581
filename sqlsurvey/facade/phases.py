"""Designs whose variance is not that of stages alone."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from sqlsurvey.errors import listing
from sqlsurvey.facade.base import DesignBase, Step
from sqlsurvey.language.arguments import Names, listed
from sqlsurvey.structure import phases


class PhaseMethods(DesignBase):
    def second_phase(
        self, selected: str, *, strata: Names = None, ids: Names = None, probs: str | None = None
    ) -> Self:
        """Declare that some rows of this sample were drawn again, as a second phase.

        This design describes the first phase, and has all its rows. The result has the selected rows alone,
        with the weights and the unbiased variance estimator of both phases.

        Args:
            selected: true on the rows of the second phase.
            strata: columns, crossed, inside which a simple random sample was drawn. The rows give the counts.
            ids: the second phase's units, if it drew groups of rows.
            probs: instead of strata, each unit's probability under Poisson sampling.

        >>> rows = {"again": [True, True, False, False], "y": [1, 3, None, None]}
        >>> total = ss.Design(rows, fpc="20").second_phase("again").total("y")
        >>> total["estimate"], round(total["se"][0], 2)
        ([40.0], 18.97)
        """
        sample = phases.second_phase(self._current(), selected, strata, ids, probs)
        how = f"Poisson sampling (probs {probs})" if probs is not None else "simple random sampling"
        if strata is not None:
            how += f" in strata ({listing(listed(strata, 'strata'))})"
        arguments = {"selected": selected, "strata": strata, "ids": ids, "probs": probs}
        return self._after(
            sample, Step("second_phase", arguments, notes=(f"Second phase: {selected}, by {how}",))
        )

    def _with_squares(self, squares: Sequence[Mapping[str, Any]], name: str) -> Self:
        """Take the variance from coefficients that the data hold; `draw` writes them."""
        step = Step("_with_squares", {"squares": squares, "name": name}, notes=(f"Variance: {name}",))
        return self._after(phases.with_squares(self._current(), squares), step)
