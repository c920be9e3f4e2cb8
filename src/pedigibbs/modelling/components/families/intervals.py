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
    """The host's side. An interval of no width is an exact measurement."""

    @abstractmethod
    def bounds(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Between what each record's latent value lies."""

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
    """The kernel's side. A latent value's score is its rank within its interval, from 0 to 1."""

    def scores(self, conditional: Truncated, latent: Array) -> Array:
        return conditional.interval.rank((latent - conditional.mean) / conditional.sd)

    def redraw(self, key: Array, conditional: Truncated, scores: Array, relaxed: bool) -> Array:
        """Ranks anew. Or, over-relaxed: mirrored about ½, jittered, and folded back into (0, 1)."""
        ranks = stored(jax.random.uniform(key, scores.shape, scores.dtype))
        if relaxed:
            ranks = 1 - jnp.abs(1 - jnp.abs(1 - scores + _JITTER * (ranks - 0.5)))
        return conditional.mean + conditional.sd * conditional.interval.point(ranks)
