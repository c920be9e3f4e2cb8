"""The covariance matrices, and the blocks of them that each have a prior.

The host has `Covariances`, with a matrix for each residual class. Compiled code has them `Packed`,
with all classes in one array, and takes blocks that are alike together. So compiling does not grow
with the number of classes or traits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.prior import MatrixPrior, Prior
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.sparse import take_among_few
from pedigibbs.numerics.trees import Array, pytree, stack, static

Covariances = tuple[Array, ...]
"""One matrix for each term, then one for each residual class."""
Packed = tuple[Array, ...]
"""One matrix for each term, then R: (classes, traits, traits), or (traits, traits) for one."""

_MARGIN = 0.9
"""A start that breaks a bound is moved to this share of it."""


@dataclass(frozen=True)
class Block:
    """Some `members` of one of the `Covariances`, with their prior. Different blocks do not covary.

    `trait` is that of the first member. A prior on a ratio refers to its residual variance.
    """

    prior: Prior
    matrix: int
    members: tuple[int, ...]
    trait: int

    @property
    def free(self) -> bool:
        """Whether the block is sampled, and not held at one value."""
        return self.prior.free

    @property
    def has_matrix_prior(self) -> bool:
        """Whether it is sampled under a density over all matrices, and so has no structure."""
        return isinstance(self.prior, MatrixPrior)

    @property
    def dimension(self) -> int:
        """The number of coordinates that stand for the block."""
        return self.prior.dimension(len(self.members))

    def cut(self, matrix: Array) -> Array:
        """The block's part of a matrix, or of a stack of them."""
        if len(self.members) == matrix.shape[-1]:
            return matrix
        members = np.array(self.members)
        return matrix[..., members[:, None], members]

    def residual(self, covariances: Sequence[Array]) -> Array:
        """The residual variance of the block's trait, in a model with one residual class."""
        return covariances[-1][..., self.trait, self.trait]

    def within_bounds(self, value: np.ndarray, covariances: Sequence[np.ndarray]) -> np.ndarray:
        """A value for the block, with any variance that breaks a bound shrunk to just inside it."""
        ceiling = self.prior.ceiling(self.residual(covariances))
        if ceiling is None:
            return value
        variances = np.diag(value)
        shrink = np.sqrt(np.where(variances < ceiling, 1, _MARGIN * ceiling / variances))
        return value * np.outer(shrink, shrink)

    def log_prior(self, covariances: Sequence[Array]) -> Array:
        """The block's log prior density. The prior must be a `MatrixPrior`."""
        assert isinstance(self.prior, MatrixPrior)
        roots = Roots.of(self.cut(covariances[self.matrix]))
        return self.prior.log_density(roots, self.residual(covariances))


class _Place(NamedTuple):
    """Where a block is. `number` counts all blocks, and `first` all coordinates before its own."""

    number: int
    first: int
    residual_class: int
    members: tuple[int, ...]
    trait: int


