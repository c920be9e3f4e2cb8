"""The Metropolis decision, and a step size that adapts to how often it says yes."""

from typing import Any

import jax.numpy as jnp

from pedigibbs.numerics.draws import open_uniform
from pedigibbs.numerics.trees import Array

_FIRST_GAIN = 3.0
_GAIN_DELAY = 4.0
_GAIN_DECAY = 0.7
"""The gain 3 (n + 4)^−0.7 finds a step size to a factor of 2 within some twenty moves."""
MEMORY_DELAY = 20.0
_MEMORY_GAIN = 3


def passes(uniform: Array, log_ratio: Array) -> Array:
    """Whether to accept each proposal, given a uniform draw for it. A ratio of NaN is refused."""
    return jnp.log(uniform) < log_ratio


def accepts(key: Array, log_ratio: Array) -> Array:
    """Draw whether to accept each proposal, given the log of its Metropolis ratio."""
    return passes(open_uniform(key, log_ratio.shape, log_ratio.dtype), log_ratio)


def acceptance_chance(log_ratio: Array) -> Array:
    """min(1, ratio), or 0 for NaN."""
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))


def adapted_step(step: Array, chance: Array, target: float, moves: Array, adapting: Array) -> Array:
    """A step size after one more move, which was accepted with some chance (Robbins and Monro).

        log step += gain(moves) × (chance − target)

    It stays as it is unless the chain is `adapting`. Draws made while it is must be discarded.
    """
    gain = _FIRST_GAIN * (moves.astype(step.dtype) + _GAIN_DELAY) ** -_GAIN_DECAY
    return step * jnp.exp(adapting * gain * (chance - target))


def weight_of_move(moves: Array, dtype: Any) -> Array:
    """The weight of move n in running moments. It is 3 / (n + 20), so the start is soon lost."""
    return _MEMORY_GAIN / (moves.astype(dtype) + MEMORY_DELAY)
