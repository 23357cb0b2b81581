"""Tables as text for a terminal, and as HTML for a notebook."""

import html
import math
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
from rich.cells import cell_len

MOST_ROWS = 60
_WIDEST = 48


@dataclass
class View:
    """Cells that are already text, a column at a time."""

    columns: dict[str, list[str]]
    numeric: set[str]
    notes: list[str] = field(default_factory=list)


def plain_view(shown: pa.Table, row_count: int) -> View:
    columns = {name: [cell(value) for value in shown[name].to_pylist()] for name in shown.column_names}
    numeric = {
        item.name
        for item in shown.schema
        if pa.types.is_integer(item.type) or pa.types.is_floating(item.type) or pa.types.is_decimal(item.type)
    }
    notes = [f"{shown.num_rows} of {row_count:,} rows"] if row_count > shown.num_rows or not row_count else []
    return View(columns, numeric, notes)


def cell(value: Any) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, float) and math.isfinite(value):
        return f"{value:,.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:,.6g}"
    return str(value)


def as_text(view: View) -> str:
    lines: list[list[str]] = []
    for name, cells in view.columns.items():
        texts = [_one_line(text) for text in (name, *cells)]
        width = max(map(cell_len, texts))
        padded = [
            " " * (width - cell_len(text)) + text
            if name in view.numeric
            else text + " " * (width - cell_len(text))
            for text in texts
        ]
        lines.append([padded[0], "-" * width, *padded[1:]])
    return "\n".join([*("  ".join(parts).rstrip() for parts in zip(*lines, strict=True)), *view.notes])


def as_html(view: View) -> str:
    def row(tag: str, texts: Any) -> str:
        sides = ("right" if name in view.numeric else "left" for name in view.columns)
        cells = (
            f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'
            for side, text in zip(sides, texts, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(row("td", texts) for texts in zip(*view.columns.values(), strict=True))
    notes = "".join(f"<div><small>{html.escape(note)}</small></div>" for note in view.notes)
    style = "font-variant-numeric:tabular-nums"
    return (
        f'<table style="{style}"><thead>{row("th", view.columns)}</thead><tbody>{body}</tbody></table>{notes}'
    )


def _one_line(text: str) -> str:
    """Control characters in the data must not steer the terminal."""
    text = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
    return text if len(text) <= _WIDEST else text[: _WIDEST - 1] + "…"
