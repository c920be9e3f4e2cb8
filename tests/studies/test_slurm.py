"""What a sweep says to Slurm, heard by mock programs. scripts/slurm-check uses the real ones."""

import os
import shlex

import pytest

from pedigibbs import InputError
from pedigibbs.answering.sweeps.executors import Job
from pedigibbs.answering.sweeps.slurm import refuse_unusable, run_on_slurm
from pedigibbs.reading.config.sweeps import Executor


class MockSlurm:
    """Programs that write down their arguments. The queue is empty by default."""

    def __init__(self, folder):
        self.folder, self.root = folder, folder / "sweep"
        self.program(
            "sbatch",
            f'cp "$1" "{folder}/script"; env >"{folder}/environment"; echo Submitted batch job 77',
        )
        for name in ("srun", "squeue", "scancel"):
            self.program(name, "")

    def program(self, name, body):
        (self.folder / name).write_text(
            f'#!/bin/sh\necho "$*" >>"{self.folder}/{name}.calls"\n{body}\n'
        )
        (self.folder / name).chmod(0o755)

    def run(self, tick=lambda: None, **settings):
        run_on_slurm([Job(print, self.root)] * 2, Executor(kind="slurm", **settings), tick)

    def lines(self, name):
        return (self.folder / name).read_text().splitlines()

    def directives(self, prefix):
        """The job script's options that start so, as sbatch splits them."""
        words = [
            word
            for line in self.lines("script")
            if line.startswith("#SBATCH")
            for word in shlex.split(line)
        ]
        return [word for word in words if word.startswith(prefix)]


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr("pedigibbs.answering.sweeps.slurm._POLL_SECONDS", 0)
    return MockSlurm(tmp_path)


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(("options", "cpus"), [({}, 3), ({"cpus-per-task": 6}, 6)])
def test_srun_is_told_the_cores_again(slurm, options, cpus):
    slurm.run(cpus=3, options=options)
    (srun,) = (line for line in slurm.lines("script") if line.startswith("srun"))
    assert (
        slurm.directives("--cpus") == [f"--cpus-per-task={cpus}"]
        and f"--cpus-per-task={cpus}" in srun.split()
    )


def test_options_may_be_flags_and_constraints(slurm):
    options = {
        "exclusive": True,
        "requeue": False,
        "constraint": "[a100|h100]&ib",
        "comment": "a b",
        "nice": 0,
    }
    slurm.run(options=options, partition="long", memory_gb=1.5, workers=1)
    expected = {"--exclusive", "--constraint=[a100|h100]&ib", "--comment=a b", "--nice=0"}
    assert expected | {"--partition=long", "--mem=1536M", "--array=0-1%1"} <= set(
        slurm.directives("--")
    )
    assert not slurm.directives("--requeue")
    assert all(line.startswith("#SBATCH") for line in slurm.lines("script") if "a100" in line)


@pytest.mark.parametrize(
    "options", [{"comment": "a'b"}, {"comment": "a\n"}, {"comment": "`a`"}, {"parsable": True}]
)
def test_options_that_would_break_the_script_or_the_sweep_are_refused(options):
    with pytest.raises(ValueError, match="option"):
        Executor(options=options)


@pytest.mark.parametrize(("options", "name"), [({}, "pedigibbs"), ({"job-name": "herd"}, "herd")])
def test_jobs_are_followed_under_the_users_name(slurm, options, name):
    slurm.run(options=options)
    assert slurm.directives("--job-name") == [f"--job-name={name}"]
    assert "--name" not in slurm.lines("squeue.calls")[0]


def test_jobs_on_another_cluster_are_followed_and_cancelled_there(slurm):
    slurm.program("squeue", 'case "$*" in *--clusters=south*) echo "77_1 running";; esac')
    with pytest.raises(KeyboardInterrupt):
        slurm.run(interrupt, options={"clusters": "north,south"})
    assert [call.split()[::2] for call in slurm.lines("scancel.calls")] == [
        ["--clusters=north", "77"],
        ["--clusters=south", "77"],
    ]
    with pytest.raises(InputError, match="scancel --clusters=south 77"):
        refuse_unusable(Executor(), slurm.root)


def test_the_heading_of_a_cluster_is_no_job(slurm):
    slurm.program("squeue", "echo 'CLUSTER: south'")
    slurm.run(
        lambda: pytest.fail("The sweep waits for an empty queue."), options={"clusters": "south"}
    )


def test_an_enclosing_job_keeps_its_variables_to_itself(slurm, monkeypatch):
    of_job = {
        "SLURM_JOB_ID": "5",
        "SLURM_MEM_PER_CPU": "100",
        "SLURM_CPU_BIND": "mask_cpu:0x1",
        "SRUN_DEBUG": "3",
    }
    of_user = {"SLURM_CONF": "site.conf", "SBATCH_ACCOUNT": "genetics"}
    for name, value in (of_job | of_user).items():
        monkeypatch.setenv(name, value)
    slurm.run()
    seen = {line.partition("=")[0] for line in slurm.lines("environment")}
    assert seen & {*of_job, *of_user} == set(of_user)
    assert of_job.items() <= os.environ.items()
