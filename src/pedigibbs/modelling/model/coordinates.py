"""One vector of coordinates without bounds, for all covariances and relationships of a model.

Each block has the coordinates that its prior gives it. Those of the relationships come last.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.machine.compiling import compile_soon
from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.model import Model, Variation, label
from pedigibbs.modelling.model.prior import Prior
from pedigibbs.numerics.sparse import take_among_few
from pedigibbs.numerics.trees import Array, cast

_AT_ONCE = 256


class Point(NamedTuple):
    """The covariances and relationships that a vector of coordinates stands for.

    Attributes:
        positions: The coordinates that belong to structures and relationships, by their labels.
        log_prior: The log prior density of the position, Jacobian included.
    """

    covariances: Packed
    positions: dict[str, Array]
    log_prior: Array


def _block_at(size: int, prior: Prior, position: Array, residual: Array) -> tuple[Array, Array]:
    return prior.at(position, size, residual)


def point_at(model: Model, position: Array) -> Point:
    """The covariances and the relationships at a position, in JAX."""
    covariances = model.zero_covariances(position.dtype)
    positions = {}
    log_prior = jnp.zeros((), position.dtype)
    used = 0
    for index, alike in enumerate(model.priors):
        places = alike.coordinates()
        of_blocks = _part(position, places.ravel()).reshape(places.shape)
        residuals = alike.residuals(covariances)
        values, densities = alike.map(partial(_block_at, alike.size), of_blocks, residuals)
        covariances = alike.paste(covariances, values)
        log_prior += densities.sum()
        used += places.size
        if index in model.structures:
            positions[label("prior", index)] = of_blocks[0]
    for name, relationship in model.parametric.items():
        positions[name] = position[used : used + len(relationship.position)]
        log_prior += relationship.at(positions[name]).log_prior()
        used += len(relationship.position)
    return Point(covariances, positions, log_prior)


def variations_at(model: Model, positions: np.ndarray) -> tuple[Variation, np.ndarray]:
    """The covariances, relationships and log prior at each row of `positions`, on the host."""
    model = cast(model, "float64")
    batches = np.resize(positions, (-(-len(positions) // _AT_ONCE), _AT_ONCE, positions.shape[1]))
    compiled = compile_soon(_points_at, model, batches[0], brief=True).result()
    points = [jax.device_get(compiled(model, batch)) for batch in batches]
    point = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(positions)], *points)
    return Variation(model.unpack(point.covariances), point.positions), point.log_prior


def _points_at(model: Model, positions: Array) -> Point:
    return jax.vmap(partial(point_at, model))(positions)


def _part(position: Array, places: np.ndarray) -> Array:
    if (np.diff(places) == 1).all():
        first = places[0] if len(places) else 0
        return position[first : first + len(places)]
    return take_among_few(position, places)


def position_of(model: Model, variation: Variation) -> np.ndarray:
    """The coordinates of some covariances and relationships: `point_at` undone, on the host."""
    covariances, known = variation
    parts = [
        block.prior.position_of(block.cut(covariances[block.matrix]), block.residual(covariances))
        for block in model.blocks
    ]
    for index, alike in enumerate(model.priors):
        number = alike.places[0].number
        parts[number] = known.get(label("prior", index), parts[number])
    parts += [
        known.get(name, relationship.position) for name, relationship in model.parametric.items()
    ]
    return np.concatenate([np.zeros(0), *parts])


def log_variances(model: Model) -> np.ndarray:
    """A mask of the coordinates that are the logarithms of variances."""
    parts: Sequence[np.ndarray] = [
        *(block.prior.log_variances(len(block.members)) for block in model.blocks),
        *(np.zeros(len(relationship.position), bool) for relationship in model.parametric.values()),
    ]
    return np.concatenate(parts)
