"""Posterior densities, by kernel and by averaging conditional densities (Sorensen et al. 1994)."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

POINTS = 200
_MOST_CONDITIONALS = 1500
_MOST_VARIATION = 2.1
"""A density that rises once and falls once moves by twice its height."""
_NORMAL_QUARTILE_RANGE = 1.34
_SILVERMAN = 0.9
"""A kernel's width is this × the spread × n^(−1/5)."""
_BULK_QUANTILES = (0.001, 0.999)
_NORMAL_REACH = 4
_REACH_QUANTILES = (0.002, 0.998)
"""A mixture's grid spans this many standard deviations of all but the furthest conditionals."""
_CELL_QUANTILES = (1e-5, 1 - 2e-4)
_NARROWEST_CELL = 1e-9
"""As a share of the grid's range."""


@dataclass(frozen=True)
class Density:
    """A density on an even grid. `method` is "kernel" or "conditional"."""

    grid: np.ndarray
    density: np.ndarray
    method: str

    @property
    def mode(self) -> float:
        return float(self.grid[np.argmax(self.density)])


def is_smooth(found: Density) -> bool:
    """Whether a density rises and falls about once."""
    return bool(np.abs(np.diff(found.density)).sum() < _MOST_VARIATION * found.density.max())


def kernel_density(draws: np.ndarray) -> Density:
    """A Gaussian kernel estimate. It is reflected at the extremes, and so crosses no bound."""
    draws = draws.ravel()
    low, high = np.quantile(draws, _BULK_QUANTILES)
    # A few far draws of a heavy tail would leave the bulk only a few points of the grid.
    near = draws[(draws >= 2 * low - high) & (draws <= 2 * high - low)] if high > low else draws
    by_quartiles = np.subtract(*np.quantile(near, [0.75, 0.25])) / _NORMAL_QUARTILE_RANGE
    width = _SILVERMAN * min(near.std(), by_quartiles or np.inf) * len(near) ** -0.2
    counts, edges = np.histogram(near, 2 * POINTS)
    step = edges[1] - edges[0]
    smoothed = gaussian_filter1d(counts / (step * len(draws)), max(width / step, 1), mode="reflect")
    return Density(_middles(edges), smoothed, "kernel")


def spread_out(count: int, most: int = _MOST_CONDITIONALS) -> np.ndarray:
    """The positions of at `most` so many draws, evenly spaced among `count`."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def normal_mixture(means: np.ndarray, deviations: np.ndarray) -> Density:
    """The average of normal densities, given the mean and standard deviation of each."""
    chosen = spread_out(means.size)
    means = means.ravel()[chosen, None]
    deviations = deviations.ravel()[chosen, None]
    lowest, highest = _REACH_QUANTILES
    low = np.quantile(means - _NORMAL_REACH * deviations, lowest)
    high = np.quantile(means + _NORMAL_REACH * deviations, highest)
    edges = np.linspace(low, high, POINTS + 1)
    return _from_distribution(edges, ndtr((edges - means) / deviations).mean(axis=0))


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _from_distribution(edges: np.ndarray, cumulative: np.ndarray) -> Density:
    return Density(_middles(edges), np.diff(cumulative) / np.diff(edges), "conditional")


def cell_mixture(edges: np.ndarray, mass: np.ndarray) -> Density:
    """The average over rows of cells that each spread their mass evenly between two edges."""
    low = np.minimum(edges[:, 1:], edges[:, :-1]).ravel()
    high = np.maximum(edges[:, 1:], edges[:, :-1]).ravel()
    mass = mass.ravel() / len(mass)
    order = np.argsort(low)
    first, last = order[np.searchsorted(np.cumsum(mass[order]), _CELL_QUANTILES)]
    grid = np.linspace(low[first], high[last], POINTS + 1)
    # A cell's distribution function is the difference of two ramps, whose sums are running sums.
    slope = mass / np.maximum(high - low, _NARROWEST_CELL * (grid[-1] - grid[0]))
    high = low + mass / np.where(slope > 0, slope, 1)

    def ramps(starts: np.ndarray) -> np.ndarray:
        bins = np.searchsorted(grid, starts)
        slopes = np.bincount(bins, slope, POINTS + 2).cumsum()[:-1]
        offsets = np.bincount(bins, slope * (starts - grid[0]), POINTS + 2).cumsum()[:-1]
        return slopes * (grid - grid[0]) - offsets

    return _from_distribution(grid, np.maximum.accumulate(ramps(low) - ramps(high)))
