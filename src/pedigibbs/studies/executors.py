"""Running a sweep's jobs in local processes, or as a Slurm job array. Neither is a scheduler of our own."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from pedigibbs.errors import InputError, RunError
from pedigibbs.inputs.studies import Executor
from pedigibbs.numerics.compiling import cores, single_threaded_lapack
from pedigibbs.studies.design import Design, Task

_POLL_SECONDS = 2
_MOST_REQUEUES = 20
# loky would take the memory of compiled code for a leak, and restart the worker, which would compile again.
_WORKER_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "4e9"}


@dataclass(frozen=True)
class Job:
    """Some tasks for one process. It can be run again at any time, and then does only what is missing."""

    work: Callable[[Design, Task, Path], None]
    design: Design
    tasks: Sequence[Task]
    root: Path

    def __call__(self) -> None:
        # The same number of cores everywhere gives the same batches of chains, and so the same rounding.
        os.environ["PEDIGIBBS_CORES"] = str(self.design.sweep.executor.cpus)
        with single_threaded_lapack():
            for task in self.tasks:
                self.work(self.design, task, self.root)

    def checkpoint(self) -> Any:
        """submitit calls this to requeue a job that is preempted or out of time."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


def refuse_unusable(settings: Executor, root: Path) -> None:
    """Refuse, before any work, an executor that cannot run here."""
    if settings.kind == "slurm":
        if not shutil.which("sbatch"):
            raise InputError(
                'executor.kind: there is no `sbatch` on this machine. Run on a login node, or use "local".'
            )
        if re.search(r"[%\\'\x00-\x1f]", str(root)):
            raise InputError(
                f"{root}: Slurm would misread a %, a quote or a backslash in the path. Choose another folder."
            )


def execute(jobs: Sequence[Job], settings: Executor, tick: Callable[[], None]) -> list[str | None]:
    """Run jobs to their end, calling `tick` now and then. Gives for each why it died, or None."""
    return (_on_slurm if settings.kind == "slurm" else _locally)(jobs, settings, tick) if jobs else []


def _pin(worker: int, cpus: int) -> None:
    """Give a worker cores of its own. XLA then starts no threads that would wait on each other."""
    if hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {allowed[(worker * cpus + offset) % len(allowed)] for offset in range(cpus)})


def _locally(jobs: Sequence[Job], settings: Executor, tick: Callable[[], None]) -> list[str | None]:
    """Each worker is a pool of one process, so that a crash costs one job, and compilations are reused."""
    import loky

    causes: list[str | None] = [None] * len(jobs)
    waiting, pools = SimpleQueue[int](), {}
    for index in range(len(jobs)):
        waiting.put(index)

    def take() -> int | None:
        try:
            return waiting.get_nowait()
        except Empty:
            return None

    def serve(worker: int) -> None:
        while (index := take()) is not None:
            if worker not in pools:
                pools[worker] = loky.ProcessPoolExecutor(
                    1, initializer=_pin, initargs=(worker, settings.cpus), env=_WORKER_ENVIRONMENT
                )
            try:
                pools[worker].submit(jobs[index]).result()
            except Exception as error:
                causes[index] = f"The process died: {' '.join(str(error).split())}"
                pools.pop(worker).shutdown(kill_workers=True)
            tick()

    count = min(settings.workers or max(cores() // settings.cpus, 1), len(jobs))
    with ThreadPoolExecutor(count) as threads:
        try:
            list(threads.map(serve, range(count)))
        finally:
            while take() is not None:
                pass
            for pool in list(pools.values()):
                pool.shutdown(kill_workers=True)
    return causes


def _on_slurm(jobs: Sequence[Job], settings: Executor, tick: Callable[[], None]) -> list[str | None]:
    import submitit

    executor = submitit.SlurmExecutor(jobs[0].root / "slurm", max_num_timeout=_MOST_REQUEUES)
    wishes = {
        "partition": settings.partition,
        "mem": settings.memory_gb and f"{round(1024 * settings.memory_gb)}M",
        "array_parallelism": settings.workers,
    }
    executor.update_parameters(
        job_name="pedigibbs",
        time=settings.minutes,
        cpus_per_task=settings.cpus,
        signal_delay_s=min(90, 20 * settings.minutes),
        additional_parameters={"requeue": True, **settings.options},
        **{key: value for key, value in wishes.items() if value},
    )
    try:
        submitted = executor.submit_array(jobs)
    except submitit.core.utils.FailedJobError as error:
        raise RunError(f"Slurm refused the jobs: {error}") from None
    array = submitted[0].job_id.partition("_")[0]
    try:
        while _queued(array):
            time.sleep(_POLL_SECONDS)
            tick()
    except KeyboardInterrupt:
        subprocess.run(["scancel", array], check=False)
        raise
    return [f"Slurm job {job.job_id} was cancelled or died. See {job.paths.stderr}." for job in submitted]


def _queued(array: str) -> bool:
    """Whether any job of an array is left. submitit asks `sacct`, which clusters without accounting lack."""
    answer = subprocess.run(["squeue", "--noheader", "--jobs", array], capture_output=True, text=True, check=False)
    return bool(answer.stdout.strip()) if answer.returncode == 0 else "Invalid job id" not in answer.stderr
