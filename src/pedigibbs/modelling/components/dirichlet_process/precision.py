"""The updates of the precision M, whose prior is Gamma(shape, rate). F is integrated out in both.

Given the number of clusters, M can barely move, and given M neither can that number. So the second
update holds only the narrow bin that each value lies in. It draws M with the ties inside the bins
integrated out, and then new ties and atoms from their prior. The records hardly notice, and decide
by a Metropolis step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pedigibbs.modelling.components.dirichlet_process.descent import Quadratic
from pedigibbs.modelling.components.dirichlet_process.partition import Partition, Process, roots_of
from pedigibbs.numerics.draws import Choose, gamma, open_uniform, select, standard_normal
from pedigibbs.numerics.metropolis import passes
from pedigibbs.numerics.normal import Interval
from pedigibbs.numerics.sparse import rows_at
from pedigibbs.numerics.trees import Array

_WALKS = 4
_TYPICAL_LOG_STEP = -0.5
_WIDTHS = 5
"""Bins are up to this many times as wide as what changes the log likelihood by about 1."""
_NARROWEST_BIN = 1e-3
_WIDEST_BIN = 2


class GammaPrior(NamedTuple):
    """The gamma prior of the precision M."""

    shape: Array
    rate: Array


def given_clusters(
    key: Array, prior: GammaPrior, process: Process, clusters: Array, choose: Choose
) -> Array:
    """Draw the precision M given k clusters of q levels (Escobar and West 1995; the paper's A.5).

    Given x ~ Beta(M + 1, q), its density is ∝ (M + q) M^(shape + k − 2) exp(−(rate − log x) M),
    which is a mixture of two gammas.
    """
    beta_key, mixture_key = jax.random.split(key)
    first, second = gamma(beta_key, jnp.stack([process.precision + 1, process.levels]))
    rate = prior.rate - jnp.log(first / (first + second))
    lower_shape = prior.shape + clusters - 1

    def draw(key: Array) -> Array:
        uniform_key, gamma_key = jax.random.split(key)
        uniform = open_uniform(uniform_key, (), rate.dtype)
        is_higher = uniform * (lower_shape + process.levels * rate) < lower_shape
        return gamma(gamma_key, lower_shape + is_higher) / rate

    def log_density(precision: Array) -> Array:
        of_gamma = (lower_shape - 1) * jnp.log(precision) - rate * precision
        return jnp.log(precision + process.levels) + of_gamma

    # The least change in M breaks the sticks in other places.
    return choose(mixture_key, draw, log_density, exactly=True)


def within_bins(
    key: Array, prior: GammaPrior, process: Process, partition: Partition, records: Quadratic
) -> tuple[Array, Partition]:
    """Propose M and a partition, invariant for their prior, with each value kept in its bin."""
    uniform_key, walk_key, urn_key = jax.random.split(key, 3)
    size = len(partition.labels)
    dtype = partition.values.dtype
    sd = jnp.sqrt(process.variance)
    live = process.live
    for_width, offset = open_uniform(uniform_key, (2,), dtype)
    width = _WIDTHS**for_width * lax.rsqrt(records.curvature.sum()) / sd
    width = jnp.clip(width, _NARROWEST_BIN, _WIDEST_BIN)

    places = jnp.arange(size, dtype=jnp.int32)
    bins = jnp.where(live, jnp.floor(partition.values / sd / width + offset), jnp.inf)
    bins, order = lax.sort((bins, places), num_keys=1)
    starts = lax.cummax(jnp.where(bins != jnp.roll(bins, 1), places, 0))
    earlier_in_bin = (places - starts).astype(dtype)
    lower = (jnp.where(live, bins, 0) - offset) * width
    interval = Interval.between(lower, lower + width)
    mass = jnp.exp(interval.log_mass.astype(dtype))

    def log_density(precision: Array) -> Array:
        """The log density of log M, given the number of levels in each bin."""
        each = jnp.log((precision * mass + earlier_in_bin) / (precision + places.astype(dtype)))
        of_bins = jnp.where(live, each, 0).sum()
        return of_bins + prior.shape * jnp.log(precision) - prior.rate * precision

    def walk(carry: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], None]:
        precision, before = carry
        direction, length = standard_normal(uniform[1:])
        proposed = precision * jnp.exp(direction * jnp.exp(length / 2 + _TYPICAL_LOG_STEP))
        after = log_density(proposed)
        return select(passes(uniform[0], after - before), (proposed, after), carry), None

    start = process.precision, log_density(process.precision)
    (precision, _), _ = lax.scan(walk, start, open_uniform(walk_key, (_WALKS, 3), dtype))

    picks, ranks = open_uniform(urn_key, (2, size), dtype)
    copied = jnp.minimum(picks * (earlier_in_bin + precision * mass), earlier_in_bin)
    clusters = roots_of(jnp.where(live, starts + copied.astype(jnp.int32), places))
    atoms = sd * interval.point(ranks.astype(jnp.float32)).astype(dtype)
    clusters = jnp.zeros_like(places).at[order].set(clusters, unique_indices=True)
    return precision, Partition.named(clusters, live * rows_at(atoms, clusters), size)
