"""Hamiltonian Monte Carlo with paths of random length. Each chain learns its own scales.

NumPyro's sampler is not used here for three reasons. It compiles the density twice, and compiling
is most of a small fit. It keeps the density from the last move, while these targets change between
moves, as parts of a Gibbs round do. And its windows of adaptation need the length of the warm-up,
which the driver finds only as it goes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.numerics.draws import open_uniform
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import acceptance_chance, adapted_step, passes
from pedigibbs.numerics.trees import Array, pytree

_TARGET_ACCEPTANCE = 0.8
_FIRST_STEP_SIZE = 0.2
_SHORTEST_PATH = 1.0
_LONGEST_PATH = 2.6
"""In standard deviations. A normal target forgets its start after π / 2."""
_COORDINATES_THAT_DOUBLE_A_PATH = 150
"""Among many coordinates, some combination is always wider than any one, and needs longer paths."""
_LONGEST_STEP = 1.2
_SHORTEST_STEP = 0.35
"""Each path's steps vary between these multiples. A short one gets through a narrow place."""
_CAUTION = 0.85
"""A short warm-up has not met the narrowest places, so later steps are this much shorter."""
_MOST_STEPS = 200
_DIVERGENCE = 1000
_MEMORY_GAIN = 3
_MEMORY_DELAY = 20.0
"""Move n has the weight 3 / (n + 20) in the running moments, so the start is soon forgotten."""


@pytree
class Tuning:
    """Each coordinate's running mean and variance, the step size, and a count of moves."""

    mean: Array
    variance: Array
    step_size: Array
    moves: Array

    @staticmethod
    def around(position: np.ndarray, spread: np.ndarray | float) -> "Tuning":
        """Before any move, from a guess at each coordinate's standard deviation."""
        variance = np.broadcast_to(np.square(spread), position.shape)
        return Tuning(position, variance, np.float64(_FIRST_STEP_SIZE), np.int32(0))


class Moved(NamedTuple):
    """The result of `move`."""

    position: Array
    tuning: Tuning
    statistics: dict[str, Array]


class _Point(NamedTuple):
    position: Array
    momentum: Array
    energy: Array
    slope: Array


def move(
    key: Array,
    position: Array,
    tuning: Tuning,
    log_density: Callable[[Array], Array],
    adaptation: Array,
    conditional: bool = False,
    spreads: Array | None = None,
) -> Moved:
    """One transition. It leaves the density invariant once `adaptation` moves have been made.

    A `conditional` density is far narrower than the spread of the chain's positions. Its variances
    are then learned from its slopes, as 1 / E[slope²]. If the `spreads` are given, only the step
    size is learned, and the tuning has no coordinates.
    """
    adapting = tuning.moves < adaptation
    momentum_key, uniform_key = jax.random.split(key)
    for_step, for_length, for_test = stored(open_uniform(uniform_key, (3,), position.dtype))
    step_size = varied_step(tuning, for_step, adapting)
    length = _SHORTEST_PATH + (_LONGEST_PATH - _SHORTEST_PATH) * for_length
    length *= min(1 + len(position) / _COORDINATES_THAT_DOUBLE_A_PATH, 2)
    steps = jnp.ceil(length / step_size).clip(1, _MOST_STEPS)
    stride = step_size * (jnp.sqrt(tuning.variance) if spreads is None else spreads)

    # The first turn moves nothing, and finds the energy at the start.
    def leapfrog(turn: Array, carry: tuple[_Point, _Point]) -> tuple[_Point, _Point]:
        first, last = carry
        reached = jnp.where(turn > 0, last.position + stride * last.momentum, last.position)
        value, slope = jax.value_and_grad(log_density)(reached)
        momentum = jnp.where(turn > 0, last.momentum + stride * slope / 2, last.momentum)
        energy = momentum @ momentum / 2 - value
        last = _Point(reached, momentum + stride * slope / 2, energy, slope)
        return jax.tree.map(lambda old, new: jnp.where(turn > 0, old, new), first, last), last

    momentum = stored(jax.random.normal(momentum_key, stride.shape, stride.dtype))
    start = _Point(position, momentum, 0 * step_size, 0 * stride)
    first, last = lax.fori_loop(jnp.int32(0), steps.astype(jnp.int32) + 1, leapfrog, (start, start))
    log_ratio = first.energy - last.energy
    position = jnp.where(passes(for_test, log_ratio), last.position, position)
    chance = acceptance_chance(log_ratio)
    learned = slice(len(tuning.mean))
    slope = first.slope[learned] if conditional else None
    tuning = adapted(tuning, position[learned], slope, chance, adapting)
    statistics = {
        "acceptance_rate": chance,
        "diverging": ~(log_ratio > -_DIVERGENCE),
        "n_steps": steps,
    }
    return Moved(position, tuning, statistics)


def varied_step(tuning: Tuning, uniform: Array, adapting: Array) -> Array:
    """The step size of one path, from a uniform draw."""
    jitter = _LONGEST_STEP - (_LONGEST_STEP - _SHORTEST_STEP) * uniform**2
    return tuning.step_size * jitter * jnp.where(adapting, 1, _CAUTION)


def adapted(
    tuning: Tuning, position: Array, slope: Array | None, chance: Array, adapting: Array
) -> Tuning:
    """The tuning after a move that had some `chance`. With a `slope`, that gives the variances."""
    weight = adapting * _MEMORY_GAIN / (tuning.moves.astype(position.dtype) + _MEMORY_DELAY)
    gap = position - tuning.mean
    if slope is None:
        variance = (1 - weight) * (tuning.variance + weight * gap**2)
    else:
        # A chain that is still far out has slopes that say nothing of the width.
        steepness = jnp.minimum(jnp.nan_to_num(slope**2 * tuning.variance), _MEMORY_DELAY)
        variance = tuning.variance / (1 - weight + weight * steepness)
    step_size = adapted_step(tuning.step_size, chance, _TARGET_ACCEPTANCE, tuning.moves, adapting)
    return Tuning(tuning.mean + weight * gap, variance, jnp.minimum(step_size, 1), tuning.moves + 1)
