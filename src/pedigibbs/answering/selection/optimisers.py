"""Optimum contributions (Meuwissen 1997): the c with the most gain g′c at a given kinship c′Ac / 2.

A *price* λ on kinship gives the same plans as a limit does, by maximising g′c − λ c′Ac / 2.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from pedigibbs.answering.selection.candidates import Limits
from pedigibbs.answering.selection.kinship import Factor, Kinship
from pedigibbs.errors import RunError

_CONE_TOLERANCE = 1e-10
_NEGLIGIBLE = 1e-6
"""Of one offspring. An interior-point method ends this near a bound that it means to reach."""
_GRADIENT_TOLERANCE = 1e-5
_MOST_GRADIENT_STEPS = 20_000
_EASING = 0.95
"""The assumed curvature falls by this factor with each step, until a step proves it too low."""
_GAIN_TOLERANCE = 1e-6
"""In standard deviations of the index."""
_MOST_REFINEMENTS = 40


@dataclass(frozen=True)
class Point:
    """Some `contributions`, which sum to 1, with their `kinship` and `gain`."""

    contributions: np.ndarray
    kinship: float
    gain: float


class Optimiser(ABC):
    """Finds the contributions for the candidates' `index`, within some `limits`."""

    def __init__(self, index: np.ndarray, kinship: Kinship, limits: Limits) -> None:
        self.index, self.kinship, self.limits = index, kinship, limits
        self.spread = float(index.std()) or 1.0
        self._centred = index - index.mean()

    def point(self, offspring: np.ndarray) -> Point:
        """The plan in which the candidates have so many offspring."""
        shares = offspring / self.limits.parentages
        return Point(shares, self.kinship.of(shares), float(self.index @ shares))

    def best_alone(self) -> Point:
        """The plan that ignores kinship: the best candidates, each as often as it may be used."""
        limits = self.limits
        offspring = limits.least.copy()
        for group in limits.groups:
            ranked = group[np.argsort(-self.index[group], kind="stable")]
            left = limits.each_group - offspring[group].sum()
            filled = np.cumsum((limits.most - limits.least)[ranked]).clip(max=left)
            offspring[ranked] += np.diff(filled, prepend=0)
        return self.point(offspring)

    def at_price(self, price: float, near: Point | None = None) -> Point:
        """The best plan at a price on kinship. At an infinite one, it has the lowest kinship."""
        return self.point(self._minimum(self.limits.parentages * self._centred / price, near))

    def between(self, low: Point, high: Point) -> Point:
        """The point of the frontier that lies farthest above the line through two others."""
        price = (high.gain - low.gain) / (high.kinship - low.kinship)
        return self.at_price(max(price, _GAIN_TOLERANCE * self.spread), low)

    @abstractmethod
    def _minimum(self, pull: np.ndarray, near: Point | None) -> np.ndarray:
        """The offspring x that minimise x′Ax / 2 − `pull`′x."""

    @abstractmethod
    def at_limit(self, limit: float, low: Point, high: Point) -> Point:
        """The best plan at a limit on kinship, which lies between two points of the frontier."""

    def _within_limits(self, offspring: np.ndarray) -> np.ndarray:
        """The nearest numbers that keep to their bounds, and add up in each group."""
        limits = self.limits
        found = np.empty(len(offspring))
        for group in limits.groups:
            bounds = limits.least[group], limits.most[group]
            found[group] = _shifted_to_total(offspring[group], *bounds, limits.each_group)
        return found


def _shifted_to_total(
    values: np.ndarray, least: np.ndarray, most: np.ndarray, total: float
) -> np.ndarray:
    def excess(shift: float) -> float:
        return (values - shift).clip(least, most).sum() - total

    shift = brentq(excess, (values - most).min() - 1, (values - least).max() + 1, maxiter=500)
    return (values - shift).clip(least, most)


