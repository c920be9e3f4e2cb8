"""Letting a marker's effect change places with a neighbour's.

Under single-site draws, a large effect can reach a marker in close linkage only through a state in
which both or neither have one. The prior treats all markers alike, so a swap is judged by the
likelihood alone. The effect changes its sign if the two markers' dosages are opposed.
"""

import jax
import jax.numpy as jnp
from jax import lax

from pedigibbs.modelling.components.mixtures.dosages import MARKER, Dosages
from pedigibbs.modelling.components.mixtures.sweep import Likelihood
from pedigibbs.numerics.metropolis import passes
from pedigibbs.numerics.trees import Array

_SWAPS = 32
_REACH = 16
"""A neighbour is up to so many markers away, in the file's order."""

_Carry = tuple[Array, Array, Array, Array]


def swap(
    key: Array, dosages: Dosages, likelihood: Likelihood, effects: Array, classes: Array
) -> tuple[Array, Array, Array]:
    """The effects and classes after some swaps, and the change in Mα.

    Effects are chosen in proportion to their squares, which no swap changes.
    """
    is_marker = dosages.kinds.reshape(-1) == MARKER
    for_choice, for_offset, for_test = jax.random.uniform(key, (3, _SWAPS), effects.dtype)
    totals = jnp.cumsum(effects**2 * is_marker)
    chosen = (totals[None] <= (for_choice * totals[-1])[:, None]).sum(axis=1, dtype="int32")
    offsets = jnp.floor(2 * _REACH * for_offset).astype("int32") - _REACH
    offsets += offsets >= 0

    def try_one(turn: Array, carry: _Carry) -> _Carry:
        effects, classes, chosen, change = carry
        wanted = jnp.stack([chosen[turn], chosen[turn] + offsets[turn]])
        pair = wanted.clip(0, len(effects) - 1)
        first, second = dosages.row(pair[0]), dosages.row(pair[1])
        sign = jnp.where(first * second @ likelihood.counts < 0, -1, 1)
        swapped = sign * effects[pair[::-1]]
        moves = swapped - effects[pair]
        step = moves[0] * first + moves[1] * second
        log_ratio = step @ likelihood.after(change + step / 2).gradient
        is_possible = ((pair == wanted) & is_marker[pair]).all()
        accepted = is_possible & passes(for_test[turn], log_ratio)
        moved = jnp.where(chosen == pair[0], pair[1], jnp.where(chosen == pair[1], pair[0], chosen))
        return (
            effects.at[pair].set(jnp.where(accepted, swapped, effects[pair])),
            classes.at[pair].set(jnp.where(accepted, classes[pair[::-1]], classes[pair])),
            jnp.where(accepted, moved, chosen),
            change + accepted * step,
        )

    start = effects, classes, chosen, jnp.zeros_like(likelihood.gradient)
    effects, classes, _, change = lax.fori_loop(0, _SWAPS, try_one, start)
    return effects, classes, change
