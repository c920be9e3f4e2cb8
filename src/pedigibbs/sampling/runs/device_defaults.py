"""What the keys of `[sampler]` come to for a model on each device, unless they are set."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pedigibbs.machine.processors import is_slow_in_float64
from pedigibbs.messages import Note
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.kernels import KERNELS
from pedigibbs.sampling.runs.resources import Footprint, memory_limit, workers
from pedigibbs.sampling.runs.superchains import FEWEST_OF_MANY_CHAINS, MOST_SUPERCHAINS

_FILLING_EFFECTS = 2_000_000
"""The effects, over all of its chains, that keep an accelerator busy."""
_FEWEST_CHAINS = 4
_MOST_CHAINS = 64
_SHARE_FOR_CHAINS = 0.25
"""Of the memory that a problem leaves."""
_COVARIANCES_A_ROUND = 150
_MOST_THINNING = 16


def with_device_defaults(problem: Problem, alone: bool = True) -> Problem:
    """A problem with the precision that suits the device, and warnings of what will crawl there.

    One that runs `alone` also gets enough chains, and any thinning. In a sweep, other
    replicates fill the device.
    """
    device = workers()[0]
    settings = problem.config.sampler
    notes: list[str] = []
    changes: dict[str, Any] = {}
    kernel = KERNELS.get(settings.kernel)
    takes_float32 = kernel is None or Feature.SINGLE_PRECISION not in kernel.conflicts
    is_free = "precision" not in settings.model_fields_set
    if is_free and takes_float32 and is_slow_in_float64(device):
        changes["precision"] = "float32"
        notes.append(Note(f"The chains run in float32, which suits a {device.device_kind}."))
    sized = "chains" in settings.model_fields_set or settings.draws or settings.superchains
    if alone and not sized:
        changes["chains"] = _filling_chains(problem)
    if alone and "thin" not in settings.model_fields_set and not settings.draws:
        changes["thin"] = _thinning(problem)
    problem = replace(problem, config=problem.config.with_keys("sampler", **changes))
    return replace(problem, notes=[*problem.notes, *notes, *_slow_choices(problem, device)])


def _thinning(problem: Problem) -> int:
    """The rounds of a draw: more than one if a structure gives hundreds of covariances.

    Each is then about as dear to store and to judge as to sample, and takes tens of rounds to mix.
    """
    covariances = sum(alike.size**2 for alike in problem.model.structures.values())
    return int(np.clip(covariances // _COVARIANCES_A_ROUND, 1, _MOST_THINNING))


def _filling_chains(problem: Problem) -> int:
    """As many chains as keep the workers busy and fit the memory."""
    devices = workers()
    footprint = Footprint.of(problem)
    spare = memory_limit(problem.config.sampler) - footprint.shared
    affordable = _SHARE_FOR_CHAINS * spare / (footprint.running + footprint.waiting)
    if devices[0].platform == "cpu":
        return _one_for_each_core(min(len(devices), affordable))
    wanted = min(_FILLING_EFFECTS / problem.model.size, affordable / len(devices))
    each = 2 ** int(np.log2(np.clip(wanted, _FEWEST_CHAINS, _MOST_CHAINS)))
    return each * len(devices) * jax.process_count()


def _one_for_each_core(cores: float) -> int:
    """The chains for a CPU: four, unless many fit. Several hosts might disagree on their cores."""
    if cores < FEWEST_OF_MANY_CHAINS or jax.process_count() > 1:
        return _FEWEST_CHAINS
    return int(min(cores, _MOST_CHAINS)) // MOST_SUPERCHAINS * MOST_SUPERCHAINS


def _slow_choices(problem: Problem, device: Any) -> Iterator[str]:
    if device.platform == "cpu":
        return
    settings = problem.config.sampler
    if settings.precision == "float64" and is_slow_in_float64(device):
        yield (
            f"A {device.device_kind} is many times slower in float64 than in float32, which only "
            "the gibbs kernel takes. Leave sampler.precision and sampler.kernel unset, or run on "
            "the CPU with JAX_PLATFORMS=cpu."
        )
    if settings.plan == "cpu":
        yield (
            f'sampler.plan = "cpu" takes many small steps, which will be slow on a '
            f"{device.device_kind}, and whose rounding may differ from run to run. Leave it unset."
        )
    for component, subject in problem.components.values():
        if warning := component.slow_on_accelerator():
            yield f"{subject.name}: {warning}"
