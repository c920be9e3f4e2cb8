"""What a round's updates are planned from: the model's design as sparse matrices, on the host."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.sampling.gibbs.contract import Design
from pedigibbs.sampling.gibbs.effects.absorption import Absorption
from pedigibbs.sampling.gibbs.effects.precisions import RecordKinds
from pedigibbs.sampling.gibbs.effects.twins import Twin, find_twins

_MOST_GROUP_VALUES = 50_000_000


@dataclass(frozen=True)
class Planner:
    """Each member is worked out once, when it is first needed.

    Attributes:
        interweave: False for the classic sampler, which draws each effect given all others.
        wide: Whether the plan should suit an accelerator.
        coupled: Whether two chains that share their random numbers have to draw together.
    """

    model: Model
    interweave: bool
    wide: bool
    coupled: bool = False

    @cached_property
    def slots(self) -> Slots:
        """How the records' values are laid out."""
        return Slots.of(self.model)

    @cached_property
    def observed(self) -> np.ndarray:
        """1 where a record has a trait, (traits, records)."""
        return self.model.observed

    @cached_property
    def fixed_matrices(self) -> list[sp.csr_array]:
        """X of each trait, (records, columns)."""
        pairs = zip(self.model.fixed, self.observed, strict=True)
        return [design.matrix(seen) for design, seen in pairs]

    @cached_property
    def incidences(self) -> list[list[sp.csr_array]]:
        """Z of each effect of each term, (records, levels)."""
        return [
            [term.incidence(effect, self.observed) for effect in range(len(term.traits))]
            for term in self.model.terms
        ]

    @cached_property
    def inverses(self) -> list[sp.csr_array]:
        """K⁻¹ of each term."""
        return [term.relationship.inverse() for term in self.model.terms]

    @cached_property
    def twins(self) -> list[Twin]:
        """The unrelated terms that are drawn together with a related one."""
        return find_twins(self.model.terms, self.incidences) if self.interweave else []

    @cached_property
    def absorption(self) -> Absorption | None:
        """The leaves of the first term that has many."""
        for index, term in enumerate(self.model.terms if self.interweave else ()):
            if not self.recorded(index).all():
                continue
            if found := Absorption.of(index, term, self.inverses[index], self.incidences[index]):
                return found
        return None

    @cached_property
    def leaf_loadings(self) -> np.ndarray:
        """Each record's loadings on its leaf's standardized Mendelian terms, (records, effects)."""
        assert self.absorption
        leaves, deviations = self.absorption.leaves, np.sqrt(self.absorption.variances)
        incidences = self.incidences[self.absorption.term]
        return np.stack([incidence[:, leaves] @ deviations for incidence in incidences], axis=1)

    @cached_property
    def kinds(self) -> RecordKinds:
        """The records that share a precision while effects are drawn."""
        leaves = (self.absorption.term, self.leaf_loadings) if self.absorption else None
        return RecordKinds.of(self.model, self.slots, leaves, self.wide)

    @cached_property
    def grouped_term(self) -> int | None:
        """The position of the term that has fixed genetic groups, if one has."""
        terms = enumerate(self.model.terms)
        return next((index for index, term in terms if term.free is not None), None)

    @cached_property
    def group_shares(self) -> np.ndarray | None:
        """Each level's share of genes from each fixed group, (groups, levels), if that fits."""
        if self.grouped_term is None:
            return None
        term = self.model.terms[self.grouped_term]
        assert term.free is not None
        if term.free.size * max(term.size, len(self.model.pattern)) > _MOST_GROUP_VALUES:
            return None
        return term.relationship.gene_shares(np.eye(term.size, term.free.shape[1])).T

    def has_a_free_residual(self, trait: int) -> bool:
        """Whether a trait's residual variance is sampled, and covaries with no other."""
        block = self.model.lone_block(len(self.model.terms), trait)
        return bool(block and block.has_matrix_prior and not block.prior.held_at_one())

    def recorded(self, index: int) -> np.ndarray:
        """False for each effect of a term that acts on a dispersion, and not on a record's mean."""
        return ~np.isin(self.model.terms[index].traits, self.model.dispersions)

    def has_own_levels(self, index: int, effect: int) -> bool:
        """Whether each record has a level of an effect to itself."""
        term, incidence = self.model.terms[index], self.incidences[index][effect]
        one_each = np.array_equal(np.diff(incidence.indptr), self.observed[term.traits[effect]])
        unshared = np.bincount(incidence.indices, minlength=1).max() == 1
        return bool(one_each and unshared and not term.relationship.has_parts)

    def has_unit_loadings(self, index: int, effect: int) -> bool:
        """Whether an effect is no slope, and reaches no record that has a weight."""
        return bool((self.incidences[index][effect].data == 1).all())

    def has_zero_mean(self, index: int) -> bool:
        """Whether the prior mean of a term's effects is zero, or can be taken off them."""
        return self.model.terms[index].free is None or self.group_shares is not None

    def interleaved(self, matrices: Sequence[sp.sparray], traits: Sequence[int]) -> sp.csr_array:
        """Some traits' designs as one, from flattened (columns, matrices) to (records, slots)."""
        width = len(matrices)
        parts = [self.slots.spread(*pair).tocoo() for pair in zip(matrices, traits, strict=True)]
        rows = np.concatenate([part.row for part in parts])
        columns = np.concatenate([width * part.col + at for at, part in enumerate(parts)])
        values = np.concatenate([part.data for part in parts])
        shape = parts[0].shape[0], width * max(part.shape[1] for part in parts)
        return sp.csr_array((values, (rows, columns)), shape)

    def onto_values(self, matrix: sp.sparray) -> SparseRows:
        """Convert an `interleaved` design to the rows that compiled code gathers from."""
        return SparseRows.of(matrix, (len(self.model.pattern), self.slots.width), self.wide)

    def design(self) -> Design:
        """The whole design."""
        model = self.model
        fixed = self.interleaved(self.fixed_matrices, range(len(model.fixed)))
        random = (
            self.onto_values(self.interleaved(incidences, term.traits))
            for term, incidences in zip(model.terms, self.incidences, strict=True)
        )
        return Design(measurements(model, self.slots), self.onto_values(fixed), tuple(random))


def measurements(model: Model, slots: Slots) -> np.ndarray:
    """The records y, with 0 for each latent value, (records, slots)."""
    is_measured = ~np.isin(np.arange(len(model.records)), model.latent_traits)
    return slots.gather(model.records * is_measured[:, None])
