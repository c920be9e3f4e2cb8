"""From optimum contributions to whole numbers of offspring, still within the limit on kinship."""

import numpy as np

from pedigibbs.answering.selection.candidates import Limits
from pedigibbs.answering.selection.optimisers import Optimiser, Point

_ROUNDING = 1e-9


def whole_offspring(optimiser: Optimiser, optimum: Point, limit: float) -> np.ndarray:
    """Round, and then pass single offspring on to less related parents while kinship is too high.

    Each is the exchange that loses the least gain for the kinship that it saves.
    """
    limits, kinship = optimiser.limits, optimiser.kinship
    offspring = _rounded(optimum.contributions * limits.parentages, limits)
    allowed = limit * (1 + _ROUNDING) * limits.parentages**2
    image = kinship.times(offspring)
    while offspring @ image / 2 > allowed:
        exchanges = (_best_exchange(optimiser, offspring, image, group) for group in limits.groups)
        cost, giver, taker = min(exchanges)
        if cost == np.inf:
            break
        changed = offspring.copy()
        changed[[giver, taker]] += -1, 1
        new_image = kinship.times(changed)
        if changed @ new_image >= offspring @ image:
            break
        offspring, image = changed, new_image
    return offspring.astype(int)


def _rounded(offspring: np.ndarray, limits: Limits) -> np.ndarray:
    """Round down, and give what each group then lacks to its largest remainders."""
    whole = np.floor(offspring).clip(limits.least, limits.most)
    remainders = np.where(whole < limits.most, offspring - whole, -np.inf)
    for group in limits.groups:
        lacking = round(limits.each_group - whole[group].sum())
        whole[group[np.argsort(-remainders[group], kind="stable")[:lacking]]] += 1
    return whole


def _best_exchange(
    optimiser: Optimiser, offspring: np.ndarray, image: np.ndarray, group: np.ndarray
) -> tuple[float, int, int]:
    """The gain lost for each unit of kinship saved, and who gives and who takes the offspring.

    With the `image` Ax of the offspring x, passing one from i to j lowers x′Ax / 2 by at least
    (Ax − diag A / 2)ᵢ − (Ax + diag A / 2)ⱼ. The best ratio is found by Dinkelbach's (1967) method.
    """
    limits, index = optimiser.limits, optimiser.index
    givers = group[offspring[group] > limits.least[group]]
    takers = group[offspring[group] < limits.most[group]]
    best = np.inf, 0, 0
    if not (len(givers) and len(takers)):
        return best
    saved = (image - optimiser.kinship.diagonal / 2)[givers]
    added = (image + optimiser.kinship.diagonal / 2)[takers]
    giver, taker = saved.argmax(), added.argmin()
    while (saving := saved[giver] - added[taker]) > _ROUNDING:
        cost = (index[givers[giver]] - index[takers[taker]]) / saving
        if cost >= best[0]:
            break
        best = cost, givers[giver], takers[taker]
        giver = (index[givers] - cost * saved).argmin()
        taker = (index[takers] - cost * added).argmax()
    return best
