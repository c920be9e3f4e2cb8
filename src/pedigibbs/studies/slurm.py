"""Running a sweep's jobs as Slurm job arrays, through submitit."""

import re
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pedigibbs.errors import InputError, RunError
from pedigibbs.inputs.studies import Executor
from pedigibbs.runs.files import write_text
from pedigibbs.studies.executors import Job

_POLL_SECONDS = 2
_MOST_REQUEUES = 20
_LARGEST_ARRAY = 1000
"""Slurm refuses a larger one, unless its administrator has raised MaxArraySize."""


def refuse_unusable(settings: Executor, root: Path) -> None:
    """Refuse, before any work, a Slurm that is not here, and a folder in which earlier jobs still work."""
    if settings.kind == "slurm" and not shutil.which("sbatch"):
        raise InputError('executor.kind: there is no `sbatch` on this machine. Run on a login node, or use "local".')
    if settings.kind == "slurm" and re.search(r"[%\\'\x00-\x1f]", str(root)):
        raise InputError(f"{root}: Slurm would misread a %, a quote or a backslash in the path. Choose another folder.")
    if _array_path(root).exists() and shutil.which("squeue") and _queued(array := _array_path(root).read_text()):
        raise InputError(f"Slurm's job {array} is still working in {root}. Wait for it, or run: scancel {array}")


def run_on_slurm(jobs: Sequence[Job], settings: Executor, tick: Callable[[], None]) -> list[str | None]:
    """Run jobs to their end, calling `tick` now and then. Gives for each what to say if its work is not done."""
    return [
        f"Slurm's job {job.job_id} was cancelled or died. See {job.paths.stderr}."
        for first in range(0, len(jobs), _LARGEST_ARRAY)
        for job in _run_array(jobs[first : first + _LARGEST_ARRAY], settings, tick)
    ]


def _array_path(root: Path) -> Path:
    """The file that names the array submitted last. Its jobs outlive a sweep whose process is killed."""
    return root / "slurm" / "array"


def _run_array(jobs: Sequence[Job], settings: Executor, tick: Callable[[], None]) -> list[Any]:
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
        write_text(_array_path(jobs[0].root), array)
        while _queued(array):
            time.sleep(_POLL_SECONDS)
            tick()
    except BaseException:
        subprocess.run(["scancel", array], check=False)
        raise
    return submitted


def _queued(array: str) -> bool:
    """Whether any job of an array may be left. submitit asks `sacct`, which clusters without accounting lack."""
    answer = subprocess.run(
        ["squeue", "--noheader", "--name=pedigibbs", f"--jobs={array}"], capture_output=True, text=True, check=False
    )
    return bool(answer.stdout.strip()) if answer.returncode == 0 else "Invalid job id" not in answer.stderr
