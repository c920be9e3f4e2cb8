"""Convergence diagnostics (Vehtari et al. 2021), for many parameters at once.

Arrays are (…, chains, draws). The values are those of ArviZ, which takes one parameter at a time,
and so is slower than the sampling of a small model.
"""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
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

    with ThreadPoolExecutor(cores()) as pool:
        return dict(chain.from_iterable(pool.map(of_some, _in_groups(parameters))))


def effective_size(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """The effective sample size, by the method "bulk", "tail" or "mean"."""
    if draws.shape[-1] < LEAST_DRAWS:
        return np.full(draws.shape[:-2], float(draws.shape[-2]))
    halves = _split(draws)
    if method == "tail":
        below = halves <= np.quantile(draws, _TAILS, axis=(-2, -1), keepdims=True)
        sizes = _geyer_size(below.astype(float)).min(axis=0)
    else:
        sizes = _geyer_size(_normal_scores(halves) if method == "bulk" else halves)
    return _unless_nan(draws, sizes)


def rhat(draws: np.ndarray, superchains: int | None = None) -> np.ndarray:
    """Rank-normalised split R-hat, or nested R-hat (Margossian et al. 2024) over superchains."""
    if superchains:
        return _nested_rhat(draws, superchains)
    if draws.shape[-1] < LEAST_DRAWS:
        return np.full(draws.shape[:-2], np.nan)
    if draws.shape[-2] == 1:
        even = draws.shape[-1] // 2 * 2
        draws = draws[..., :even].reshape(*draws.shape[:-2], 2, -1)
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(-2, -1), keepdims=True))
    scores = _normal_scores(np.stack([halves, folded]))
    between = scores.mean(axis=-1).var(axis=-1, ddof=1)
    within = scores.var(axis=-1, ddof=1).mean(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        of_bulk, of_tails = np.sqrt(between / within + 1 - 1 / halves.shape[-1])
        return _unless_nan(draws, np.fmax(of_bulk, of_tails))


def _nested_rhat(draws: np.ndarray, superchains: int) -> np.ndarray:
    if draws.shape[-1] >= LEAST_DRAWS:
        from arviz_stats.base import array_stats

        superchain_of = np.repeat(np.arange(superchains), draws.shape[-2] // superchains)
        return array_stats.rhat_nested(draws, superchain_of)
    # ArviZ needs several draws a chain. This is the same formula without its within-chain term.
    means = draws.mean(axis=-1).reshape(*draws.shape[:-2], superchains, -1)
    between = means.mean(axis=-1).var(axis=-1, ddof=1)
    within = means.var(axis=-1, ddof=1).mean(axis=-1)
    return np.sqrt(1 + between / within)


def autocorrelation(draws: np.ndarray) -> np.ndarray:
    """The autocorrelation at each lag, averaged over chains."""
    covariances = _autocovariance(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (covariances / covariances[..., :1]).mean(axis=-2)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)


def _unless_nan(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(draws).any(axis=(-2, -1)), np.nan, values)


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

    # A mean rank is a whole number or a half, so each possible score is computed once.
    by_half_rank = ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    scores = np.empty(rows.size)
    scores[order] = by_half_rank[2 * (firsts % count) + ties - 1].repeat(ties)
    return scores.reshape(draws.shape)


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


def highest_rhat(
    parameters: Mapping[str, np.ndarray], superchains: int | None = None
) -> tuple[float, str]:
    """The highest R-hat, and the parameter that has it. One that is unknown counts as infinite."""
    found = of_each(
        lambda draws: np.nan_to_num(rhat(draws, superchains), nan=np.inf, posinf=np.inf), parameters
    )
    return max(((float(value), name) for name, value in found.items()), default=(np.inf, ""))


def _lowest_size(parameters: Mapping[str, np.ndarray], method: str) -> tuple[float, str]:
    found = of_each(lambda draws: np.nan_to_num(effective_size(draws, method)), parameters)
    return min(((float(value), name) for name, value in found.items()), default=(1.0, ""))


@dataclass(frozen=True)
class Verdict:
    """The worst bulk ESS, R-hat and tail ESS, and the parameters that have them."""

    ess: float
    ess_parameter: str
    rhat: float
    rhat_parameter: str
    tail_ess: float
    tail_parameter: str

    @staticmethod
    def of(parameters: Mapping[str, np.ndarray], superchains: int | None = None) -> "Verdict":
        """Judge all parameters that vary."""
        ess, ess_parameter = _lowest_size(parameters, "bulk")
        tail_ess, tail_parameter = _lowest_size(parameters, "tail")
        highest, rhat_parameter = highest_rhat(parameters, superchains)
        return Verdict(
            ess=ess,
            ess_parameter=ess_parameter,
            rhat=highest,
            rhat_parameter=rhat_parameter,
            tail_ess=tail_ess,
            tail_parameter=tail_parameter,
        )

    @property
    def lowest_ess(self) -> float:
        """The lower ESS of the bulk, which gives means, and the tails, which give intervals."""
        return min(self.ess, self.tail_ess)

    def meets(self, target_ess: float) -> bool:
        """Whether the run has converged."""
        return self.lowest_ess >= target_ess and self.rhat < RHAT_LIMIT
