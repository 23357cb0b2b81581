"""A variance function over its points, beside its residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlsurvey.errors import DesignError
from sqlsurvey.results.figures import COLOURS, new_figure, plain

_MOST_GROUPS = 12


@dataclass(frozen=True, eq=False)
class Curve:
    """One group. It has no `line` where the function depends on more than the estimate."""

    label: str
    estimate: np.ndarray
    cv: np.ndarray
    fitted: np.ndarray
    residual: np.ndarray
    used: np.ndarray
    line: dict[str, np.ndarray] | None


def plot_fit(formula: str, curves: Sequence[Curve]) -> Any:
    if len(curves) > _MOST_GROUPS:
        raise DesignError(
            f"A plot holds {_MOST_GROUPS} groups, and there are {len(curves):,}. Fit some alone."
        )
    figure, axes = new_figure(10, 1.2 + 2.8 * len(curves), len(curves), 2, sharex=True)
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    for curve, left, right in zip(curves, axes[::2], axes[1::2], strict=True):
        for panel, values in ((left, curve.cv), (right, curve.residual)):
            panel.scatter(curve.estimate[curve.used], values[curve.used], s=14, alpha=0.7, label="known")
            if (out := ~curve.used).any():
                panel.scatter(
                    curve.estimate[out], values[out], marker="x", color=COLOURS[-1], label="left out"
                )
        left.set(xscale="log", yscale="log", ylabel="CV")
        _draw_function(left, curve)
        left.set_title(plain(curve.label), loc="left", fontsize=10)
        right.axhline(0, color=COLOURS[1], linewidth=1.2)
        right.set_ylabel("standardized residual")
        for axis, limits, form in (
            (left.yaxis, left.get_ylim(), lambda value, _: f"{100 * value:g}%"),
            (
                left.xaxis,
                left.get_xlim(),
                lambda value, _: f"{value:,.0f}" if 1 <= value < 1e7 else f"{value:g}",
            ),
        ):
            span = limits[1] / limits[0]
            axis.set_major_locator(LogLocator(subs=(1,) if span > 500 else (1, 2, 5) if span > 5 else "all"))
            axis.set_major_formatter(FuncFormatter(form))
            axis.set_minor_formatter(NullFormatter())
    for panel in axes[-2:]:
        panel.set_xlabel("estimate")
    entries = {
        text: mark for own in axes[::2] for mark, text in zip(*own.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(plain(formula))
    return figure


def _draw_function(panel: Any, curve: Curve) -> None:
    if curve.line is None:
        panel.scatter(curve.estimate, curve.fitted, marker="_", color=COLOURS[1], label="fitted")
        return
    # A band that reaches down to 0 has no end on this scale, so the points set the limits.
    low, high = curve.cv.min() / 1.6, curve.cv.max() * 1.6
    grid, ends = curve.line["estimate"], (np.maximum(curve.line["cv_low"], low), curve.line["cv_high"])
    panel.plot(grid, curve.line["cv"], color=COLOURS[1], label="fitted")
    panel.fill_between(
        grid, *ends, color=COLOURS[1], alpha=0.12, linewidth=0, label="95% prediction interval"
    )
    panel.set_ylim(low, high)
