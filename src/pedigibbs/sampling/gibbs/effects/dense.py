"""The draw of levels that are all related, such as genotyped animals, as one block.

Suppose that the records told of each level's effects as much as N M, with N a number for the level
and M one matrix. Then the generalized eigenvectors of diag(N) and K⁻¹ would make the levels
independent. Auxiliary noise makes up what each level lacks of that, so the draw is exact. With
complete records, nothing is lacking.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pedigibbs.modelling.model.roots import Roots
from pedigibbs.modelling.model.terms import Term
from pedigibbs.numerics import small
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.sparse import Places
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Current, EffectStep, Given
from pedigibbs.sampling.gibbs.effects.links import Links
from pedigibbs.sampling.gibbs.planner import Planner

_HEADROOM = 1.001
_LEAST_INFORMATION = 1e-3
"""These keep M, and what a level lacks of it, positive definite."""


class Bound(NamedTuple):
    """M, and for each level a draw whose covariance is what its records lack of N M."""

    information: Array
    remainders: Array

    @staticmethod
    def of(key: Array, information: Array, counts: Array) -> "Bound":
        """M is the levels' average information, raised until none passes it (Gershgorin)."""
        identity = jnp.eye(len(information), dtype=counts.dtype)
        each = information / jnp.where(counts > 0, counts, jnp.inf)[None, None]
        average = each @ counts / jnp.maximum(counts.sum(), 1) + _LEAST_INFORMATION * identity
        roots = Roots.of(average)
        whitened = jnp.einsum("ab,bcl,dc->adl", roots.inverse, each, roots.inverse)
        most = _HEADROOM * jnp.maximum(jnp.abs(whitened).sum(axis=0).max(), 1)
        lacking = small.roots(most * identity[..., None] - whitened)
        normal = noise(key, each.shape[1:], counts.dtype)
        remainders = small.mix(lacking, normal) * jnp.sqrt(counts)[None]
        return Bound(most * average, small.mix(roots.lower, remainders))


@pytree
class DenseLevels(EffectStep):
    """The `effects` of some `levels` of a `term` that act through one id column.

    Attributes:
        counts: N.
        spectrum, vectors: The eigenvalues, and the eigenvectors T, for which T′K⁻¹T = I.
        inverse: T⁻¹.
        relatives: The entries of K⁻¹ between the block and all other levels.
    """

    levels: Places
    links: Links
    counts: Array
    spectrum: Array
    vectors: Array
    inverse: Array
    relatives: SparseRows
    term: int = static()
    effects: tuple[int, ...] = static()

    def __call__(self, key: Array, current: Current, given: Given) -> Current:
        key, bound_key = jax.random.split(key)
        rows = np.array(self.effects)
        effects = current.random[self.term]
        prior = small.pick(given.term_precisions[self.term], rows)
        bound = Bound.of(bound_key, self.links.information(given), self.counts)
        values = (self.levels.read(effects) * self.levels.live[:, None]).T
        before = small.pick(values, rows)
        on_levels = self.links.gradient(current.weighted) + bound.remainders
        on_levels -= prior @ self.relatives.times(effects).T
        gradient = on_levels @ self.vectors - prior @ values @ self.inverse.T
        precision = small.pick(prior, rows, 1)[..., None]
        precision += bound.information[..., None] * self.spectrum[None, None]

        def draw(key: Array) -> tuple[Array, Array]:
            normal = noise(key, gradient.shape, gradient.dtype)
            to_mean, deviation = small.gaussian(precision, gradient, normal)
            steps = jnp.concatenate([given.relaxed(to_mean, deviation), to_mean]) @ self.vectors.T
            return before + steps[: len(rows)], before + steps[len(rows) :]

        def log_density(drawn: tuple[Array, Array]) -> Array:
            step = (drawn[0] - before) @ self.inverse.T
            curvature = (step * small.mix(precision, step)).sum()
            return given.log_density((step * gradient).sum(), curvature)

        drawn, means = given.plan.choose(key, draw, log_density)
        step = (drawn - before).T
        spread = np.eye(effects.shape[1], dtype=effects.dtype)[rows]
        all_means = current.random_means[self.term]
        to_means = means.T - small.pick(self.levels.read(all_means), rows, 1)
        current = current.with_term(
            self.term,
            self.levels.add(effects, step @ spread),
            self.levels.add(all_means, to_means @ spread),
        )
        return replace(current, weighted=self.links.moved(current.weighted, step, given))


def dense_levels(term: Term) -> np.ndarray:
    """The levels that are drawn so. Where a record has several members, they take turns."""
    has_members = any(len(links) > 1 for links in term.links)
    return np.arange(0) if has_members else term.relationship.dense_levels


def plan_dense_levels(planner: Planner, index: int) -> list[DenseLevels]:
    """A block for each id column of a term."""
    term = planner.model.terms[index]
    if not len(levels := dense_levels(term)):
        return []
    rows = planner.inverses[index][levels]
    outside = ~np.isin(np.arange(term.size), levels)
    within = rows[:, levels].toarray()
    across = rows[:, outside] @ sp.eye_array(term.size, format="csr")[outside]
    relatives = SparseRows.of(across, (len(levels),), planner.wide)
    blocks = []
    for column in dict.fromkeys(term.links):
        acting = [links == column for links in term.links] & planner.recorded(index)
        if not (effects := tuple(np.flatnonzero(acting).tolist())):
            continue
        incidences = [planner.incidences[index][effect] for effect in effects]
        links = Links.of(planner, incidences, [term.traits[effect] for effect in effects], levels)
        counts = np.max([incidence.power(2).sum(axis=0) for incidence in incidences], axis=0)[
            levels
        ]
        spectrum, vectors = scipy.linalg.eigh(np.diag(counts), within)
        block = DenseLevels(
            levels=Places.of(levels),
            links=links,
            counts=counts,
            spectrum=spectrum.clip(0),
            vectors=vectors,
            inverse=vectors.T @ within,
            relatives=relatives,
            term=index,
            effects=effects,
        )
        blocks.append(block)
    return blocks
