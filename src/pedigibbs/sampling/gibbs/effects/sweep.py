"""The draw of a term's levels, colour after colour.

All effects of one level are one block, with those of any twin terms. For level i of a term with
the covariance Σ, whose K⁻¹ has the entries kᵢⱼ, that block's conditional has

    precision = Z′WZ + kᵢᵢ Σ⁻¹        gradient = Z′We − Σ⁻¹ Σⱼ kᵢⱼ uⱼ
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.scipy.linalg import block_diag

from pedigibbs.modelling.model.model import label
from pedigibbs.modelling.model.relationship import Parametric, Relationship
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import mix
from pedigibbs.numerics.sparse import Places
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Current, EffectStep, Given
from pedigibbs.sampling.gibbs.effects.blocks import DenseBlocks, FactorBlocks, Factors
from pedigibbs.sampling.gibbs.effects.links import Links
from pedigibbs.sampling.gibbs.effects.tiles import tile_levels
from pedigibbs.sampling.gibbs.effects.twins import Twin
from pedigibbs.sampling.gibbs.offers import HasFactors
from pedigibbs.sampling.gibbs.planner import Planner


@pytree
class _Member:
    """One term's levels in a tile.

    Attributes:
        diagonal: Their kᵢᵢ.
        relatives: Their other entries of K⁻¹, if the term is related.
    """

    levels: Places
    diagonal: Array
    relatives: SparseRows | None

    def at(self, relationship: Relationship) -> "_Member":
        """With the numbers of a relationship's entries replaced by their present values."""
        if not isinstance(relationship, Parametric):
            return self
        relatives = self.relatives and self.relatives.with_values(relationship.look_up)
        return _Member(self.levels, relationship.look_up(self.diagonal), relatives)


@pytree
class _Tile:
    """`free` is False for each effect that is held or absent, (effects of all members, levels)."""

    members: tuple[_Member, ...]
    links: Links
    free: Array


@pytree
class _Whereabouts:
    """For each level of a term, its tile and its place there, and whether it has one."""

    tile: Array
    place: Array
    swept: Array

    @staticmethod
    def of(levels: np.ndarray, size: int) -> "_Whereabouts":
        found = np.zeros((3, size), int)
        tile, place = np.nonzero(levels >= 0)
        found[:, levels[tile, place]] = tile, place, np.ones_like(tile)
        return _Whereabouts(found[0], found[1], found[2] > 0)


@pytree
class Sweep(EffectStep):
    """The `tiles` of some `terms`, on the first axis of every array. The first term leads.

    `structure` is the group of blocks whose factors the draw can go by, if there is one.
    """

    tiles: _Tile
    whereabouts: tuple[_Whereabouts, ...]
    terms: tuple[int, ...] = static()
    structure: int | None = static()

    @staticmethod
    def of(
        planner: Planner,
        index: int,
        levels: np.ndarray,
        twins: list[Twin],
        incidences: list[sp.csr_array] | None = None,
    ) -> list["Sweep"]:
        """The sweeps, in turn, over some levels of a term and all those of its twins.

        `incidences` stand in for the term's own Z.
        """
        model = planner.model
        term = model.terms[index]
        incidences = incidences or planner.incidences[index]
        inverse = _entry_numbers(term.relationship) or [planner.inverses[index]]
        if planner.absorption and planner.absorption.term == index:
            levels = np.setdiff1d(levels, planner.absorption.leaves)
            incidences = [planner.absorption.onto_parents(incidence) for incidence in incidences]
            inverse = [planner.absorption.inverse]

        # Each member's level behind each level of the leading term, or −1.
        behind = [np.where(np.isin(np.arange(term.size), levels), np.arange(term.size), -1)]
        for twin in twins:
            behind.append(np.full(term.size, -1))
            behind[-1][twin.levels] = np.arange(len(twin.levels))
            moving = twin.from_partner(term.size)
            incidences = [
                *incidences,
                *(of_twin @ moving for of_twin in planner.incidences[twin.term]),
            ]
            inverse.append(planner.inverses[twin.term])
        terms = index, *(twin.term for twin in twins)

        visits = sp.csr_array(sum(abs(incidence.T) for incidence in incidences))
        nodes = np.flatnonzero(np.max(behind, axis=0) >= 0)
        members = list(zip(terms, behind, inverse, strict=True))
        stacks = tile_levels(nodes, inverse[0], visits, planner.wide)
        return [_sweep(planner, tiled, members, incidences) for tiled in stacks]

    def __call__(self, key: Array, current: Current, given: Given) -> Current:
        members = (
            member.at(given.model.terms[at].relationship)
            for at, member in zip(self.terms, self.tiles.members, strict=True)
        )
        tiles = replace(self.tiles, members=tuple(members))
        prior = stored(block_diag(*(given.term_precisions[at] for at in self.terms)))
        factors = None
        if self.structure is not None:
            position = current.unknowns[label("prior", self.structure)]
            factors = stored(given.model.priors[self.structure].one_prior().parts(position))
        (random, weighted), means = lax.scan(
            partial(_draw_tile, prior, factors, given),
            ([current.random[at] for at in self.terms], current.weighted),
            (jax.random.split(key, len(tiles.free)), tiles),
        )

        parts = _by_member(means, random)
        for at, values, part, where in zip(
            self.terms, random, parts, self.whereabouts, strict=True
        ):
            swept = part.at[where.tile, where.place].get(mode="promise_in_bounds")
            swept = jnp.where(where.swept[:, None], swept, current.random_means[at])
            current = current.with_term(at, values, swept)
        return replace(current, weighted=weighted)


