"""The one thread in which actions run, so that the page stays alive and can stop them."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

from sqlsurvey import progress
from sqlsurvey.engines.connecting import own_engine
from sqlsurvey.files.workspace import interrupt_conversions

_POLL_SECONDS = 0.05


class Cancelled(BaseException):
    """Not an Exception, so that no handler on the way takes it for a failure."""


@dataclass(eq=False)
class Job:
    title: str
    label: str = ""
    fraction: float = 0.0
    started: float = field(default_factory=time.monotonic)
    stopping: threading.Event = field(default_factory=threading.Event)

    def hear(self, label: str, fraction: float) -> None:
        self.label, self.fraction = label, fraction
        if self.stopping.is_set():
            raise Cancelled


class Worker:
    """One job at a time: designs share a connection, and Python's warnings are caught process-wide."""

    def __init__(self) -> None:
        self.job: Job | None = None
        self._pool = ThreadPoolExecutor(1, "sqlsurvey ui")
        self._future: Future[Any] | None = None
        self._connection = own_engine().connection

    async def run(self, title: str, work: Callable[[], Any]) -> Future[Any] | None:
        """The finished future, or None if the job was cancelled."""
        job = self.job = Job(title)

        def heard() -> Any:
            with progress.listening(job.hear):
                return work()

        future = self._future = self._pool.submit(heard)
        try:
            while not future.done():
                if job.stopping.is_set():
                    self._interrupt()
                await asyncio.sleep(_POLL_SECONDS)
        except asyncio.CancelledError:
            job.stopping.set()
            raise
        finally:
            self.job = None
        self._future = None
        # Work that got to its end has had its effects, such as a saved file, so it counts.
        return None if job.stopping.is_set() and future.exception() else future

    def cancel(self) -> None:
        if self.job is not None:
            self.job.stopping.set()

    def close(self) -> None:
        self.cancel()
        while self._future is not None and not self._future.done():
            self._interrupt()
            wait([self._future], _POLL_SECONDS)
        self._pool.shutdown()

    def _interrupt(self) -> None:
        """Stop the statements that no listener hears of."""
        self._connection.interrupt()
        interrupt_conversions()
