"""The relationships of species on a tree (Hadfield and Nakagawa 2010).

A node's effect is its parent's plus a change whose variance is the length of its branch. So a tree
is a pedigree with one parent each, and K⁻¹ over all nodes is sparse. Two tips covary by the length
of the path that they share from the root. Lengths are divided by the tips' mean distance from it.
"""

from typing import ClassVar

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, SettingError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.modelling.components.relationships import Additive
from pedigibbs.modelling.records.animals import STAND_IN, is_stand_in
from pedigibbs.modelling.relationships.related import Related
from pedigibbs.numerics.trees import pytree
from pedigibbs.reading.config import RelationshipFile
from pedigibbs.reading.matrices.trees import Phylogeny, read_tree

_SHORTEST_BRANCH = 1e-8
"""A shorter one joins its node to the parent, or if it leads to a tip, is given this length."""
_EQUAL_DEPTHS = 1e-3


@pytree
class Tree(Additive):
    """A pedigree in which each level inherits all of its first parent's effect."""

    title: ClassVar[str] = "a tree"

    def diagonal(self) -> np.ndarray:
        return self.unwhiten(1 / self.weights[:, None])[:, 0]


def from_tree(
    settings: RelationshipFile, key: str, recorded: np.ndarray, notes: list[str]
) -> Related:
    """The relationships of a tree's nodes. Those that are no tips are hidden from the user."""
    if settings.inverse:
        raise SettingError(
            (*key.split(".", 1), "inverse"), "a tree is no inverse. Remove this key."
        )
    tree = read_tree(settings, key, recorded, notes)
    _refuse_missing_tips(tree, recorded, str(settings.file))
    is_tip = tree.labels != ""
    depths = _depths(tree)[is_tip]
    if np.ptp(depths) > _EQUAL_DEPTHS * depths.mean():
        notes.append(
            Note(
                f"{key}: the tips are {depths.min():.4g} to {depths.max():.4g} from the root. "
                f"The term's variance is that of a tip at their mean, {depths.mean():.4g}."
            )
        )
    lengths = tree.lengths / depths.mean()
    is_kept = is_tip | (lengths > _SHORTEST_BRANCH)
    nearest = np.full(len(lengths), -1)  # The level of each node, or of its nearest kept ancestor.
    for node, level in enumerate(np.cumsum(is_kept) - 1):
        nearest[node] = level if is_kept[node] else nearest[tree.parents[node]]

    hidden = np.array([f"{STAND_IN}node {node}" for node in range(len(lengths))], object)
    unknown = recorded[is_stand_in(recorded)]
    levels = np.append(np.where(is_tip, tree.labels, hidden)[is_kept], unknown)
    first_parents = np.append(nearest[tree.parents[is_kept]], np.full(len(unknown), -1))
    parents = np.stack([first_parents, np.full(len(levels), -1)])
    variances = np.append(lengths[is_kept].clip(_SHORTEST_BRANCH), np.ones(len(unknown)))
    relationship = Tree(parents.clip(0), 1.0 * (parents >= 0), variances**-0.5)
    return Related(relationship, levels, f"a tree of {counted(is_tip.sum(), 'tip')}")


def _depths(tree: Phylogeny) -> np.ndarray:
    depths = tree.lengths.copy()
    for node, parent in enumerate(tree.parents):
        depths[node] += depths[parent]
    return depths


def _refuse_missing_tips(tree: Phylogeny, recorded: np.ndarray, file: str) -> None:
    lacking = recorded[~pd.Index(recorded, dtype=object).isin(tree.labels) & ~is_stand_in(recorded)]
    if len(lacking):
        raise InputError(
            f"{file}: no tip is named {listing(lacking)}, which the records have. Its tips look "
            f"like {listing(tree.labels[tree.labels != ''][:3])}. Write them alike, add them to "
            "the tree, or subset the records."
        )
