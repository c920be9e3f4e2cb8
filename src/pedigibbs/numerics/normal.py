"""The standard normal distribution cut to an interval, in log space, so that no tail is too far.

The work is done in single precision, which is several times faster, and is as fine as the noise of
`draws.noise`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from scipy.special import roots_hermitenorm

from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_FAR = -11.0
"""Beyond this point Φ nears underflow."""
_LOG_FAR = -63.0
"""About log Φ at `_FAR`."""
_EDGE = 2.0**-24
"""The gap between 1 and the float below it."""
_LONGEST_REACH = 30
"""So far below 0 and below its upper end, an interval has no mass left."""


def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of a quadrature over the standard normal, and weights that sum to 1."""
    nodes, weights = roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def _mills(x: Array) -> Array:
    """Φ(x) / φ(x) for x far below 0, by its asymptotic series."""
    inverse = 1 / (x * x)
    return (1 - inverse * (1 - 3 * inverse * (1 - 5 * inverse))) / -x


def log_cdf(x: Array) -> Array:
    """log Φ(x)."""
    far = x < _FAR
    scaled = jnp.where(far, _mills(x), lax.erfc(x * -math.sqrt(0.5)) / 2)
    return jnp.log(scaled) - jnp.where(far, x * x / 2 + _LOG_ROOT_TWO_PI, 0)


def log_quantile(log_p: Array) -> Array:
    """The x at which log Φ(x) is `log_p`."""
    far = -jnp.sqrt(-2 * log_p)
    for _ in range(2):
        far = -jnp.sqrt(2 * (jnp.log(_mills(far)) - _LOG_ROOT_TWO_PI - log_p))
    return jnp.where(log_p < _LOG_FAR, far, ndtri(jnp.minimum(jnp.exp(log_p), 1 - _EDGE)))


class Interval(NamedTuple):
    """Intervals of x. Each is held as one of `sign` × x that lies mostly below 0.

    That is where Φ is precise.

    Attributes:
        low, high: The ends. `low` is None if all intervals are open on that side.
        log_high: log Φ(high).
        below: Φ(low) / Φ(high).
    """

    sign: Array
    low: Array | None
    high: Array
    log_high: Array
    below: Array | None

    @staticmethod
    def beyond(end: Array, side: Array) -> "Interval":
        """All that lies above `end` where `side` is positive, and below it elsewhere."""
        sign = jnp.where(side > 0, jnp.float32(-1), 1)
        high = sign * end.astype(jnp.float32)
        return stored(Interval(sign, low=None, high=high, log_high=log_cdf(high), below=None))

    @staticmethod
    def between(lower: Array, upper: Array) -> "Interval":
        """All that lies between two ends, either of which may be infinite."""
        lower = lower.astype(jnp.float32)
        upper = upper.astype(jnp.float32)
        flipped = lower + upper > 0
        low = jnp.where(flipped, -upper, lower)
        high = jnp.where(flipped, -lower, upper)
        low = jnp.maximum(low, jnp.minimum(high, 0) - _LONGEST_REACH)
        log_high = log_cdf(high)
        below = jnp.exp(log_cdf(low) - log_high)
        sign = jnp.where(flipped, jnp.float32(-1), 1)
        return stored(Interval(sign, low, high, log_high, below))

    @property
    def log_mass(self) -> Array:
        """The log probability of each interval."""
        return self.log_high if self.below is None else self.log_high + jnp.log1p(-self.below)

    def slopes(self) -> tuple[Array, Array]:
        """The derivatives of `log_mass` by the lower and the upper end of x's own interval."""
        at_high = self._density(self.high)
        at_low = 0 if self.low is None else self._density(self.low)
        by_lower = -jnp.where(self.sign > 0, at_low, at_high)
        by_upper = jnp.where(self.sign > 0, at_high, at_low)
        return by_lower, by_upper

    def _density(self, end: Array) -> Array:
        """φ(end) over the interval's mass."""
        return jnp.exp(-(end**2) / 2 - _LOG_ROOT_TWO_PI - self.log_mass)

    def rank(self, x: Array) -> Array:
        """The share of each interval's mass that lies below x."""
        share = jnp.exp(log_cdf(self.sign * x.astype(jnp.float32)) - self.log_high)
        share = share if self.below is None else (share - self.below) / (1 - self.below)
        return jnp.clip(jnp.where(self.sign > 0, share, 1 - share), 0, 1)

    def point(self, rank: Array) -> Array:
        """The x below which a share `rank` of each interval's mass lies."""
        share = jnp.clip(jnp.where(self.sign > 0, rank, 1 - rank), _EDGE, 1 - _EDGE)
        share = share if self.below is None else self.below + share * (1 - self.below)
        quantile = log_quantile(self.log_high + jnp.log(share))
        return self.sign * jnp.clip(quantile, self.low, self.high)
