"""What the meeting times τ of lagged chains say of the distance from the posterior.

At round t, the total-variation distance is at most the expectation of

    X = max(0, ⌈(τ − lag − t) / lag⌉)        (Biswas, Jacob and Vanetti 2019).

That is the chance of a pair still being apart, times the mean of X if it is. A study of n pairs in
which all have met cannot rule out a chance of about 3 / n, so its estimate of 0 promises too much.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

CONFIDENCE = 0.95
_SLOWEST_SHARE = 0.25
"""Once fewer pairs than this share are apart, the mean of X is taken from this share."""


@dataclass(frozen=True)
class Meetings:
    """The `times` τ − lag at which pairs of chains met, when one led by `lag` rounds."""

    times: np.ndarray
    lag: int

    def _terms(self, rounds: np.ndarray) -> np.ndarray:
        return np.ceil((self.times - rounds[:, None]) / self.lag).clip(0)

    def bound(self, rounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bound on the total-variation distance at some rounds, and its standard error."""
        terms = self._terms(rounds)
        return terms.mean(axis=1), terms.std(axis=1) / np.sqrt(max(len(self.times) - 1, 1))

    def upper_limit(self, rounds: np.ndarray) -> np.ndarray:
        """An upper confidence limit of `bound` at some rounds, by Clopper and Pearson's method."""
        pairs = len(self.times)
        apart = (self._terms(rounds) > 0).sum(axis=1)
        chance = betaincinv(apart + 1, np.maximum(pairs - apart, 1), CONFIDENCE)
        return np.where(apart < pairs, chance, 1) * self._mean_if_apart(rounds)

    def pairs_needed(self, limit: float) -> int:
        """About how many pairs bring `upper_limit` down to `limit`, once all of them have met."""
        (mean,) = self._mean_if_apart(self.times.max(keepdims=True))
        return math.ceil(math.log(1 - CONFIDENCE) / math.log1p(-limit / mean))

    def _mean_if_apart(self, rounds: np.ndarray) -> np.ndarray:
        latest = np.quantile(self.times, 1 - _SLOWEST_SHARE, method="lower") - 1
        terms = self._terms(np.minimum(rounds, latest))
        return terms.sum(axis=1) / (terms > 0).sum(axis=1)
