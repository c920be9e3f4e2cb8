"""Moving levels between clusters, all at once.

A level's own value and its candidates are exchangeable, so it takes one of them in proportion to
the likelihood (as in Neal 2000, algorithm 8). Levels without offspring are independent. Parents
share descendants, and are made independent by `Descent.separate`.
"""

import jax
import jax.numpy as jnp

from pedigibbs.modelling.components.dirichlet_process.candidates import Candidates
from pedigibbs.modelling.components.dirichlet_process.descent import Descent, Quadratic
from pedigibbs.modelling.components.dirichlet_process.partition import Partition
from pedigibbs.numerics.draws import open_uniform
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array

CANDIDATES = 4
"""The number of other values that each level may take in a round."""
_FEWEST_MOVING = 1 / 8
"""A random share of the parents moves, from this to all. The fewer, the further each can."""


def draw_labels(
    key: Array,
    descent: Descent,
    partition: Partition,
    candidates: Candidates,
    records: Quadratic,
    parent_sizes: Array | None,
) -> Partition:
    """Move levels between clusters. `parent_sizes` says how far each parent may go, else 0."""
    uniform_key, separate_key = jax.random.split(key)
    size = len(partition.labels)
    clusters = jnp.append(partition.labels, candidates.clusters).reshape(-1, size)
    values = jnp.append(partition.values, candidates.values).reshape(-1, size)
    steps = stored(values - partition.values[None])
    uniform = stored(open_uniform(uniform_key, (2 * size + 1,), values.dtype))
    for_pick, for_moving, for_share = jnp.split(uniform, [size, 2 * size])

    deviations = descent.deviations
    alone = Quadratic(records.gradient * deviations, records.curvature * deviations**2)
    picks = _pick(for_pick, steps, alone)
    if parent_sizes is not None:
        picks = jnp.where(parent_sizes > 0, 0, picks)
        records = records.after(_taken(steps, picks) * deviations)
        sizes = parent_sizes * (for_moving < _FEWEST_MOVING**for_share)
        separated = descent.separate(separate_key, records, sizes)
        picks = jnp.where(sizes > 0, _pick(for_pick, steps, separated), picks)
    return Partition.named(_taken(clusters, picks), _taken(values, picks), candidates.most)


def _taken(options: Array, picks: Array) -> Array:
    return sum(jnp.where(picks == number, row, 0) for number, row in enumerate(options))


def _pick(uniform: Array, steps: Array, likelihood: Quadratic) -> Array:
    """For each level, one of the steps on the first axis, in proportion to its likelihood."""
    logs = steps * (likelihood.gradient[None] - likelihood.curvature[None] * steps / 2)
    weights = stored(jnp.exp(logs - logs.max(axis=0, keepdims=True)))
    left = uniform * weights.sum(axis=0)
    picks = jnp.zeros(len(uniform), jnp.int32)
    for weight in weights[:-1]:
        left -= weight
        picks += left > 0
    return stored(picks)
