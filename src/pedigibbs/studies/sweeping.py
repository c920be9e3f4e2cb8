"""Running a sweep's tasks until each has a result or a cause of failure."""

from collections.abc import Callable
from pathlib import Path

from pedigibbs.runs.files import write_json
from pedigibbs.studies.design import Design, Task
from pedigibbs.studies.executors import Job, execute
from pedigibbs.studies.tasks import analyse, common_rooms, failure_path, measure, result_path, shapes_path

Show = Callable[[str, int, int], None]


def run_tasks(design: Design, root: Path, show: Show) -> None:
    """Do whatever is missing. Analyses that failed last time are tried again."""
    tasks = design.tasks()
    for task in tasks:
        for name in task.analyses:
            failure_path(root, task, name).unlink(missing_ok=True)

    def unfinished(task: Task) -> list[str]:
        return [
            name
            for name in task.analyses
            if not (result_path(root, task, name).exists() or failure_path(root, task, name).exists())
        ]

    # Padding changes which random numbers a chain takes, so the shapes are settled once and kept.
    if not (root / "rooms.json").exists():
        if design.sweep.replicates > 1 and design.sweep.simulation is not None:
            _until_done("simulating", measure, lambda task: shapes_path(root, task).exists(), design, root, show)
        write_json(root / "rooms.json", common_rooms(tasks, root))
    for task, cause in _until_done("analysing", analyse, lambda task: not unfinished(task), design, root, show).items():
        task.folder(root).mkdir(parents=True, exist_ok=True)
        for name in unfinished(task):
            write_json(failure_path(root, task, name), {"cause": cause})


def _until_done(
    stage: str,
    work: Callable[[Design, Task, Path], None],
    done: Callable[[Task], bool],
    design: Design,
    root: Path,
    show: Show,
) -> dict[Task, str | None]:
    """Run the tasks that are not done, again if their process dies. Gives those that never ended, with the cause."""
    tasks, settings = design.tasks(), design.sweep.executor
    left: dict[Task, str | None] = dict.fromkeys(task for task in tasks if not done(task))

    def tick() -> None:
        show(stage, len(tasks) - sum(not done(task) for task in left), len(tasks))

    for attempt in range(settings.attempts):
        # After a death, each task gets a job of its own, so that it cannot take others with it again.
        waiting, size = list(left), 1 if attempt else settings.tasks_per_job
        jobs = [Job(work, design, waiting[first : first + size], root) for first in range(0, len(waiting), size)]
        tick()
        causes = execute(jobs, settings, tick)
        left = {task: cause for job, cause in zip(jobs, causes, strict=True) for task in job.tasks if not done(task)}
    return left