@pytree
class AlikeBlocks:
    """Blocks of one size and one kind of prior, in one of the `Packed` arrays.

    The arrays of `prior`, and all values here, have the blocks on their first axis.
    """

    prior: Prior
    matrix: int = static()
    places: tuple[_Place, ...] = static()

    @property
    def size(self) -> int:
        """The number of rows of each block."""
        return len(self.places[0].members)

    @property
    def members(self) -> np.ndarray:
        """Each block's rows, (blocks, size)."""
        return np.array([place.members for place in self.places], np.int32)

    def one_prior(self, index: int = 0) -> Any:
        """The prior of the block at `index`, without the axis of the blocks."""
        return jax.tree.map(lambda leaf: leaf[index], self.prior)

    def with_prior(self, prior: Prior) -> "AlikeBlocks":
        """Give all the blocks one other prior."""
        return replace(self, prior=stack([prior] * len(self.places)))

    def blocks(self) -> dict[int, Block]:
        """A separate `Block` for each of the group, under its number among all the model's."""
        return {
            place.number: Block(
                self.one_prior(index),
                self.matrix + place.residual_class,
                place.members,
                place.trait,
            )
            for index, place in enumerate(self.places)
        }

    def coordinates(self) -> np.ndarray:
        """Where each block's coordinates are among those of all blocks, (blocks, dimension)."""
        dimension = self.one_prior().dimension(self.size)
        return np.array([place.first + np.arange(dimension) for place in self.places], np.int32)

    def map(self, function: Callable[..., Any], *values: Any) -> Any:
        """`function(prior, *values)` for each block."""
        if len(self.places) > 1:
            return jax.vmap(function)(self.prior, *values)
        result = function(*jax.tree.map(lambda leaf: leaf[0], (self.prior, *values)))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

    def _entries(self, width: int) -> np.ndarray:
        classes = np.array([place.residual_class for place in self.places], np.int32)
        rows = classes[:, None] * width + self.members
        return rows[:, :, None] * width + self.members[:, None]

    def cut(self, packed: Packed) -> Array:
        """The blocks' values, (blocks, size, size)."""
        matrix = packed[self.matrix]
        entries = self._entries(matrix.shape[-1])
        if np.array_equal(entries.ravel(), np.arange(matrix.size)):
            return matrix.reshape(entries.shape)
        return take_among_few(matrix.reshape(-1), entries)

    def paste(self, packed: Packed, values: Array) -> Packed:
        """The covariances with the blocks' values replaced."""
        matrix = packed[self.matrix]
        entries = self._entries(matrix.shape[-1]).ravel()
        if not np.array_equal(entries, np.arange(matrix.size)):
            sources = np.arange(matrix.size, dtype=np.int32)
            sources[entries] = matrix.size + np.arange(len(entries))
            values = take_among_few(jnp.append(matrix, values), sources)
        return *packed[: self.matrix], values.reshape(matrix.shape), *packed[self.matrix + 1 :]

    def residuals(self, packed: Packed) -> Array:
        """The residual variance of each block's trait, in the first class, (blocks,)."""
        traits = np.array([place.trait for place in self.places], np.int32)
        variances = packed[-1].reshape(-1)
        if len(traits) == 1:
            return variances[traits[0] * (packed[-1].shape[-1] + 1)][None]
        return take_among_few(variances, traits * (packed[-1].shape[-1] + 1))

    def structure_at(self, position: Array, packed: Packed) -> tuple[Array, Array]:
        """Σ at a position of the group's one block, and the log prior density there."""
        return self.one_prior().at(position, self.size, self.residuals(packed)[0])

    def roots(self, packed: Packed) -> Roots:
        """The Cholesky roots of each block."""
        return self.map(lambda _, value: Roots.of(value), self.cut(packed))

    def log_prior(self, roots: Roots, packed: Packed) -> Array:
        """The sum of the blocks' log prior densities. The prior must be a `MatrixPrior`."""
        densities = self.map(
            lambda prior, *given: prior.log_density(*given), roots, self.residuals(packed)
        )
        return densities.sum()


def group_blocks(
    blocks: Sequence[Block], terms: int, stands_alone: Callable[[Block], bool]
) -> tuple[AlikeBlocks, ...]:
    """Put together the blocks that are alike, in a model with so many terms."""
    groups: dict[Any, list[tuple[Prior, _Place]]] = {}
    first = 0
    for number, block in enumerate(blocks):
        matrix = min(block.matrix, terms)
        leaves, structure = jax.tree.flatten(block.prior)
        kind = structure, len(block.members), tuple(map(np.shape, leaves))
        place = _Place(number, first, block.matrix - matrix, block.members, block.trait)
        key = matrix, number if stands_alone(block) else kind
        groups.setdefault(key, []).append((block.prior, place))
        first += block.dimension
    alike = []
    for (matrix, _), members in groups.items():
        priors, places = zip(*members, strict=True)
        alike.append(AlikeBlocks(stack(priors), matrix, places))
    return tuple(alike)
