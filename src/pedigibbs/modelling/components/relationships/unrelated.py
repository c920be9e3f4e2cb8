"""Levels that are independent: K is diagonal."""

from typing import ClassVar

import scipy.sparse as sp

from pedigibbs.modelling.model.relationship import Rooted
from pedigibbs.numerics.trees import Array, pytree


@pytree
class Unrelated(Rooted):
    """Herds, nests, permanent environments, or sires without a pedigree."""

    title: ClassVar[str] = "unrelated levels"
    related: ClassVar[bool] = False
    weights: Array

    def whiten(self, values: Array) -> Array:
        return values * self.weights[None]

    def root(self) -> sp.csr_array:
        return sp.csr_array(sp.diags_array(self.weights))
