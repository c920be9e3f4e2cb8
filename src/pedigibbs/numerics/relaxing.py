"""Over-relaxed draws, which land across a distribution's centre from the present value."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from pedigibbs.numerics.draws import log_gamma_weight
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import accepts
from pedigibbs.numerics.trees import Array


def relaxed_normal(key: Array, current: Array, alpha: float) -> Array:
    """Standard normal values whose correlation with the `current` ones is α (Adler 1981)."""
    normal = jax.random.normal(key, current.shape, current.dtype)
    return alpha * current + math.sqrt(1 - alpha**2) * normal


def relaxed_gamma(key: Array, current: Array, shape: Array, alpha: float) -> Array:
    """Over-relax Gamma(shape, 1) values by their nearly normal cube roots, with Metropolis."""
    normal_key, test_key = jax.random.split(key)
    centre = shape - 1 / 3
    spread = lax.rsqrt(9 * centre)
    before = jnp.cbrt(current / centre) - 1
    after = stored(spread * relaxed_normal(normal_key, before / spread, alpha))
    log_ratio = log_gamma_weight(after, centre) - log_gamma_weight(before, centre)
    return jnp.where(accepts(test_key, log_ratio), centre * (1 + after) ** 3, current)
