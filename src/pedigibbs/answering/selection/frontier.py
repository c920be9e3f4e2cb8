"""The frontier of gain against kinship, and the optimum on it."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pedigibbs.answering.selection.optimisers import Optimiser, Point, height_above
from pedigibbs.errors import SettingError
from pedigibbs.reading.config.selecting import Plan

_POINTS = 12
_SAME_KINSHIP = 1e-9


class Frontier(NamedTuple):
    """The best plans at rising kinships, of which the last ignores kinship.

    Attributes:
        present: The mean kinship of all candidates.
        limit: The kinship that was allowed.
    """

    points: list[Point]
    optimum: Point
    present: float
    limit: float


def find_frontier(optimiser: Optimiser, plan: Plan) -> Frontier:
    """Find the frontier and the optimum. A rate of inbreeding ΔF allows f + ΔF (1 − f)."""
    count = len(optimiser.index)
    present = optimiser.kinship.of(np.full(count, 1 / count))
    limit = plan.kinship or present + (plan.inbreeding_rate or 0) * (1 - present)
    lowest, best = optimiser.at_price(np.inf), optimiser.best_alone()
    if limit < lowest.kinship - _SAME_KINSHIP:
        _refuse_limit(plan, limit, lowest.kinship, present)
    points = _spread_out(optimiser, lowest, best)
    if limit >= best.kinship:
        return Frontier(points, best, present, limit)
    if limit <= lowest.kinship + _SAME_KINSHIP:
        return Frontier(points, lowest, present, limit)
    above = next(at for at, point in enumerate(points) if point.kinship > limit)
    optimum = optimiser.at_limit(limit, points[above - 1], points[above])
    return Frontier([*points[:above], optimum, *points[above:]], optimum, present, limit)


def _spread_out(optimiser: Optimiser, lowest: Point, best: Point) -> list[Point]:
    """Split the longest stretch of the frontier again and again, until all are straight."""
    if best.kinship - lowest.kinship <= _SAME_KINSHIP:
        return [best]
    points, straight = [lowest, best], set()

    def length(pair: tuple[Point, Point]) -> float:
        low, high = pair
        across = (high.kinship - low.kinship) / (best.kinship - lowest.kinship)
        return across + (high.gain - low.gain) / ((best.gain - lowest.gain) or 1)

    for _ in range(_POINTS):
        stretches = [pair for pair in pairwise(points) if pair[0].kinship not in straight]
        if not stretches:
            break
        low, high = max(stretches, key=length)
        middle = optimiser.between(low, high)
        if height_above(low, high, middle) > 0:
            points = sorted([*points, middle], key=lambda point: point.kinship)
        else:
            straight.add(low.kinship)
    return points


def _refuse_limit(plan: Plan, limit: float, lowest: float, present: float) -> None:
    reach = f"the lowest kinship that these candidates can reach is {_rounded_up(lowest)}"
    advice = "Allow more, add candidates, or widen their bounds."
    if plan.kinship:
        raise SettingError(("plan", "kinship"), f"{reach}, which is over {limit:g}. {advice}")
    rate = _rounded_up((lowest - present) / (1 - present))
    cause = f"this allows a kinship of {limit:.4g}, and {reach}, which is a rate of {rate}."
    raise SettingError(("plan", "inbreeding_rate"), f"{cause} {advice}")


def _rounded_up(value: float, digits: int = 5) -> str:
    """A positive value with a few digits, so that it can be typed in as a limit and be met."""
    unit = 10 ** (np.floor(np.log10(value)) + 1 - digits)
    return f"{np.ceil(value / unit - 1e-6) * unit:.{digits}g}"
