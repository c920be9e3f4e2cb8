"""Metropolis steps in a few coordinates, without gradients, from a proposal that each chain learns.

Every other step offers an independent draw from a Student-t, which crosses the whole density at
once. The rest are a random walk of many sizes, which goes on where the t is a poor likeness.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.numerics.dense import cholesky, product, solve_root
from pedigibbs.numerics.draws import noise, open_uniform, select
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import passes, weight_of_move
from pedigibbs.numerics.trees import Array, pytree

_DEGREES_OF_FREEDOM = 4
_TYPICAL_STEP = 0.8
_SPREAD_OF_STEPS = 0.7
"""The log of a step's size has this standard deviation."""
_RIDGE = 1e-4
"""Each variance gains this share at every move, which keeps the covariance invertible."""


@pytree
class Outline:
    """The running mean of a chain, the lower root of its covariance, and a count of moves."""

    mean: Array
    root: Array
    moves: Array

    @staticmethod
    def around(position: np.ndarray, spreads: np.ndarray) -> "Outline":
        """Before any move, from a guess at each coordinate's standard deviation."""
        return Outline(position, np.diag(spreads), np.int32(0))

    def after(self, position: Array, adaptation: Array) -> "Outline":
        """The outline after a move to a position. It stays once `adaptation` moves are made."""
        weight = weight_of_move(self.moves, position.dtype)
        gap = position - self.mean
        covariance = (1 - weight) * (product(self.root, self.root.T) + weight * jnp.outer(gap, gap))
        root = cholesky(covariance * (1 + _RIDGE * np.eye(len(gap), dtype=gap.dtype)))
        learned = self.mean + weight * gap, root
        mean, root = select(self.moves < adaptation, learned, (self.mean, self.root))
        return Outline(mean, root, self.moves + 1)


def walk(
    key: Array,
    start: Array,
    first_density: Array,
    log_density: Callable[[Array], Array],
    outline: Outline,
    steps: int,
) -> Array:
    """The position after some steps from a `start`, whose log density is `first_density`."""
    offers_key, test_key = jax.random.split(key)
    is_independent = np.arange(steps) % 2 == 0
    offers = _offers(offers_key, is_independent, start)
    uniforms = open_uniform(test_key, (steps,), start.dtype)

    def try_one(kept: tuple, given: tuple) -> tuple[tuple, None]:
        (_, whitened, density), (independent, offer, uniform) = kept, given
        offered = jnp.where(independent, offer, whitened + offer)
        position = outline.mean + product(outline.root, offered)
        new_density = log_density(position)
        log_ratio = new_density - density + independent * (_log_t(whitened) - _log_t(offered))
        return select(passes(uniform, log_ratio), (position, offered, new_density), kept), None

    first = start, solve_root(outline.root, start - outline.mean), first_density
    return lax.scan(try_one, first, (is_independent, *stored((offers, uniforms))))[0][0]


def _offers(key: Array, is_independent: np.ndarray, like: Array) -> Array:
    """For each step, a draw from the standard t, or a step of the random walk."""
    normal = noise(key, (len(is_independent), len(like) + _DEGREES_OF_FREEDOM), like.dtype)
    directions, for_sizes = jnp.split(normal, [len(like)], axis=1)
    of_t = lax.rsqrt((for_sizes**2).mean(axis=1))
    of_walk = _TYPICAL_STEP * jnp.exp(_SPREAD_OF_STEPS * for_sizes[:, 0])
    return directions * jnp.where(is_independent, of_t, of_walk)[:, None]


def _log_t(whitened: Array) -> Array:
    exponent = (_DEGREES_OF_FREEDOM + len(whitened)) / 2
    return -exponent * jnp.log1p(product(whitened, whitened) / _DEGREES_OF_FREEDOM)
