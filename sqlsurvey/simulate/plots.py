"""The plots of a study."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqlsurvey.errors import DataError, warn
from sqlsurvey.results.figures import COLOURS, new_figure, plain

_GREY = "#555555"
_MOST_DOMAINS, _MOST_ROWS = 6, 60
_MARKERS = "osD^vP"
Row = Mapping[str, Any]


class Heading(NamedTuple):
    title: str
    setting: str


class Panel(NamedTuple):
    estimator: str
    domain: str
    errors: np.ndarray


def errors(panels: Sequence[Panel], heading: Heading) -> Any:
    """Histograms on one scale: estimators down, domains across."""
    estimators = _first(list(dict.fromkeys(panel.estimator for panel in panels)), _MOST_ROWS, "estimators")
    domains = _first(list(dict.fromkeys(panel.domain for panel in panels)), _MOST_DOMAINS, "domains")
    shown = {
        (panel.estimator, panel.domain): panel.errors[np.isfinite(panel.errors)]
        for panel in panels
        if panel.estimator in estimators and panel.domain in domains
    }
    if not (filled := [values for values in shown.values() if len(values)]):
        raise DataError("There are no relative errors to plot: the true value is 0, or no estimate exists.")
    # A few wild replicates would squeeze all others into one bar, so they are counted in the outer bars.
    limits = np.array([np.quantile(values, [0.001, 0.999]) for values in filled])
    low, high = min(limits.min(), 0), max(limits.max(), 0)
    margin = max(0.06 * (high - low), 1e-3)
    count = int(np.clip(2 * np.sqrt(max(map(len, filled))), 20, 90 if len(domains) == 1 else 40))
    edges = np.linspace(low - margin, high + margin, count + 1)
    width, height = max(7, 2.9 * len(domains)), 1.3 + max(1.25 * len(estimators), 2.2)
    figure, axes = new_figure(width, height, len(estimators), len(domains), sharex=True, sharey=True)
    for at, panel in enumerate(axes):
        row, column = divmod(at, len(domains))
        values = shown[estimators[row], domains[column]]
        name = estimators[row] + (f" in {domains[column]}" if domains[column] else "")
        panel.set_title(plain(name), loc="left", fontsize=10, fontweight="bold")
        panel.axvline(0, color="black", linewidth=0.9)
        if not len(values):
            continue
        shares = 100 * np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0] / len(values)
        panel.stairs(shares, edges, fill=True, color=COLOURS[row % len(COLOURS)], alpha=0.8)
        panel.axvline(values.mean(), color="black", linewidth=1.1, linestyle="--")
        facts = f"bias {values.mean():+z.2f}%\nRMSE {np.sqrt(np.mean(values**2)):.2f}%".replace("-", "−")
        on_right = values.mean() < (edges[0] + 2 * edges[-1]) / 3
        side = {"x": 0.99, "ha": "right"} if on_right else {"x": 0.02, "ha": "left"}
        panel.text(s=facts, y=0.95, va="top", transform=panel.transAxes, fontsize=9, color=_GREY, **side)
    figure.supxlabel("Relative error (%); the dashed line is its mean", fontsize=10)
    figure.supylabel("Replicates (%)", fontsize=10)
    return _headed(figure, heading)


def by_classes(lines: Mapping[str, Sequence[Row]], heading: Heading) -> Any:
    """Relative bias and RMSE against the number of classes, each with a 95% Monte Carlo band."""
    figure, (left, right) = new_figure(8.5, 4, 1, 2, sharex=True)
    labels, handles = _first(list(lines), 4 * len(COLOURS), "lines"), []
    for at, label in enumerate(labels):
        counts = [row["classes"] for row in lines[label]]
        colour, marker = COLOURS[at % len(COLOURS)], _MARKERS[at % len(_MARKERS)]
        for panel, measure in ((left, "relative_bias"), (right, "relative_rmse")):
            value, margin = _with_margin(lines[label], measure)
            panel.fill_between(counts, value - margin, value + margin, color=colour, alpha=0.2, linewidth=0)
            [line] = panel.plot(counts, value, marker=marker, markersize=4, color=colour)
        handles.append(line)
    left.axhline(0, color="black", linewidth=0.9)
    right.set_ylim(bottom=0)
    for panel, name in ((left, "Relative bias (%)"), (right, "Relative RMSE (%)")):
        panel.set(xlabel="Number of classes", ylabel=name)
        panel.locator_params(axis="x", integer=True)
    figure.legend(
        handles, map(plain, labels), loc="outside lower center", ncols=min(4, len(labels)), frameon=False
    )
    return _headed(figure, heading)


def variances(rows: Sequence[tuple[str, Row]], level: float, heading: Heading) -> Any:
    """Bias of the variance estimators and coverage of their intervals, with 95% Monte Carlo bars."""
    rows = _first(list(rows), _MOST_ROWS, "rows")
    figure, (left, right) = new_figure(8.5, 1.8 + 0.27 * len(rows), 1, 2, sharey=True)
    estimators = list(dict.fromkeys(label for label, _ in rows))
    for panel, measure, factor in ((left, "variance_bias", 1), (right, "coverage", 100)):
        values, margins = _with_margin([row for _, row in rows], measure)
        for at, (label, _) in enumerate(rows):
            colour = COLOURS[estimators.index(label) % len(COLOURS)]
            panel.errorbar(
                factor * values[at], at, xerr=factor * margins[at], fmt="o", markersize=5, color=colour
            )
    left.set_yticks(range(len(rows)), [plain(f"{label}: {row['variance_method']}") for label, row in rows])
    left.set(xlabel="Relative bias of the variance (%)", ylim=(len(rows) - 0.5, -0.5))
    left.axvline(0, color="black", linewidth=0.9)
    right.set_xlabel(f"Coverage of {100 * level:g}% intervals (%)")
    right.axvline(100 * level, color="black", linewidth=0.9)
    return _headed(figure, heading)


def _with_margin(rows: Sequence[Row], measure: str) -> tuple[np.ndarray, np.ndarray]:
    margins = 1.96 * np.array([row[f"{measure}_mcse"] for row in rows])
    return np.array([row[measure] for row in rows]), np.nan_to_num(margins)


def _first(items: list[Any], most: int, name: str) -> list[Any]:
    if len(items) > most:
        warn(f"The plot shows the first {most} of {len(items)} {name}; summary and draws have them all.")
    return items[:most]


def _headed(figure: Any, heading: Heading) -> Any:
    setting = textwrap.fill(heading.setting, int(figure.get_figwidth() * 11.5))
    figure.suptitle(plain(f"{heading.title}\n{setting}"), fontsize=10.5)
    return figure
