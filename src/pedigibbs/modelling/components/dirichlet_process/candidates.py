"""Further draws from F, given the levels' own values: by the Pólya urn, or by breaking sticks.

A candidate's *cluster* is the label of a level, or for a new atom a number beyond the levels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.components.dirichlet_process.partition import Partition, Process, roots_of
from pedigibbs.numerics.draws import gamma, noise, open_uniform
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import rows_at
from pedigibbs.numerics.trees import Array


class Candidates(NamedTuple):
    """Draws from F: their `clusters`, all below `most`, their values, and any last stick's mass."""

    clusters: Array
    values: Array
    most: int
    last_stick: Array


def from_urn(key: Array, partition: Partition, process: Process, count: int) -> Candidates:
    """Draw candidates by the Pólya urn. Draw n copies an earlier one, or is new, as n − 1 : M."""
    pick_key, atom_key = jax.random.split(key)
    size = len(partition.labels)
    dtype = partition.values.dtype
    levels = process.levels.astype(jnp.int32)
    earlier = levels + jnp.arange(count, dtype=jnp.int32)
    picks = open_uniform(pick_key, (count,), dtype) * (earlier + process.precision)
    picks = jnp.minimum(picks, earlier).astype(jnp.int32)
    sources = jnp.where(picks < levels, picks, picks - levels + size)
    clusters = roots_of(jnp.concatenate([partition.labels, sources]))[size:]
    new_atoms = jnp.sqrt(process.variance) * noise(atom_key, (count,), dtype)
    values = rows_at(jnp.concatenate([partition.values, new_atoms]), clusters)
    return Candidates(clusters, values, size + count, jnp.zeros((), dtype))


def from_sticks(
    key: Array, partition: Partition, process: Process, count: int, sticks: int
) -> Candidates:
    """Draw F as some `sticks`, and then independent candidates from it (Pitman 1996).

    Each cluster has a stick, of a length ∝ Gamma(its size): an exponential draw for each member.
    The other sticks have new atoms, and share a length ∝ Gamma(M). Each breaks off Beta(1, M) of
    what the ones before it leave, and the last takes all the rest (Ishwaran and James 2001).
    """
    uniform_key, gamma_key, atom_key = jax.random.split(key, 3)
    size = len(partition.labels)
    dtype = partition.values.dtype
    uniform = stored(open_uniform(uniform_key, (size + sticks + 2 * count,), dtype))
    of_levels, of_sticks, kinds, places = jnp.split(uniform, np.cumsum([size, sticks, count]))
    old_ends = jnp.cumsum(-jnp.log(of_levels) * process.live)
    new_length = gamma(gamma_key, process.precision)
    new_share = new_length / (new_length + old_ends[-1])
    # After j new sticks, exp(−new_ends[j] / M) of their length is left.
    new_ends = jnp.cumsum(-jnp.log(of_sticks))
    unused = sticks - process.clusters(partition).astype(jnp.int32)

    level = _count_below(old_ends, places * old_ends[-1])
    level = jnp.minimum(level, process.levels.astype(jnp.int32) - 1)
    stick = jnp.minimum(_count_below(new_ends, -process.precision * jnp.log(places)), unused - 1)
    is_new = (kinds < new_share) & (unused > 0)
    clusters = jnp.where(is_new, size + stick, rows_at(partition.labels, level))
    new_atoms = jnp.sqrt(process.variance) * noise(atom_key, (sticks,), dtype)
    values = rows_at(jnp.concatenate([partition.values, new_atoms]), clusters)
    broken_off = jnp.where(unused > 1, new_ends[jnp.maximum(unused - 2, 0)], 0)
    last_stick = new_share * jnp.exp(-broken_off / process.precision)
    return Candidates(clusters, values, size + sticks, last_stick)


def _count_below(rising: Array, values: Array) -> Array:
    return jnp.searchsorted(stored(rising), values, method="scan_unrolled").astype(jnp.int32)
