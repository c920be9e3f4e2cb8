"""A covariance matrix of a few common factors, for many traits or environments.

    Σ = ΛΛ′ + diag(ψ)

Λ has the *loadings* of k effects on m factors, and ψ their *specific* variances. With s the scale
of an effect, each of its loadings is N(0, s² / m), and √ψ is half-t with 3 degrees of freedom and
the scale s. So the order of the effects plays no part. Any rotation of Λ gives the same Σ, and the
chain wanders among them.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from pedigibbs.modelling.components.covariances import factor_steps
from pedigibbs.modelling.model.component import Subject
from pedigibbs.modelling.model.prior import Stated, Structure
from pedigibbs.modelling.model.prior_table import PriorTable
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.registry import Keys
from pedigibbs.sampling.gibbs.effects.blocks import Factors
from pedigibbs.sampling.gibbs.offers import BringsRescaling, HasFactors, Offer
from pedigibbs.sampling.gibbs.planner import Planner

_DF = 3.0
_LEAST_SPECIFIC = 1e-7
"""ψ is at least this share of s², which keeps Σ invertible."""
_FIRST_COMMON_SHARE = 0.5
_INTERVAL = (0.025, 0.975)


@pytree
class FactorAnalytic(Structure, BringsRescaling, HasFactors):
    """The position is (k, m + 1) in units of s: each effect's loadings, and √ψ with either sign."""

    title: ClassVar[str] = "a factor-analytic covariance"
    keys: ClassVar[Keys] = Keys(required=("factors",), optional=("scale",))
    scale: Array
    factors: int = static()

    @classmethod
    def from_table(cls, table: PriorTable) -> Stated:
        factors, size = table.settings.factors, table.size
        most = max(count for count in range(size + 1) if (size - count) ** 2 >= size + count)
        if factors > most:
            advice = f"Use at most {most}." if most else "One factor needs three."
            cause = f"{size} effects cannot identify so many factors. {advice}"
            raise table.error("factors", cause)
        return Stated(cls(table.deviations("scale"), factors))

    def resolved_keys(self, units: np.ndarray) -> dict[str, Any]:
        return {"scale": (self.scale * units).tolist()}

    def dimension(self, size: int) -> int:
        return size * (self.factors + 1)

    def parts(self, position: Array) -> Factors:
        rows = position.reshape(len(self.scale), -1)
        specific = rows[:, -1] ** 2 + _LEAST_SPECIFIC
        return Factors(self.scale[:, None] * rows[:, :-1], self.scale**2 * specific)

    def scatter_of_loadings(self, position: Array) -> Array:
        """T, such that the prior of the loadings is exp(−tr(T) / 2), (factors, factors)."""
        loadings = position.reshape(len(self.scale), -1)[:, :-1]
        return self.factors * loadings.T @ loadings

    def with_loadings_times(self, position: Array, matrix: Array) -> Array:
        """The position whose Λ is this one's times a matrix."""
        rows = position.reshape(len(self.scale), -1)
        return jnp.hstack([rows[:, :-1] @ matrix, rows[:, -1:]]).reshape(-1)

    def at(self, position: Array, size: int, residual: Array) -> tuple[Array, Array]:
        rows = position.reshape(size, -1)
        log_prior = -self.factors * (rows[:, :-1] ** 2).sum() / 2
        log_prior -= (_DF + 1) / 2 * jnp.log1p(rows[:, -1] ** 2 / _DF).sum()
        loadings, specific = self.parts(position)
        return loadings @ loadings.T + jnp.diag(specific), log_prior

    def tangents(self, size: int) -> np.ndarray:
        loadings = np.random.default_rng(0).normal(size=(size, self.factors))
        units = np.eye(size)
        by_loading = np.einsum("ik,jf->ijkf", units, loadings).reshape(size, size, -1)
        by_specific = np.einsum("ik,jk->ijk", units, units)
        return np.concatenate([by_loading + by_loading.swapaxes(0, 1), by_specific], axis=-1)

    def rescaling(self, planner: Planner, group: int) -> Offer:
        return factor_steps.offer(planner, group)

    def position_of(self, covariance: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Each effect gets the share of its variance on the factors. None starts without any."""
        relative = covariance / np.outer(self.scale, self.scale)
        variances = np.diag(relative)
        waves = np.cos(np.pi * np.outer(np.linspace(0, 1, len(variances)), range(self.factors)))
        waves /= np.arange(1, self.factors + 1)
        common = np.sqrt(_FIRST_COMMON_SHARE * variances / (waves**2).sum(axis=1))
        specific = np.sqrt((1 - _FIRST_COMMON_SHARE) * variances)
        return np.column_stack([waves * common[:, None], specific]).ravel()

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray:
        shape = len(residual), len(self.scale)
        loadings = rng.normal(size=(*shape, self.factors)) / np.sqrt(self.factors)
        specific = rng.standard_t(_DF, shape) ** 2 + _LEAST_SPECIFIC
        relative = loadings @ loadings.mT + specific[..., None] * np.eye(len(self.scale))
        return relative * np.outer(self.scale, self.scale)

    def tables(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, pd.DataFrame]:
        rows = traced["position"].reshape(-1, len(self.scale), self.factors + 1)
        rows = rows * (self.scale * subject.units)[:, None]
        loadings = _on_principal_axes(rows[..., :-1])
        specific = rows[..., -1] ** 2
        names = [str(number + 1) for number in range(self.factors)] + ["specific"]
        frames = []
        for name, draws in zip(names, [*np.moveaxis(loadings, -1, 0), specific], strict=True):
            columns = {"term": subject.name, "effect": subject.parts, "factor": name}
            frame = pd.DataFrame(columns).assign(mean=draws.mean(axis=0))
            if len(draws) > 1:
                low, high = np.quantile(draws, _INTERVAL, axis=0)
                frame = frame.assign(sd=draws.std(axis=0), low=low, high=high)
            frames.append(frame)
        return {"loadings": pd.concat(frames, ignore_index=True)}


def _on_principal_axes(loadings: np.ndarray) -> np.ndarray:
    """Each draw's Λ, rotated as near as it goes to the principal axes of the mean of ΛΛ′.

    Those axes are in order of their variance, and most of each one's loadings are positive.
    """
    factors = loadings.shape[-1]
    values, vectors = np.linalg.eigh(np.einsum("dif,djf->ij", loadings, loadings))
    axes = (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :factors]
    axes *= np.where(axes.sum(axis=0) < 0, -1, 1)
    left, _, right = np.linalg.svd(loadings.mT @ axes)
    return loadings @ left @ right
