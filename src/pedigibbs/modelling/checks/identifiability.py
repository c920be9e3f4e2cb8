"""Which (co)variances the design can separate, found before any sampling.

The records' covariance is V = Σ θⱼVⱼ. With M the projection that removes the fixed effects, the
expected information ½ tr(PVⱼPVₖ) is singular exactly where the matrices MVⱼM are linearly
dependent. Their products with a random vector show the same dependence, at the cost of a few passes
over records and pedigree.

Entries of different pairs of traits lie in different blocks of V, so each pair is judged alone.
Only a structure, such as a factor-analytic matrix, ties the pairs together.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pedigibbs.errors import listing
from pedigibbs.messages import Recurring
from pedigibbs.modelling.effects.fixed import FixedEffects
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.model.blocks import Block
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.prior import Structure
from pedigibbs.modelling.model.terms import Term

_SINGULAR = 1e-11
_INVOLVED = 1e-8
_MOST_CLASSES = 50
"""More residual classes than this are judged as one."""
_STEP = 1e-3
_ORDINARY_COVARIANCE = 0.3


class _Entry(NamedTuple):
    block: Block
    row: int
    column: int


@dataclass(frozen=True)
class Confounding:
    """What the data cannot tell apart.

    Attributes:
        groups: Sets of (co)variances that can be traded for each other. The data say nothing of one
            that is alone.
        parameters: Every reported parameter that such a trade changes, heritabilities included.
    """

    groups: list[list[str]]
    parameters: list[str]

    def warnings(self) -> Iterator[str]:
        """A warning for each group of (co)variances that the data cannot separate."""
        for names in self.groups:
            if len(names) == 1:
                text = (
                    f"The data say nothing of {names[0]}, so it shows only its prior. "
                    "Drop the term, or hold it fixed."
                )
                yield Recurring(text, "no data", names[0])
            else:
                text = (
                    f"The data cannot separate {listing(names, 12)}, so only the priors decide how "
                    "they share the variance. Drop one of these terms, or fix its variance."
                )
                yield Recurring(text, "confounded", " with ".join(names))


class _Pair(NamedTuple):
    """Some `entries` of one pair of traits, by position, and the inner products of their MVⱼM.

    Each Vⱼ is divided by its length.
    """

    entries: np.ndarray
    gram: np.ndarray


def find_confounding(model: Model, layout: Layout, fixed: Sequence[FixedEffects]) -> Confounding:
    """Test each sampled (co)variance, and those held at 1, which a change of scale can offset."""
    if model.classes > _MOST_CLASSES:
        model, layout = _pooled(model, layout)
    entries = list(_entries(model, layout))
    pairs, lengths = _information(model, fixed, entries)
    directions = _null_space(pairs, _tangents(entries) * lengths[:, None])
    involved = directions.power(2).sum(axis=1) > _INVOLVED
    if not involved.any():
        return Confounding([], [])

    groups = []
    for pair in pairs:
        if len(traded := pair.entries[involved[pair.entries]]):
            linked = np.abs((directions[traded] @ directions[traded].T).toarray()) > _INVOLVED
            count, group_of = connected_components(linked)
            groups += [traded[group_of == number].tolist() for number in range(count)]
    names = [layout.entry_name(block.matrix, row, column) for block, row, column in entries]
    move = directions @ np.random.default_rng(0).uniform(1, 2, directions.shape[1])
    changed = _changed(model, layout, entries, move * involved / lengths)
    return Confounding([[names[index] for index in group] for group in sorted(groups)], changed)


def _pooled(model: Model, layout: Layout) -> tuple[Model, Layout]:
    """Put all records of a model and its layout in the first residual class."""
    first = layout.residuals[0]
    blocks = [block for block in model.blocks if block.matrix <= first]
    model = replace(model, pattern_class=0 * model.pattern_class, classes=1).with_blocks(blocks)
    matrices = *layout.matrices[:first], replace(layout.matrices[first], residual_class="")
    return model, replace(layout, matrices=matrices)


def _entries(model: Model, layout: Layout) -> Iterator[_Entry]:
    for block in model.blocks:
        traits = model.traits_of(block.matrix)
        for row, column in combinations_with_replacement(block.members, 2):
            is_residual_variance = block.matrix in layout.residuals and row == column
            is_open = block.free or (is_residual_variance and row in model.categorical)
            if is_open and not {traits[row], traits[column]} & set(layout.unrecorded):
                yield _Entry(block, row, column)


def _tangents(entries: list[_Entry]) -> np.ndarray:
    """Columns that span the ways in which structures can change the entries, (entries, ways)."""
    columns = [np.zeros((len(entries), 0))]
    for block in {id(entry.block): entry.block for entry in entries}.values():
        if isinstance(block.prior, Structure):
            changes = block.prior.tangents(len(block.members))
            columns.append(np.zeros((len(entries), changes.shape[-1])))
            place = {member: at for at, member in enumerate(block.members)}
            for index, entry in enumerate(entries):
                if entry.block is block:
                    columns[-1][index] = changes[place[entry.row], place[entry.column]]
    return np.hstack(columns)


def _null_space(pairs: list[_Pair], tangents: np.ndarray) -> sp.csr_array:
    """Changes of the entries that leave MVM as it is, (entries, changes). Each has the length 1.

    An entry with any `tangents` changes only along those. The others of its pair make up for that
    as far as they can.
    """
    is_tied = np.asarray(tangents.any(axis=1))
    along = scipy.linalg.orth(tangents, rcond=_INVOLVED) if is_tied.any() else tangents
    of_one_pair = []
    for entries, gram in pairs:
        free = ~is_tied[entries]
        values, vectors = np.linalg.eigh(gram[np.ix_(free, free)])
        vanishing = values < _SINGULAR
        of_one_pair += [(entries[free], vector) for vector in vectors.T[vanishing]]
        if not free.all():
            inverse = vectors[:, ~vanishing] / values[~vanishing] @ vectors[:, ~vanishing].T
            along[entries[free]] = -inverse @ gram[np.ix_(free, ~free)] @ along[entries[~free]]
    of_all = sp.block_diag([sp.coo_array(gram) for _, gram in pairs] or [np.zeros((0, 0))])
    ordered = along[np.concatenate([np.arange(0), *(entries for entries, _ in pairs)])]
    values, vectors = np.linalg.eigh(ordered.T @ (of_all @ ordered))
    tied = np.linalg.qr(along @ vectors[:, values < _SINGULAR])[0]

    directions = sp.lil_array((len(tangents), len(of_one_pair)))
    for number, (entries, vector) in enumerate(of_one_pair):
        directions[entries, number] = vector
    return sp.csr_array(sp.hstack([directions, sp.csr_array(tied)]))


def _information(
    model: Model, fixed: Sequence[FixedEffects], entries: list[_Entry]
) -> tuple[list[_Pair], np.ndarray]:
    """The entries by their pair of traits, and the length of each Vⱼ."""
    members = defaultdict(list)
    for index, (block, row, column) in enumerate(entries):
        trait_of = model.traits_of(block.matrix)
        members[frozenset([trait_of[row], trait_of[column]])].append(index)
    grams = {traits: np.zeros((len(group), len(group))) for traits, group in members.items()}
    squares = np.zeros(len(entries))
    rng = np.random.default_rng(0)
    nullity = len(entries) + 1
    while True:
        noise = rng.normal(size=model.records.shape) * model.observed
        probe = np.stack([design.residuals(row) for design, row in zip(fixed, noise, strict=True)])
        on_levels = [_on_levels(term, model.observed, probe) for term in model.terms]
        for trait, effects in enumerate(fixed):
            rows = np.flatnonzero(model.observed[trait])
            if not len(rows):  # A dispersion has no records.
                continue
            product_of = _products(model, probe, on_levels, trait)
            on_rows = replace(effects, matrix=effects.matrix[rows])
            having = {traits: group for traits, group in members.items() if trait in traits}
            indices = np.array([at for group in having.values() for at in group], int)
            products = np.reshape([product_of(entries[at]) for at in indices], (-1, len(rows)))
            squares[indices] += (products**2).sum(axis=1)
            projected = on_rows.residuals(products.T).T
            ends = np.cumsum([len(group) for group in having.values()], dtype=int)
            for traits, of_pair in zip(having, np.split(projected, ends), strict=False):
                grams[traits] += of_pair @ of_pair.T

        lengths = np.sqrt(np.where(squares > 0, squares, 1))
        pairs = [
            _Pair(np.array(group), grams[traits] / np.outer(lengths[group], lengths[group]))
            for traits, group in members.items()
        ]
        vanishing = sum((np.linalg.eigvalsh(pair.gram) < _SINGULAR).sum() for pair in pairs)
        # What a second random vector does not separate, none will.
        if vanishing in (0, nullity):
            return pairs, lengths
        nullity = vanishing


def _products(
    model: Model, probe: np.ndarray, on_levels: list[np.ndarray], trait: int
) -> Callable[[_Entry], np.ndarray]:
    """A function for Vⱼ × probe on one trait's records. `on_levels` has each term's KZ′ × probe."""
    rows = np.flatnonzero(model.observed[trait])

    @cache
    def incidence(matrix: int, effect: int) -> sp.csr_array:
        return sp.csr_array(model.terms[matrix].incidence(effect, model.observed))[rows]

    def part(block: Block, onto: int, source: int) -> np.ndarray:
        if block.matrix < len(model.terms):
            return incidence(block.matrix, onto) @ on_levels[block.matrix][source]
        return probe[source, rows] * model.patterns_of(block)[model.pattern[rows]]

    def product(entry: _Entry) -> np.ndarray:
        traits = model.traits_of(entry.block.matrix)
        sides = {(entry.row, entry.column), (entry.column, entry.row)}
        parts = [part(entry.block, onto, source) for onto, source in sides if traits[onto] == trait]
        return np.sum(parts, axis=0)

    return product


def _on_levels(term: Term, observed: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """KZ′ × probe for each effect of a term, (effects, levels)."""
    gathered = [
        term.incidence(effect, observed).T @ probe[trait]
        for effect, trait in enumerate(term.traits)
    ]
    return np.ascontiguousarray(term.relationship.times(np.column_stack(gathered)).T)


def _changed(model: Model, layout: Layout, entries: list[_Entry], move: np.ndarray) -> list[str]:
    """The parameters that change when each entry takes its part of a `move`."""
    steps = _STEP * move / np.abs(move).max()
    matrices = [
        np.tile(_ORDINARY_COVARIANCE + np.eye(len(matrix.roles)), (2, 1, 1))
        for matrix in layout.matrices
    ]
    for (block, row, column), step in zip(entries, steps, strict=True):
        matrices[block.matrix][1, row, column] += step
        matrices[block.matrix][1, column, row] = matrices[block.matrix][1, row, column]
    named = layout.parameters(model.blocks, matrices)
    return [
        name for name, values in named.items() if np.ptp(values) > _INVOLVED * np.abs(values).max()
    ]
