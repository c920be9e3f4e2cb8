"""Moves along the two ridges that slow the classic sampler: a term's scale, and its mean."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.kernels.gibbs.effects import Given
from pedigibbs.model.model import Block, Term
from pedigibbs.model.priors import Roots
from pedigibbs.numerics.dense import cholesky, solve_root
from pedigibbs.numerics.draws import accepts, noise, select
from pedigibbs.numerics.small import mix
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array

_RIDGE = 0.1
"""A faint pull of the proposal toward zero, which keeps it proper. The Metropolis step undoes it."""


def rescale(
    key: Array,
    term: Term,
    blocks: Sequence[Block],
    effects: Array,
    covariances: Sequence[Array],
    score: Array,
    given: Given,
) -> tuple[Array, Array, Array, Array]:
    """Redraw a term's covariance with its standardized effects held (Yu and Meng 2011).

    Write the effects as Lz, with LL′ the covariance. Given z, the records are a linear regression on the
    entries of L. That Gaussian proposes, and the prior on L, which is p(LL′) |det L|, decides. L may leave
    the triangle, so the effects also rotate.

    Returns the effects, the covariance, the score, and whether the proposal was accepted.
    """
    proposal_key, accept_key = jax.random.split(key)
    covariance = covariances[blocks[0].matrix]
    roots = Roots.of(covariance)
    standardized = mix(roots.inverse, effects)
    rows, columns = np.array([(a, b) for block in blocks for a in block.members for b in block.members]).T
    traits = np.array(term.traits)[rows]

    # The regressor of L[a, b] is z[b] at the level that effect a gives each record. Many entries share one.
    sources = [(term.links[a], term.traits[a] * (not given.complete), b) for a, b in zip(rows, columns, strict=True)]
    distinct = sorted(set(sources))
    source = np.array([distinct.index(entry) for entry in sources])
    regressors = jnp.stack([take(standardized[b], term.levels[link]) * given.observed[t] for link, t, b in distinct])
    products = regressors @ jnp.concatenate([given.weigh(regressors), score]).T
    precision = products[np.ix_(source, source)] * given.precision[np.ix_(traits, traits)]
    root = cholesky(precision + _RIDGE * jnp.eye(len(rows), dtype=score.dtype))
    gradient = products[source, len(distinct) + traits] - _RIDGE * roots.lower[rows, columns]
    whitened = given.relaxed(solve_root(root, gradient), noise(proposal_key, rows.shape, score.dtype))
    step = solve_root(root, whitened, transposed=True)

    def log_weight(lower: Array) -> Array:
        weight = _RIDGE * (lower**2).sum() / 2
        for block in blocks:
            part = Roots.of(block.cut(lower @ lower.T))
            weight += block.prior.log_density(part, block.residual(covariances)) + part.log_diagonal.sum()
        return weight

    change = jnp.zeros_like(covariance).at[rows, columns].set(step)
    lower = roots.lower + change
    before, after = jax.vmap(log_weight)(jnp.stack([roots.lower, lower]))
    accepted = accepts(accept_key, after - before)
    step, change, covariance = select(accepted, (step, change, lower @ lower.T), (0, 0, covariance))
    on_traits = jnp.zeros((len(score), len(distinct)), score.dtype).at[traits, source].add(step)
    score = score - given.weigh(mix(given.precision @ on_traits, regressors))
    return effects + mix(change, standardized), covariance, score, accepted


def recentre(key: Array, term: Term, mean_weights: Array, effects: Array, covariance: Array) -> tuple[Array, Array]:
    """Move a constant out of each of a term's effects. Returns the effects and the constants.

    The intercepts take the constants, so no record notices, and they are drawn from the effects' prior.
    """
    total = mean_weights.sum()
    deviation = cholesky(covariance) @ noise(key, (len(effects),), effects.dtype) / jnp.sqrt(total)
    shift = effects @ mean_weights / total + deviation
    return effects - shift[:, None] * (term.weights > 0)[None], shift
