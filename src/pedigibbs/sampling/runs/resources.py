"""The devices and the memory that a run may use, and how many chains go in one call."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax

from pedigibbs.errors import InputError
from pedigibbs.machine.compiling import cores
from pedigibbs.machine.memory import BYTES_A_PAIR, USABLE_SHARE, host_memory, usable_memory
from pedigibbs.machine.processors import Processor
from pedigibbs.modelling.problem import Problem
from pedigibbs.reading.config import Sampler

PROCESS_BYTES = 6e8
_BYTES_TO_COMPILE_A_BLOCK = 1.5e7
_BYTES_TO_COMPILE_A_FAMILY = 1.8e8
_FREE_BLOCKS = 4
"""What so many blocks take to compile is within `PROCESS_BYTES`."""
_PLANNED_BYTES_A_VALUE = 300
_PLANNED_BYTES_AN_ENTRY = 40
_TRACED_BYTES = 32
"""For each number that is kept of a draw, with the copies that summaries make."""
_USUAL_DRAWS_AN_EFFECTIVE_ONE = 20
_CACHED_EFFECTS = 60_000
"""On a CPU, chains share a call only while their effects together stay about this few."""
_BYTES_A_CHAIN = 1e5
"""For its small matrices and its traces."""
_TPU_PADDING = 3
"""A TPU stores arrays in tiles, which those with a short axis leave mostly empty."""
_MANY_CHAINS = 32
"""With more, the calls themselves would dominate under any kernel."""


def workers() -> list[Any]:
    """A device for each thread that runs chains here. A lone CPU serves a thread on every core."""
    devices = jax.local_devices()
    return devices * cores() if len(devices) == 1 and devices[0].platform == "cpu" else devices


def processor(settings: Sampler) -> Processor:
    """What the kernels plan for: the devices that there are, with any plan that a config forces."""
    local = workers()
    if local[0].platform == "cpu":
        found = Processor(cores=min(len(local), settings.chains))
    else:
        found = Processor.accelerator(local, settings.precision, settings.chains)
    return found if settings.plan == "auto" else replace(found, wide=settings.plan == "accelerator")


def memory_limit(settings: Sampler) -> float:
    """The bytes that the chains may plan on: as the config says, or most of what there is."""
    if settings.memory_gb:
        return settings.memory_gb * 1e9
    limit = host_memory()
    devices = jax.local_devices()
    if statistics := devices[0].memory_stats():
        limit = min(limit, statistics.get("bytes_limit", limit) * len(devices))
    return USABLE_SHARE * limit


@dataclass(frozen=True)
class Footprint:
    """The bytes that a kernel needs: once, for each chain that runs, and for each that waits."""

    shared: float
    running: float
    waiting: float

    @staticmethod
    def of(problem: Problem, factor: float = 0) -> "Footprint":
        """An estimate from the model's sizes. `factor` is the memory of any one factorisation."""
        model = problem.model
        values = model.records.size
        compiling = _BYTES_TO_COMPILE_A_BLOCK * max(len(model.priors) - _FREE_BLOCKS, 0)
        compiling += _BYTES_TO_COMPILE_A_FAMILY * len(model.latent_traits)
        planned = _PLANNED_BYTES_A_VALUE * (model.size + values)
        for term in model.terms:
            planned += _PLANNED_BYTES_AN_ENTRY * term.size * len(term.traits) ** 2
            planned += BYTES_A_PAIR * len(term.relationship.dense_levels) ** 2
            planned += 2 * term.relationship.stored_bytes()  # On the host, and on the device.

        entries = max((len(term.traits) ** 2 for term in model.terms), default=0)
        regressors = len(model.pattern) * (entries + len(model.records) ** 2) * (not model.complete)
        free = [alike for alike in model.matrix_priors.values() if alike.matrix < len(model.terms)]
        regressed = max((len(alike.places) * alike.size**2 for alike in free), default=0)
        working = 14 * model.size + 8 * values + regressors + 3 * regressed**2
        working += sum(component.working_values() for component in model.components().values())
        padding = _TPU_PADDING if workers()[0].platform == "tpu" else 1
        return Footprint(
            shared=PROCESS_BYTES + compiling + planned + factor / 2,
            running=padding * (_BYTES_A_CHAIN + 8 * working + factor / 2),
            waiting=8 * (6 * model.size + 2 * values),
        )


def spare_memory(problem: Problem) -> float:
    """The bytes that are left beside a problem itself, for work on the host."""
    return usable_memory(problem.config.sampler.memory_gb) - Footprint.of(problem).shared


def batch_size(problem: Problem, footprint: Footprint, gains_by_vmap: bool) -> int:
    """The chains in one call: a divisor of their number that fills the workers and fits the memory.

    A run that does not fit with one chain a call is refused.
    """
    settings, local = problem.config.sampler, workers()
    threads = min(len(local), settings.chains)
    entries = sum(len(matrix.roles) ** 2 for matrix in problem.layout.matrices)
    traced = _TRACED_BYTES * (len(problem.functionals.names) + 3 * entries)
    usual = _USUAL_DRAWS_AN_EFFECTIVE_ONE * settings.target_ess / settings.chains
    draws = settings.draws or min(usual, settings.max_draws)
    fixed = footprint.shared + settings.chains * (footprint.waiting + draws * traced)
    limit = memory_limit(settings)
    if (needed := fixed + threads * footprint.running) > limit:
        raise InputError(
            f"This run would need about {needed / 1e9:,.1f} GB, and may use {limit / 1e9:,.1f} GB: "
            f"{problem.model.size:,} effects, {settings.chains:,} chains and {draws:,.0f} draws of "
            "each. Use fewer chains, traits or kept effects, or a larger machine. "
            "sampler.memory_gb overrides the limit."
        )
    each_workers_share = math.ceil(settings.chains / (len(local) * jax.process_count()))
    most = min((limit - fixed) / (threads * footprint.running), each_workers_share)
    if local[0].platform == "cpu" and not problem.model.has_a_large_matrix:
        cached = _CACHED_EFFECTS if gains_by_vmap or settings.chains > _MANY_CHAINS else 0
        most = min(most, max(cached / problem.model.size, 1))
    return max(size for size in range(1, int(most) + 1) if settings.chains % size == 0)
