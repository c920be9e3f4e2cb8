"""Counts without an upper limit, such as clutch size: Poisson(exposure × exp(latent value))."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy  # Its `stats` is slow to import, and loads at its first use.
from scipy import special

from pedigibbs.errors import InputError
from pedigibbs.modelling.components.families.counts import Counts, SharpCounts
from pedigibbs.modelling.model.family import Moments
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.reading.config import Trait
from pedigibbs.reading.config.programme import SimulatedTrait
from pedigibbs.registry import Keys

_LARGEST_LOG_RATE = 40
_LARGEST_SIMULATED_COUNT = np.exp(20)


@pytree
class Poisson(SharpCounts):
    """Counts with a log link. A `guessed` latent value is where the count plus ½ is expected."""

    title: ClassVar[str] = "a Poisson trait"
    keys: ClassVar[Keys] = Keys(optional=("exposure",))
    column_key: ClassVar[str | None] = "exposure"
    centred: ClassVar[bool] = True

    @staticmethod
    def faults(values: np.ndarray, auxiliary: Any) -> Iterator[tuple[np.ndarray, str]]:
        yield from Counts.faults(values, auxiliary)
        if auxiliary is not None:
            yield auxiliary <= 0, "an exposure must be above 0"

    @staticmethod
    def guess(values: np.ndarray, auxiliary: Any) -> np.ndarray:
        return np.log((values + 0.5) / (1 if auxiliary is None else auxiliary))

    @classmethod
    def describe(cls, settings: Trait) -> str:
        exposure = f", with the exposure {settings.exposure}" if settings.exposure else ""
        return f"{cls.title} (log link, with a residual for each record){exposure}"

    def offsets(self) -> Array:
        """The log of the exposure, and the mean that the model has taken off the latent values."""
        return self.counts.__array_namespace__().log(self.counts + 0.5) - self.guessed

    def rates(self, latent: np.ndarray) -> np.ndarray:
        """Each record's expected count at its latent value, on the host."""
        return np.exp((latent + self.offsets()).clip(max=_LARGEST_LOG_RATE))

    def log_likelihood(self, latent: Array, parameters: Array) -> Array:
        # Measured from the guess, the two terms stay small, so large counts lose no digits.
        gap = latent - self.guessed
        return self.counts * gap - (self.counts + 0.5) * jnp.expm1(gap)

    def derivatives(self, latent: Array, parameters: Array) -> tuple[Array, Array]:
        expected = (self.counts + 0.5) * jnp.exp(latent - self.guessed)
        return self.counts - expected, expected

    def distribution(self, latent: np.ndarray, parameters: np.ndarray) -> tuple[Any, tuple]:
        return scipy.stats.poisson, (self.rates(latent),)

    def moments(self, mean: np.ndarray, variance: np.ndarray, parameters: np.ndarray) -> Moments:
        expected = self.rates(mean + variance / 2)
        return Moments(expected, expected + expected**2 * np.exp(variance), expected)

    def edges(self, counts: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """An edge is the log of a gamma variable."""
        return np.log(special.gammaincinv(counts + 1, chances)) - self.offsets()

    def edge_variances(self) -> np.ndarray:
        return 1 / (self.counts + 0.5)

    def tails_given(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates = self.rates(latent)
        at_least = np.nan_to_num(special.pdtrc(self.counts - 1, rates), nan=1)
        return special.pdtr(self.counts, rates), at_least

    def simulated_columns(
        self, settings: SimulatedTrait, values: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        if values.max(initial=0) > _LARGEST_SIMULATED_COUNT:
            raise InputError(
                f"a latent value of {np.log(values.max()):.3g} gives too large a count. "
                "The mean and the variances of a poisson trait are on the log scale."
            )
        return values, {}
