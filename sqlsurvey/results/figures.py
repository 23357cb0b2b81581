"""What all plots share."""

import io
from functools import cache
from typing import Any

from sqlsurvey.errors import require

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **sharing: Any
) -> tuple[Any, list[Any]]:
    """A matplotlib Figure, in inches, and its axes row by row. It needs no screen and no pyplot."""
    figure = _figure_class()(figsize=(width, height), layout="constrained", dpi=110)
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for panel in axes:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e5e5e5", linewidth=0.7)
        panel.set_axisbelow(True)
    return figure, axes


def plain(text: object) -> str:
    """Users' text, kept from being read as a formula."""
    return str(text).replace("$", r"\$")


@cache
def _figure_class() -> Any:
    base: Any = require("matplotlib.figure", "plot").Figure

    class Figure(base):
        def _repr_png_(self) -> bytes:
            """A notebook shows a plain Figure only once pyplot has been used."""
            picture = io.BytesIO()
            self.savefig(picture, format="png")
            return picture.getvalue()

    return Figure
