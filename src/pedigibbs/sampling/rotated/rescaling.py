"""Metropolis steps on a trait's genetic or residual standard deviation, with its correlations held.

Among many traits, some variance is often near zero. Its covariances then shrink with it, into a
funnel that a Hamiltonian path is too coarse to enter or leave. These steps do either at once.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.prior import MatrixPrior
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.draws import open_uniform, select, standard_normal
from pedigibbs.numerics.metropolis import passes
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.solvers.canonical import log_likelihood
from pedigibbs.sampling.solvers.rotation import Rotation


def rescale(
    key: Array, rotation: Rotation, covariances: Covariances, left: Array
) -> tuple[Array, Array]:
    """G and R after a step for each of their rows. Each must be one free block."""
    size = len(left)
    places = rotation.term, len(covariances) - 1
    priors = {block.matrix: block.prior for block in rotation.model.blocks}
    for_test, *for_steps = open_uniform(key, (3, 2 * size + 1), left.dtype)
    # Steps of many sizes need no tuning.
    directions, sizes = map(standard_normal, for_steps)
    steps = rotation.live.sum() ** -0.25 * directions * jnp.exp(sizes / 2)

    # The first turn proposes no change, and finds the density at the start.
    def walk(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        both, log_density = carry
        matrix, trait = jnp.divmod(turn - 1, size)
        # A step is measured by the other matrix, so it is as likely as the step back.
        ratio = jnp.sqrt(both[1 - matrix % 2, trait, trait] / both[matrix, trait, trait])
        factor = 1 + (turn > 0) * ratio * steps[turn]
        factors = jnp.where(np.arange(2 * size).reshape(2, size) == turn - 1, factor, 1)
        proposed = both * factors[:, :, None] * factors[:, None]
        reached = log_likelihood(proposed[0], proposed[1], rotation.values, rotation.live, left)
        for place, value in zip(places, proposed, strict=True):
            prior = priors[place]
            assert isinstance(prior, MatrixPrior)
            reached += prior.log_density(Roots.of(value), None)
        log_ratio = reached - log_density + size * jnp.log(jnp.abs(factor))
        return select(passes(for_test[turn], log_ratio), (proposed, reached), carry)

    start = jnp.stack([covariances[place] for place in places]), jnp.array(-jnp.inf, left.dtype)
    genetic, residual = lax.fori_loop(0, len(steps), walk, start)[0]
    return genetic, residual
