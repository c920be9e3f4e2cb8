"""Successes out of trials, such as eggs that hatch: Binomial(trials, logistic(latent value))."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import numpy as np
import scipy  # Its `stats` is slow to import, and loads at its first use.
from scipy import special

from pedigibbs.modelling.components.families.counts import SharpCounts
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.reading.config import Trait
from pedigibbs.reading.config.programme import SimulatedTrait
from pedigibbs.registry import Keys

_LOGISTIC_VARIANCE = np.pi**2 / 3


@pytree
class Binomial(SharpCounts):
    """Successes out of trials. On the observed scale, a record is its share of successes."""

    title: ClassVar[str] = "a binomial trait"
    keys: ClassVar[Keys] = Keys(required=("trials",))
    simulation_keys: ClassVar[Keys] = Keys(required=("trials",))
    column_key: ClassVar[str | None] = "trials"

    @property
    def trials(self) -> Array:
        return self.auxiliary

    @staticmethod
    def faults(values: np.ndarray, auxiliary: Any) -> Iterator[tuple[np.ndarray, str]]:
        trials = auxiliary
        is_no_count = (values < 0) | (values % 1 > 0)
        yield is_no_count, "a number of successes must be whole, and not negative"
        yield (trials < 1) | (trials % 1 > 0), "a number of trials must be whole, and at least 1"
        yield values > trials, "there are more successes than trials"

    @staticmethod
    def guess(values: np.ndarray, auxiliary: Any) -> np.ndarray:
        return np.log((values + 0.5) / (auxiliary - values + 0.5))

    @classmethod
    def describe(cls, settings: Trait) -> str:
        link = "logit link, with a residual for each record"
        return f"{cls.title} ({link}), out of {settings.trials} trials"

    def extremes(self) -> np.ndarray:
        return 1 * (self.counts == self.trials) - (self.counts == 0)

    def scale_noise(self) -> float | None:
        return _LOGISTIC_VARIANCE if self.trials.max() == 1 else None

    def log_likelihood(self, latent: Array, parameters: Array) -> Array:
        return self.counts * latent - self.trials * jax.nn.softplus(latent)

    def derivatives(self, latent: Array, parameters: Array) -> tuple[Array, Array]:
        chance = jax.nn.sigmoid(latent)
        return self.counts - self.trials * chance, self.trials * chance * (1 - chance)

    def distribution(self, latent: np.ndarray, parameters: np.ndarray) -> tuple[Any, tuple]:
        return scipy.stats.binom, (self.trials.astype(int), special.expit(latent))

    def mean_and_variance(self, latent: np.ndarray, parameters: np.ndarray) -> tuple[Any, Any]:
        chance = special.expit(latent)
        return chance, chance * (1 - chance) / self.trials

    def edges(self, counts: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """An edge is the logit of a beta variable."""
        edges = special.logit(special.betaincinv(counts + 1, self.trials - counts, chances))
        return np.where(counts >= self.trials, np.inf, edges)

    def edge_variances(self) -> np.ndarray:
        return 1 / (self.counts + 0.5) + 1 / (self.trials - self.counts + 0.5)

    def tails_given(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts = self.counts.astype(int)
        arguments = self.trials.astype(int), special.expit(latent)
        return special.bdtr(counts, *arguments), special.bdtrc(counts - 1, *arguments)

    @classmethod
    def for_simulation(cls, settings: SimulatedTrait, count: int) -> Self:
        return cls.of(np.zeros(count), np.full(count, float(settings.trials or 1)), np.zeros(count))

    def simulated_columns(
        self, settings: SimulatedTrait, values: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return values, {"trials": self.trials.astype(int)}

    @classmethod
    def analysis_keys(cls, name: str, settings: SimulatedTrait) -> dict[str, Any]:
        return {"trials": f"{name}_trials"}
