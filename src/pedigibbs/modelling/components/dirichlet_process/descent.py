"""How whitened effects pass down a pedigree, and how what the records say passes up it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from pedigibbs.modelling.model.relationship import Relationship
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import Places, rows_at
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, pytree

MOST_DENSE_LEVELS = 1024
"""Up to this size an accelerator holds T whole. One product then replaces a pass by generations."""


class Quadratic(NamedTuple):
    """The log likelihood of a step s in each level: Σᵢ `gradient`ᵢ sᵢ − `curvature`ᵢ sᵢ² / 2."""

    gradient: Array
    curvature: Array

    def of(self, step: Array) -> Array:
        return (step * (self.gradient - self.curvature * step / 2)).sum()

    def after(self, step: Array) -> "Quadratic":
        """The log likelihood of further steps, once this `step` has been taken."""
        return Quadratic(self.gradient - self.curvature * step, self.curvature)


@pytree
class Descent:
    """u = Tw. A level's effect is its `deviations` times w, plus its `shares` of its `parents`'.

    Attributes:
        deviations: 0 in the padding.
        parents, shares: (levels, 2).
        tiles: All levels, in tiles that each lie within one generation, (tiles, width).
        from_offspring: For each tile, the sums of what offspring send their parents.
        matrix: T, or None.
    """

    deviations: Array
    parents: Array
    shares: Array
    tiles: Places
    from_offspring: SparseRows
    matrix: Array | None

    @staticmethod
    def of(relationship: Relationship, wide: bool) -> "Descent":
        """Plan the passes through a pedigree, or through unrelated levels."""
        size = relationship.size
        parents, shares = map(np.transpose, relationship.parents_and_shares())
        tiles = _tiles(parents, shares, wide)
        place = np.zeros(size, int)
        place[tiles[tiles >= 0]] = np.flatnonzero(tiles >= 0)
        sides = np.flatnonzero(shares)
        entries = np.ones(len(sides)), (place[parents.ravel()[sides]], sides)
        sums = SparseRows.tiled(sp.csr_array(entries, (tiles.size, 2 * size)), tiles.shape, wide)
        matrix = None
        if wide and size <= MOST_DENSE_LEVELS:
            matrix = relationship.gene_shares(np.eye(size))
        return Descent(1 / relationship.weights, parents, shares, Places.of(tiles), sums, matrix)

    def down(self, whitened: Array) -> Array:
        """The levels' effects Tw, from their `whitened` values w."""
        if self.matrix is not None:
            return self.matrix @ whitened

        def inherit(values: Array, tile: Places) -> tuple[Array, None]:
            passed = tile.read(self.shares) * rows_at(values, tile.read(self.parents))
            return tile.add(values, passed.sum(axis=1)), None

        younger = Places(self.tiles.numbers[1:])
        return lax.scan(inherit, whitened * self.deviations, younger)[0]

    def up(self, values: Array, power: int = 1) -> Array:
        """T′ times `values`: a sum over each level's descendants, with shares to some `power`."""
        if self.matrix is not None:
            return values @ self.matrix**power

        def sent(totals: Array, tile: Places) -> Array:
            return (tile.read(self.shares) ** power)[..., None] * totals[:, None]

        return self._gathered(values[:, None], sent)[:, 0] * self.deviations**power

    def _gathered(self, rows: Array, sent: Callable[[Array, Places], Array]) -> Array:
        """Add to each level's row the rows that `sent` makes of its offspring's totals."""
        columns = rows.shape[1]

        def gather(carry: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], None]:
            totals, messages = carry
            tile, from_offspring = inputs
            reached = tile.read(totals) + from_offspring.times(messages.reshape(-1, columns))
            return (tile.write(totals, reached), tile.write(messages, sent(reached, tile))), None

        start = rows, jnp.zeros((len(rows), 2, columns), rows.dtype)
        return lax.scan(gather, start, (self.tiles, self.from_offspring), reverse=True)[0][0]

    def separate(self, key: Array, records: Quadratic, sizes: Array) -> Quadratic:
        """A likelihood in which the whitened effects are independent, by auxiliary draws.

        What is known of a level's effect, with the gradient g and the curvature c, is a residual
        g / c of the variance 1 / c. That residual is split at random among the level's own w and
        its two parents, who take the shares p of its variance. Part j then has

            curvature = c / pⱼ        gradient = g + √c (εⱼ / √pⱼ − Σ √p ε),

        for standard normal ε. `sizes` says how far each w may move, with 0 for those that stay.
        """
        reach = self.down(sizes)
        inherited = self.shares * rows_at(reach, self.parents)
        parts = jnp.concatenate([inherited, (self.deviations * sizes)[:, None]], axis=1)
        roots = jnp.sqrt(parts / jnp.where(reach > 0, reach, 1)[:, None])
        inverses = jnp.where(roots > 0, 1 / roots, 0)
        normal = noise(key, roots.shape, roots.dtype)
        jitter = normal * inverses - (normal * roots).sum(axis=1, keepdims=True)
        loadings = jnp.concatenate([self.shares, self.deviations[:, None]], axis=1) * (roots > 0)
        factors = stored(jnp.stack([loadings, loadings * jitter, (loadings * inverses) ** 2], 2))

        def split(totals: Array, factors: Array) -> Array:
            gradient, curvature = totals[:, :1], totals[:, 1:]
            of_gradient = factors[..., 0] * gradient + factors[..., 1] * jnp.sqrt(curvature)
            return jnp.stack([of_gradient, factors[..., 2] * curvature], axis=2)

        def sent(totals: Array, tile: Places) -> Array:
            return split(totals, tile.read(factors)[:, :2])

        totals = self._gathered(jnp.stack(records, axis=1), sent)
        return Quadratic(*stored(split(totals, factors[:, 2:])[:, 0].T))


def _tiles(parents: np.ndarray, shares: np.ndarray, wide: bool) -> np.ndarray:
    """Levels by generation, with −1 where a tile is not full. The first tile has only founders."""
    generation = np.zeros(len(parents), int)
    while True:
        later = ((generation[parents] + 1) * (shares > 0)).max(axis=1)
        if np.array_equal(later, generation):
            break
        generation = later
    born = [np.flatnonzero(generation == number) for number in range(generation.max() + 1)]
    width = int((np.max if wide else np.median)([len(levels) for levels in born]))
    padded = (np.pad(levels, (0, -len(levels) % width), constant_values=-1) for levels in born)
    return np.vstack([levels.reshape(-1, width) for levels in padded])
