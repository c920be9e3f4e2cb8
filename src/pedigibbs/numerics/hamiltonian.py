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

from pedigibbs.numerics.draws import noise, open_uniform, select
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import (
    MEMORY_DELAY,
    acceptance_chance,
    adapted_step,
    passes,
    weight_of_move,
)
from pedigibbs.numerics.paths import Drift, Point, Turn, follow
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
_SPEED = 1.5
"""While ζ turns by one radian, θ moves by so many of its standard deviations given ζ."""
_MOST_STEPS = 200
_DIVERGENCE = 1000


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
    """The result of a transition, with the `chance` that it had of passing and its `steps`."""

    position: Array
    tuning: Tuning
    chance: Array
    diverging: Array
    steps: Array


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
    step_size = _varied_step(tuning, for_step, adapting)
    length = _SHORTEST_PATH + (_LONGEST_PATH - _SHORTEST_PATH) * for_length
    length *= min(1 + len(position) / _COORDINATES_THAT_DOUBLE_A_PATH, 2)
    steps = jnp.ceil(length / step_size).clip(1, _MOST_STEPS)
    stride = step_size * (jnp.sqrt(tuning.variance) if spreads is None else spreads)
    momentum = stored(jax.random.normal(momentum_key, stride.shape, stride.dtype))

    end = follow(log_density, [Drift(stride)], [Point(position, momentum)], steps)
    position = jnp.where(passes(for_test, end.log_ratio), end.positions[0], position)
    chance = acceptance_chance(end.log_ratio)
    learned = slice(len(tuning.mean))
    slope = end.first_slope[learned] if conditional else None
    tuning = _adapted(tuning, position[learned], slope, chance, adapting)
    return Moved(position, tuning, chance, ~(end.log_ratio > -_DIVERGENCE), steps)


def move_with_normals(
    key: Array,
    position: Array,
    normals: Array,
    tuning: Tuning,
    log_weight: Callable[[Array, Array], Array],
    steps: int,
    adapting: Array,
) -> tuple[Moved, Array]:
    """One transition of a few parameters θ and thousands of values ζ that are nearly normal.

    The density is w(θ, ζ) N(ζ; 0, I). Only the weight w limits the step, so that hardly shrinks as
    the `normals` grow in number. Every path has as many `steps`, so the chains of a batch wait for
    none. Gives the new ζ too.
    """
    uniform_key, momentum_key, momenta_key = jax.random.split(key, 3)
    for_step, for_test = stored(open_uniform(uniform_key, (2,), position.dtype))
    angle = _varied_step(tuning, for_step, adapting).astype(normals.dtype)
    drift = Drift(_SPEED * angle * jnp.sqrt(tuning.variance))
    turn = Turn(angle, 2 * jnp.tan(angle / 2), many=True)
    starts = [
        Point(position, noise(momentum_key, position.shape, position.dtype)),
        Point(normals, noise(momenta_key, normals.shape, normals.dtype)),
    ]

    end = follow(log_weight, [drift, turn], starts, steps)
    chance = acceptance_chance(end.log_ratio)
    tuning = _adapted(tuning, position, end.first_slope, chance, adapting)
    accepted = passes(for_test, end.log_ratio)
    position, normals = stored(select(accepted, end.positions, [position, normals]))
    return Moved(position, tuning, chance, ~(end.log_ratio > -_DIVERGENCE), steps), normals


def _varied_step(tuning: Tuning, uniform: Array, adapting: Array) -> Array:
    """The step size of one path, from a uniform draw."""
    jitter = _LONGEST_STEP - (_LONGEST_STEP - _SHORTEST_STEP) * uniform**2
    return tuning.step_size * jitter * jnp.where(adapting, 1, _CAUTION)


def _adapted(
    tuning: Tuning, position: Array, slope: Array | None, chance: Array, adapting: Array
) -> Tuning:
    """The tuning after a move that had some `chance`. With a `slope`, that gives the variances."""
    weight = adapting * weight_of_move(tuning.moves, position.dtype)
    gap = position - tuning.mean
    if slope is None:
        variance = (1 - weight) * (tuning.variance + weight * gap**2)
    else:
        # A chain that is still far out has slopes that say nothing of the width.
        steepness = jnp.minimum(jnp.nan_to_num(slope**2 * tuning.variance), MEMORY_DELAY)
        variance = tuning.variance / (1 - weight + weight * steepness)
    step_size = adapted_step(tuning.step_size, chance, _TARGET_ACCEPTANCE, tuning.moves, adapting)
    return Tuning(tuning.mean + weight * gap, variance, jnp.minimum(step_size, 1), tuning.moves + 1)
