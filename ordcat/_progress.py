"""One progress bar for whatever is running, shown once it has proved long."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

DELAY = 2.0  # seconds


class _Task:
    def __init__(self, what: str, wanted: bool | None, total: int | None) -> None:
        self.what = what
        self.wanted = wanted
        self.total = total
        self.done = 0
        self.started = time.time()
        self.bar: tqdm | None = None

    def advance(self, amount: int) -> None:
        self.done += amount
        if self.bar is not None:
            self.bar.update(amount)
        elif self.wanted or (
            self.wanted is None and time.time() > self.started + DELAY
        ):
            unit = "it" if self.total else " steps"
            self.bar = tqdm(
                desc=self.what, total=self.total, unit=unit, miniters=0, smoothing=0
            )
            # The pace is the mean since the task began, not since the bar appeared.
            self.bar.start_t = self.started
            self.bar.update(self.done)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None
        self.started = time.time()


_running: ContextVar[_Task | None] = ContextVar("running", default=None)


@contextmanager
def showing(
    what: str, wanted: bool | None = None, total: int | None = None
) -> Iterator[None]:
    """A task of ``total`` parts, or of as many steps as its solvers take.

    One without a total is only a part of any that is running already.
    """
    if outer := _running.get():
        if total is None:
            yield
            return
        outer.close()
    token = _running.set(task := _Task(what, wanted, total))
    try:
        task.advance(0)
        yield
    finally:
        task.close()
        _running.reset(token)
        if outer:
            outer.close()


def advance(parts: int = 1) -> None:
    """So many parts of the running task are done."""
    if task := _running.get():
        task.advance(parts)


def start_pace() -> None:
    """What came before was a warm-up, which says nothing of the time that is left."""
    if task := _running.get():
        task.started = time.time()
        if task.bar is not None:
            task.bar.start_t = task.started


def pulse() -> None:
    """A solver has taken a step."""
    if task := _running.get():
        task.advance(task.total is None)
