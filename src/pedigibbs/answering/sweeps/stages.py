"""Running some tasks as jobs, locally or on Slurm, until each is done or has been tried enough."""

import math
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from pedigibbs.answering.sweeps.executors import Execute, Job, local_workers
from pedigibbs.answering.sweeps.placement import Place, find_devices, place_workers
from pedigibbs.answering.sweeps.slurm import run_on_slurm
from pedigibbs.errors import Stopped
from pedigibbs.machine.display import Show
from pedigibbs.reading.config.sweeps import Executor
from pedigibbs.sampling.runs.signals import stop_requests

Task = TypeVar("Task", bound=Hashable)

_SHOW_SECONDS = 2
"""Counting what is done takes a look at every task's files."""


@contextmanager
def executing(settings: Executor, replicates: int) -> Iterator[tuple[Execute, Sequence[Place]]]:
    """What runs the jobs of so many replicates, and the places of any local workers."""
    if settings.kind == "slurm":
        yield run_on_slurm, ()
        return
    places = place_workers(settings, find_devices(), replicates)
    with local_workers(places) as execute:
        yield execute, places


@dataclass(frozen=True)
class Stages:
    """Runs lists of tasks in the folder `root`, with `job_size` of them in a job."""

    settings: Executor
    root: Path
    execute: Execute
    job_size: int
    show: Show

    def run(
        self,
        stage: str,
        work: Callable[[Sequence[Task]], None],
        tasks: list[Task],
        is_done: Callable[[Task], bool],
    ) -> dict[Task, str | None]:
        """Run each task, again if its process dies. Gives those that never ended, and why."""
        settings = self.settings
        shown_at = -math.inf
        left: dict[Task, str | None] = {task: None for task in tasks if not is_done(task)}

        def tick() -> None:
            nonlocal shown_at
            if stopping():
                raise Stopped("Stopped. Run the same command again to finish.")
            if time.monotonic() > shown_at + _SHOW_SECONDS:
                self.show(stage, len(tasks) - sum(not is_done(task) for task in left), len(tasks))
                shown_at = time.monotonic()

        with stop_requests() as stopping:
            for attempt in range(settings.attempts):
                waiting = list(left)
                # After a death each task gets a job of its own, and cannot take others with it.
                size = 1 if attempt else self.job_size
                shares = [waiting[at : at + size] for at in range(0, len(waiting), size)]
                jobs = [Job(partial(work, share), self.root, settings.cpus) for share in shares]
                tick()
                ended = zip(shares, self.execute(jobs, settings, tick), strict=True)
                left = {
                    task: cause for share, cause in ended for task in share if not is_done(task)
                }
        return left
