"""How the effects are grouped into the nodes of a sparse factor, and in what order those go."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pedigibbs.errors import InputError
from pedigibbs.modelling.model.features import Feature
from pedigibbs.numerics.elimination import Order, TooCostly, find_order, refuse_core
from pedigibbs.sampling.solvers.equations import Equations

_WIDEST_NODE = 8
_LEAST_FILLING = 0.6
_BUSY_SHARE = 0.25
"""A fixed effect on more than this share of the records meets nearly every other."""
_SMALL_LEVEL = 20
"""A level with fewer records than this ties together the fixed effects that those have."""


def node_places(equations: Equations, width: int) -> np.ndarray:
    """Each effect's node × width + place in the node, or −1 if it is held at zero.

    A node holds one level's effects, or fixed effects that have much the same neighbours.
    """
    model = equations.model
    places = np.full(model.size, -1)
    positions = model.effects_from(np.arange(model.size))
    fixed = zip(positions.fixed, model.fixed, strict=True)
    free = np.concatenate([of_trait[design.free] for of_trait, design in fixed])
    places[free[_alike_first(equations, free)]] = np.arange(len(free))
    for of_term in positions.random:
        effects, levels = of_term.shape
        first = (places.max() // width + 1) * width
        stride = -(-effects // width) * width
        places[of_term] = first + np.arange(levels) * stride + np.arange(effects)[:, None]
    return np.where(model.free_effects(), places, -1)


def _widths(equations: Equations) -> list[int]:
    """The widths of node that are worth trying: one that holds a level's effects, and perhaps 1.

    A term of few effects beside one of many, as a field is beside varieties, leaves nodes empty.
    """
    terms = equations.model.terms
    width = min(max([equations.slots.width, *(len(term.traits) for term in terms)]), _WIDEST_NODE)
    effects = sum(term.size * len(term.traits) for term in terms)
    room = sum(term.size * width * math.ceil(len(term.traits) / width) for term in terms)
    return [1, width] if effects < _LEAST_FILLING * room else [width]


def _on_records(equations: Equations) -> sp.csr_array:
    """Which effects each record has."""
    slots = range(equations.slots.width)
    return sp.csr_array(sum(equations.in_slot(slot).astype(bool) for slot in slots))


def _alike_first(equations: Equations, fixed: np.ndarray) -> np.ndarray:
    """An order of the fixed effects: the busiest first, then side by side those that share animals.

    A banded order of their graph puts one herd's years together, and a level's traits too. On a
    herd, that saves a third of the work.
    """
    size = len(equations.model.pattern)
    records = sp.csr_array(_on_records(equations)[:, fixed].T)
    busy = np.diff(records.indptr) > _BUSY_SHARE * size
    rest = sp.csr_array(records.multiply(~busy[:, None]))
    graph = rest @ rest.T
    for term in equations.model.terms:
        for levels in term.levels:
            small = np.flatnonzero(np.bincount(levels)[levels] < _SMALL_LEVEL)
            entries = np.ones(len(small), bool), (small, levels[small])
            meets = rest @ sp.csr_array(entries, (size, levels.max() + 1))
            graph += meets @ meets.T
    banded = reverse_cuthill_mckee(sp.csr_matrix(graph), symmetric_mode=True)
    return np.lexsort((np.argsort(banded), ~busy))


def order_equations(
    equations: Equations, seconds: float = np.inf, memory: float = np.inf, wide: bool = False
) -> Order:
    """An order of elimination and its cost, or `TooCostly` if that would pass a budget."""
    model = equations.model
    if refusal := model.refusal([Feature.INTEGRATION]):
        raise InputError(f"This cannot be done, because {refusal}. Use the gibbs kernel.")
    if model.refusal([Feature.FACTORING]):
        raise TooCostly(np.inf, np.inf)
    dense = (len(term.relationship.dense_levels) * len(term.traits) for term in model.terms)
    refuse_core(max(dense, default=0), seconds, memory)
    best: Order | None = None
    widths = _widths(equations)
    for width in widths:
        try:
            best = find_order(_pattern(equations, width), width, seconds, memory, wide)
            seconds = best.seconds
        except TooCostly:
            if best is None and width == widths[-1]:
                raise
    assert best
    return best


def _pattern(equations: Equations, width: int) -> sp.sparray:
    """Which nodes of some width are neighbours in the equations."""
    model, places = equations.model, node_places(equations, width)
    free = np.flatnonzero(places >= 0)
    entries = np.ones(len(free), bool), (free, places[free] // width)
    nodes = sp.csr_array(entries, (model.size, places.max() // width + 1))
    recorded = _on_records(equations) @ nodes
    pattern = recorded.T @ recorded
    positions = model.effects_from(np.arange(model.size)).random
    for of_term, inverse in zip(positions, equations.relationships, strict=True):
        of_level = sp.csr_array(sum(nodes[row] for row in of_term))
        ones = np.ones(inverse.nnz, bool)
        stored = sp.csr_array((ones, inverse.indices, inverse.indptr), inverse.shape)
        pattern += of_level.T @ stored @ of_level
    return pattern
