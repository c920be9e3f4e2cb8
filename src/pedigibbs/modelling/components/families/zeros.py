"""Counts with more zeros than a Poisson trait has, such as lifetime reproductive success.

Each has a *zero part*: a second latent value, N(its predictor, 1), which makes the record a zero if
it is above 0. With π the chance of that, and λ the Poisson rate,

    hurdle           P(0) = π                      P(k) = (1 − π) Poisson(k; λ) / (1 − exp(−λ))
    zero-inflated    P(0) = π + (1 − π) exp(−λ)    P(k) = (1 − π) Poisson(k; λ)
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its `stats` is slow to import, and loads at its first use.
from scipy import special

from pedigibbs.errors import InputError
from pedigibbs.modelling.components.families.counts import Counts
from pedigibbs.modelling.components.families.poisson import Poisson
from pedigibbs.modelling.components.families.threshold import Binary
from pedigibbs.modelling.model.family import Latent, Likelihood, Moments, TraitColumns
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.predictor import Partner, Second, SecondPredictor
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.normal import Interval, log_cdf
from pedigibbs.numerics.trees import Array, per_record, pytree
from pedigibbs.reading.config import Trait
from pedigibbs.registry import Keys

_LEAST_RATE = 1e-30
_SHARP_COUNT = 30
"""Beside so large a count, the chance of a zero is too small to matter."""
_NEVER = -40.0
"""A predictor at which the zero part gives no zero."""
_KEYS = Keys(optional=("exposure", "zero"))
_CONFLICTS = Feature.INTEGRATION, Feature.ROBUST_RESIDUALS


class _Positive:
    """The Poisson distribution without its zero, with those methods of SciPy's that are used."""

    @staticmethod
    def logpmf(counts: np.ndarray, rates: np.ndarray) -> np.ndarray:
        return scipy.stats.poisson.logpmf(counts, rates) - np.log(-np.expm1(-rates))

    @staticmethod
    def sf(counts: np.ndarray, rates: np.ndarray) -> np.ndarray:
        return special.pdtrc(counts.clip(0), rates) / -np.expm1(-rates)

    @staticmethod
    def cdf(counts: np.ndarray, rates: np.ndarray) -> np.ndarray:
        return 1 - _Positive.sf(counts, rates)

    @staticmethod
    def stats(rates: np.ndarray, moments: str) -> tuple[np.ndarray, np.ndarray]:
        mean = rates / -np.expm1(-rates)
        return mean, mean * (1 + rates - mean)

    @staticmethod
    def rvs(rates: np.ndarray, random_state: np.random.Generator) -> np.ndarray:
        """The time of the first event, given that there is one, and then all later events."""
        first = -np.log1p(random_state.random(rates.shape) * np.expm1(-rates))
        return 1 + random_state.poisson((rates - first).clip(0))


