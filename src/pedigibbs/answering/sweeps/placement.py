"""Which cores and which device each local worker of a sweep gets."""

import gc
import json
import os
import subprocess
import sys
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import NamedTuple

from pedigibbs.machine.compiling import cores
from pedigibbs.messages import log
from pedigibbs.reading.config.sweeps import Executor

_PROBE = "import jax, json; print(json.dumps([jax.default_backend(), jax.local_device_count()]))"
_PROBE_SECONDS = 300
_GPU_MEMORY_SHARE = 0.75
"""What JAX claims of a GPU's memory. Workers that share one split this between them."""
_MOST_WORKERS_ON_A_GPU = 4
_FEWEST_CORES_OF_A_SHARING_WORKER = 2
_FEWEST_REPLICATES_OF_A_SHARING_WORKER = 100
"""Python takes longer to build and judge a small replicate than a GPU should to sample it."""
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
"""As on the command line."""


class Devices(NamedTuple):
    """The devices that JAX would use. `shareable` says that several processes can use each."""

    platform: str
    number: int
    shareable: bool = False


@dataclass(frozen=True)
class Place:
    """One worker's share of the machine: some `cpus` from the `first`, and its devices."""

    first: int
    cpus: int
    environment: dict[str, str] = field(default_factory=dict)
    accelerated: bool = False

    def take(self) -> None:
        """Keep this process to the place's cores, so XLA starts no threads that wait on others."""
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        if hasattr(os, "sched_setaffinity"):
            allowed = sorted(os.sched_getaffinity(0))
            numbers = range(self.first, self.first + self.cpus)
            os.sched_setaffinity(0, {allowed[number % len(allowed)] for number in numbers})


def find_devices() -> Devices:
    """JAX's devices, found by a child process, since a process holds them until it ends."""
    has_plugin = entry_points(group="jax_plugins") or find_spec("libtpu")
    if has_plugin and os.environ.get("JAX_PLATFORMS") != "cpu":
        environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        command = [sys.executable, "-c", _PROBE]
        found = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=_PROBE_SECONDS
        )
        if found.returncode == 0:
            platform, number = json.loads(found.stdout.splitlines()[-1])
            return Devices(platform, number, platform == "gpu" and _gpus_take_several_processes())
    return Devices("cpu", 1)


def _gpus_take_several_processes() -> bool:
    """Whether nvidia-smi says that the GPUs can be shared. Some clusters forbid that."""
    command = ["nvidia-smi", "--query-gpu=compute_mode", "--format=csv,noheader"]
    try:
        modes = subprocess.run(command, capture_output=True, text=True, timeout=_PROBE_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return set(modes.stdout.split()) == {"Default"}


def place_workers(settings: Executor, devices: Devices, replicates: int = 1) -> list[Place]:
    """Each local worker's place. By default there is one for each `cpus` cores or accelerator.

    With many `replicates`, a few workers share a GPU, so that several cores feed it.
    """
    if devices.platform == "cpu":
        count = settings.workers or max(cores() // settings.cpus, 1)
        return [Place(worker * settings.cpus, settings.cpus) for worker in range(count)]

    sharing = min(
        _MOST_WORKERS_ON_A_GPU if devices.shareable else 1,
        cores() // (devices.number * max(_FEWEST_CORES_OF_A_SHARING_WORKER, settings.cpus)),
        replicates // (devices.number * _FEWEST_REPLICATES_OF_A_SHARING_WORKER),
    )
    count = settings.workers or devices.number * max(sharing, 1)
    if count > devices.number and not devices.shareable:
        log.warning(
            "executor.workers is %d, but there are %d devices. These GPUs may each take only one "
            "process, and none can share a TPU. Leave it unset.",
            count,
            devices.number,
        )
        count = devices.number if devices.platform == "tpu" else count
    cpus = max(cores() // count, settings.cpus)  # These are what it compiles on.
    return [
        Place(worker * cpus, cpus, _visibility(devices, worker, count), accelerated=True)
        for worker in range(count)
    ]


def _visibility(devices: Devices, worker: int, workers: int) -> dict[str, str]:
    """The variables that show a worker its own devices. A lone one sees them all."""
    if workers == 1:
        return {}
    if devices.platform == "tpu":
        return {
            "TPU_VISIBLE_CHIPS": str(worker),
            "TPU_CHIPS_PER_PROCESS_BOUNDS": "1,1,1",
            "TPU_PROCESS_BOUNDS": "1,1,1",
        }
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = listed.split(",") if listed else [str(number) for number in range(devices.number)]
    visible = names[worker % devices.number : devices.number : workers]
    environment = {"CUDA_VISIBLE_DEVICES": ",".join(visible)}
    if (sharing := -(-workers // devices.number)) > 1:
        environment["XLA_PYTHON_CLIENT_MEM_FRACTION"] = f"{_GPU_MEMORY_SHARE / sharing:.3f}"
    return environment
