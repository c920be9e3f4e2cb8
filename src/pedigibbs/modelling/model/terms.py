"""A random term: each record's levels and loadings, and how the levels are related."""

from dataclasses import field

import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.distributions import EffectDistribution
from pedigibbs.modelling.model.relationship import Parametric, Relationship
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array, per_record, pytree, static


@pytree
class Term:
    """Random effects u ~ N(0, Σ ⊗ K) that share one set of levels.

    An effect adds Σ loading × u[level] to its trait, over the id columns that it acts through. A
    slope's loading is its covariate. The social effect of pen mates acts through several columns.

    Attributes:
        levels: The level that each record has in each id column, (id columns, records).
        traits: For each effect, the trait that it acts on.
        links: For each effect, the id columns that it acts through.
        loadings: For each effect, (its links, records), or None where all are 1.
        free: For the first few levels, False where an effect is held at zero, (effects, few
            levels). These are the fixed genetic groups. None if there are none.
    """

    levels: Array = per_record()
    relationship: Relationship = field()
    traits: tuple[int, ...] = static()
    links: tuple[tuple[int, ...], ...] = static()
    loadings: tuple[Array | None, ...] = per_record(default=())
    free: Array | None = None
    distribution: EffectDistribution = field(default_factory=EffectDistribution)

    @property
    def size(self) -> int:
        """The number of levels."""
        return self.relationship.size

    @property
    def is_plain(self) -> bool:
        """Whether all its effects are normal about zero, with one K that is known, on the host."""
        relationship = self.relationship
        has_one_matrix = not (relationship.has_parts or isinstance(relationship, Parametric))
        is_proper = self.free is None and bool((relationship.weights > 0).all())
        return has_one_matrix and is_proper and self.distribution.normal

    def loading(self, effect: int) -> Array | None:
        """An effect's loadings, or None if all are 1."""
        return self.loadings[effect] if self.loadings else None

    def on_records(self, effect: int, values: Array) -> Array:
        """Zv: what each record gets through an effect, if the levels have these values."""
        parts = [take(values, self.levels[link]) for link in self.links[effect]]
        loading = self.loading(effect)
        if loading is not None:
            parts = [part * loading[place] for place, part in enumerate(parts)]
        return sum(parts[1:], parts[0])

    def incidence(self, effect: int, observed: np.ndarray) -> sp.csr_array:
        """Z of one effect, (records, levels), on the host, given `Model.observed`."""
        rows, loading = np.flatnonzero(observed[self.traits[effect]]), self.loading(effect)
        levels = self.levels[list(self.links[effect])][:, rows]
        values = np.ones(levels.shape) if loading is None else loading[:, rows]
        index = np.array([np.tile(rows, len(levels)), levels.ravel()], np.int32)
        matrix = sp.csr_array((values.ravel(), index), (observed.shape[1], self.size))
        matrix.eliminate_zeros()
        return matrix

    def free_effects(self) -> np.ndarray:
        """False where an effect is held at zero, (effects, levels), on the host."""
        free = np.ones((len(self.traits), self.size), bool)
        if self.free is not None:
            free[:, : self.free.shape[1]] = self.free
        return free
