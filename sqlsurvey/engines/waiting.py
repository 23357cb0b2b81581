"""Wait for a statement while staying able to show its progress, and to stop it."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

from sqlsurvey import progress

Result = TypeVar("Result")
_POLL_SECONDS = 0.1


def attended(
    work: Callable[[], Result], done: Callable[[], float], interrupt: Callable[[], object]
) -> Result:
    """Run `work` in a thread of its own: Python hears Ctrl-C only in a thread that is not inside the engine.

    `done` gives the fraction finished. Whatever ends the wait early interrupts the work first.
    """
    outcome: list[tuple[Any, BaseException | None]] = []
    finished = threading.Event()
    unbegun = threading.Lock()  # taken by the work, or by an interruption that comes before it

    def run() -> None:
        if not unbegun.acquire(blocking=False):
            return
        try:
            outcome.append((work(), None))
        except BaseException as error:  # noqa: BLE001 - raised again in the caller's thread
            outcome.append((None, error))
        finally:
            finished.set()

    with progress.task("Querying", 1.0) as advance:
        advance(0.0)
        shown = 0.0
        try:
            threading.Thread(target=run, name="sqlsurvey statement", daemon=True).start()
            while not finished.wait(_POLL_SECONDS):
                now = max(shown, done())
                advance(now - shown)
                shown = now
        finally:
            begun = not unbegun.acquire(blocking=False)
            while begun and not finished.is_set():
                interrupt()
                finished.wait(_POLL_SECONDS / 4)
    result, error = outcome.pop()
    try:
        if error is not None:
            raise error
    finally:
        del error  # or the traceback and this frame would keep each other, and the design's tables, alive
    return result
