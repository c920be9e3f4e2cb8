"""The additive relationships of a pedigree, with or without genetic groups."""

from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.relationship import Rooted
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array, pytree


@pytree
class Additive(Rooted):
    """A⁻¹ = (I − P)′ D⁻¹ (I − P), with P the parents' shares and D the Mendelian variances.

    A genetic group is a level that stands first, as the parent of its members (Quaas 1988). Its
    weight is 1 if it is random, and 0 if it is fixed.

    Attributes:
        parents, shares: The entries of P, (2, levels). Parents come before their offspring.
        weights: D^−½.
    """

    title: ClassVar[str] = "a pedigree"
    parents: Array
    shares: Array
    weights: Array

    def parents_and_shares(self) -> tuple[np.ndarray, np.ndarray]:
        return self.parents, self.shares

    def among_ancestors(self, levels: np.ndarray) -> "Additive":
        shares = self.shares[:, levels]
        parents = np.searchsorted(levels, self.parents[:, levels]) * (shares != 0)
        return Additive(parents, shares, self.weights[levels])

    def whiten(self, values: Array) -> Array:
        inherited = (
            self.shares[side][None] * take(values, self.parents[side]) for side in range(2)
        )
        return (values - sum(inherited)) * self.weights[None]

    def root(self) -> sp.csr_array:
        entries = self.shares.ravel(), (np.tile(np.arange(self.size), 2), self.parents.ravel())
        inherit = sp.csr_array(entries, (self.size, self.size))
        return sp.csr_array(sp.diags_array(self.weights) @ (sp.eye_array(self.size) - inherit))
