"""The compiled loop that advances a batch of chains and records them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.model.model import Model
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.generator import round_key
from pedigibbs.numerics.sparse import rows_at
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.runs.batching import over_chains

EFFECT_SUMS = ("effects", "squares", "expected")
"""The sums that have a value for each effect: of draws, squares and conditional means."""


@dataclass(frozen=True)
class Loop:
    """The constants that the loop over rounds is compiled for.

    Attributes:
        step: The kernel.
        stride: The most draws that one call makes.
        slots: The most snapshots of all effects that one call takes. With none, it sums no effects.
    """

    step: Callable[..., Any]
    stride: int
    slots: int


class Span(NamedTuple):
    """Which rounds a call runs.

    Attributes:
        slot: For each draw, the number of snapshots that the call has taken before it, (stride,).
    """

    seed: Array
    first_round: Array
    draws: Array
    thin: Array
    slot: Array

    @staticmethod
    def idle(loop: Loop) -> "Span":
        """A span without any round."""
        none = np.int32(0)
        return Span(none, none, none, np.int32(1), np.zeros(loop.stride, np.int32))


class Recorded(NamedTuple):
    """What a call records.

    Attributes:
        traces: For each chain and draw, what `traces.py` describes.
        sums: Over all chains and rounds: `EFFECT_SUMS`, and what the components average.
        snapshots: For each chain and slot, all effects at the last draw that had that slot.
    """

    traces: dict[str, Array]
    sums: dict[str, Array]
    snapshots: Array


def advance(
    loop: Loop, plan: Any, basis: SparseRows, states: Any, chains: Array, span: Span
) -> tuple[Any, Recorded]:
    """Run `span.draws × span.thin` rounds of each chain. `chains` are their numbers in the run."""

    @jax.jit
    def recorded_round(state: Any, chain: Array, round: Array) -> tuple[Any, Recorded]:
        state, info = loop.step(round_key(span.seed, chain, round), state, plan)
        flat = stored(state.effects.flat())
        groups = {
            "covariances": dict(enumerate(_reported(plan.model, state))),
            "scatters": dict(enumerate(info.scatters)),
            "components": info.traced,
            "statistics": info.statistics,
        }
        traces = {
            f"{group}/{name}": arrays[name] for group, arrays in groups.items() for name in arrays
        }
        traces["functionals"] = basis.times(flat)
        if not loop.slots:
            return state, Recorded(traces, {}, None)
        sums = dict(zip(EFFECT_SUMS, (flat, flat**2, info.expected.flat()), strict=True))
        return state, Recorded(traces, sums | info.averaged, flat)

    def each_chain(states: Any, index: Array) -> tuple[Any, Recorded]:
        run = partial(recorded_round, round=span.first_round + index)
        states, each = over_chains(run, states, chains)
        return states, each._replace(sums=jax.tree.map(partial(jnp.sum, axis=0), each.sums))

    def body(index: Array, carry: tuple[Any, Recorded]) -> tuple[Any, Recorded]:
        states, so_far = carry
        states, now = each_chain(states, index)
        draw = lax.div(index, span.thin)
        # Later rounds overwrite earlier ones, so each place ends with the last round of its turn.
        traces = _put(so_far.traces, _packed(now.traces), draw)
        snapshots = _put(so_far.snapshots, now.snapshots, rows_at(span.slot, draw))
        return states, Recorded(traces, jax.tree.map(jnp.add, so_far.sums, now.sums), snapshots)

    _, like = jax.eval_shape(each_chain, states, jnp.int32(0))
    empty = Recorded(
        traces=_zeros(jax.eval_shape(_packed, like.traces), loop.stride),
        sums=jax.tree.map(jnp.zeros_like, like.sums),
        snapshots=_zeros(like.snapshots, loop.slots),
    )
    states, recorded = lax.fori_loop(jnp.int32(0), span.draws * span.thin, body, (states, empty))
    return states, recorded._replace(traces=_unpacked(recorded.traces, like.traces))


def _reported(model: Model, state: Any) -> list[Array]:
    """The covariances of a state, as its terms' distributions report them."""
    of_terms = zip(model.terms, state.effects.random, state.covariances, strict=False)
    realised = [term.distribution.realised(term.relationship, *rest) for term, *rest in of_terms]
    return [*realised, state.covariances[-1]]


def advance_problems(loop: Loop, *arguments: Any) -> tuple[Any, Recorded]:
    """`advance` for several problems, which are on a new first axis of every argument."""
    return jax.vmap(partial(advance, loop))(*arguments)


def _packed(traces: dict[str, Array]) -> Any:
    """One row for each chain, which one operation can write. Counts and flags fit in a float."""
    chains, dtype = len(traces["functionals"]), traces["covariances/0"].dtype
    rows = (traces[name].reshape(chains, -1).astype(dtype) for name in sorted(traces))
    return jnp.concatenate(list(rows), axis=1)


def _unpacked(packed: Any, like: dict[str, Array]) -> dict[str, Array]:
    """Undo `_packed` for an array of (chains, draws, row)."""
    traces, start = {}, 0
    for name in sorted(like):
        shape = like[name].shape[1:]
        columns = packed[..., start : start + math.prod(shape)]
        traces[name] = columns.reshape(*packed.shape[:2], *shape).astype(like[name].dtype)
        start += math.prod(shape)
    return traces


def _zeros(tree: Any, draws: int) -> Any:
    def zeros(like: Array) -> Array:
        return jnp.zeros((like.shape[0], draws, *like.shape[1:]), like.dtype)

    return jax.tree.map(zeros, tree)


def _put(rows: Any, row: Any, index: Array) -> Any:
    def put(many: Array, one: Array) -> Array:
        return lax.dynamic_update_index_in_dim(many, one, index, 1, allow_negative_indices=False)

    return jax.tree.map(put, rows, row)
