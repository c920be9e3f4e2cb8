"""The driver's random keys: Threefry-2x32 (Salmon et al. 2011), arranged to compile quickly.

JAX's own keys run the cipher at every split, and on a CPU compile each run of it to a loop of five
kernels. A round of a sampler splits dozens of times, so keys made up a third of its compilation.
Here a split only extends a 64-bit path, which selects the cipher's key and counter, and a draw is
one fused kernel. Kernels take any JAX key; this kind is merely quicker.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl

from pedigibbs.numerics.trees import Array

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_MULTIPLIERS = np.array([1, 0x85EBCA6B, 0x9E3779B1], np.uint32)
_INCREMENTS = np.array([0, 0xC2B2AE35, 1], np.uint32)


def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """The block cipher with its standard 20 rounds, on 32-bit words."""
    schedule = *key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    left, right = counter[0] + key[0], counter[1] + key[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            left = left + right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left = left + schedule[(group + 1) % 3]
        right = right + schedule[(group + 2) % 3] + np.uint32(group + 1)
    return left, right


def _fold_in(words: Array, data: Array) -> Array:
    step = jnp.broadcast_to(jnp.asarray(data, jnp.uint32)[..., None] + 1, (*jnp.shape(data), 3))
    increments = lax.mul(step, jnp.broadcast_to(_INCREMENTS, step.shape))
    return lax.add(*jnp.broadcast_arrays(words * _MULTIPLIERS, increments))


def _split(words: Array, shape: tuple[int, ...]) -> Array:
    return _fold_in(words, lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))


@jax.jit(static_argnums=(1, 2))
def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    counter = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    left, right = threefry((words[0], words[1]), (counter, words[2]))
    if width == 64:
        return (left.astype(jnp.uint64) << 32) | right.astype(jnp.uint64)
    return (left ^ right).astype(f"uint{width}")


def _seed(seed: Array) -> Array:
    return jax.random.key_data(round_key(seed, jnp.int32(0), jnp.int32(0)))


_PATHS = define_prng_impl(
    key_shape=(3,),
    seed=_seed,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,
    name="pedigibbs",
    tag="pgb",
)


def round_key(seed: Array, chain: Array, round: Array) -> Array:
    """The key of one round of one chain. Chunks, batches and restarts therefore change no draw."""
    seed, chain, round = (jnp.asarray(number).astype(jnp.uint32) for number in (seed, chain, round))
    left, right = threefry((seed, chain), (round, lax.iota(jnp.uint32, 3)))
    return jax.random.wrap_key_data(lax.optimization_barrier(left ^ right), impl=_PATHS)
