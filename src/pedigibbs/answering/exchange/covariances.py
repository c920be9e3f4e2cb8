"""The covariance matrices of a BLUPF90 parameter file, and the priors that they become."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pedigibbs.answering.exchange.keywords import Entry
from pedigibbs.messages import Note

_ROUNDING = 1e-6
"""Two covariances are the same if they differ by less than this share."""


class Row(NamedTuple):
    """One effect on one trait. `slope` is its covariate or "", and `column` has its levels."""

    role: str
    slope: str
    trait: str
    column: str = ""

    def __str__(self) -> str:
        effect = f"{self.role}:{self.slope}" if self.slope else self.role
        return f"{effect}.{self.trait}"


@dataclass(frozen=True)
class Covariances:
    """A covariance matrix and the effect in each row. It is NaN if the file gives no values."""

    rows: list[Row]
    matrix: np.ndarray

    @staticmethod
    def read(entry: Entry | None, rows: Sequence[Row | None], notes: list[str]) -> "Covariances":
        """The matrix under any keyword, less the rows that are None or have no variance."""
        places = [index for index, row in enumerate(rows) if row]
        named = [row for row in rows if row]
        if entry is None or not entry.words:
            return Covariances(named, np.full((len(named), len(named)), np.nan))
        matrix = entry.matrix(len(rows))[np.ix_(places, places)]
        for index, row in enumerate(named):
            if matrix[index, index] <= 0 and (matrix[index].any() or matrix[:, index].any()):
                raise entry.fault(
                    f"the variance of {row} must be positive, or else 0 with all its covariances."
                )
        place = f"{entry.keyword} on line {entry.line}"
        unequal = ~np.isclose(matrix, matrix.T, rtol=_ROUNDING, atol=0)
        for first, second in np.argwhere(np.triu(unequal)):
            notes.append(
                f"{place} is not symmetric: {named[first]} and {named[second]} have the "
                f"covariances {matrix[first, second]:g} and {matrix[second, first]:g}. "
                "Their mean is used. Correct the one that is wrong."
            )
        present = [row for row, variance in zip(named, matrix.diagonal(), strict=True) if variance]
        if dropped := [str(row) for row in named if row not in present]:
            effects = ", ".join(dropped)
            notes.append(Note(f"{place} gives no variance to {effects}, which is left out there."))
        return Covariances(named, (matrix + matrix.T) / 2).part(present)

    def part(self, rows: list[Row]) -> "Covariances":
        """The covariances among some rows, in their order. A row that is not here has zeros."""
        index = [self.rows.index(row) if row in self.rows else -1 for row in rows]
        return Covariances(rows, np.pad(self.matrix, (0, 1))[np.ix_(index, index)])

    def links(self, rows: list[Row]) -> bool:
        """Whether some rows may covary with the others."""
        inside = np.array([row in rows for row in self.rows])
        return bool(self.matrix[np.ix_(inside, ~inside)].any())

    def __add__(self, other: "Covariances") -> "Covariances":
        """The covariances of the sum of two independent effects that have the same levels."""
        rows = list(dict.fromkeys(other.rows + self.rows))
        return Covariances(rows, self.part(rows).matrix + other.part(rows).matrix)

    def in_units_of(self, variances: Mapping[str, float]) -> "Covariances":
        """Rescale some traits, so that these variances become 1."""
        divisors = [variances.get(row.trait, 1.0) for row in self.rows]
        return Covariances(self.rows, self.matrix / np.sqrt(np.outer(divisors, divisors)))

    def prior(self, what: str, notes: list[str], known: bool = False) -> dict[str, Any]:
        """The weakest inverse Wishart with this mean, or the default prior if a value is lacking.

        Values that are `known` are held instead.
        """
        by_trait = what != "genetic" and not any(row.slope for row in self.rows)
        names = np.array([row.trait if by_trait else str(row) for row in self.rows])
        matrix = self.matrix
        count, group = connected_components(matrix != 0)
        groups = {}
        if count > 1:
            groups["groups"] = [names[group == label].tolist() for label in range(count)]
        if np.isnan(matrix).any():
            fact = (
                f"The {what} (co)variances are not all given, so they have the default prior. "
                "`fit` and `solve --reml` estimate them."
            )
            notes.append(Note(fact))
            return {"family": "half_t", **groups}
        if known:
            return {"family": "fixed", "value": matrix.tolist(), **groups}
        if (matrix[group[:, None] == group] == 0).any():
            notes.append(
                f"The {what} covariances have zeros that BLUPF90 may hold. "
                "Here those are estimated."
            )
        # A matrix of size p has a mean only with more than p + 1 degrees of freedom.
        df = int(np.bincount(group).max()) + 2
        return {"family": "inverse_wishart", "df": df, "mean": matrix.tolist(), **groups}
