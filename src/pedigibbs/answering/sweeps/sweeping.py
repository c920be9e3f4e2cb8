"""Running a sweep's tasks until each has a result or a cause of failure."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pedigibbs.answering.sweeps.design import Design, Task
from pedigibbs.answering.sweeps.executors import Execute, Job, Work, local_workers
from pedigibbs.answering.sweeps.padding import SAMPLE, add_padding, read_paddings
from pedigibbs.answering.sweeps.placement import Place, find_devices, place_workers
from pedigibbs.answering.sweeps.slurm import run_on_slurm
from pedigibbs.answering.sweeps.tasks import (
    analyse,
    failure_path,
    measure,
    result_path,
    shapes_path,
)
from pedigibbs.errors import Stopped
from pedigibbs.machine.display import Show
from pedigibbs.sampling.runs.files import read_json, write_json
from pedigibbs.sampling.runs.signals import stop_requests

_REPLICATES_IN_A_LONG_JOB = 512
_REPLICATES_IN_A_SHORT_JOB = 16
_FEWEST_SHORT_JOBS_OF_A_WORKER = 8
"""So that no worker idles for long at the end."""
_BATCHES_IN_A_LONG_JOB = 8
_SHOW_SECONDS = 2
"""Counting what is done takes a look at every task's files."""


def run_tasks(design: Design, root: Path, show: Show) -> None:
    """Run every task of a sweep that has no result. Analyses that failed are tried again."""
    settings = design.sweep.executor
    if settings.kind == "slurm":
        _Runner(design, root, run_on_slurm, _job_size(design, ()), show).run()
        return
    places = place_workers(settings, find_devices(), len(design.cells) * design.sweep.replicates)
    with local_workers(places) as execute:
        _Runner(design, root, execute, _job_size(design, places), show).run()


@dataclass(frozen=True)
class _Runner:
    design: Design
    root: Path
    execute: Execute
    job_size: int
    show: Show

    def run(self) -> None:
        tasks = self.design.tasks()
        for task in tasks:
            for name in task.analyses:
                failure_path(self.root, task, name).unlink(missing_ok=True)
        self._settle_padding(tasks)
        lost = self._run_stage("analysing", analyse, tasks, lambda task: not self._unfinished(task))
        for task, cause in lost.items():
            task.folder(self.root).mkdir(parents=True, exist_ok=True)
            for name in self._unfinished(task):
                write_json(failure_path(self.root, task, name), {"cause": cause})

    def _unfinished(self, task: Task) -> list[str]:
        def has_ended(name: str) -> bool:
            paths = result_path(self.root, task, name), failure_path(self.root, task, name)
            return any(path.exists() for path in paths)

        return [name for name in task.analyses if not has_ended(name)]

    def _settle_padding(self, tasks: list[Task]) -> None:
        """Choose the shapes to pad to, once and for good: they change a chain's random numbers."""
        root, sweep = self.root, self.design.sweep
        settled = max((entry["replicates"] for entry in read_paddings(root)), default=0)
        sample = [task for task in tasks if settled <= task.replicate < settled + SAMPLE]
        if not sample:
            return

        def is_measured(task: Task) -> bool:
            return shapes_path(root, task).exists()

        if sweep.replicates > settled + 1 and sweep.simulation is not None:
            self._run_stage("simulating", measure, sample, is_measured)
        measured = filter(is_measured, sample)
        shapes = ((task.cell, read_json(shapes_path(root, task))) for task in measured)
        add_padding(root, sweep.replicates, shapes, whole=sweep.replicates <= settled + SAMPLE)

    def _run_stage(
        self, stage: str, work: Work, tasks: list[Task], is_done: Callable[[Task], bool]
    ) -> dict[Task, str | None]:
        """Run each task, again if its process dies. Gives those that never ended, and why."""
        settings = self.design.sweep.executor
        shown_at = -math.inf
        left: dict[Task, str | None] = {task: None for task in tasks if not is_done(task)}

        def tick() -> None:
            nonlocal shown_at
            if stopping():
                raise Stopped("Stopped. Run the same command again to finish the sweep.")
            if time.monotonic() > shown_at + _SHOW_SECONDS:
                self.show(stage, len(tasks) - sum(not is_done(task) for task in left), len(tasks))
                shown_at = time.monotonic()

        with stop_requests() as stopping:
            for attempt in range(settings.attempts):
                waiting = list(left)
                # After a death each task gets a job of its own, and cannot take others with it.
                size = 1 if attempt else self.job_size
                shares = (waiting[at : at + size] for at in range(0, len(waiting), size))
                jobs = [Job(work, self.design, share, self.root) for share in shares]
                tick()
                ended = zip(jobs, self.execute(jobs, settings, tick), strict=True)
                left = {
                    task: cause for job, cause in ended for task in job.tasks if not is_done(task)
                }
        return left


def _job_size(design: Design, places: Sequence[Place]) -> int:
    """The tasks in a job: many for an accelerator or a lone worker, and else a few."""
    settings = design.sweep.executor
    a_replicate = sum(not analysis.priors_from for analysis in design.sweep.analyses.values())
    batch = 1 if settings.batch == "auto" else settings.batch
    replicates = 0 if settings.batch == "auto" else batch * settings.cpus
    if places:
        even_share = math.ceil(len(design.cells) * design.sweep.replicates / len(places))
        if len(places) == 1 or places[0].accelerated:
            batches = max(_REPLICATES_IN_A_LONG_JOB // batch, _BATCHES_IN_A_LONG_JOB)
            replicates = min(batch * batches, even_share)
        elif batch == 1:
            most = even_share // _FEWEST_SHORT_JOBS_OF_A_WORKER
            replicates = min(_REPLICATES_IN_A_SHORT_JOB, most)
    return max(settings.tasks_per_job, a_replicate * replicates)
