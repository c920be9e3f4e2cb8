"""Convergence diagnostics (Vehtari et al. 2021), for many parameters at once.

Arrays are (…, chains, draws). The values are those of ArviZ, which takes one parameter at a time,
and so is slower than the sampling of a small model.
"""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any

import numpy as np
from scipy import fft
from scipy.special import ndtri

from pedigibbs.machine.compiling import cores

RHAT_LIMIT = 1.01
LEAST_DRAWS = 8
"""Shorter chains tell nothing of their autocorrelation. Each then counts as one effective draw."""
_MOST_STACKED_DRAWS = 40_000
"""Of the parameters that are judged together. So few stay in a core's cache."""
_ROUNDING = 1e-14
_TAILS = (0.05, 0.95)


def varies(draws: np.ndarray) -> bool:
    """Whether a parameter is sampled rather than held, or derived from held ones."""
    return not np.ptp(draws) <= _ROUNDING * np.abs(draws).max()


def _in_groups(parameters: Mapping[str, np.ndarray]) -> list[list[str]]:
    names = [name for name, draws in parameters.items() if varies(draws)]
    size = max(_MOST_STACKED_DRAWS // parameters[names[0]].size, 1) if names else 1
    return [names[first : first + size] for first in range(0, len(names), size)]


def of_each(
    function: Callable[[np.ndarray], Iterable[Any]], parameters: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """What a function of (parameters, chains, draws) gives each that varies, on all cores."""

    def of_some(names: list[str]) -> Iterable[tuple[str, Any]]:
        stacked = np.array([parameters[name] for name in names], float)
        return zip(names, function(stacked), strict=True)

    groups = _in_groups(parameters)
    if min(len(groups), cores()) < 2:
        return dict(chain.from_iterable(map(of_some, groups)))
    with ThreadPoolExecutor(cores()) as pool:
        return dict(chain.from_iterable(pool.map(of_some, groups)))


@dataclass(frozen=True)
class Ranked:
    """Draws, (…, chains, draws), with the normal scores that several diagnostics share.

    A draw's *normal score* is the normal quantile of its rank among the draws of all chains. Scores
    are held by half chains: the first halves of all chains, and then their last halves.
    """

    draws: np.ndarray

    @cached_property
    def halves(self) -> np.ndarray:
        """The draws by half chains. The middle one of an odd number is left out."""
        half = self.draws.shape[-1] // 2
        return np.concatenate([self.draws[..., :half], self.draws[..., -half:]], axis=-2)

    @cached_property
    def scores(self) -> np.ndarray:
        """The normal scores of the draws, by half chains."""
        return _normal_scores(self.halves)

    @cached_property
    def folded_scores(self) -> np.ndarray:
        """The normal scores of the draws' distances from their median, by half chains."""
        median = np.median(self.halves, axis=(-2, -1), keepdims=True)
        return _normal_scores(np.abs(self.halves - median))

    def effective_size(self, method: str = "bulk") -> np.ndarray:
        """The effective sample size, by the method "bulk", "tail" or "mean"."""
        *leading, chains, length = self.draws.shape
        if length < LEAST_DRAWS:
            return np.full(leading, float(chains))
        if method == "tail":
            below = self.halves <= np.quantile(self.draws, _TAILS, axis=(-2, -1), keepdims=True)
            sizes = _geyer_size(below.astype(float)).min(axis=0)
        else:
            sizes = _geyer_size(self.scores if method == "bulk" else self.halves)
        return self._unless_nan(sizes)

    def rhat(self, superchains: int | None = None) -> np.ndarray:
        """Split R-hat, or nested R-hat (Margossian et al. 2024) over some `superchains`.

        It is the higher of its values for the scores and the folded scores.
        """
        *leading, chains, length = self.draws.shape
        if length < LEAST_DRAWS:
            if not superchains:
                return np.full(leading, np.nan)
            means = self.draws.mean(axis=-1)
            return _nested_rhat(means, np.zeros_like(means), superchain_of(chains, superchains))
        if chains == 1:
            return Ranked(self.halves).rhat()
        scores = np.stack([self.scores, self.folded_scores])
        means, variances = scores.mean(axis=-1), scores.var(axis=-1, ddof=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            if superchains:
                of_halves = np.tile(superchain_of(chains, superchains), 2)
                both = _nested_rhat(means, variances, of_halves)
            else:
                ratios = means.var(axis=-1, ddof=1) / variances.mean(axis=-1)
                both = np.sqrt(ratios + 1 - 1 / scores.shape[-1])
        return self._unless_nan(np.fmax(*both))

    def _unless_nan(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.draws).any(axis=(-2, -1)), np.nan, values)


def superchain_of(chains: int, superchains: int) -> np.ndarray:
    """Each chain's superchain. Neighbours share one, and sizes differ by at most a chain."""
    return np.arange(chains) * superchains // chains


def _nested_rhat(means: np.ndarray, variances: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """√(1 + B / W), from each chain's mean and variance, (…, chains), and its superchain.

    B is the variance among the superchains' means, and W the mean variance within a superchain.
    """
    members = [groups == group for group in np.unique(groups)]
    centres = [means[..., chains].mean(axis=-1) for chains in members]
    within = [
        means[..., chains].var(axis=-1, ddof=1) + variances[..., chains].mean(axis=-1)
        for chains in members
    ]
    return np.sqrt(1 + np.var(centres, axis=0, ddof=1) / np.mean(within, axis=0))


def autocorrelation(draws: np.ndarray) -> np.ndarray:
    """The autocorrelation at each lag, averaged over chains."""
    covariances = _autocovariance(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (covariances / covariances[..., :1]).mean(axis=-2)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Blom's scores, Φ⁻¹((rank − 3/8) / (count + 1/4)), of the ranks over all chains.

    Equal draws share their mean rank.
    """
    count = draws.shape[-2] * draws.shape[-1]
    rows = draws.reshape(-1, count)
    order = (rows.argsort(axis=1) + count * np.arange(len(rows))[:, None]).ravel()
    ordered = rows.ravel()[order]
    is_new = np.ones(rows.size, bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    is_new[::count] = True
    firsts = np.flatnonzero(is_new)
    ties = np.diff(firsts, append=rows.size)

    scores = np.empty(rows.size)
    scores[order] = _scores_by_half_rank(count)[2 * (firsts % count) + ties - 1].repeat(ties)
    return scores.reshape(draws.shape)


@lru_cache(maxsize=1)
def _scores_by_half_rank(count: int) -> np.ndarray:
    """The score of each mean rank that `count` draws can have: 1, 1.5, 2 and so on."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _autocovariance(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[-1]
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=-1, keepdims=True), padded)
    return fft.irfft(spectrum.real**2 + spectrum.imag**2, padded)[..., :length] / length


def _geyer_size(draws: np.ndarray) -> np.ndarray:
    """The effective size, by Geyer's (1992) initial monotone sequence.

    Pairs of autocorrelations are summed for as long as they are positive, and are made to fall.
    """
    length = draws.shape[-1]
    count = draws.shape[-2] * length
    lags = (length - 1) // 2 * 2
    covariances = _autocovariance(draws).mean(axis=-2)[..., :lags]
    variance = covariances[..., :1] + draws.mean(axis=-1).var(axis=-1, ddof=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = 1 - (covariances[..., :1] * length / (length - 1) - covariances) / variance
    correlations[..., 0] = 1
    evens = correlations[..., ::2]
    pairs = evens + correlations[..., 1::2]
    summed = np.logical_and.accumulate(pairs[..., :-1] > 0, axis=-1)
    total = np.minimum.accumulate(pairs[..., :-1], axis=-1).sum(axis=-1, where=summed)

    # The first pair that is left out may still add its even lag.
    end = summed.sum(axis=-1, keepdims=True)
    next_even = np.take_along_axis(evens, end, -1)[..., 0]
    next_pair = np.take_along_axis(pairs, end, -1)[..., 0]
    extra = np.where((next_even > 0) | (next_pair >= 0), next_even, 0)
    time = np.maximum(2 * total - 1 + extra, 1 / np.log10(count))
    return np.where(np.ptp(draws, axis=(-2, -1)) > 0, count / time, count)


def highest_rhat(parameters: Mapping[str, np.ndarray]) -> float:
    """The highest split R-hat of the parameters that vary, or NaN if any is unknown."""
    found = of_each(lambda draws: Ranked(draws).rhat(), parameters)
    return float(np.max(list(found.values()))) if found else np.nan