@pytree
class HurdlePoisson(Poisson):
    """The counts above zero. A zero says nothing of the rate, and so is missing here."""

    title: ClassVar[str] = "a hurdle Poisson trait"
    stands_for: ClassVar[Mapping[str, str]] = {"hu(rdle)?(poiss?on|negbinomial)?|zapoisson": ""}
    keys: ClassVar[Keys] = _KEYS
    simulation_keys: ClassVar[Keys] = Keys(optional=("zero",))
    conflicts: ClassVar[tuple[Feature, ...]] = _CONFLICTS
    second: ClassVar[Second | None] = Second("zero", "zero_part", always=True)

    @staticmethod
    def informative(values: np.ndarray) -> np.ndarray:
        return values != 0

    def extremes(self) -> np.ndarray:
        return -1 * (self.counts <= 1)

    def _expected(self, latent: Array) -> Array:
        return jnp.maximum((self.counts + 0.5) * jnp.exp(latent - self.guessed), _LEAST_RATE)

    def log_likelihood(self, latent: Array, parameters: Array) -> Array:
        log_above_zero = jnp.log(-jnp.expm1(-self._expected(latent)))
        return Poisson.log_likelihood(self, latent, parameters) - log_above_zero

    def derivatives(self, latent: Array, parameters: Array) -> tuple[Array, Array]:
        rate = self._expected(latent)
        mean = rate / -jnp.expm1(-rate)
        return self.counts - mean, jnp.maximum(mean * (1 + rate - mean), 0)

    def distribution(self, latent: np.ndarray, parameters: np.ndarray) -> tuple[Any, tuple]:
        return _Positive, (self.rates(latent).clip(_LEAST_RATE),)

    def moments(self, mean: np.ndarray, variance: np.ndarray, parameters: np.ndarray) -> Moments:
        return Counts.moments(self, mean, variance, parameters)

    def moments_at(self, latent: np.ndarray) -> Moments:
        mean, variance = self.mean_and_variance(latent, np.zeros(0))
        return Moments(mean, mean**2 + variance, slope=variance)

    def tails(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        sharp = self.counts > _SHARP_COUNT
        at_most, at_least = np.where(sharp, Poisson.tails(self, latent), Counts.tails(self, latent))
        return at_most, at_least


@pytree
class ZeroInflatedPoisson(Poisson):
    """Counts with excess zeros. Their latent values move with the zero part's integrated out.

    That is exact because the zero part's update comes next, and draws its latent values afresh.
    """

    title: ClassVar[str] = "a zero-inflated Poisson trait"
    stands_for: ClassVar[Mapping[str, str]] = {"zip|zinb|z(i|eroinflated)(poiss?on|neg.*)": ""}
    keys: ClassVar[Keys] = _KEYS
    simulation_keys: ClassVar[Keys] = Keys(optional=("zero",))
    conflicts: ClassVar[tuple[Feature, ...]] = _CONFLICTS
    second: ClassVar[Second | None] = Second("zero", "excess_zeros", always=True)
    zero_predictors: Array | None = per_record(default=None)

    def given(self, partner: Partner) -> Self:
        return replace(self, zero_predictors=partner.predictors)

    def _log_odds_of_excess(self) -> Array:
        predictors = stored(jnp.asarray(self.zero_predictors).astype(jnp.float32))
        return stored(log_cdf(predictors) - log_cdf(-predictors))

    def log_likelihood(self, latent: Array, parameters: Array) -> Array:
        rate = jnp.exp(latent - self.guessed) / 2
        of_zero = jnp.logaddexp(self._log_odds_of_excess(), -rate)
        return jnp.where(
            self.counts == 0, of_zero, Poisson.log_likelihood(self, latent, parameters)
        )

    def derivatives(self, latent: Array, parameters: Array) -> tuple[Array, Array]:
        """A zero counts by the chance that it is no excess. Its curvature is kept from turning."""
        slope, rate = Poisson.derivatives(self, latent, parameters)
        share = jnp.where(self.counts == 0, jax.nn.sigmoid(-rate - self._log_odds_of_excess()), 1)
        return share * slope, share * rate * jnp.maximum(1 - (1 - share) * rate, 0)

    def _excess(self) -> np.ndarray:
        return special.ndtr(_NEVER if self.zero_predictors is None else self.zero_predictors)

    def simulate(
        self, latent: np.ndarray, parameters: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        counts = Poisson.simulate(self, latent, parameters, rng)
        return counts * (rng.random(counts.shape) >= self._excess())

    def weigh(self, latent: Latent, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        log_weights, values = Poisson.weigh(self, latent, rng)
        excess = self._excess()
        with np.errstate(divide="ignore"):
            of_excess = np.log(excess * (self.counts == 0))
            return np.logaddexp(of_excess, np.log1p(-excess) + log_weights), values

    def tails(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        at_most, at_least = Poisson.tails(self, latent)
        excess = self._excess()
        return excess + (1 - excess) * at_most, (1 - excess * (self.counts > 0)) * at_least


@pytree
class ZeroPart(Binary, SecondPredictor):
    """Whether each count of a hurdle is zero."""

    title: ClassVar[str] = "the zero part of a hurdle"
    offered: ClassVar[bool] = False
    keys: ClassVar[Keys] = Keys(required=("part_of",))
    simulation_keys: ClassVar[Keys] = Keys(required=("part_of",))
    conflicts: ClassVar[tuple[Feature, ...]] = _CONFLICTS
    part_levels: ClassVar[Sequence[str]] = ("above zero", "zero")

    @staticmethod
    def from_first(values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), np.nan, values == 0)

    @classmethod
    def read_auxiliary(cls, columns: TraitColumns) -> None:
        start = f"{columns.table.name}: {columns.settings.part_of}"
        if not (columns.values == 1).any():
            raise InputError(f'{start} is never 0, so it has no zero part. Use family = "poisson".')

    @classmethod
    def describe(cls, settings: Trait) -> str:
        return f"{cls.title} (probit link for the chance of a zero, residual variance 1)"

    def acted_on(self, records: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return records * (latent <= 0)


class _TwoSides(NamedTuple):
    """Latent values that may be on either side of 0, with the log probability of the records."""

    mean: Array
    below: Interval
    above: Interval
    log_mass: Array
    share_above: Array


@pytree
class ExcessZeros(ZeroPart):
    """Whether each count is an excess zero, which a zero leaves open.

    Below 0, a zero's latent value has the weight exp(−λ), with λ its count's `rates`.
    """

    title: ClassVar[str] = "the excess zeros of a count"
    has_records: ClassVar[bool] = False
    rates: Array | None = per_record(default=None)

    def given(self, partner: Partner) -> Self:
        assert isinstance(partner.family, Poisson)
        return replace(self, rates=Poisson.derivatives(partner.family, partner.values, None)[1])

    def weigh(self, latent: Latent, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The count has been weighed with this part integrated out."""
        return np.zeros(latent.mean.shape), latent.law.draw(rng, latent.mean.shape)

    def conditional(self, mean: Array, sd: Array, parameters: Array) -> Any:
        below, above = (Interval.beyond(-mean, jnp.full(len(mean), side)) for side in (-1, 1))
        is_zero = self.classes == 1
        log_below = below.log_mass - is_zero * self.rates
        log_above = jnp.where(is_zero, above.log_mass, -jnp.inf)
        log_mass = jnp.logaddexp(log_below, log_above)
        return stored(_TwoSides(mean, below, above, log_mass, jnp.exp(log_above - log_mass)))

    def scores(self, conditional: Any, latent: Array) -> Array:
        """Zeros. No score is needed, since the latent values are drawn afresh."""
        return jnp.zeros_like(latent)

    def likelihood(self, conditional: Any, scores: Array) -> Likelihood:
        share = conditional.share_above
        by_mean = -share * sum(conditional.above.slopes())
        by_mean -= (1 - share) * sum(conditional.below.slopes())
        return Likelihood(conditional.log_mass, by_mean)

    def redraw(self, key: Array, conditional: Any, scores: Array, relaxed: bool) -> Array:
        for_side, ranks = stored(jax.random.uniform(key, (2, len(scores)), scores.dtype))
        above = for_side < conditional.share_above
        points = jnp.where(above, conditional.above.point(ranks), conditional.below.point(ranks))
        return conditional.mean + points
