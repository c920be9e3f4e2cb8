"""What families share whose records each say in which interval the latent value lies."""

from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.family import Family, Latent, LatentFamily
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.normal import Interval
from pedigibbs.numerics.trees import Array

_JITTER = 0.3
"""The width of the noise on a mirrored rank. With none, a chain would only flip back and forth."""
_LEAST_CHANCE = 1e-300
_MOST_CHANCE = 1 - 1e-16


class Bounded(Family):
    """A family whose records each bound the latent value. An interval of no width is exact."""

    @abstractmethod
    def bounds(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bound of each record's latent value."""

    def _standardized(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.bounds(latent.parameters)
        return (lower - latent.mean) / latent.scale, (upper - latent.mean) / latent.scale

    def tails(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._standardized(latent)
        return latent.law.cdf(upper), latent.law.cdf(-lower)

    def weigh(self, latent: Latent, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._standardized(latent)
        # Chances keep their digits in the lower tail only, so an interval above 0 is mirrored.
        mirrored = lower > 0
        start = latent.law.cdf(np.where(mirrored, -upper, lower))
        mass = latent.law.cdf(np.where(mirrored, -lower, upper)) - start
        chances = (start + rng.random(start.shape) * mass).clip(_LEAST_CHANCE, _MOST_CHANCE)
        drawn = np.where(mirrored, -1, 1) * latent.law.quantile(chances)
        exact = lower == upper
        values = np.where(exact, lower, drawn)
        density = latent.law.log_density(values) - np.log(latent.scale)
        return np.where(exact, density, np.log(mass.clip(_LEAST_CHANCE))), values


class Truncated(NamedTuple):
    """The latent values' mean and standard deviation, and in those terms each record's interval."""

    mean: Array
    sd: Array
    interval: Interval


class RankedInIntervals(Bounded, LatentFamily):
    """A bounded family whose latent values are sampled. A score is the rank within the interval."""

    def scores(self, conditional: Truncated, latent: Array) -> Array:
        return conditional.interval.rank((latent - conditional.mean) / conditional.sd)

    def redraw(self, key: Array, conditional: Truncated, scores: Array, relaxed: bool) -> Array:
        """Draw new ranks, or if `relaxed` mirror them about ½, with jitter folded into (0, 1)."""
        ranks = stored(jax.random.uniform(key, scores.shape, scores.dtype))
        if relaxed:
            ranks = 1 - jnp.abs(1 - jnp.abs(1 - scores + _JITTER * (ranks - 0.5)))
        return conditional.mean + conditional.sd * conditional.interval.point(ranks)
