"""Counts that vary more than a Poisson trait's, by a gamma factor on each record's mean.

With μ = exposure × exp(latent value) and the shape k, a count has the mean μ and the variance
μ + μ² / k. The prior of 1 / √k, the factor's coefficient of variation, is half-normal.
"""

from collections.abc import Mapping
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its `stats` is slow to import, and loads at its first use.
from jax.scipy.special import gammaln

from pedigibbs.errors import InputError
from pedigibbs.messages import Note
from pedigibbs.modelling.components.families.counts import Counts
from pedigibbs.modelling.components.families.poisson import Poisson
from pedigibbs.modelling.model.component import Subject
from pedigibbs.modelling.model.family import Latent, Moments
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.reading.config import Trait
from pedigibbs.reading.config.programme import SimulatedTrait
from pedigibbs.registry import Keys

_FIRST_SHAPE = 4.0
_LARGEST_LOG_SHAPE = 12.0
"""Beyond it, the counts are Poisson to within rounding."""


@pytree
class NegativeBinomial(Poisson):
    """Counts with a log link. Its one parameter is the log of the shape, which has a `start`."""

    title: ClassVar[str] = "a negative binomial trait"
    stands_for: ClassVar[Mapping[str, str]] = {"neg(ative)?bin.*|nb(inom)?[12]?|quasipoisson": ""}
    simulation_keys: ClassVar[Keys] = Keys(required=("shape",))
    headlines: ClassVar[Mapping[str, str]] = {"shape": "Shape of the counts"}
    held_residual: ClassVar[float | None] = 0.01

    start: Array = field(default_factory=lambda: np.log([_FIRST_SHAPE]))

    @classmethod
    def describe(cls, settings: Trait) -> str:
        exposure = f", with the exposure {settings.exposure}" if settings.exposure else ""
        return (
            f"{cls.title} (log link, half-normal prior on one over the root of the shape){exposure}"
        )

    @classmethod
    def for_simulation(cls, settings: SimulatedTrait, count: int) -> Self:
        shape = (settings.model_extra or {})["shape"]
        if not (isinstance(shape, int | float) and shape > 0):
            raise InputError(f"`shape` must be a number above 0, and is {shape!r}.")
        zeros = np.zeros(count)
        return replace(cls.of(zeros, None, cls.guess(zeros, None)), start=np.log([shape]))

    def first_parameters(self) -> np.ndarray:
        return self.start

    def log_prior(self, parameters: Array, unit: Array) -> Array:
        (log_shape,) = parameters
        density = -(jnp.exp(-log_shape) + log_shape) / 2
        return jnp.where(log_shape < _LARGEST_LOG_SHAPE, density, -jnp.inf)

    def named(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, np.ndarray]:
        return {f"shape({subject.name})": np.exp(traced["parameters"][..., 0])}

    def overdispersion(self, parameters: np.ndarray) -> np.ndarray:
        """The variance of the log of the gamma factor."""
        return scipy.special.polygamma(1, np.exp(parameters[..., 0]))

    def remarks(self, traced: Mapping[str, np.ndarray], subject: Subject) -> list[str]:
        name = subject.name
        text = (
            f"The latent variance of {name} leaves out what its shape adds, so its latent "
            f"heritability and shares are high. Report h2_observed({name})."
        )
        return [Note(text)]

    def log_likelihood(self, latent: Array, parameters: Array) -> Array:
        shape, log_odds = jnp.exp(parameters[0]), latent + self.offsets() - parameters[0]
        ways = gammaln(self.counts + shape) - gammaln(shape)
        return ways + self.counts * log_odds - (self.counts + shape) * jax.nn.softplus(log_odds)

    def derivatives(self, latent: Array, parameters: Array) -> tuple[Array, Array]:
        chance = jax.nn.sigmoid(latent + self.offsets() - parameters[0])
        total = self.counts + jnp.exp(parameters[0])
        return self.counts - total * chance, total * chance * (1 - chance)

    def distribution(self, latent: np.ndarray, parameters: np.ndarray) -> tuple[Any, tuple]:
        shape = np.exp(parameters)
        return scipy.stats.nbinom, (shape, shape / (shape + self.rates(latent)))

    def moments(self, mean: np.ndarray, variance: np.ndarray, parameters: np.ndarray) -> Moments:
        expected = self.rates(mean + variance / 2)
        square = expected + expected**2 * np.exp(variance) * (1 + np.exp(-parameters))
        return Moments(expected, square, expected)

    def tails(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        return Counts.tails(self, latent)
