"""Random draws that kernels share."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array

Choose = Callable[..., Any]
"""`choose(key, draw, log_density)` returns a value with the law of `draw(key)`.

Kernels make their conditional draws through such a function. That lets a coupling hand two chains
the same value without changing the law of either. The log density may lack its constant. A value
that is of no use to a coupling unless it is exactly the same is chosen with `exactly=True`.
"""

_GAMMA_TRIES = 12
"""Each try fails less than one time in 20, so all fail less often than a double's last digit."""
_MOST_TRIED_AT_ONCE = 2048


def alone(
    key: Array,
    draw: Callable[[Array], Any],
    log_density: Callable[[Any], Array],
    exactly: bool = False,
) -> Any:
    """The `Choose` of a chain that is coupled to no other."""
    return draw(key)


def noise(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normal noise for effects.

    It is made in single precision, which costs under half as much. The grid of 2²³ values that this
    implies changes no moment by more than a few parts in a million.
    """
    flat = jax.random.normal(key, (math.prod(shape),), jnp.float32)
    return stored(flat).reshape(shape).astype(dtype)


def open_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform draws that are never 0 or 1."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def standard_normal(uniform: Array) -> Array:
    """Normal draws from uniform ones. One array of those can then serve a step and its decision."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1)


def gamma(key: Array, shape: Array) -> Array:
    """Gamma(shape, 1) draws by Marsaglia and Tsang's (2000) method.

    A few values make all their tries at once. Many share one loop. `jax.random.gamma` runs a loop
    for each value, which on a CPU is over ten times slower to run, and slower to compile.
    """
    if shape.size <= _MOST_TRIED_AT_ONCE // _GAMMA_TRIES:
        values, accepted = _try_gamma(key, jnp.broadcast_to(shape, (_GAMMA_TRIES, *shape.shape)))
        chosen = values[-1]
        for turn in range(_GAMMA_TRIES - 1):
            chosen = jnp.where(accepted[turn], values[turn], chosen)
        return chosen

    def try_again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, values, done = carry
        new, accepted = _try_gamma(jax.random.fold_in(key, turn), shape)
        return turn + 1, jnp.where(done, values, new), done | accepted

    start = jnp.int32(0), jnp.zeros_like(shape), jnp.zeros(shape.shape, bool)
    return lax.while_loop(lambda carry: ~carry[2].all(), try_again, start)[1]


def _try_gamma(key: Array, shape: Array) -> tuple[Array, Array]:
    """Proposals, and which are accepted. A shape under 1 takes Gamma(shape + 1) × U^(1 / shape)."""
    for_normal, for_test, for_boost = stored(open_uniform(key, (3, *shape.shape), shape.dtype))
    boosted = shape < 1
    centre = jnp.where(boosted, shape + 1, shape) - 1 / 3
    normal = standard_normal(for_normal)
    step = normal * lax.rsqrt(9 * centre)
    accepted = (jnp.log(for_test) < log_gamma_weight(step, centre)) | ~jnp.isfinite(centre)
    boost = jnp.where(boosted, jnp.exp(jnp.log(for_boost) / shape), 1)
    both = stored(jnp.where(accepted, centre * (1 + step) ** 3 * boost, -1))
    return both, ~(both < 0)


def log_gamma_weight(step: Array, centre: Array) -> Array:
    """For c (1 + s)³ ~ Gamma(c + ⅓), the log density of s less that of N(0, 1 / 9c).

    That is c (3 log(1 + s) − 3s + 3s² / 2 − s³).
    """
    return centre * (3 * jnp.log1p(step) - step * (3 - step * (1.5 - step)))


def select(condition: Array, first: Any, second: Any) -> Any:
    """The first tree where a scalar condition holds, else the second."""

    def choose(one: Array, other: Array) -> Array:
        # The TPU's compiler crashes on a choice between two empty arrays.
        return jnp.where(condition, one, other) if jnp.size(one) else one

    return jax.tree.map(choose, first, second)
