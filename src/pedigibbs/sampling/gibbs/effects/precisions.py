"""The precision of each record's residuals while effects are drawn.

With a leaf's Mendelian term integrated out, its record has the residual covariance

    V = R + M Σ M′,

where M has the leaf's loadings, times the root of its Mendelian variance. Records with the same
pattern and the same M are of one *kind*, and V is inverted once for each kind.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics import small
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import from_parts, take
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, pytree, static


@pytree
class RecordKinds:
    """Where residuals have scales, each record is a kind of its own.

    Attributes:
        kind: Each record's.
        pattern: Each kind's.
        added: From the flattened Σ of a `term` to M Σ M′, (slots, slots, kinds).
    """

    kind: Array
    pattern: Array
    added: SparseRows | None = None
    term: int | None = static(default=None)

    @staticmethod
    def of(
        model: Model, slots: Slots, leaves: tuple[int, np.ndarray] | None, wide: bool
    ) -> "RecordKinds":
        """`leaves` is a term, with each record's entry of M for each of its effects."""
        keys = model.pattern if model.residuals.normal else np.arange(len(model.pattern))
        for loadings in leaves[1].T if leaves else ():
            numbers = np.unique(loadings, return_inverse=True)[1]
            keys = np.unique(keys * (numbers.max() + 1) + numbers, return_inverse=True)[1]
        _, firsts, kind = np.unique(keys, return_index=True, return_inverse=True)
        if leaves is None:
            return RecordKinds(kind, model.pattern[firsts])
        term, loadings = leaves
        in_slots = np.array([slots.slot[trait] for trait in model.terms[term].traits])
        added = _added_covariances(loadings[firsts], in_slots, slots.width)
        shape = slots.width, slots.width, len(firsts)
        return RecordKinds(kind, model.pattern[firsts], SparseRows.of(added, shape, wide), term)

    def precisions(
        self, slots: Slots, covariances: Packed, scales: Array | None, with_leaves: bool = True
    ) -> Array:
        """V⁻¹ with zeros for what is missing, (kinds, slots, slots). Without leaves, V is R."""
        matrices = self.covariances(slots, covariances, scales, with_leaves)
        seen = take(slots.seen, self.pattern)
        inverses = small.invert(matrices)[0] * seen[:, None] * seen[None]
        return stored(jnp.moveaxis(inverses, -1, 0))

    def covariances(
        self, slots: Slots, covariances: Packed, scales: Array | None, with_leaves: bool = True
    ) -> Array:
        """V with the identity for what is missing, (slots, slots, kinds)."""
        matrices = take(slots.covariances(covariances[-1], slots.seen), self.pattern)
        if scales is not None:
            scales = jnp.where(scales > 0, scales, 1).T
            matrices = matrices / scales[:, None] / scales[None]
        if with_leaves and self.added is not None and self.term is not None:
            matrices = matrices + self.added.times(covariances[self.term].reshape(-1))
        return matrices


def _added_covariances(loadings: np.ndarray, in_slots: np.ndarray, width: int) -> sp.csr_array:
    """The map from Σ to M Σ M′, for loadings (kinds, effects) that are each in one slot."""
    kinds, effects = loadings.shape
    parts = []
    for first in range(effects):
        having = np.flatnonzero(loadings[:, first])
        place, second = np.nonzero(loadings[having])
        kind = having[place]
        rows = (in_slots[first] * width + in_slots[second]) * kinds + kind
        values = loadings[kind, first] * loadings[kind, second]
        parts.append((values, rows, first * effects + second))
    return from_parts(parts, (width**2 * kinds, effects**2))
