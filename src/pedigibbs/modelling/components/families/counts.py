"""What families of counts share.

Given its record, a latent value is close to normal. Its score is its distance from the mode, in
widths of that normal. The approximation decides only how fast a chain moves, since each step is
corrected by the true density.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtr

from pedigibbs.modelling.model.family import Latent, LatentFamily, Likelihood, Moments
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import passes
from pedigibbs.numerics.normal import normal_nodes
from pedigibbs.numerics.trees import Array, per_record

_NEWTON_STEPS = 3
_LONGEST_NEWTON_STEP = 2.0
_RELAXATION = -0.85
_WALKING_SHARE = 0.1
_WALKING_STEP = 2.0
"""This share of proposals is a random walk, which frees a value that is stuck in a tail."""
_MOMENT_NODES = 20
_TAIL_NODES = 40
_SHARP_NODES = 10


class Laplace(NamedTuple):
    """The latent values' distribution before their records are seen, and about their mode after."""

    mean: Array
    sd: Array
    parameters: Array
    near_mode: Array


@dataclass(frozen=True, eq=False)
class Counts(LatentFamily):
    """A family of counts. It needs a `title`, a `guess`, and its distribution in JAX and in SciPy.

    Attributes:
        auxiliary: Each record's trials or exposure, or 1 where the family has none.
        guessed: The `guess` at each latent value, in the model's units.
    """

    counts: Array = per_record()
    auxiliary: Array = per_record()
    guessed: Array = per_record()

    @abstractmethod
    def log_likelihood(self, latent: Array, parameters: Array) -> Array:
        """log P(count | latent value) for each record, in JAX. It must be concave in that value.

        It may lack a term that depends on neither argument.
        """

    @abstractmethod
    def distribution(self, latent: np.ndarray, parameters: np.ndarray) -> tuple[Any, tuple]:
        """A count's distribution given its latent value, from `scipy.stats`, and its arguments."""

    @staticmethod
    def faults(values: np.ndarray, auxiliary: Any) -> Iterator[tuple[np.ndarray, str]]:
        yield (values < 0) | (values % 1 > 0), "a count must be a whole number, and not negative"

    @classmethod
    def of(cls, values: np.ndarray, auxiliary: Any, guess: np.ndarray) -> Self:
        auxiliary = np.ones(len(values)) if auxiliary is None else np.nan_to_num(auxiliary)
        return cls(np.nan_to_num(values), auxiliary, guess)

    def extremes(self) -> np.ndarray:
        return -1 * (self.counts == 0)

    def simulate(
        self, latent: np.ndarray, parameters: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        law, arguments = self.distribution(latent, parameters)
        return law.rvs(*arguments, random_state=rng)

    def weigh(self, latent: Latent, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        values = latent.law.draw(rng, latent.mean.shape)
        law, arguments = self.distribution(latent.mean + latent.scale * values, latent.parameters)
        return law.logpmf(self.counts, *arguments), values

    def tails(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = normal_nodes(_TAIL_NODES)
        quantiles = -np.sign(nodes) * latent.law.quantile(ndtr(-np.abs(nodes)))
        values = latent.mean + latent.scale * quantiles[:, None]
        law, arguments = self.distribution(values, latent.parameters)
        at_most = weights @ law.cdf(self.counts, *arguments)
        return at_most, weights @ law.sf(self.counts - 1, *arguments)

    def mean_and_variance(self, latent: np.ndarray, parameters: np.ndarray) -> tuple[Any, Any]:
        """The mean and the variance of a count given its latent value."""
        law, arguments = self.distribution(latent, parameters)
        return law.stats(*arguments, moments="mv")

    def moments(self, mean: np.ndarray, variance: np.ndarray, parameters: np.ndarray) -> Moments:
        """Moments by quadrature. The slope is Cov(count, latent) / variance, by Stein's lemma."""
        sd = np.sqrt(variance)
        first = square = slope = 0 * mean
        for node, weight in zip(*normal_nodes(_MOMENT_NODES), strict=True):
            expected, spread = self.mean_and_variance(mean + node * sd, parameters)
            first = first + weight * expected
            square = square + weight * (expected**2 + spread)
            slope = slope + weight * node * expected / sd
        return Moments(first, square, slope)

    def statistics(self, values: np.ndarray, levels: Sequence[str]) -> dict[str, np.ndarray]:
        return {
            "share of zeros": (values == 0).mean(axis=1),
            "highest record": values.max(axis=1),
            "SD of records": values.std(axis=1),
        }

    def derivatives(self, latent: Array, parameters: Array) -> tuple[Array, Array]:
        """The slope of `log_likelihood`, and minus its curvature."""

        def slope(latent: Array) -> Array:
            return jax.grad(lambda latent: self.log_likelihood(latent, parameters).sum())(latent)

        first, second = jax.jvp(slope, (latent,), (jnp.ones_like(latent),))
        return first, -second

    def _newton_step(self, conditional: Laplace) -> tuple[Array, Array]:
        """The step from `near_mode`, and the precision that it assumes."""
        mean, sd, parameters, point = conditional
        slope, information = self.derivatives(point, parameters)
        precision = information + sd**-2
        return (slope + (mean - point) / sd**2) / precision, precision

    def _mode_and_width(self, conditional: Laplace) -> tuple[Array, Array]:
        """The mode and width after one more Newton step, which gives them the true derivatives."""
        step, _ = self._newton_step(conditional)
        mode = conditional.near_mode + step.clip(-_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)
        _, precision = self._newton_step(conditional._replace(near_mode=mode))
        return mode, lax.rsqrt(precision)

    def conditional(self, mean: Array, sd: Array, parameters: Array) -> Laplace:
        conditional = Laplace(mean, sd, parameters, jnp.asarray(self.guessed))
        for turn in range(_NEWTON_STEPS):
            step, _ = self._newton_step(conditional)
            # The first step is a weighted mean of the guess and the prior's mean, and so is safe.
            step = step.clip(-_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP) if turn else step
            conditional = conditional._replace(near_mode=conditional.near_mode + step)
        return stored(conditional)

    def scores(self, conditional: Laplace, latent: Array) -> Array:
        mode, width = self._mode_and_width(conditional)
        return (latent - mode) / width

    def _log_density(self, conditional: Laplace, latent: Array) -> Array:
        prior = -(((latent - conditional.mean) / conditional.sd) ** 2) / 2
        return prior + self.log_likelihood(latent, conditional.parameters)

    def likelihood(self, conditional: Laplace, scores: Array) -> Likelihood:
        """The derivatives hold the scores. Those of the records alone would mislead a proposal."""

        def log_density(mean: Array, sd: Array, parameters: Array) -> Array:
            there = Laplace(mean, sd, parameters, conditional.near_mode)
            mode, width = self._mode_and_width(there)
            # XLA has no vector logarithm in double precision, and this one would take a fifth of a
            # round.
            log_jacobian = jnp.log((width / sd).astype(jnp.float32))
            return self._log_density(there, mode + width * scores) + log_jacobian

        mean, sd, parameters, _ = conditional
        found, change = jax.linearize(log_density, mean, sd, parameters)
        by_parameters = [
            change(0 * mean, 0 * sd, unit) for unit in jnp.eye(len(parameters), dtype=mean.dtype)
        ]
        return Likelihood(
            log_density=found,
            by_mean=change(jnp.ones_like(mean), 0 * sd, 0 * parameters),
            by_log_sd=change(0 * mean, sd, 0 * parameters),
            by_parameters=jnp.stack(by_parameters) if by_parameters else None,
        )

    def redraw(self, key: Array, conditional: Laplace, scores: Array, relaxed: bool) -> Array:
        """A Metropolis step for each score. Most are proposed as if the score were normal."""
        noise_key, uniform_key = jax.random.split(key)
        mode, width = stored(self._mode_and_width(conditional))
        normal = noise(noise_key, scores.shape, scores.dtype)
        uniform = stored(jax.random.uniform(uniform_key, scores.shape, jnp.float32))
        walks = uniform < _WALKING_SHARE
        alpha = _RELAXATION * relaxed
        across = alpha * scores + (1 - alpha**2) ** 0.5 * normal
        proposed = jnp.where(walks, scores + _WALKING_STEP * normal, across)

        log_ratio = self._log_density(conditional, mode + width * proposed)
        log_ratio -= self._log_density(conditional, mode + width * scores)
        log_ratio += jnp.where(walks, 0, (proposed**2 - scores**2) / 2)
        # What is left of the uniform draw, once it has chosen the kind of step.
        left = jnp.where(walks, uniform / _WALKING_SHARE, (1 - uniform) / (1 - _WALKING_SHARE))
        return mode + width * jnp.where(passes(left, log_ratio), proposed, scores)


@dataclass(frozen=True, eq=False)
class SharpCounts(Counts):
    """Counts that may be so large that each pins its latent value, which a quadrature would miss.

    A count is at most k if its latent value is under a random *edge*. The tails are then integrated
    over the latent value or over the edge, whichever is narrower.
    """

    @abstractmethod
    def edges(self, counts: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Quantiles of the edge for some counts, which are not negative."""

    @abstractmethod
    def edge_variances(self) -> np.ndarray:
        """The approximate variance of each record's edge."""

    @abstractmethod
    def tails_given(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(a new count ≤ this one) and P(a new count ≥ this one), at known latent values."""

    def tails(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = normal_nodes(_SHARP_NODES)
        below, at = (self._edges_at_nodes - latent.mean) / latent.scale
        over_edges = np.stack([latent.law.cdf(at), latent.law.cdf(-below)])
        quantiles = latent.law.quantile(ndtr(nodes))[:, None]
        over_latent = self.tails_given(latent.mean + latent.scale * quantiles)
        narrow = self.edge_variances() < latent.scale**2
        at_most, at_least = weights @ np.where(narrow, over_edges, over_latent)
        return at_most, at_least

    @cached_property
    def _edges_at_nodes(self) -> np.ndarray:
        """Quantiles of the edges of each count less one and of the count, (2, nodes, records)."""
        counts = np.stack([self.counts - 1, self.counts])[:, None]
        chances = ndtr(normal_nodes(_SHARP_NODES)[0])[:, None]
        return np.where(counts < 0, -np.inf, self.edges(counts.clip(0), chances))
