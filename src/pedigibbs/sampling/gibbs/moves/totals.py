"""The covariance of each record once its leaf is integrated out, for `without_leaves.py`.

A record whose leaf has the loadings M has the covariance V = R + MΣM′. The *total* is the V of the
usual M. A move holds that, so only the records with another V, the *exceptions*, notice it.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics import small
from pedigibbs.numerics.dense import product
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import State
from pedigibbs.sampling.gibbs.moves.bins import Bins, binned_loadings
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.residuals import Chunks

_ROUNDING = 1e-12


@pytree
class Exceptions:
    """The classes whose covariance is not the total.

    Attributes:
        pattern: Each class's.
        slots: The model's, with the classes in place of its patterns.
        loadings: M of each class, (slots, effects, classes).
    """

    chunks: Chunks
    pattern: Array
    slots: Slots
    loadings: Array
    counts: Array

    @staticmethod
    def of(planner: Planner, term: int, loadings: np.ndarray, records: np.ndarray) -> "Exceptions":
        """Sort the `records` at some positions into classes, given the M of all records."""
        keys = np.column_stack([planner.model.pattern[records], loadings[records]])
        classes, class_of = np.unique(keys, axis=0, return_inverse=True)
        chunks = Chunks.of(class_of, len(classes), planner.wide)
        in_slot = planner.slots.of_traits(planner.model.terms[term].traits)
        pattern = classes[:, 0].astype(int)
        return Exceptions(
            chunks=replace(chunks, records=records[chunks.records]),
            pattern=pattern,
            slots=planner.slots.of_patterns(pattern),
            loadings=in_slot[..., None] * classes[:, 1:].T,
            counts=np.bincount(class_of).astype(float),
        )

    def scatter(self, state: State) -> Array:
        """Σ ee′ over each class's residuals e, (classes, slots, slots)."""
        return self.chunks.products(self.chunks.gather(state.residuals))

    def log_ratio(self, scatter: Array, of_term: Array, residual: Array, total: Array) -> Array:
        """The log likelihood of a `scatter` under each Vₖ, less that under the `total`."""
        of_leaves = jnp.einsum("aik,ij,bjk->abk", self.loadings, of_term, self.loadings)
        true = self.slots.covariances(residual, self.slots.seen) + of_leaves
        assumed = self.slots.covariances(total, self.slots.seen)
        return self._log_likelihood(scatter, true) - self._log_likelihood(scatter, assumed)

    def _log_likelihood(self, scatter: Array, covariances: Array) -> Array:
        precisions, log_dets = small.invert(covariances)
        return -(self.counts @ log_dets + (precisions * scatter.T).sum()) / 2


@pytree
class Totals:
    """How R follows the Σ of the leaves' `term`.

    Attributes:
        usual: The median M, (traits, effects).
        movable: 1 for each entry of the packed R that is free to follow.
        bins: What makes up for the rounding, if the classes are those of a rounded M.
    """

    usual: Array
    movable: Array
    exceptions: Exceptions | None
    bins: Bins | None
    term: int = static()

    @staticmethod
    def of(planner: Planner) -> "Totals":
        """Plan them for a model that has an `Absorption`."""
        assert planner.absorption
        model, term = planner.model, planner.absorption.term
        traits = list(model.terms[term].traits)
        usual, movable = usual_loadings(planner, term), movable_entries(model)
        has_effect = planner.observed[traits].T
        binned = binned_loadings(planner, usual)
        loadings = planner.leaf_loadings if binned is None else binned
        differs = np.abs(loadings - has_effect * usual).max(axis=1) > _ROUNDING
        loaded = model.patterns[traits] * (usual != 0)[:, None]
        held = 1 - movable[np.ix_(model.pattern_class, traits, traits)]
        differs |= np.einsum("ip,pij,jp->p", loaded, held, loaded)[model.pattern] > 0
        records = np.flatnonzero(differs)
        return Totals(
            usual=np.eye(len(model.records))[:, traits] * usual,
            movable=movable if model.classes > 1 else movable[0],
            exceptions=Exceptions.of(planner, term, loadings, records) if len(records) else None,
            bins=None if binned is None else Bins.of(planner, term, binned),
            term=term,
        )

    def total(self, covariances: Packed) -> Array:
        """V, in the shape of the packed R."""
        return covariances[-1] + self._of_leaves(covariances)

    def holding(self, total: Array, covariances: Packed) -> Packed:
        """The covariances with the R that makes V the `total`."""
        return *covariances[:-1], total - self._of_leaves(covariances)

    def log_ratio(self, scatter: Array | None, total: Array, covariances: Packed) -> Array:
        """log p(r | each record's own covariance) − log p(r | the `total` as everyone's).

        Only the exceptions differ in that. `scatter` has Σ rr′ of their residuals r, by class.
        """
        if self.exceptions is None:
            return 0.0
        return self.exceptions.log_ratio(scatter, covariances[self.term], covariances[-1], total)

    def _of_leaves(self, covariances: Packed) -> Array:
        of_leaves = product(product(self.usual, covariances[self.term]), self.usual.T)
        return self.movable * jnp.broadcast_to(of_leaves, self.movable.shape)


def usual_loadings(planner: Planner, term: int) -> np.ndarray:
    """The median entry of M for each effect, among the records that have its trait."""
    has_effect = planner.observed[list(planner.model.terms[term].traits)] > 0
    pairs = zip(planner.leaf_loadings.T, has_effect, strict=True)
    return np.array([np.median(loadings[has]) if has.any() else 0.0 for loadings, has in pairs])


def movable_entries(model: Model) -> np.ndarray:
    """1 for each entry of R that can take any value, (classes, traits, traits)."""
    movable = np.zeros((model.classes, len(model.records), len(model.records)))
    for block in model.blocks:
        is_residual = block.matrix >= len(model.terms)
        if is_residual and block.has_matrix_prior and not block.prior.held_at_one():
            movable[block.matrix - len(model.terms)][np.ix_(block.members, block.members)] = 1
    return movable
