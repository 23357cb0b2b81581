"""What a relation adds to its base, and how several additions become one SELECT."""

import re
from collections.abc import Callable, Iterable, Sequence

from sqlglot import exp

from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr

Layer = Callable[[Expr], Expr]
_INTERNAL = re.compile(r"_\w+")


class Addition:
    """New columns: computed ones, or those of a left join."""

    def __init__(
        self, columns: Sequence[tuple[Expr, Expr]] = (), join: tuple[Expr, Expr] | None = None
    ) -> None:
        self.columns, self.join = columns, join
        self.reads = _internal_names([join[1]] if join else [value for _, value in columns])

    def __call__(self, rows: Expr) -> Expr:
        return _select(rows, [self])


def applied(base: Expr, layers: Iterable[Layer]) -> Expr:
    """Additions that do not read each other share a SELECT: the engine plans each level over all columns."""
    pending: list[Addition] = []
    for layer in layers:
        computed = {name.name for item in pending for name, _ in item.columns}
        if pending and (not isinstance(layer, Addition) or layer.reads & computed):
            base, pending = _select(base, pending), []
        if isinstance(layer, Addition):
            pending.append(layer)
        else:
            base = layer(base)
    return _select(base, pending) if pending else base


def _select(rows: Expr, additions: Sequence[Addition]) -> Expr:
    columns = [column for item in additions for column in item.columns]
    joins = [item.join for item in additions if item.join]
    return sql.build(
        "SELECT *, $value AS $name FROM $rows LEFT JOIN $other ON $on",
        name=[name for name, _ in columns],
        value=[value for _, value in columns],
        rows=rows,
        other=[other for other, _ in joins],
        on=[on for _, on in joins],
    )


def _internal_names(trees: Iterable[Expr]) -> set[str]:
    """A compiled expression of the user's is one node of text, so names are looked for in text."""
    named = (node for tree in trees for node in tree.walk() if isinstance(node, exp.Identifier | exp.Var))
    return {name for node in named for name in _INTERNAL.findall(node.name)}
