"""The design of one trait's fixed effects, and its normal equations."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pedigibbs.modelling.model.fixed_prior import FixedPrior, LearnedFactor
from pedigibbs.modelling.model.stated_prior import StatedPrior
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array, per_record, pytree

_RECORDS_A_COLUMN = 2


@pytree
class FixedDesign:
    """X for one trait. Column 0 is the intercept. Records with the same factor levels share a cell.

    Attributes:
        cells: Each record's cell, (records,).
        columns: Each cell's column under the intercept and each factor, (factors + 1, cells).
        covariates: Orthogonal covariates, (covariates, records).
        covariate_columns: Their columns, (covariates,).
        free: False for the columns that are held at zero, (columns,).
        loadings: What multiplies each record's whole row, (records,), or None for 1.
        prior: The effects' prior, or None if it is flat.
    """

    cells: Array = per_record()
    columns: Array = field()
    covariates: Array = per_record()
    covariate_columns: Array = field()
    free: Array = field()
    loadings: Array | None = per_record(default=None)
    prior: FixedPrior | None = None

    @property
    def has_unit(self) -> bool:
        """Whether the prior is in units of the phenotypic standard deviation."""
        return self.prior is not None and self.prior.unit is not None

    @property
    def learned_factors(self) -> tuple[LearnedFactor, ...]:
        """The factors whose levels have a prior with a sampled spread."""
        return self.prior.factors if self.prior else ()

    @property
    def stated(self) -> StatedPrior | None:
        """The normal priors that the user has put on some effects, if on any."""
        return self.prior.stated if self.prior else None

    def stated_equations(self) -> tuple[sp.csr_array, np.ndarray]:
        """What those add to the two sides of the normal equations, on the host."""
        size = len(self.free)
        if self.stated is None:
            return sp.csr_array((size, size)), np.zeros(size)
        whitener = self.stated.whitener(self.free)
        return sp.csr_array(whitener.T @ whitener), whitener.T @ self.stated.centres

    def with_covariates_of_noise(self, count: int, observed: np.ndarray) -> "FixedDesign":
        """The design with `count` covariates, on the host. The new ones serve only for their shape.

        It stays as it is if its prior goes by columns, or if its records are too few for more.
        """
        more = count - len(self.covariates)
        is_crowded = _RECORDS_A_COLUMN * (self.free.sum() + more) > observed.sum()
        if is_crowded or self.stated or self.learned_factors:
            return self
        noise = np.random.default_rng(more).normal(size=(more, len(self.cells)))
        return replace(
            self,
            covariates=np.vstack([self.covariates, noise * observed]),
            covariate_columns=np.append(self.covariate_columns, len(self.free) + np.arange(more)),
            free=np.append(self.free, np.ones(more, bool)),
        )

    def times(self, effects: Array) -> Array:
        """Xβ for the `effects` β, (records,)."""
        others = effects * (np.arange(len(effects)) > 0)  # A factor of padding has column 0.
        fitted = take(effects[0] + take(others, self.columns[1:]).sum(0), self.cells)
        if len(self.covariates):
            fitted = fitted + take(effects, self.covariate_columns) @ self.covariates
        return fitted if self.loadings is None else fitted * self.loadings

    def matrix(self, observed: np.ndarray) -> sp.csr_array:
        """X on the host, with empty rows for the records that lack the trait."""
        rows = np.flatnonzero(observed)
        columns = np.vstack(
            [self.columns[:, self.cells[rows]], np.tile(self.covariate_columns[:, None], len(rows))]
        )
        values = np.vstack([np.ones((len(self.columns), len(rows))), self.covariates[:, rows]])
        values *= 1 if self.loadings is None else self.loadings[rows]
        index = np.tile(rows, len(columns)), columns.ravel()
        return sp.csr_array((values.ravel(), index), (len(observed), len(self.free)))

    def least_squares(
        self, values: np.ndarray, observed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """β and what Xβ leaves, on the host, for rows of values with 0 for a missing one."""
        matrix, free = self.matrix(observed), np.flatnonzero(self.free)
        wide = max(
            (np.intersect1d(levels, free) for levels in self.columns[1:]),
            key=len,
            default=np.arange(0),
        )
        equations = Absorbed.of(matrix, wide, np.setdiff1d(free, wide))
        effects = np.stack([equations.solve(matrix.T @ row) for row in values])
        return effects, values - (matrix @ effects.T).T

    def mimic(self, values: np.ndarray, observed: np.ndarray) -> np.ndarray | None:
        """The β for which Xβ is `values` on the observed records, if there is one, on the host."""
        if np.array_equal(values, observed * (1 if self.loadings is None else self.loadings)):
            return np.eye(1, len(self.free))[0]
        (effects,), left = self.least_squares(values[None], observed)
        return effects if np.linalg.norm(left) <= 1e-10 * np.linalg.norm(values) else None


@dataclass(frozen=True)
class Absorbed:
    """Normal equations [[D, B′], [B, S]], with the diagonal D of one factor absorbed into the rest.

    Attributes:
        wide, dense: The columns of X behind D and S.
        counts: The diagonal of D.
        coupling: B D⁻¹.
        reduced: S − B D⁻¹ B′.
    """

    wide: np.ndarray
    dense: np.ndarray
    counts: np.ndarray
    coupling: sp.csr_array
    reduced: np.ndarray

    @staticmethod
    def of(
        matrix: sp.csr_array, wide: np.ndarray, dense: np.ndarray, ridge: float = 0
    ) -> "Absorbed":
        """Absorb the columns `wide` of X into those `dense`, in X′X + `ridge` I."""
        levels, rest = matrix[:, wide], matrix[:, dense]
        counts, across = levels.power(2).sum(axis=0) + ridge, rest.T @ levels
        coupling = sp.csr_array(across.multiply(1 / counts[None]))
        reduced = rest.T @ rest - coupling @ across.T + ridge * sp.eye_array(len(dense))
        return Absorbed(wide, dense, counts, coupling, reduced.toarray())

    @cached_property
    def _factor(self) -> tuple[np.ndarray, bool]:
        return scipy.linalg.cho_factor(self.reduced)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve the equations. The first axis of both sides spans all columns of X."""
        solution = np.zeros(right.shape)
        solution[self.dense] = scipy.linalg.cho_solve(
            self._factor, right[self.dense] - self.coupling @ right[self.wide]
        )
        averages = (right[self.wide].T / self.counts).T
        solution[self.wide] = averages - self.coupling.T @ solution[self.dense]
        return solution
