"""The default prior."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, multigammaln

from pedigibbs.modelling.components.covariances.wishart import InverseWishart
from pedigibbs.modelling.model.prior import Conditional, MatrixPrior, Stated
from pedigibbs.modelling.model.prior_table import PriorTable
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.draws import Choose, alone, gamma
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.registry import Keys

DEFAULT_DF = 3.0


@pytree
class HalfT(MatrixPrior):
    """Half-t standard deviations and near-flat correlations (Huang and Wand 2013).

    Σ | w ~ IW(df + k − 1, 2 df diag(w))        wⱼ ~ Gamma(½, rate 1 / scaleⱼ²)
    """

    title: ClassVar[str] = "a half-t prior"
    keys: ClassVar[Keys] = Keys(optional=("df", "scale"))
    df: Array
    scale: Array

    @classmethod
    def from_table(cls, table: PriorTable) -> Stated:
        df = table.one_number("df") if table.settings.df else DEFAULT_DF
        return Stated(cls(np.float64(df), table.deviations("scale")))

    def resolved_keys(self, units: np.ndarray) -> dict[str, Any]:
        return {"df": float(self.df), "scale": (self.scale * units).tolist()}

    def _rates(self, roots: Roots) -> Array:
        """The rates of the weights' gamma distributions given Σ: df (Σ⁻¹)ⱼⱼ + 1 / scaleⱼ²."""
        xp = roots.inverse.__array_namespace__()
        of_prior = xp.broadcast_to(self.scale**-2, roots.lower.shape[:-1])
        return self.df * (roots.inverse**2).sum(-2) + of_prior

    def _given_weights(self, weights: Array) -> InverseWishart:
        size = len(self.scale)
        scale = 2 * self.df * weights[..., None] * np.eye(size, dtype=weights.dtype)
        return InverseWishart.plain(self.df + size - 1, scale)

    def log_density(self, roots: Roots, residual: Array = None) -> Array:
        size = len(self.scale)
        log_rates = roots.lower.__array_namespace__().log(self._rates(roots))
        each = (self.df + 2 * size) * roots.log_diagonal + (self.df + size) / 2 * log_rates
        return -each.sum(-1)

    def log_constant(self) -> float:
        size = len(self.scale)
        shape = (self.df + size - 1) / 2
        of_weights = gammaln(shape + 0.5) - gammaln(0.5) - np.log(self.scale)
        return float(size * shape * np.log(self.df) - multigammaln(shape, size) + of_weights.sum())

    def as_wishart(self, key: Array, current: Array, choose: Choose = alone) -> InverseWishart:
        rates = self._rates(Roots.of(current))
        shape = jnp.full_like(rates, (self.df + len(rates)) / 2)

        def log_density(weights: Array) -> Array:
            return ((shape - 1) * jnp.log(weights) - rates * weights).sum()

        return self._given_weights(choose(key, lambda key: gamma(key, shape) / rates, log_density))

    def conditional_means(
        self, current: np.ndarray, scatter: np.ndarray, count: int
    ) -> np.ndarray | None:
        """The mean of Σ is linear in the weights, so their own means given Σ stand in for them."""
        size = len(self.scale)
        weights = (self.df + size) / 2 / self._rates(Roots.of(current))
        degrees = self.df + count - 2
        scale = 2 * self.df * weights[..., None] * np.eye(size)
        return (scale + scatter) / degrees if degrees > 0 else None

    def draw(self, key: Array, current: Array, given: Conditional) -> Array:
        weight_key, key = jax.random.split(key)
        return self.as_wishart(weight_key, current, given.choose).draw(key, current, given)

    def simulate(self, rng: np.random.Generator, residual: np.ndarray) -> np.ndarray | None:
        weights = rng.gamma(0.5, self.scale**2, (len(residual), len(self.scale)))
        return self._given_weights(weights).simulate(rng, residual)
