"""Henderson's mixed-model equations, never assembled, and their solution by iteration.

C = W′R⁻¹W + Σ⁻¹ ⊗ K⁻¹        C x = W′R⁻¹y        W = [X Z]

Normal priors on fixed effects add their precision to C, and that times their mean to the right.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
import scipy.sparse as sp

from pedigibbs.machine.offloading import Offload
from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.model import Effects, Model, StatedEquations, Variation
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics.linear_maps import LinearMap
from pedigibbs.sampling.solvers.iteration import Maps, System, TermMaps, conjugate_gradients

_USUAL_ITERATIONS = 200
_PASSES_OVER_A_VECTOR = 10
_SECONDS_AN_ENTRY = 1e-9
_SECONDS_A_DENSE_BYTE = 1e-10
_VALUES_AT_ONCE = 10_000_000
_SINGLE_TOLERANCE = 1e-6


def trait_designs(model: Model) -> list[sp.csr_array]:
    """W for each trait, (records, effects). The columns that are held at zero are empty."""
    observed = model.observed
    free = sp.diags_array(model.free_effects().astype(float))

    def empty(columns: int) -> sp.csr_array:
        return sp.csr_array((observed.shape[1], columns))

    designs = []
    for trait, seen in enumerate(observed):
        parts = [
            design.matrix(seen) if acted_on == trait else empty(len(design.free))
            for acted_on, design in enumerate(model.fixed)
        ]
        parts += [
            term.incidence(effect, observed) if acted_on == trait else empty(term.size)
            for term in model.terms
            for effect, acted_on in enumerate(term.traits)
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
    _placed: dict[Offload, Maps] = field(default_factory=dict, init=False)

    @staticmethod
    def of(model: Model) -> "Equations":
        """The equations of a model that has not been padded."""
        slots = Slots.of(model)
        by_trait = enumerate(trait_designs(model))
        design = sum(slots.spread(of_trait, trait) for trait, of_trait in by_trait)
        relationships = [term.relationship.inverse() for term in model.terms]
        return Equations(model, slots, _compact(design), relationships)

    def in_slot(self, slot: int) -> sp.csr_array:
        """The rows of W for one slot, (records, effects)."""
        return self.design if self.slots.width == 1 else self.design[slot :: self.slots.width]

    @cached_property
    def records(self) -> np.ndarray:
        """The records y, (records, slots)."""
        return self.slots.gather(self.model.records)

    @cached_property
    def stated(self) -> StatedEquations | None:
        """What any normal priors on fixed effects add."""
        return self.model.stated_equations()

    @cached_property
    def right_of_priors(self) -> np.ndarray:
        """What their means add to the right side, (effects,)."""
        right = self.stated.right if self.stated else np.zeros(0)
        return np.pad(right, (0, self.model.size - len(right)))

    def on_values(self, flat: np.ndarray) -> np.ndarray:
        """Wx, (…, records, slots), for one vector of effects or for several in rows."""
        return (self.design @ flat.T).T.reshape(*flat.shape[:-1], -1, self.slots.width)

    def on_effects(self, values: np.ndarray) -> np.ndarray:
        """W′v, (…, effects), for values v of the shape (…, records, slots)."""
        return (self.design.T @ values.reshape(*values.shape[:-2], -1).T).T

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

    def simulate(
        self, variation: Variation, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Effects from their priors, less any means, and records. Those with a flat one are 0."""
        model, slots = self.model.at(variation.positions), self.slots
        packed = model.pack(variation.covariances)
        fixed = tuple(
            design.stated.simulate(design.free, rng)
            if design.stated
            else np.zeros(len(design.free))
            for design in model.fixed
        )
        effects = Effects(fixed, model.simulate_effects(packed, rng)).flat()
        both = (slots.seen[:, None] * slots.seen[None]).T
        matrices = packed[-1].ravel()[slots.entries.T] * both
        roots = np.linalg.cholesky(matrices + np.eye(slots.width) * (1 - both))[model.pattern]
        seen = slots.seen.T[model.pattern]
        residuals = self.weigh(roots, rng.normal(size=seen.shape)) * seen
        return effects, self.on_values(effects) + residuals

    def right_side(self, variation: Variation) -> np.ndarray:
        """W′R⁻¹y, with what any priors add."""
        return self._right_side(self.precisions(variation.covariances))

    def _right_side(self, precisions: np.ndarray) -> np.ndarray:
        return self.on_effects(self.weigh(precisions, self.records)) + self.right_of_priors

    def solve(
        self,
        variation: Variation,
        right: np.ndarray | None = None,
        tolerance: float = 1e-10,
        most: int = 20_000,
    ) -> tuple[np.ndarray, bool]:
        """C⁻¹ times `right`, and whether `most` iterations reached the tolerance.

        `right` is one vector, or several in rows. Without it, the solution is BLUP.
        """
        precisions = self.precisions(variation.covariances)
        if right is None:
            right = self._right_side(precisions)
        sides = np.atleast_2d(right)
        iterations = len(sides) * min(most, _USUAL_ITERATIONS)
        offload = Offload.for_work(iterations * self._seconds_an_iteration)
        system = self._system(variation, precisions, offload)
        pieces = np.array_split(sides, math.ceil(len(sides) / self.sides_at_once))
        tolerance = max(tolerance, self._finest)
        found = [
            conjugate_gradients(system, np.ascontiguousarray(some.T), tolerance, most, offload)
            for some in pieces
        ]
        solutions = np.vstack([solved.solutions.T for solved in found])
        return solutions.reshape(right.shape), all(solved.converged for solved in found)

    @property
    def sides_at_once(self) -> int:
        """How many right sides are solved for together, sharing each pass over the matrices."""
        return max(_VALUES_AT_ONCE // (self.model.size + self.design.shape[0]), 1)

    @cached_property
    def _seconds_an_iteration(self) -> float:
        """The time of one step of conjugate gradients, for one right side on one core."""
        sparse = 2 * self.design.nnz + _PASSES_OVER_A_VECTOR * self.model.size
        dense = 0
        for term, inverse in zip(self.model.terms, self.relationships, strict=True):
            sparse += len(term.traits) * inverse.nnz
            dense += 2 * term.relationship.stored_bytes()
        return _SECONDS_AN_ENTRY * sparse + _SECONDS_A_DENSE_BYTE * dense

    @cached_property
    def _finest(self) -> float:
        """The lowest tolerance that the precision of the relationships allows."""
        leaves = jax.tree.leaves([term.relationship for term in self.model.terms])
        is_single = any(np.asarray(leaf).dtype == np.float32 for leaf in leaves)
        return _SINGLE_TOLERANCE if is_single else 0

    def _system(self, variation: Variation, precisions: np.ndarray, offload: Offload) -> System:
        """The equations to iterate on. The preconditioner inverts each level's rough block."""
        inverses = self.inverses(variation)
        term_precisions = tuple(map(np.linalg.inv, variation.covariances[: len(inverses)]))
        information = self.design.power(2).T @ np.einsum("rss->rs", precisions).ravel()
        diagonal = self.model.effects_from(information)
        of_fixed = np.concatenate(diagonal.fixed)
        if self.stated:
            of_fixed = of_fixed + self.stated.precision.diagonal()
        blocks = []
        for term, between, among, of_records in zip(
            self.model.terms, term_precisions, inverses, diagonal.random, strict=True
        ):
            of_records = term.relationship.information_of_parts(of_records.T)
            block = among.diagonal()[:, None, None] * between
            block += of_records[:, None] * np.eye(len(between))
            blocks.append(np.ascontiguousarray(np.linalg.inv(block).transpose(1, 2, 0)))
        if offload not in self._placed or self.model.parametric:
            self._placed[offload] = self._maps(inverses, offload)
        return System(
            maps=self._placed[offload],
            precisions=precisions,
            term_precisions=term_precisions,
            free=self.model.free_effects().astype(float),
            rough_fixed=1 / np.where(of_fixed > 0, of_fixed, np.inf),
            rough_terms=tuple(blocks),
        )

    def _maps(self, inverses: list[sp.csr_array], offload: Offload) -> Maps:
        def placed(matrix: LinearMap) -> LinearMap:
            if offload.device is None:
                return matrix
            return offload.put(matrix.for_compiling(wide=offload.device.platform != "cpu"))

        terms = []
        for term, inverse in zip(self.model.terms, inverses, strict=True):
            relationship = term.relationship
            dense_levels = relationship.dense_levels if offload.device else np.arange(0)
            completing = onto_parts = None
            if whole := relationship.completing:
                if whole.block:  # The map and its transpose share one copy of it.
                    whole = replace(whole, block=offload.put(whole.block))
                completing, onto_parts = placed(whole), placed(whole.transposed())
            matrix = LinearMap.dense_among(inverse, dense_levels)
            terms.append(TermMaps(placed(matrix), completing, onto_parts))
        design = LinearMap(self.design)
        of_fixed = placed(LinearMap(self.stated.precision)) if self.stated else None
        return Maps(placed(design), placed(design.transposed()), tuple(terms), of_fixed)
