"""What differs between machines: cgroups, launchers, versions of XLA, drives and processors."""

import json
import ntpath
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from herds import herd

import pedigibbs
from pedigibbs.config import Sampler
from pedigibbs.machine import cgroups, compiling
from pedigibbs.sampling.runs import folder, resources


@pytest.mark.parametrize(
    ("membership", "files", "limits"),
    [
        ("0::/job/step\n", {"job/step/memory.max": "max", "job/memory.max": "2000"}, [2000]),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job/step\n0::/\n",
            {
                "memory/slurm/job/memory.limit_in_bytes": "3000",
                "memory/other/memory.limit_in_bytes": "1",
            },
            [3000],
        ),
        ("4:memory:/docker/not:mounted\n", {"memory/memory.limit_in_bytes": "4000"}, [4000]),
        ("0::/\n", {}, []),
    ],
)
def test_memory_limits_are_found_in_either_version_of_cgroups(
    write, tmp_path, membership, files, limits
):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        write(name, f"{text}\n")
    assert cgroups.memory_limits(write("cgroup", membership), tmp_path) == limits


def test_a_run_plans_on_the_smallest_limit(monkeypatch):
    monkeypatch.setattr(cgroups, "memory_limits", lambda: [2**63 - 4096, 1000])
    assert resources.memory_limit(Sampler()) == 800


@pytest.mark.parametrize(
    ("variables", "visible"),
    [({}, "all"), ({"SLURM_NTASKS": "2"}, "0"), ({"JAX_LOCAL_DEVICE_IDS": "1,2"}, "1,2")],
)
def test_a_process_alone_on_its_host_hides_no_device(variables, visible):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    step = {
        "JOB_ID": "5",
        "STEP_NODELIST": "localhost",
        "STEP_NUM_NODES": "1",
        "NTASKS": "1",
        "PROCID": "0",
    }
    environment = {
        f"SLURM_{name}": value for name, value in (step | {"LOCALID": "0"}).items()
    } | variables
    environment |= {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    program = (
        "import jax; from pedigibbs.sampling.runs.hosts import join_hosts; join_hosts();"
        "print(jax.config.read('jax_cuda_visible_devices'))"
    )
    environment = os.environ | environment | {"PEDIGIBBS_PROCESSES": "1"}
    assert (
        subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip()
        == visible
    )


@pytest.fixture
def compilations(monkeypatch):
    """The options of each compilation that succeeds."""
    found, original = [], jax.stages.Lowered.compile

    def record(lowered, options=None):
        compiled = original(lowered, options)
        found.append(options)
        return compiled

    monkeypatch.setattr(jax.stages.Lowered, "compile", record)
    return found


@pytest.mark.parametrize("brief", [False, True])
def test_xla_takes_every_option_in_one_compilation(compilations, caplog, brief):
    compiling.compile_soon(lambda x: x + 1, np.ones(2), brief=brief).result()
    assert (
        compilations == [compiling._BRIEF_OPTIONS if brief else compiling._CPU_OPTIONS]
        and not caplog.text
    )


def test_an_option_that_xla_rejects_is_named_once_and_the_others_are_kept(
    compilations, caplog, monkeypatch
):
    caplog.set_level("DEBUG", logger="pedigibbs")
    others = compiling._CPU_OPTIONS
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", others | {"xla_withdrawn": True})
    for function in (lambda x: x + 1, lambda x: 2 * x):
        np.testing.assert_array_equal(
            compiling.compile_soon(function, np.ones(2)).result()(np.ones(2)), [2, 2]
        )
        assert compilations[-1] == others
    assert [own.levelname for own in caplog.records if "xla_withdrawn" in own.message] == ["DEBUG"]


def test_inputs_on_another_drive_are_found_again(tmp_path, monkeypatch):
    monkeypatch.setattr(os.path, "relpath", lambda *_: ntpath.relpath("D:/records.csv", "C:/run"))
    herd()[0].to_csv(tmp_path / "records.csv", index=False)
    config = {
        "data": {"records": str(tmp_path / "records.csv")},
        "traits": {"a": {"random": ["pen"]}},
    }
    pedigibbs.solve(config, tmp_path / "run")
    info = json.loads((tmp_path / "run/run.json").read_text())
    assert Path(folder.stored_config(tmp_path / "run", info).data.records).samefile(
        tmp_path / "records.csv"
    )


def test_an_intel_mac_is_told_why_nothing_is_installed(write, tmp_path):
    (tmp_path / "bin").mkdir()
    write("bin/python", "#!/bin/sh\necho Darwin x86_64\n").chmod(0o755)
    script = Path(__file__).parents[2] / "scripts/environment"
    done = subprocess.run(
        ["bash", script], env=os.environ | {"VENV": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.returncode == 1 and "no wheel for Intel Macs" in done.stderr