class ConeOptimiser(Optimiser):
    """Clarabel's interior-point method, in the variables r of a `Factor`."""

    def __init__(self, index: np.ndarray, kinship: Kinship, limits: Limits, factor: Factor) -> None:
        super().__init__(index, kinship, limits)
        self._factor = factor
        shares = factor.contributions
        is_held = limits.least == limits.most
        is_capped = ~is_held & (limits.most < limits.each_group)
        totals = sp.csr_array(np.array([shares[group].sum(axis=0) for group in limits.groups]))
        self._rows = sp.vstack(
            [factor.zeros, totals, shares[is_held], -shares[~is_held], shares[is_capped]]
        )
        equal = [np.zeros(factor.zeros.shape[0]), np.full(totals.shape[0], limits.each_group)]
        equal += [limits.most[is_held]]
        at_most = [-limits.least[~is_held], limits.most[is_capped]]
        self._unit = limits.parentages / np.sqrt(len(index))  # It brings r′r near 1.
        self._sides = np.concatenate([*equal, *at_most]) / self._unit
        self._cones = [
            clarabel.ZeroConeT(sum(map(len, equal))),
            clarabel.NonnegativeConeT(sum(map(len, at_most))),
        ]

    def _minimum(self, pull: np.ndarray, near: Point | None) -> np.ndarray:
        root = self._factor.root
        size = max(np.abs(pull).max() / self._unit, 1)
        squares = sp.triu(root.T @ root) / size
        return self._solved(squares, pull / self._unit / size, self._rows, self._sides, self._cones)

    def at_limit(self, limit: float, low: Point, high: Point) -> Point:
        root = self._factor.root
        size = root.shape[1]
        radius = np.sqrt(2 * limit) * self.limits.parentages / self._unit
        rows = sp.vstack([self._rows, sp.csr_array((1, size)), -root])
        sides = np.concatenate([self._sides, [radius], np.zeros(size)])
        cones = [*self._cones, clarabel.SecondOrderConeT(size + 1)]
        pull = self._centred / self.spread
        return self.point(self._solved(sp.csr_array((size, size)), pull, rows, sides, cones))

    def _solved(
        self,
        squares: sp.sparray,
        pull: np.ndarray,
        rows: sp.sparray,
        sides: np.ndarray,
        cones: list,
    ) -> np.ndarray:
        """Minimise r′`squares`r / 2 − `pull`′c, with `sides` − `rows`r in the `cones`."""
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _CONE_TOLERANCE
        shares = self._factor.contributions
        arguments = sp.csc_matrix(squares), -shares.T @ pull, sp.csc_matrix(rows), sides, cones
        found = clarabel.DefaultSolver(*arguments, settings).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            raise RunError(f"The search for the contributions failed ({found.status}).")
        offspring = self._within_limits(self._unit * (shares @ np.array(found.x)))
        least = self.limits.least
        return np.where(offspring < least + _NEGLIGIBLE, least, offspring)


class GradientOptimiser(Optimiser):
    """Accelerated projected gradients (Beck and Teboulle 2009), which need only products with A.

    In a deep pedigree of many sires, the factor of an interior-point method fills in.
    """

    def _minimum(self, pull: np.ndarray, near: Point | None) -> np.ndarray:
        times = self.kinship.times
        start = near.contributions * self.limits.parentages if near else np.zeros(len(pull))
        ahead = position = self._within_limits(start)
        image_ahead = image = times(position)
        curvature, momentum = float(self.kinship.diagonal.max()), 1.0
        for _ in range(_MOST_GRADIENT_STEPS):
            reached = self._within_limits(ahead - (image_ahead - pull) / curvature)
            step, new_image = reached - ahead, times(reached)
            if curvature * np.linalg.norm(step) <= _GRADIENT_TOLERANCE * np.linalg.norm(reached):
                return reached
            if step @ (new_image - image_ahead) > curvature * (step @ step):
                curvature *= 2
                continue
            if step @ (reached - position) < 0:  # The momentum has overshot.
                momentum = 1.0
            next_momentum = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            carried = (momentum - 1) / next_momentum
            ahead = reached + carried * (reached - position)
            image_ahead = new_image + carried * (new_image - image)
            position, image, momentum = reached, new_image, next_momentum
            curvature *= _EASING
        raise RunError("The search for the contributions did not converge.")

    def at_limit(self, limit: float, low: Point, high: Point) -> Point:
        """Close in on the limit from both sides, and end on the line between the two plans."""
        for _ in range(_MOST_REFINEMENTS):
            middle = self.between(low, high)
            if height_above(low, high, middle) <= _GAIN_TOLERANCE * self.spread:
                break
            low, high = (middle, high) if middle.kinship <= limit else (low, middle)

        def mixed(share: float) -> Point:
            contributions = (1 - share) * low.contributions + share * high.contributions
            return self.point(contributions * self.limits.parentages)

        return mixed(brentq(lambda share: mixed(share).kinship - limit, 0, 1))


def height_above(low: Point, high: Point, middle: Point) -> float:
    """How much more a point gains than the line through two others does at its kinship."""
    share = (middle.kinship - low.kinship) / (high.kinship - low.kinship)
    return middle.gain - low.gain - share * (high.gain - low.gain) if 0 < share < 1 else 0.0


def optimiser_for(index: np.ndarray, kinship: Kinship, limits: Limits) -> Optimiser:
    if factor := kinship.factor():
        return ConeOptimiser(index, kinship, limits, factor)
    return GradientOptimiser(index, kinship, limits)
