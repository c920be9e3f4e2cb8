"""The values of a record, laid out so that work follows what was observed.

Traits that never share a record, such as height at four sites, take turns in one *slot*. So twelve
traits of which a record has three need three slots. Values are held as (records, slots).
"""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.model import Model
from pedigibbs.numerics import small
from pedigibbs.numerics.sparse import rows_at, take_among_few
from pedigibbs.numerics.trees import Array, pytree, static


@pytree
class Slots:
    """Which trait is in which slot, for each pattern of records.

    Attributes:
        pattern: Each record's pattern, (records,).
        seen: 1 where a pattern has a value, (slots, patterns).
        filled: 1 also where it lacks one whose residual covaries with one that it has.
        traits: The trait in each of those places, (slots, patterns).
        entries: Where each pattern's R is in the flattened packed one, (slots, slots, patterns).
        slot: Each trait's slot.
        gaps: Whether `filled` is more than `seen`.
    """

    pattern: Array
    seen: Array
    filled: Array
    traits: Array
    entries: Array
    slot: tuple[int, ...] = static()
    gaps: bool = static()

    @staticmethod
    def of(model: Model, every_trait: bool = False) -> "Slots":
        """With `every_trait`, each has its own slot, and counts as filled on every record."""
        seen = model.patterns > 0
        filled = np.tile(seen.any(axis=0), (len(seen), 1)) if every_trait else _filled(model)
        slot = _colour_traits(filled)
        in_slot = (slot == np.arange(slot.max() + 1)[:, None]).astype(int)
        traits = in_slot @ (filled * np.arange(len(seen))[:, None])
        rows = model.pattern_class * len(seen) + traits
        return Slots(
            pattern=model.pattern,
            seen=1.0 * in_slot @ seen,
            filled=1.0 * in_slot @ filled,
            traits=traits,
            entries=rows[:, None] * len(seen) + traits[None],
            slot=tuple(slot.tolist()),
            gaps=bool((filled != seen).any()),
        )

    @property
    def width(self) -> int:
        """The number of slots."""
        return len(self.seen)

    def of_patterns(self, chosen: np.ndarray) -> "Slots":
        """The layout of some patterns alone, in that order, with no records. It is for the host."""
        return replace(
            self,
            pattern=self.pattern[:0],
            seen=self.seen[:, chosen],
            filled=self.filled[:, chosen],
            traits=self.traits[:, chosen],
            entries=self.entries[..., chosen],
        )

    def of_traits(self, traits: Sequence[int]) -> np.ndarray:
        """1 at the slot of each of some traits, (slots, traits)."""
        return np.eye(self.width)[:, [self.slot[trait] for trait in traits]]

    def on_records(self, by_pattern: Array) -> Array:
        """An array whose last axis has the patterns, with the records first."""
        return rows_at(jnp.moveaxis(by_pattern, -1, 0), self.pattern)

    def gather(self, by_trait: Array) -> Array:
        """(traits, records), with zeros where a trait is missing, as (records, slots)."""
        xp = by_trait.__array_namespace__()
        columns = [
            sum(by_trait[trait] for trait in range(len(self.slot)) if self.slot[trait] == slot)
            for slot in range(self.width)
        ]
        return xp.stack(columns, axis=1)

    def spread(self, matrix: sp.sparray, trait: int) -> sp.csr_array:
        """A trait's design, with its rows at its values in the flattened (records, slots)."""
        entries = sp.coo_array(matrix)
        rows = entries.row.astype(np.int64) * self.width + self.slot[trait]
        shape = matrix.shape[0] * self.width, matrix.shape[1]
        return sp.csr_array((entries.data, (rows, entries.col)), shape)

    def covariances(self, residual: Array, present: Array) -> Array:
        """R among the slots that are `present`, with the identity elsewhere, for each pattern."""
        both = present[:, None] * present[None]
        identity = np.eye(self.width, dtype=both.dtype)[..., None]
        return take_among_few(residual.reshape(-1), self.entries) * both + identity * (1 - both)

    def precisions(self, residual: Array) -> tuple[Array, Array]:
        """For each pattern, the inverse of R's observed part among zeros, and its log |R|."""
        inverses, log_dets = small.invert(self.covariances(residual, self.seen))
        return inverses * self.seen[:, None] * self.seen[None], log_dets

    def host_precisions(self, residual: np.ndarray, axes: int = 0) -> np.ndarray:
        """For each pattern, the inverse of R's observed part among zeros, on the host.

        The packed `residual` may have some leading `axes`. It gives (…, patterns, slots, slots).
        """
        both = (self.seen[:, None] * self.seen[None]).T
        parts = np.reshape(residual, (*np.shape(residual)[:axes], -1))[..., self.entries.T]
        return np.linalg.inv(parts * both + np.eye(self.width) * (1 - both)) * both


def _filled(model: Model) -> np.ndarray:
    """For each pattern, the traits of every residual block that it has a value of."""
    filled = np.zeros(model.patterns.shape, bool)
    for block in model.blocks:
        if block.matrix >= len(model.terms):
            filled[np.ix_(np.array(block.members), np.flatnonzero(model.patterns_of(block)))] = True
    return filled


def _colour_traits(filled: np.ndarray) -> np.ndarray:
    """For each trait, the first slot that is free in all of its patterns."""
    together = filled.astype(float) @ filled.T > 0
    slot = np.zeros(len(filled), int)
    for trait in range(len(filled)):
        taken = slot[:trait][together[trait, :trait]]
        slot[trait] = np.setdiff1d(np.arange(trait + 1), taken)[0]
    return slot
