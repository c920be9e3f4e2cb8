"""SuperLU's factor of a sparse symmetric matrix, on the host."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

_SMALLEST_PIVOT = 1e-12
"""A positive definite matrix has no pivot under this share of its largest."""


class SymmetricFactor:
    """SuperLU's factor without pivoting: a Cholesky factor but for the scale of its rows.

    A singular matrix raises `RuntimeError`.
    """

    def __init__(self, matrix: sp.sparray) -> None:
        self._factor = splu(
            sp.csc_matrix(matrix),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def is_positive_definite(self) -> bool:
        pivots = self._factor.U.diagonal()
        symmetric = np.array_equal(self._factor.perm_r, self._factor.perm_c)
        return bool(symmetric and pivots.min() > _SMALLEST_PIVOT * pivots.max())

    def log_det(self) -> float:
        return float(np.log(self._factor.U.diagonal()).sum())

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self._factor.solve(values)

    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Normal columns whose precision is the matrix."""
        deviations = np.sqrt(self._factor.U.diagonal())[:, None]
        noise = deviations * rng.normal(size=(len(deviations), count))
        return self.solve((self._factor.L @ noise)[self._factor.perm_r])
