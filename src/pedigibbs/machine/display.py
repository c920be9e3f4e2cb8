"""Showing progress: as a bar if someone is watching, and else as a plain line now and then."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pedigibbs.messages import log

_FIRST_SILENCE = 1.0
_LONGEST_SILENCE = 60.0
_SILENCE_GROWTH = 3
"""In seconds. Each silence within a stage is longer than the last."""
_FIRST_SIGN_OF_LIFE = 10.0
"""In seconds, of work that cannot count its steps."""

_wants_lines = ContextVar("wants_lines", default=True)


class Outlook(NamedTuple):
    """How a stage stands, in a few words, and about how many seconds it still needs."""

    words: str
    seconds: float


Forecast = Callable[[], Outlook]


class Show(Protocol):
    """A callback that is told how far a stage has come. It seldom asks for the costly `outlook`."""

    def __call__(
        self, stage: str, done: int, total: int, outlook: Forecast | None = None
    ) -> None: ...


def show_nothing(stage: str, done: int, total: int, outlook: Forecast | None = None) -> None:
    """The `Show` of work that is not followed."""


@contextmanager
def doing(work: str) -> Iterator[None]:
    """Log a line such as "compiling: 30 s so far" now and then, while some long work goes on.

    It is silent under a progress bar, which has a clock, and where no progress is wanted.
    """
    began, done = time.monotonic(), threading.Event()

    def give_signs_of_life() -> None:
        silence = _FIRST_SIGN_OF_LIFE
        while not done.wait(silence):
            log.info("%s: %s so far", work, _duration(time.monotonic() - began))
            silence = min(_SILENCE_GROWTH * silence, _LONGEST_SILENCE)

    if _wants_lines.get():
        threading.Thread(target=give_signs_of_life, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@contextmanager
def signs_of_life(wanted: bool) -> Iterator[None]:
    """Let `doing` log its lines, or not."""
    earlier = _wants_lines.get()
    _wants_lines.set(wanted)
    try:
        yield
    finally:
        _wants_lines.set(earlier)  # A token would fail in a generator that is closed elsewhere.


@contextmanager
def showing_progress(wanted: bool) -> Iterator[Show]:
    """A `Show` that draws on standard error, or writes to the log."""
    console = Console(stderr=True)
    if not (wanted and (console.is_terminal or console.is_jupyter)):
        with signs_of_life(wanted):
            yield _Lines() if wanted else show_nothing
        return
    count = TextColumn("{task.fields[count]}")
    columns = TextColumn("{task.description}"), BarColumn(), count, TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("", total=None, count="")

        def show(stage: str, done: int, total: int, outlook: Forecast | None = None) -> None:
            count = f"{done:,}/{total:,}" if total else f"step {done:,}" * (done > 0)
            bar.update(task, description=stage, completed=done, total=total or None, count=count)

        with signs_of_life(False):
            yield show


class _Lines:
    """Logs lines such as "sampling: 1,200 of 3,000, lowest ESS 160 of 400, about 2 min left"."""

    def __init__(self) -> None:
        self._stage = ""
        self._first = 0
        self._began = self._due = 0.0
        self._silence = _FIRST_SILENCE

    def __call__(self, stage: str, done: int, total: int, outlook: Forecast | None = None) -> None:
        now = time.monotonic()
        if stage != self._stage:
            self._stage, self._first, self._began = stage, done, now
            self._silence = _FIRST_SILENCE
            self._due = now + self._silence
        if now < self._due or done <= self._first:
            return
        ahead = Outlook("", (now - self._began) * (total - done) / (done - self._first))
        ahead = outlook() if outlook else ahead
        parts = f"{done:,} of {total:,}", ahead.words, f"about {_duration(ahead.seconds)} left"
        log.info("%s: %s", stage, ", ".join(filter(None, parts)) if total else f"step {done:,}")
        self._silence = min(_SILENCE_GROWTH * self._silence, _LONGEST_SILENCE)
        self._due = time.monotonic() + self._silence


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
