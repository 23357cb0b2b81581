"""Progress of long work: on a terminal, or to whoever listens."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

Listener = Callable[[str, float], None]
_QUIET_SECONDS = 1.0  # shorter work needs no bar
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_bar_is_taken: ContextVar[bool] = ContextVar("bar_is_taken", default=False)
on_terminal = True


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send (label, fraction done) to `listener` instead. It may raise to stop the work."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def is_watched() -> bool:
    """Whether a task that began now would be shown."""
    if _bar_is_taken.get():
        return False
    return _listener.get() is not None or (on_terminal and sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def task(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that adds to the work done. Tasks inside a task are not shown."""
    if not is_watched():
        yield lambda amount: None
        return
    listener, started, done = _listener.get(), time.monotonic(), 0.0
    bar: Any = None

    def advance(amount: float) -> None:
        nonlocal bar, done
        done += amount
        if listener is not None:
            listener(label, min(1.0, done / total))
        elif time.monotonic() - started > _QUIET_SECONDS:
            bar = bar or _started_bar(label, total)
            bar.update(bar.task_ids[0], completed=done)

    token = _bar_is_taken.set(True)
    try:
        yield advance
    finally:
        _bar_is_taken.reset(token)
        if bar is not None:
            bar.stop()


def _started_bar(label: str, total: float) -> Any:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar.add_task(escape(label), total=total)
    bar.start()
    return bar