def _sweep(
    planner: Planner,
    tiled: np.ndarray,
    terms: list[tuple[int, np.ndarray, sp.csr_array]],
    incidences: list[sp.csr_array],
) -> Sweep:
    """`terms` has each member's position, its level behind each leading level, and its K⁻¹."""
    members, whereabouts, free = [], [], []
    traits: list[int] = []
    for index, behind, inverse in terms:
        term = planner.model.terms[index]
        levels = np.where(tiled >= 0, behind[tiled], -1)
        members.append(_member(levels, inverse, term.relationship.related, planner.wide))
        whereabouts.append(_Whereabouts.of(levels, term.size))
        moving = term.free_effects() & planner.recorded(index)[:, None]
        free.append(moving[:, levels] & (levels >= 0))
        traits += term.traits
    links = Links.tiled(planner, incidences, traits, tiled)
    tiles = _Tile(tuple(members), links, np.concatenate(free).swapaxes(0, 1))
    indices = tuple(index for index, _, _ in terms)
    by_factors = len(indices) == 1 and links.is_diagonal
    structure = _structure_with_factors(planner, indices[0]) if by_factors else None
    return Sweep(tiles, tuple(whereabouts), indices, structure)


def _structure_with_factors(planner: Planner, index: int) -> int | None:
    """The group of blocks that gives all of a plain term's covariances by factors, if one does."""
    term = planner.model.terms[index]
    for group, alike in planner.model.structures.items():
        is_whole = alike.places[0].members == tuple(range(len(term.traits)))
        if alike.matrix == index and is_whole and isinstance(alike.prior, HasFactors):
            return group if term.is_plain and planner.recorded(index).all() else None
    return None


def _entry_numbers(relationship: Relationship) -> list[sp.csr_array]:
    """For a relationship with parameters, K⁻¹ with each entry's number in place of its value."""
    if not isinstance(relationship, Parametric):
        return []
    pattern = relationship.pattern
    entries = pattern.values.astype(float), (pattern.rows, pattern.columns)
    return [sp.csr_array(entries, (relationship.size,) * 2)]


def _member(levels: np.ndarray, inverse: sp.csr_array, related: bool, wide: bool) -> _Member:
    live = levels >= 0
    diagonal = inverse.diagonal()
    relatives = None
    if related:
        apart = sp.csr_array(inverse - sp.diags_array(diagonal))
        rows = sp.csr_array(sp.diags_array(1.0 * live.ravel()) @ apart[levels.ravel().clip(0)])
        rows.eliminate_zeros()
        relatives = SparseRows.tiled(rows, levels.shape, wide)
    return _Member(Places.of(levels), diagonal[levels] * live, relatives)


def _by_member(values: Array, random: list[Array]) -> list[Array]:
    """Cut the last axis, which has the effects of all members."""
    ends = np.cumsum([part.shape[1] for part in random])
    return [values[..., end - part.shape[1] : end] for end, part in zip(ends, random, strict=True)]


def _blocks(
    tile: _Tile, diagonals: Array, prior: Array, factors: Factors | None, given: Given
) -> DenseBlocks | FactorBlocks:
    """The precisions of a tile's levels, from each effect's kᵢᵢ. What is not free gets some 1s."""
    if factors:
        diagonal = jnp.where(tile.free[0], diagonals[0], 1)
        return FactorBlocks(tile.links.information_by_pair(given), diagonal, prior, factors)
    precision = tile.links.information(given) + prior[..., None] * diagonals[None]
    identity = np.eye(len(prior), dtype=prior.dtype)[..., None]
    free = stored(tile.free.astype(prior.dtype))  # XLA would not vectorise a choice by two masks.
    return DenseBlocks(free[:, None] * free[None] * precision + identity * (1 - free[None]))


def _draw_tile(
    prior: Array,
    factors: Factors | None,
    given: Given,
    carry: tuple[list[Array], Array],
    inputs: tuple[Array, _Tile],
) -> tuple[tuple[list[Array], Array], Array]:
    """Carries the members' effects and the weighted residuals. Gives means, (levels, effects)."""
    random, weighted = carry
    key, tile = inputs
    values, pulls, diagonals = [], [], []
    for member, effects in zip(tile.members, random, strict=True):
        values.append(member.levels.read(effects))
        pull = member.diagonal[:, None] * values[-1]
        pulls.append(pull + member.relatives.times(effects) if member.relatives else pull)
        diagonals += [member.diagonal] * effects.shape[1]
    before = jnp.concatenate(values, axis=1).T
    pull = jnp.concatenate(pulls, axis=1).T
    if len(prior) > 1:
        pull = stored(pull)

    gradient = (tile.links.gradient(weighted) - mix(prior, pull)) * tile.free
    blocks = _blocks(tile, jnp.stack(diagonals), prior, factors, given)
    if len(prior) > 1:
        blocks, gradient = stored((blocks, gradient))

    def draw(key: Array) -> tuple[Array, Array]:
        to_mean, deviation = blocks.draw(key, gradient)
        return before + given.relaxed(to_mean, deviation), before + to_mean

    def log_density(drawn: tuple[Array, Array]) -> Array:
        step = (drawn[0] - before) * tile.free
        return given.log_density((step * gradient).sum(), blocks.curvature(step))

    drawn, means = given.plan.choose(key, draw, log_density)
    step = stored(((drawn - before) * tile.free).T)
    steps = zip(tile.members, random, _by_member(step, random), strict=True)
    random = [member.levels.add(effects, part) for member, effects, part in steps]
    return (random, tile.links.moved(weighted, step, given)), means.T
