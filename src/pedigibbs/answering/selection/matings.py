"""Who mates with whom, so that the offspring's mean inbreeding is lowest."""

import math

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, linear_sum_assignment, milp

from pedigibbs.answering.selection.kinship import Kinship
from pedigibbs.errors import RunError
from pedigibbs.messages import Note

_MOST_PAIRS = 40_000
"""The integer program takes a second or two for so many."""
_MOST_ASSIGNED = 2500
_LEAST_CHOICE = 280
"""Parents in a herd that is planned alone. Among so many, a nearly unrelated mate is found."""


def plan_matings(
    offspring: np.ndarray, groups: list[np.ndarray], kinship: Kinship, notes: list[str]
) -> pd.DataFrame:
    """The columns sire, dam, offspring and inbreeding. Parents are positions among the candidates.

    Too large a plan is dealt out into several, each of which has its share of every parent.
    """
    parents = [group[offspring[group] > 0] for group in groups]
    has_sexes = len(groups) > 1
    if _count_pairs(parents) <= _MOST_PAIRS:
        parts = [_by_integer_program(offspring, parents, kinship)]
    else:
        size = _MOST_ASSIGNED if has_sexes else _LEAST_CHOICE // 2
        herds = _dealt_out(offspring, parents, size)
        solve = _by_assignment if has_sexes else _by_integer_program
        parts = [solve(herd, [some[herd[some] > 0] for some in parents], kinship) for herd in herds]
        if len(herds) > 1:
            text = (
                f"The matings were found in {len(herds)} parts, so they are only nearly the best."
            )
            notes.append(Note(text))
    by_pair = pd.concat(parts).groupby(["sire", "dam"], as_index=False)
    return by_pair.agg({"offspring": "sum", "inbreeding": "first"})


def _count_pairs(parents: list[np.ndarray]) -> int:
    if len(parents) > 1:
        return math.prod(map(len, parents))
    return math.comb(len(parents[0]) + 1, 2)


def _dealt_out(offspring: np.ndarray, parents: list[np.ndarray], size: int) -> list[np.ndarray]:
    """Each candidate's offspring in several plans of at most `size` offspring."""
    total = offspring.sum() // 2
    count = math.ceil(total / size)
    by_group = np.concatenate([np.repeat(some, offspring[some]) for some in parents])
    herd = np.tile(np.arange(total) % count, 2)
    return [np.bincount(by_group[herd == at], minlength=len(offspring)) for at in range(count)]


def _by_integer_program(
    offspring: np.ndarray, parents: list[np.ndarray], kinship: Kinship
) -> pd.DataFrame:
    """Choose every pair's offspring. Without sexes a pair has no order, and may be a selfing."""
    sires, dams = parents[0], parents[-1]
    kinships = kinship.between(sires, dams)
    is_pair = np.ones(kinships.shape, bool)
    rows, columns = np.nonzero(is_pair if len(parents) > 1 else np.triu(is_pair))
    sire, dam, inbreeding = sires[rows], dams[columns], kinships[rows, columns]
    used, parent = np.unique(np.concatenate([sire, dam]), return_inverse=True)
    takes_part = sp.csr_array((np.ones(len(parent)), (parent, np.tile(np.arange(len(sire)), 2))))
    found = milp(
        inbreeding / (np.abs(inbreeding).mean() or 1),
        constraints=LinearConstraint(takes_part, offspring[used], offspring[used]),
        integrality=len(parents) == 1,  # With two sexes, every corner is whole already.
        options={"mip_rel_gap": 0, "presolve": False},
    )
    if not found.success:
        raise RunError(f"The search for the matings failed: {found.message}")
    counts = found.x.round().astype(int)
    table = pd.DataFrame({"sire": sire, "dam": dam, "offspring": counts, "inbreeding": inbreeding})
    return table[counts > 0]


def _by_assignment(
    offspring: np.ndarray, parents: list[np.ndarray], kinship: Kinship
) -> pd.DataFrame:
    """Match each offspring of a sire with one of a dam, which is quicker where parents are many."""
    sires, dams = parents
    of_sires, of_dams = (np.repeat(np.arange(len(some)), offspring[some]) for some in parents)
    kinships = kinship.between(sires, dams)[np.ix_(of_sires, of_dams)]
    rows, columns = linear_sum_assignment(kinships)
    pairs = {"sire": sires[of_sires[rows]], "dam": dams[of_dams[columns]]}
    return pd.DataFrame(pairs | {"offspring": 1, "inbreeding": kinships[rows, columns]})
