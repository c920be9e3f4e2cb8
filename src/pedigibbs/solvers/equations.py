"""Henderson's mixed-model equations on the host, never assembled, and BLUP by conjugate gradients.

C = W′R⁻¹W + Σ⁻¹ ⊗ K⁻¹        C x = W′R⁻¹y        W = [X Z]
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from pedigibbs.model.blocks import Covariances
from pedigibbs.model.model import Effects, Model, Variation
from pedigibbs.model.slots import Slots

Product = Callable[[np.ndarray], np.ndarray]
_SINGLE_TOLERANCE = 1e-6


def trait_designs(model: Model) -> list[sp.csr_array]:
    """W for each trait, (records, effects). The columns that are held at zero are empty."""
    observed = model.observed
    free = sp.diags_array(model.free_effects().astype(float))
    records = observed.shape[1]
    designs = []
    for trait, seen in enumerate(observed):
        parts = [
            design.matrix(seen) if own == trait else sp.csr_array((records, len(design.free)))
            for own, design in enumerate(model.fixed)
        ]
        parts += [
            term.incidence(effect, observed) if own == trait else sp.csr_array((records, term.size))
            for term in model.terms
            for effect, own in enumerate(term.traits)
        ]
        designs.append(_compact(sp.hstack(parts, format="csr") @ free))
    return designs


def _compact(matrix: sp.sparray) -> sp.csr_array:
    rows = sp.csr_array(matrix)
    rows.indices = rows.indices.astype(np.int32)
    rows.indptr = rows.indptr.astype(np.int32)
    return rows


@dataclass(frozen=True)
class Equations:
    """The parts of the equations that do not depend on the covariances.

    Attributes:
        design: W, with a row for each of the flattened (records, slots).
        relationships: K⁻¹ of each term, at the model's own parameters.
    """

    model: Model
    slots: Slots
    design: sp.csr_array
    relationships: list[sp.csr_array]

    @staticmethod
    def of(model: Model) -> "Equations":
        """The equations of a model that has not been padded."""
        slots = Slots.of(model)
        design = sum(slots.spread(own, trait) for trait, own in enumerate(trait_designs(model)))
        relationships = [term.relationship.inverse() for term in model.terms]
        return Equations(model, slots, _compact(design), relationships)

    def in_slot(self, slot: int) -> sp.csr_array:
        """The rows of W for one slot, (records, effects)."""
        return self.design if self.slots.width == 1 else self.design[slot :: self.slots.width]

    @cached_property
    def records(self) -> np.ndarray:
        """y, (records, slots)."""
        return self.slots.gather(self.model.records)

    def on_values(self, flat: np.ndarray) -> np.ndarray:
        """Wx, (…, records, slots), for one vector of effects or for several in rows."""
        return (self.design @ flat.T).T.reshape(*flat.shape[:-1], -1, self.slots.width)

    def fitted(self, flat: np.ndarray) -> np.ndarray:
        """Wx, (traits, records), with zeros where a trait is missing."""
        return self.on_values(flat).T[list(self.slots.slot)] * self.model.observed

    def precisions(self, covariances: Covariances) -> np.ndarray:
        """R⁻¹ of each record, with zeros for what is missing, (records, slots, slots)."""
        residual = self.model.pack(covariances)[-1]
        return self.slots.host_precisions(residual)[self.model.pattern]

    @staticmethod
    def weigh(precisions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """R⁻¹v, record by record."""
        return np.einsum("...rab,...rb->...ra", precisions, values)

    def inverses(self, variation: Variation) -> list[sp.csr_array]:
        """K⁻¹ of each term, at any parameters that it has."""
        if not self.model.parametric:
            return self.relationships
        terms = self.model.at(variation.positions).terms
        pairs = zip(terms, self.model.terms, self.relationships, strict=True)
        return [old if new is same else new.relationship.inverse() for new, same, old in pairs]

    def solve(
        self,
        variation: Variation,
        right: np.ndarray | None = None,
        tolerance: float = 1e-10,
        most: int = 20_000,
    ) -> tuple[np.ndarray, bool]:
        """C⁻¹ times `right`, and whether `most` iterations reached the tolerance.

        Without `right`, that is BLUP.
        """
        precisions = self.precisions(variation.covariances)
        priors = list(
            zip(map(np.linalg.inv, variation.covariances), self.inverses(variation), strict=False)
        )
        free = self.model.free_effects()
        if right is None:
            right = self.design.T @ self.weigh(precisions, self.records).ravel()

        def multiply(flat: np.ndarray) -> np.ndarray:
            values = self.on_values(self._by_term("completed", flat))
            product = self._by_term(
                "onto_parts", self.design.T @ self.weigh(precisions, values).ravel()
            )
            totals = self.model.effects_from(product).random
            effects = self.model.effects_from(flat).random
            for total, values, (between, among) in zip(totals, effects, priors, strict=True):
                total += between @ (among @ values.T).T
            return product * free

        shape = self.model.size, self.model.size
        operator = LinearOperator(shape, multiply, dtype=float)
        inverse = LinearOperator(shape, self._preconditioner(precisions, priors, free), dtype=float)
        right = self._by_term("onto_parts", right) * free
        solution, failed = cg(
            operator, right, rtol=max(tolerance, self._finest), maxiter=most, M=inverse
        )
        return self._by_term("completed", solution), not failed

    def _by_term(self, method: str, flat: np.ndarray) -> np.ndarray:
        """All effects, after a method of each relationship that has parts."""
        if not any(term.relationship.has_parts for term in self.model.terms):
            return flat
        effects = self.model.effects_from(flat)
        pairs = zip(self.model.terms, effects.random, strict=True)
        random = (getattr(term.relationship, method)(values.T).T for term, values in pairs)
        return Effects(effects.fixed, tuple(random)).flat()

    @cached_property
    def _finest(self) -> float:
        """The lowest tolerance that the precision of the relationships allows."""
        leaves = jax.tree.leaves([term.relationship for term in self.model.terms])
        is_single = any(np.asarray(leaf).dtype == np.float32 for leaf in leaves)
        return _SINGLE_TOLERANCE if is_single else 0

    def _preconditioner(
        self,
        precisions: np.ndarray,
        priors: list[tuple[np.ndarray, sp.csr_array]],
        free: np.ndarray,
    ) -> Product:
        """The inverse of each level's block of C, with only the diagonal of the records' part."""
        own = np.einsum("rss->rs", precisions).ravel()
        diagonal = self.model.effects_from(
            self._by_term("information_of_parts", self.design.power(2).T @ own)
        )
        on_fixed = [1 / np.where(part > 0, part, np.inf) for part in diagonal.fixed]
        blocks = []
        for (between, among), part in zip(priors, diagonal.random, strict=True):
            block = among.diagonal()[:, None, None] * between + part.T[:, None] * np.eye(
                len(between)
            )
            blocks.append(np.ascontiguousarray(np.linalg.inv(block).transpose(1, 2, 0)))

        def precondition(flat: np.ndarray) -> np.ndarray:
            parts = self.model.effects_from(flat)
            fixed = map(np.multiply, on_fixed, parts.fixed)
            random = (
                np.einsum("abq,bq->aq", *pair) for pair in zip(blocks, parts.random, strict=True)
            )
            return Effects(tuple(fixed), tuple(random)).flat() * free

        return precondition
