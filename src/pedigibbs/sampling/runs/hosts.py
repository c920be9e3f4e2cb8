"""A run whose processes are on several hosts."""

import os
from typing import Any

import jax
import numpy as np

from pedigibbs.errors import InputError


def join_hosts() -> None:
    """Join the other processes of a distributed run. Slurm and Open MPI are detected by JAX."""
    if jax.distributed.is_initialized():
        return
    count = os.environ.get("PEDIGIBBS_PROCESSES")
    index = os.environ.get("PEDIGIBBS_PROCESS")
    # Under a launcher JAX gives each process one GPU, unless it has a list, even an empty one.
    takes_all = _alone_on_host() and not os.environ.get("JAX_LOCAL_DEVICE_IDS")
    try:
        jax.distributed.initialize(
            num_processes=int(count) if count else None,
            process_id=int(index) if index else None,
            local_device_ids=[] if takes_all else None,
        )
    except ValueError as error:
        raise InputError(
            f"sampler.distributed: the other processes cannot be found ({error}) Start them with "
            "srun or mpirun, or set JAX_COORDINATOR_ADDRESS, PEDIGIBBS_PROCESSES and "
            "PEDIGIBBS_PROCESS."
        ) from None


def _alone_on_host() -> bool:
    """Whether Open MPI or Slurm has started one process on each host."""
    if neighbours := os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        return neighbours == "1"
    hosts = os.environ.get("SLURM_STEP_NUM_NODES")
    return hosts is not None and hosts == os.environ.get("SLURM_NTASKS")


def leads() -> bool:
    """Whether this is the process that writes files."""
    return jax.process_index() == 0


def from_all_hosts(tree: Any) -> list[Any]:
    """Each process's own version of a tree of host arrays."""
    if jax.process_count() == 1:
        return [tree]
    from jax.experimental.multihost_utils import process_allgather

    with jax.enable_x64(True):
        stacked = process_allgather(tree)

    def of_host(host: int) -> Any:
        return jax.tree.map(lambda leaf: np.array(leaf[host]), stacked)

    return [of_host(host) for host in range(jax.process_count())]
