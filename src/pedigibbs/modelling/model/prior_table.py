"""One group's part of a table of priors, checked and put in the model's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pedigibbs.errors import SettingError, listing

_SMALLEST_EIGENVALUE = 1e-12
"""A correlation matrix with a smaller eigenvalue does not count as positive definite."""


@dataclass(frozen=True)
class PriorTable:
    """A table of priors whose matrices span the effects `names`, for the group at some `rows`.

    Attributes:
        settings: The table, with an attribute for each key.
        key: Where the config has it.
        units: What turns each of the group's effects from the model's units into the user's.
        residual_unit: What does so for the residual of the group's first trait.
        default_scales: A standard deviation for each, in the model's units, where none is given.
    """

    settings: Any
    key: tuple[str, ...]
    names: list[str]
    rows: list[int]
    units: np.ndarray
    residual_unit: float
    default_scales: np.ndarray

    @property
    def size(self) -> int:
        return len(self.rows)

    def error(self, name: str, cause: str) -> SettingError:
        """The error that blames the key `name` of this table."""
        return SettingError((*self.key, name), cause)

    def one_number(self, name: str) -> np.float64:
        """The single number under a key that may hold a list. A longer list is refused."""
        first, *others = getattr(self.settings, name)
        if others:
            raise self.error(
                name, f"the family {self.settings.family} takes one number as `{name}`."
            )
        return np.float64(first)

    def ratio(self, ratio: float) -> np.float64:
        """A ratio of the group's variance to the residual's, in the model's units."""
        return ratio * (self.residual_unit / self.units[0]) ** 2

    def each(self, values: Any, name: str) -> np.ndarray:
        """A number for each effect of the group, from one for all `names` or one for each."""
        if len(values) not in (1, len(self.names)):
            raise self.error(name, f"give one number, or one for each of {listing(self.names)}.")
        return np.broadcast_to(values, len(self.names))[self.rows]

    def deviations(self, name: str) -> np.ndarray:
        """The standard deviations under a key, or else the default ones, in the model's units."""
        if getattr(self.settings, name, None) is None:
            return self.default_scales
        given = np.array(getattr(self.settings, name))
        diagonal = np.diag(given)
        if not np.array_equal(given, np.diag(diagonal)) or diagonal.min() <= 0:
            raise self.error(name, "give a positive standard deviation, or a list of them.")
        return self.each(diagonal, name) / self.units

    def matrix(self, name: str) -> np.ndarray:
        """The group's part of the matrix under a key, in the model's units."""
        matrix = self.checked(getattr(self.settings, name), name, self.names)
        if np.delete(matrix[self.rows], self.rows, axis=1).any():
            raise self.error(name, "covariances between different groups must be 0.")
        return matrix[np.ix_(self.rows, self.rows)] / np.outer(self.units, self.units)

    def checked(self, rows: list[list[float]], name: str, names: list[str]) -> np.ndarray:
        """The matrix under the key `name`, refused unless symmetric and positive definite."""
        return checked_matrix(rows, (*self.key, name), names)


def checked_matrix(rows: list[list[float]], key: tuple[str, ...], names: list[str]) -> np.ndarray:
    """A symmetric, positive definite matrix with a row for each of some effects.

    One number stands for that variance of each.
    """
    size = len(names)
    matrix = np.array(rows) * np.eye(size) if np.size(rows) == 1 else np.array(rows)
    if matrix.shape != (size, size):
        raise SettingError(key, f"needs a {size} × {size} matrix, for {listing(names, 20)}.")
    if not np.allclose(matrix, matrix.T, rtol=1e-6, atol=0):
        raise SettingError(key, "the matrix must be symmetric.")
    if not _is_positive_definite(matrix):
        cause = "must be positive definite: positive variances, and correlations inside ±1."
        raise SettingError(key, cause)
    return (matrix + matrix.T) / 2


def _is_positive_definite(matrix: np.ndarray) -> bool:
    variances = np.diag(matrix)
    if variances.min() <= 0:
        return False
    correlations = matrix / np.sqrt(np.outer(variances, variances))
    return bool(np.linalg.eigvalsh(correlations)[0] >= _SMALLEST_EIGENVALUE)
