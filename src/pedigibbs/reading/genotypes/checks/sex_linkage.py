"""Markers of which an offspring need not have a copy from each parent.

A son has no X from his sire. Files often number that chromosome or give no map at all, so it is
also found by its effect: the conflicts of true parents lie in one small part of the genome, and
those of wrong ones all over it.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pedigibbs.errors import counted, listing
from pedigibbs.reading.genotypes.calls import Calls, Marker
from pedigibbs.reading.genotypes.checks.quality import count_apart

OPPOSING = 1.8
"""Dosages further apart than this are opposite homozygotes, even if they were imputed."""
HETEROZYGOUS = 0.4
"""A dosage that is nearer than this to 1 is a heterozygote."""

NAMED = frozenset(["x", "y", "xy", "z", "w", "m", "mt"])
_MOST_PARTS = 3
"""X, Y and the mitochondrion."""
_STRETCHES = 20
"""Without a map, the file is cut into this many parts. An X has about a twentieth of markers."""
_LARGEST_SHARE = 1 / 3
"""No sex chromosome has more of the markers. A fruit fly's X has a fifth."""
_CONCENTRATION = 10
"""A son conflicts at some 30% of his sire's X, and errors of typing cause under 1% elsewhere."""
_CHANCE = 0.01
"""Conflicts that could have gathered by chance as often as this show nothing."""
_LEAST_OFFSPRING = 5
"""Fewer offspring than this are all homozygous at too many ordinary markers."""
_MISCALLED = 0.1
"""The share of offspring that may be heterozygous on a lone X, by error or as true conflicts."""


class Region(NamedTuple):
    """Some markers that may be sex-linked.

    Attributes:
        name: Words for a message.
        inside: A mask of the markers.
        choices: The number of regions that it was picked from.
        least_pairs: How many pairs it must clear to be believed.
    """

    name: str
    inside: np.ndarray
    choices: int
    least_pairs: int


def chromosome_key(name: str) -> str:
    """A chromosome's name, alike for `chrX` and `x`, and for `030` and `30`."""
    return name.lower().removeprefix("chr").lstrip("0")


def is_autosomal(markers: Sequence[Marker], sex_chromosomes: Collection[str]) -> np.ndarray:
    """Whether each marker is inherited from both parents, as far as its chromosome's name tells."""
    others = NAMED | set(map(chromosome_key, sex_chromosomes))
    return np.array([chromosome_key(marker.chromosome) not in others for marker in markers], bool)


def sex_linked_region(
    calls: Calls, pairs: np.ndarray, markers: np.ndarray, limit: float
) -> Region | None:
    """The part of `markers` without which the most pairs are within the `limit`, if any.

    Args:
        pairs: The samples of each offspring and the parent that it conflicts with, (pairs, 2).
    """
    conflicts, compared = count_apart(calls, pairs, markers, OPPOSING)
    best = None
    most_cleared = 0
    for region in _regions(calls, pairs, markers):
        share = region.inside.mean()
        if not 0 < share <= _LARGEST_SHARE:
            continue
        inside, compared_inside = count_apart(calls, pairs, markers[region.inside], OPPOSING)
        rate_inside = inside / np.maximum(compared_inside, 1)
        rate_outside = (conflicts - inside) / np.maximum(compared - compared_inside, 1)
        cleared = (rate_outside <= limit) & (rate_inside > _CONCENTRATION * rate_outside)
        # A conflict that lies anywhere alike is inside with a chance of `share`.
        by_chance = region.choices * share ** inside[cleared].sum()
        if cleared.sum() >= max(region.least_pairs, most_cleared + 1) and by_chance < _CHANCE:
            best = region
            most_cleared = cleared.sum()
    return best


def _regions(calls: Calls, pairs: np.ndarray, markers: np.ndarray) -> Iterator[Region]:
    """The chromosomes or stretches with the most conflicts, and the markers of no heterozygote."""
    conflicts = np.zeros(len(markers))
    heterozygotes = np.zeros(len(markers))
    for part, dosages in calls.blocks(pairs.T.ravel(), markers, "Looking for sex chromosomes"):
        young, parents = np.split(dosages, 2)
        conflicts[part] = (np.abs(young - parents) > OPPOSING).sum(axis=0)
        heterozygotes[part] = (np.abs(young - 1) < HETEROZYGOUS).mean(axis=0)

    names = np.array([calls.markers[at].chromosome for at in markers], object)
    parts, chromosomes = pd.factorize(names)
    is_mapped = len(chromosomes) > 1
    if not is_mapped:
        parts = np.arange(len(markers)) * _STRETCHES // len(markers)
    excess = np.bincount(parts, conflicts - conflicts.mean())
    worst = np.argsort(-excess, kind="stable")
    for count in range(1, min(_MOST_PARTS, len(excess)) + 1):
        inside = np.isin(parts, worst[:count])
        choices = math.comb(len(excess), count)
        if is_mapped:
            name = f"chromosome {listing(chromosomes[worst[:count]])}"
            yield Region(name, inside, choices, least_pairs=1)
        else:
            first = calls.markers[markers[inside][0]].name
            name = f"{counted(inside.sum(), 'marker')} from {first} on"
            yield Region(name, inside, choices, least_pairs=2)
    if len(set(pairs[:, 0])) >= _LEAST_OFFSPRING:
        inside = heterozygotes <= _MISCALLED
        name = f"{counted(inside.sum(), 'marker')} at which they are not heterozygous"
        yield Region(name, inside, choices=1, least_pairs=_LEAST_OFFSPRING)
