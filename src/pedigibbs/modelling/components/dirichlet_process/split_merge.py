"""Splitting one cluster in two, or merging two, which single levels would take long to do.

Two levels are picked as *anchors* (Jain and Neal 2004). If they share the atom θ, it may split into

    θ₁ = θ + (1 − p) δ        θ₂ = θ − p δ,

with p uniform. Every other member joins the first anchor with the prior chance p. Their labels are
summed out of the Metropolis ratio, so that near atoms part and join freely. A merge is the reverse.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm

from pedigibbs.modelling.components.dirichlet_process.descent import Quadratic
from pedigibbs.modelling.components.dirichlet_process.partition import Partition, Process
from pedigibbs.numerics.draws import gamma, open_uniform, select, standard_normal
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import passes
from pedigibbs.numerics.trees import Array

_ATTEMPTS = 8


def split_and_merge(
    key: Array, partition: Partition, process: Process, separated: Quadratic, most_clusters: float
) -> Partition:
    """Try a few splits and merges, under a likelihood that is `separated` by level."""
    at_zero = stored(separated.after(-partition.values))

    def attempt(partition: Partition, key: Array) -> tuple[Partition, None]:
        return _attempt(key, partition, process, at_zero, most_clusters), None

    return lax.scan(attempt, partition, jax.random.split(key, _ATTEMPTS))[0]


def _attempt(
    key: Array, partition: Partition, process: Process, at_zero: Quadratic, most_clusters: float
) -> Partition:
    uniform_key, gamma_key, member_key = jax.random.split(key, 3)
    labels, values = partition
    levels = jnp.arange(len(labels), dtype=jnp.int32)
    uniform = stored(open_uniform(uniform_key, (4,), values.dtype))
    first, second = jnp.minimum(uniform[:2] * process.levels, process.levels - 1).astype(jnp.int32)
    with_first = (labels == labels[first]) & process.live
    with_second = (labels == labels[second]) & process.live
    members = with_first | with_second
    splits = labels[first] == labels[second]

    sizes = jnp.stack([with_first.sum(), with_second.sum()]).astype(values.dtype)
    lengths = gamma(gamma_key, jnp.where(splits, 1, sizes))
    shares = lengths / lengths.sum()
    # Records can just tell a mixture of two atoms from one atom at about this distance.
    resolution = lax.rsqrt(shares.prod() * jnp.sqrt(((members * at_zero.curvature) ** 2).sum()))
    sd = jnp.sqrt(process.variance)
    width = jnp.minimum(resolution, 2**0.5 * sd)
    gap = jnp.where(splits, width * standard_normal(uniform[2]), values[first] - values[second])
    merged = shares[0] * values[first] + shares[1] * values[second]
    parted = stored(merged + jnp.stack([shares[1], -shares[0]]) * gap)

    def gain(atom: Array) -> Array:
        """Each level's log likelihood at an atom, less that at the merged one."""
        return (atom - merged) * (at_zero.gradient - at_zero.curvature * (atom + merged) / 2)

    to_first, to_second = (
        gain(atom) + jnp.log(share) for atom, share in zip(parted, shares, strict=True)
    )
    to_first = jnp.where(levels == second, -jnp.inf, to_first)
    to_second = jnp.where(levels == first, -jnp.inf, to_second)
    either = stored(jnp.logaddexp(to_first, to_second))
    log_ratio = jnp.where(members, either, 0).sum() - jnp.log(shares).sum()
    log_ratio += jnp.log(process.precision) - norm.logpdf(gap, 0, width)
    log_ratio += norm.logpdf(parted, 0, sd).sum() - norm.logpdf(merged, 0, sd)
    allowed = (first != second) & ~(splits & (process.clusters(partition) >= most_clusters))
    is_split = splits == (allowed & passes(uniform[3], jnp.where(splits, log_ratio, -log_ratio)))

    # Two clusters that do not merge still share out their members anew.
    joins_first = passes(open_uniform(member_key, labels.shape, jnp.float32), to_first - either)
    joins_first = stored(joins_first | (levels == first) | ~is_split)
    names = [
        jnp.where(members & side, levels, len(labels)).min() for side in (joins_first, ~joins_first)
    ]
    atoms = jnp.where(is_split, parted, merged)
    moved = Partition(jnp.where(joins_first, *names), jnp.where(joins_first, *atoms))
    return select(members & allowed, moved, partition)
