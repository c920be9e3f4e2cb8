"""The split of a command's time, on a clock that the test moves."""

from types import SimpleNamespace

import numpy as np

from pedigibbs.machine import stopwatch
from pedigibbs.machine.stopwatch import Stopwatch, timed


def test_spells_that_overlap_count_once(monkeypatch):
    clock = SimpleNamespace(now=100.0)
    monkeypatch.setattr(stopwatch, "time", SimpleNamespace(time=lambda: clock.now))
    with timed("compiling"):
        clock.now += 50
        watch = Stopwatch()
        clock.now += 1
        with timed("running"), timed("running"):
            clock.now += 2
    clock.now += 4
    assert watch.seconds() == {"device": 2, "host": 4, "total": 7}

    watch.add({"running": np.array([[0, 10], [152, 154]])})
    with timed("compiling"):
        clock.now += 8
        assert watch.seconds() == {"device": 3, "host": 3, "total": 15}
