"""Hamiltonian Monte Carlo with paths of random length. Each chain learns its own scales during the warm-up."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from pedigibbs.numerics.draws import open_uniform
from pedigibbs.numerics.sparse import stored
from pedigibbs.numerics.trees import Array, pytree

_TARGET_ACCEPTANCE = 0.8
_SHORTEST, _LONGEST = 1.0, 2.6
"""The length of a path, in standard deviations. A normal target forgets its start after π / 2. With many
coordinates, some combination of them is always wider than any one, so paths are up to twice as long."""
_CAUTION = 0.85
"""A short warm-up has not met the narrowest places, so later steps are this much shorter."""
_MOST_STEPS = 200
_DIVERGENCE = 1000


@pytree
class Walker:
    """A position, running estimates of each coordinate's mean and variance, the step size, and a count of moves."""

    position: Array
    mean: Array
    variance: Array
    step_size: Array
    moves: Array


def move(
    key: Array, walker: Walker, log_density: Callable[[Array], Array], adapting: Array
) -> tuple[Walker, dict[str, Array]]:
    """One transition, which leaves the density invariant unless it is `adapting`."""
    momentum_key, uniform_key = jax.random.split(key)
    uniform = stored(open_uniform(uniform_key, (3,), walker.position.dtype))
    step_size = walker.step_size * (
        1.2 - 0.85 * uniform[0] ** 2
    )  # An occasional short step gets through a narrow place.
    step_size *= jnp.where(adapting, 1, _CAUTION)
    length = (_SHORTEST + (_LONGEST - _SHORTEST) * uniform[1]) * min(1 + len(walker.position) / 150, 2)
    steps = jnp.ceil(length / step_size).clip(1, _MOST_STEPS)
    stride = step_size * jnp.sqrt(walker.variance)

    # The first turn moves nothing, and finds the energy at the start. So the density is compiled only once.
    def leapfrog(turn: Array, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        position, momentum, first, _ = carry
        position = jnp.where(turn > 0, position + stride * momentum, position)
        height, slope = jax.value_and_grad(log_density)(position)
        momentum = jnp.where(turn > 0, momentum + stride * slope / 2, momentum)
        energy = momentum @ momentum / 2 - height
        return position, momentum + stride * slope / 2, jnp.where(turn > 0, first, energy), energy

    momentum = stored(jax.random.normal(momentum_key, stride.shape, stride.dtype))
    start = walker.position, momentum, 0 * step_size, 0 * step_size
    position, _, first, last = lax.fori_loop(jnp.int32(0), steps.astype(jnp.int32) + 1, leapfrog, start)
    acceptance = jnp.nan_to_num(jnp.exp(jnp.minimum(first - last, 0)))
    walker = replace(walker, position=jnp.where(uniform[2] < acceptance, position, walker.position))
    statistics = {"acceptance_rate": acceptance, "diverging": ~(last - first < _DIVERGENCE), "n_steps": steps}
    return _adapted(walker, acceptance, adapting), statistics


def _adapted(walker: Walker, acceptance: Array, adapting: Array) -> Walker:
    """Later moves weigh more, so the start is soon forgotten."""
    weight, gain = adapting * 3 / (walker.moves + 20.0), adapting * 3 * (walker.moves + 4.0) ** -0.7
    gap = walker.position - walker.mean
    variance = (1 - weight) * (walker.variance + weight * gap**2)
    step_size = jnp.minimum(walker.step_size * jnp.exp(gain * (acceptance - _TARGET_ACCEPTANCE)), 1)
    return Walker(walker.position, walker.mean + weight * gap, variance, step_size, walker.moves + 1)
