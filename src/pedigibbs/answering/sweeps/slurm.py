"""Running a sweep's jobs as Slurm job arrays, through submitit."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pedigibbs.answering.sweeps.executors import Job
from pedigibbs.errors import InputError, RunError
from pedigibbs.reading.config.sweeps import Executor
from pedigibbs.sampling.runs.files import write_text

if TYPE_CHECKING:
    import submitit

_POLL_SECONDS = 2
_MOST_REQUEUES = 20
_WARNING_SECONDS = 90
"""A job is told this long before its time is up, or a third of its time if that is less."""
_LARGEST_ARRAY = 1000
"""Slurm refuses a larger one, unless its administrator has raised MaxArraySize."""
_JOB_PREFIXES = ("SLURM_", "SLURMD_", "SRUN_")
_SITE_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
"""These say how to reach Slurm, and nothing of a job."""


@dataclass(frozen=True)
class _Array:
    """A submitted job array, with the clusters that it may have gone to if the user named any."""

    id: str
    clusters: Sequence[str]

    @staticmethod
    def last(root: Path) -> "_Array | None":
        """The array last submitted from a folder. Its jobs outlive a sweep that is killed."""
        path = root / "slurm" / "array"
        words = path.read_text(encoding="utf-8").split() if path.exists() else []
        return _Array(words[0], words[1:]) if words else None

    def save(self, root: Path) -> None:
        write_text(root / "slurm" / "array", " ".join([self.id, *self.clusters]))

    def commands(self, program: str, *arguments: str) -> list[list[str]]:
        """A command for each cluster, since `scancel` takes only one."""
        places = [[f"--clusters={cluster}"] for cluster in self.clusters] or [[]]
        return [[program, *place, *arguments] for place in places]

    def queued(self) -> bool:
        """Whether any job may be left. submitit would ask `sacct`, which not all clusters have."""
        # Slurm uses ids again, so an old one may now be somebody else's.
        arguments = ("--noheader", f"--user={os.getuid()}", f"--jobs={self.id}")
        return any(map(_lists_jobs, self.commands("squeue", *arguments)))

    def cancel(self) -> None:
        for command in self.commands("scancel", f"--user={os.getuid()}", self.id):
            subprocess.run(command, check=False)


def refuse_unusable(settings: Executor, root: Path) -> None:
    """Refuse, before any work, a Slurm that is not here, and a folder where jobs still work."""
    if settings.kind == "slurm" and not shutil.which("sbatch"):
        raise InputError(
            "executor.kind: there is no `sbatch` on this machine. "
            'Run on a login node, or use "local".'
        )
    if settings.kind == "slurm" and re.search(r"[%\\'\x00-\x1f]", str(root)):
        raise InputError(
            f"{root}: Slurm would misread a %, a quote or a backslash in the path. "
            "Choose another folder."
        )
    array = _Array.last(root)
    if array and shutil.which("squeue") and array.queued():
        cancel = "; ".join(" ".join(command) for command in array.commands("scancel", array.id))
        raise InputError(
            f"Slurm's job {array.id} is still working in {root}. Wait for it, or run: {cancel}"
        )


def run_on_slurm(
    jobs: Sequence[Job], settings: Executor, tick: Callable[[], None]
) -> list[str | None]:
    """Run jobs to their end, calling `tick` now and then.

    The result has what to say of each job if its work is not done.
    """
    causes: list[str | None] = []
    for first in range(0, len(jobs), _LARGEST_ARRAY):
        for job in _run_array(jobs[first : first + _LARGEST_ARRAY], settings, tick):
            cause = f"Slurm's job {job.job_id} was cancelled or died. See {job.paths.stderr}."
            causes.append(cause)
    return causes


def _run_array(
    jobs: Sequence[Job], settings: Executor, tick: Callable[[], None]
) -> list["submitit.Job[None]"]:
    import submitit

    executor = submitit.SlurmExecutor(jobs[0].root / "slurm", max_num_timeout=_MOST_REQUEUES)
    executor.update_parameters(**_parameters(settings))
    try:
        with _outside_any_job():
            submitted = executor.submit_array(jobs)
    except submitit.core.utils.FailedJobError as error:
        raise RunError(f"Slurm refused the jobs: {error}") from None
    array = _Array(submitted[0].job_id.partition("_")[0], _clusters(settings))
    try:
        array.save(jobs[0].root)
        while array.queued():
            time.sleep(_POLL_SECONDS)
            tick()
    except BaseException:
        array.cancel()
        raise
    return submitted


def _parameters(settings: Executor) -> dict[str, Any]:
    """The settings of the job script. The user's options replace ours, and `false` removes one."""
    ours = {
        "requeue": True,
        "cpus_per_task": settings.cpus,
        "partition": settings.partition or False,
        "mem": f"{round(1024 * settings.memory_gb)}M" if settings.memory_gb else False,
    }
    # Spelled with a hyphen, an option would be written as well as submitit's own, which would win.
    theirs = {name.replace("-", "_"): value for name, value in settings.options.items()}
    options = {name: value for name, value in (ours | theirs).items() if value is not False}
    srun_args = []
    if "cpus_per_task" in options:  # From Slurm 22.05 until 23.11, srun does not inherit this.
        srun_args.append(f"--cpus-per-task={options['cpus_per_task']}")
    parameters = {
        "job_name": "pedigibbs",
        "time": settings.minutes,
        "signal_delay_s": min(_WARNING_SECONDS, 60 * settings.minutes // 3),
        "additional_parameters": options,
        "srun_args": srun_args,
    }
    if settings.workers:
        parameters["array_parallelism"] = settings.workers
    return parameters


def _clusters(settings: Executor) -> list[str]:
    """The clusters that `sbatch` chooses from. Its environment outranks the job script."""
    named = (
        os.environ.get("SBATCH_CLUSTERS")
        or settings.options.get("clusters")
        or settings.options.get("cluster")
    )
    return str(named).replace(",", " ").split() if named else []


@contextmanager
def _outside_any_job() -> Iterator[None]:
    """Hide the variables of this process's own job. New jobs would take its memory and cores."""
    hidden = {}
    if "SLURM_JOB_ID" in os.environ:
        for name in list(os.environ):
            if name.startswith(_JOB_PREFIXES) and name not in _SITE_VARIABLES:
                hidden[name] = os.environ.pop(name)
    try:
        yield
    finally:
        os.environ.update(hidden)


def _lists_jobs(squeue: list[str]) -> bool:
    """Whether a call of `squeue` shows jobs. If Slurm cannot be reached, they may well be there."""
    answer = subprocess.run(squeue, capture_output=True, text=True, check=False)
    if answer.returncode:
        return "Invalid job id" not in answer.stderr
    lines = answer.stdout.splitlines()
    return any(line.strip() and not line.startswith("CLUSTER:") for line in lines)
