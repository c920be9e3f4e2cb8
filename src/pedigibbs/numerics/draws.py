"""Random draws that kernels share."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pedigibbs.numerics.sparse import stored
from pedigibbs.numerics.trees import Array

Choose = Callable[[Array, Callable[[Array], Any], Callable[[Any], Array]], Any]
"""`choose(key, draw, log_density)` returns a value with the law of `draw(key)`.

Kernels make their conditional draws through such a function. That lets a coupling hand two chains
the same value without changing the law of either. The log density may lack its constant.
"""


def alone(key: Array, draw: Callable[[Array], Any], log_density: Callable[[Any], Array]) -> Any:
    """The `Choose` of a chain that is coupled to no other."""
    return draw(key)


def noise(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normal noise for effects.

    It is made in single precision, which costs under half as much. The grid of 2²³ values that this
    implies changes no moment by more than a few parts in a million.
    """
    flat = jax.random.normal(key, (math.prod(shape),), jnp.float32)
    return stored(flat).reshape(shape).astype(dtype)


def gamma(key: Array, shape: Array) -> Array:
    """Exact Gamma(shape, 1) draws by Marsaglia and Tsang's (2000) method.

    One loop redraws all rejected values together. `jax.random.gamma` runs a loop for each value,
    which on a CPU is over ten times slower to run and several times slower to compile.
    """
    boosted = shape < 1
    centre = jnp.where(boosted, shape + 1, shape) - 1 / 3

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, values, done = carry
        uniform = open_uniform(jax.random.fold_in(key, count), (3, *shape.shape), shape.dtype)
        normal = 2**0.5 * lax.erf_inv(2 * uniform[0] - 1)
        step = normal * lax.rsqrt(9 * centre)
        log_ratio = normal**2 / 2 + centre * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
        accepted = (jnp.log(uniform[1]) < log_ratio) | ~jnp.isfinite(centre)
        value = centre * (1 + step) ** 3 * jnp.where(boosted, jnp.exp(jnp.log(uniform[2]) / shape), 1)
        return count + 1, jnp.where(done, values, value), done | accepted

    start = jnp.int32(0), jnp.zeros_like(shape), jnp.zeros(shape.shape, bool)
    return lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)[1]


def open_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform draws that are never 0 or 1."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def accepts(key: Array, log_ratio: Array) -> Array:
    """The Metropolis decision. A ratio that is NaN is refused."""
    return jnp.log(open_uniform(key, (), log_ratio.dtype)) < log_ratio


def select(condition: Array, first: Any, second: Any) -> Any:
    """The first tree where a scalar condition holds, else the second."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)
