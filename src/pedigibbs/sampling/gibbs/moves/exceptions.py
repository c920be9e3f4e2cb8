"""The few records of a progeny trial whose animals have another Mendelian variance than the rest.

They may be of a seedling whose father is known, of an inbred one, or of a parent, which keeps its
Mendelian term and so counts as having none. `progeny.py` treats every record as if its residual
covariance were V = R + dΣ. For an animal with the Mendelian variance dᵢ, it truly is

    Vᵢ = R + (dᵢ / d) (V − R).

The ratio of the two likelihoods makes that move exact. Records of one pattern and one dᵢ form a
*class*, and enter only through its sums of products. So the cost does not grow with the records.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics import small
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.sampling.gibbs.contract import State
from pedigibbs.sampling.gibbs.moves.regressors import Regressors
from pedigibbs.sampling.gibbs.moves.root_map import Entry, RootMap
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.residuals import Chunks


@pytree
class Exceptions:
    """The classes of such records.

    Attributes:
        slots: The model's, with the classes in place of its patterns.
        ratios, counts: dᵢ / d of each class, and its number of records.
        reached: 1 where a class has the trait that an entry acts on, (classes, entries).
        placing: 1 at each entry's slot and regressor, (entries, flattened (slots, regressors)).
    """

    regressors: Regressors
    slots: Slots
    ratios: Array
    counts: Array
    reached: Array
    placing: Array

    @staticmethod
    def of(
        planner: Planner, entries: Sequence[Entry], records: np.ndarray, ratios: np.ndarray
    ) -> "Exceptions":
        """Plan them for the `records` at some positions, given the dᵢ / d of each."""
        model, slots = planner.model, planner.slots
        keys = np.column_stack([model.pattern[records], ratios])
        classes, class_of = np.unique(keys, axis=0, return_inverse=True)
        pattern = classes[:, 0].astype(int)
        chunks = Chunks.of(class_of, len(classes), planner.wide)
        chunks = replace(chunks, records=records[chunks.records])
        regressors = Regressors.of(planner, [(term, row) for term, row, _ in entries], chunks)

        traits = [model.terms[term].traits[row] for term, row, _ in entries]
        places, count = regressors.places(model, entries)
        placing = np.zeros((len(entries), slots.width, count))
        placing[np.arange(len(entries)), np.array(slots.slot)[traits], places] = 1
        return Exceptions(
            regressors=regressors,
            slots=slots.of_patterns(pattern),
            ratios=classes[:, 1],
            counts=np.bincount(class_of).astype(float),
            reached=model.patterns[np.ix_(np.array(traits), pattern)].T,
            placing=placing.reshape(len(entries), -1),
        )

    def scatter(self, state: State) -> Array:
        """Σ ee′ over each class's residuals e, (classes, slots, slots)."""
        chunks = self.regressors.chunks
        return chunks.products(chunks.gather(state.residuals))

    def products(self, roots: RootMap) -> Array:
        """The sums of products of each class's regressors and residuals."""
        return self.regressors.products(roots.state, roots.plan, roots.standardized)

    def scatter_after(self, step: Array, products: Array) -> Array:
        """Σ ee′ over each class's residuals after a `step` in L, from the class's `products`."""
        width = self.slots.width
        weights = ((self.reached * step[None]) @ self.placing).reshape(len(products), width, -1)
        kept = jnp.broadcast_to(jnp.eye(width, dtype=step.dtype), (len(products), width, width))
        left = jnp.concatenate([-weights, kept], axis=-1)
        return left @ products @ left.mT

    def log_ratio(self, scatter: Array, residual: Array, total: Array) -> Array:
        """The log likelihood under each Vᵢ, less that under V, for R the `residual`."""
        of_residual, of_total = (
            self.slots.covariances(matrix, self.slots.seen) for matrix in (residual, total)
        )
        true = of_residual + self.ratios[None, None] * (of_total - of_residual)
        return self._log_likelihood(scatter, true) - self._log_likelihood(scatter, of_total)

    def _log_likelihood(self, scatter: Array, covariances: Array) -> Array:
        precisions, log_dets = small.invert(covariances)
        return -(self.counts @ log_dets + (precisions * scatter.T).sum()) / 2
