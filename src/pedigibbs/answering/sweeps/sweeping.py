"""Running a sweep's tasks until each has a result or a cause of failure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pedigibbs.answering.sweeps.design import Design, Task
from pedigibbs.answering.sweeps.padding import SAMPLE, add_padding, read_paddings
from pedigibbs.answering.sweeps.placement import Place
from pedigibbs.answering.sweeps.stages import Stages, executing
from pedigibbs.answering.sweeps.tasks import (
    analyse,
    failure_path,
    measure,
    result_path,
    shapes_path,
)
from pedigibbs.machine.display import Show
from pedigibbs.sampling.runs.files import read_json, write_json

_REPLICATES_IN_A_LONG_JOB = 512
_REPLICATES_IN_A_SHORT_JOB = 16
_FEWEST_SHORT_JOBS_OF_A_WORKER = 8
"""So that no worker idles for long at the end."""
_BATCHES_IN_A_LONG_JOB = 8


def run_tasks(design: Design, root: Path, show: Show) -> None:
    """Run every task of a sweep that has no result. Analyses that failed are tried again."""
    settings = design.sweep.executor
    with executing(settings, len(design.cells) * design.sweep.replicates) as (execute, places):
        stages = Stages(settings, root, execute, _job_size(design, places), show)
        _Runner(design, root, stages).run()


@dataclass(frozen=True)
class _Runner:
    design: Design
    root: Path
    stages: Stages

    def run(self) -> None:
        tasks = self.design.tasks()
        for task in tasks:
            for name in task.analyses:
                failure_path(self.root, task, name).unlink(missing_ok=True)
        self._settle_padding(tasks)
        work = partial(analyse, self.design, root=self.root)
        lost = self.stages.run("analysing", work, tasks, lambda task: not self._unfinished(task))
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
            self.stages.run(
                "simulating", partial(measure, self.design, root=root), sample, is_measured
            )
        measured = filter(is_measured, sample)
        shapes = ((task.cell, read_json(shapes_path(root, task))) for task in measured)
        add_padding(root, sweep.replicates, shapes, whole=sweep.replicates <= settled + SAMPLE)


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
