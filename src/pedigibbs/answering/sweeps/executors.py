"""A sweep's jobs, and running them in local processes."""

import os
import shutil
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

import numpy as np

from pedigibbs.answering.sweeps.placement import Place
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.machine.stopwatch import Stopwatch
from pedigibbs.reading.config.sweeps import Executor
from pedigibbs.sampling.runs.files import write_arrays

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor
    from submitit.helpers import DelayedSubmission


SPELLS = ".spells"
"""The folder in which each job notes when it ran or compiled programs, until the sweep ends."""
_WORKER_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "4e9"}
"""loky would take compiled code for a leak, and restart the worker, which would compile again."""
_TICK_SECONDS = 2


@dataclass(frozen=True)
class Job:
    """Some work for one process on so many `cpus`. Run again, it does only what is missing."""

    work: Callable[[], None]
    root: Path
    cpus: int = 1

    def __call__(self) -> None:
        # The same number of cores everywhere gives the same batches, and so the same rounding.
        os.environ["PEDIGIBBS_CORES"] = str(self.cpus)
        stopwatch = Stopwatch()
        with single_threaded_lapack():
            self.work()
        (self.root / SPELLS).mkdir(exist_ok=True)
        write_arrays(self.root / SPELLS / f"{uuid4()}.npz", stopwatch.spells())

    def checkpoint(self) -> "DelayedSubmission":
        """The job to requeue, which submitit asks for when one is preempted or out of time."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


def add_spells_of_jobs(stopwatch: Stopwatch, root: Path) -> None:
    """Count what the jobs of a sweep have noted, and remove their notes."""
    for path in (root / SPELLS).glob("*.npz"):
        with np.load(path) as spells:
            stopwatch.add(spells)
    shutil.rmtree(root / SPELLS, ignore_errors=True)


Execute = Callable[[Sequence[Job], Executor, Callable[[], None]], list[str | None]]
"""Runs jobs, and calls its last argument now and then. Gives for each why it died, or None."""


@contextmanager
def local_workers(places: Sequence[Place]) -> Iterator[Execute]:
    """Processes that last from one list of jobs to the next, and so import and compile only once.

    Each worker is a pool of one process, so that a crash costs one job.
    """
    pools: dict[int, ProcessPoolExecutor] = {}
    try:
        yield partial(_run_locally, places, pools)
    finally:
        for pool in pools.values():
            pool.shutdown(kill_workers=True)


def _run_locally(
    places: Sequence[Place],
    pools: dict[int, "ProcessPoolExecutor"],
    jobs: Sequence[Job],
    settings: Executor,
    tick: Callable[[], None],
) -> list[str | None]:
    causes: list[str | None] = [None] * len(jobs)
    waiting = deque(range(len(jobs)))
    idle = deque(range(len(places)))
    running: dict[Future[None], tuple[int, int]] = {}
    while waiting or running:
        while waiting and idle:
            worker = idle.popleft()
            index = waiting.popleft()
            if worker not in pools:
                pools[worker] = _pool(places[worker])
            running[pools[worker].submit(jobs[index])] = worker, index
        for future in wait(running, timeout=_TICK_SECONDS, return_when=FIRST_COMPLETED).done:
            worker, index = running.pop(future)
            idle.append(worker)
            if error := future.exception():
                causes[index] = f"The process died: {' '.join(str(error).split())}"
                pools.pop(worker).shutdown(kill_workers=True)
        tick()
    return causes


def _pool(place: Place) -> "ProcessPoolExecutor":
    import loky

    environment = _WORKER_ENVIRONMENT | place.environment
    return loky.ProcessPoolExecutor(1, initializer=place.take, env=environment)
