"""A covariance matrix that is known."""

from typing import ClassVar

import numpy as np

from pedigibbs.modelling.model.prior import Prior, Stated
from pedigibbs.modelling.model.prior_table import PriorTable
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.registry import Keys


@pytree
class Fixed(Prior):
    """A covariance matrix that is held at one `value`, and so has no coordinates."""

    title: ClassVar[str] = "a fixed covariance"
    keys: ClassVar[Keys] = Keys(required=("value",))
    free: ClassVar[bool] = False
    value: Array

    @classmethod
    def from_table(cls, table: PriorTable) -> Stated:
        value = table.matrix("value")
        return Stated(cls(value), value)

    def dimension(self, size: int) -> int:
        return 0

    def at(self, position: Array, size: int, residual: Array) -> tuple[Array, Array]:
        return self.value, position.sum()

    def position_of(self, covariance: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        return np.tile(self.value, (len(residual), 1, 1))

    def log_constant(self) -> float:
        return 0.0
