"""Where a command's time goes: to compiled programs, to compiling them, or to the host alone.

A faster device shortens only the first. Times are those of the wall clock, so that the spells of a
sweep's worker processes can be laid side by side.
"""

import threading
import time
from array import array
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Literal
from weakref import WeakSet

import numpy as np

Activity = Literal["running", "compiling"]

_stopwatches: WeakSet["Stopwatch"] = WeakSet()
_in_progress: dict[object, tuple[Activity, float]] = {}
_lock = threading.Lock()


@contextmanager
def timed(activity: Activity) -> Iterator[None]:
    """Tell every stopwatch of this process that a program runs, or is compiled, meanwhile."""
    token = object()
    with _lock:
        _in_progress[token] = activity, time.time()
    try:
        yield
    finally:
        with _lock:
            _, start = _in_progress.pop(token)
            for stopwatch in _stopwatches:
                stopwatch._ends[activity].extend((start, time.time()))


class Stopwatch:
    """Follows the time from when it is made.

    A *spell* is the start and the end of one call or one compilation. Spells may overlap.
    """

    def __init__(self) -> None:
        self._began = time.time()
        self._ends: dict[str, array[float]] = {"running": array("d"), "compiling": array("d")}
        with _lock:
            _stopwatches.add(self)

    def elapsed(self) -> float:
        return time.time() - self._began

    def spells(self) -> dict[str, np.ndarray]:
        """Each activity's spells, (spells, 2). One that is still going on ends now."""
        with _lock:
            ends = {activity: array("d", times) for activity, times in self._ends.items()}
            for activity, start in _in_progress.values():
                ends[activity].extend((start, time.time()))
        return {activity: np.reshape(times, (-1, 2)) for activity, times in ends.items()}

    def add(self, spells: Mapping[str, np.ndarray]) -> None:
        """Count the `spells` of another process too."""
        with _lock:
            for activity, times in spells.items():
                self._ends[activity].extend(times.ravel())

    def seconds(self) -> dict[str, float]:
        """The `total` so far, and two parts of it. What they leave went to compiling alone.

        `device` is the time in which a compiled program was running, and `host` the time in which
        none was running or being compiled.
        """
        spells = self.spells()
        total = self.elapsed()
        window = self._began, self._began + total
        running = _covered(spells["running"].clip(*window))
        busy = _covered(np.vstack(list(spells.values())).clip(*window))
        return {"device": running, "host": total - busy, "total": total}


def _covered(spells: np.ndarray) -> float:
    """The length of the union of some intervals, (intervals, 2)."""
    starts, ends = spells[np.argsort(spells[:, 0])].T
    reached = np.maximum.accumulate(ends)
    new_from = np.maximum(starts, np.append(-np.inf, reached[:-1]))
    return float((reached - new_from).sum())
