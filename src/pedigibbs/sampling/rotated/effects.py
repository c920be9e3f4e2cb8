"""The exact distribution of all effects, given the covariances and the completed records.

The related term's effects are held by direction, standardized so that their prior is N(0, G).
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.model import Effects
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.dense import cholesky, solve_root
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.solvers.canonical import Canonical
from pedigibbs.sampling.solvers.rotation import Rotation, on_all_traits

_FEW_LEVELS = 128
"""Up to this many, single precision would save only microseconds."""


def left_by(rotation: Rotation, records: Array, others: Array) -> Array:
    """What the other effects, (traits, columns), leave of rotated records."""
    return records - (others[..., None] * rotation.design).sum(axis=1)


def _prior_precision(rotation: Rotation, index: int, covariance: Array) -> Array:
    """An unrelated term's precision among the other effects, (traits, columns, traits, columns)."""
    term = rotation.model.terms[index]
    traits, columns = rotation.used.shape
    in_column = rotation.places.random[index][..., None] == np.arange(columns)
    roots = in_column * term.relationship.weights[None, :, None]
    # Each effect has at most one level in a column, so these sums pick that one.
    root = roots.sum(axis=1)
    level = ((roots > 0) * jnp.arange(term.size, dtype=jnp.int32)[None, :, None]).sum(axis=1)
    same_level = level[:, :, None, None] == level[None, None]
    of_effects = same_level * root[:, :, None, None] * root[None, None]
    of_effects *= Roots.of(covariance).precision[:, None, :, None]
    on_trait = np.eye(traits, dtype=covariance.dtype)[list(term.traits)]
    return jnp.einsum("es,eifj,ft->sitj", on_trait, of_effects, on_trait)


@dataclass(frozen=True)
class Posterior:
    """The effects given the covariances. `root` is that of the precision of the other effects."""

    rotation: Rotation
    canonical: Canonical
    root: Array

    @staticmethod
    def of(rotation: Rotation, covariances: Covariances) -> "Posterior":
        genetic, design = on_all_traits(rotation, covariances[rotation.term]), rotation.design
        canonical = Canonical.of(genetic, covariances[-1], rotation.values)
        size = rotation.used.size
        precisions = canonical.precisions()
        matrix = jnp.einsum("sai,stbi->satb", design, precisions[:, :, None] * design[None])
        for index in rotation.unrelated:
            matrix += _prior_precision(rotation, index, covariances[index])
        if rotation.stated:
            matrix += rotation.stated[0]
        matrix = matrix.reshape(size, size) + jnp.diag(1 - rotation.used.reshape(-1))
        return Posterior(rotation, canonical, cholesky(matrix))

    def others(self, records: Array, noise: Array) -> tuple[Array, Array]:
        """The mean of the other effects, and the draw that standard normal noise gives."""
        used = self.rotation.used
        weighted = self.canonical.weigh(records)
        right = (self.rotation.design * weighted[:, None]).sum(axis=2)
        if self.rotation.stated:
            right += self.rotation.stated[1]
        whitened = solve_root(self.root, right.reshape(-1))
        sides = jnp.stack([whitened, whitened + noise.reshape(-1)], axis=1)
        both = solve_root(self.root, sides, transposed=True)
        return both[:, 0].reshape(used.shape) * used, both[:, 1].reshape(used.shape) * used

    def related(self, left: Array, noise: Array = 0) -> Array:
        """Standardized effects given the others, (traits, directions): their mean if no noise."""
        canonical, rotation = self.canonical, self.rotation
        variances = canonical.ratios[:, None] * canonical.weights * rotation.genetic[None]
        mean = variances * jnp.sqrt(rotation.values)[None] * (canonical.onto @ left)
        return canonical.back @ (mean + jnp.sqrt(variances) * noise)

    def from_prior(self, noise: Array) -> Array:
        """Columns that are N(0, G), from standard normal noise."""
        return (self.canonical.back * jnp.sqrt(self.canonical.ratios)[None]) @ noise


def to_levels(rotation: Rotation, standardized: Array) -> Array:
    """Each level's effects, or for a level without records their mean, from standardized ones.

    With many levels this product is most of a round, and single precision more than halves its
    time. No later draw depends on the result.
    """
    dtype = "float32" if rotation.loadings.shape[1] > _FEW_LEVELS else standardized.dtype
    product = jnp.matmul(
        standardized.astype(dtype), rotation.loadings.astype(dtype), precision="highest"
    )
    return product.astype(standardized.dtype)


def as_effects(rotation: Rotation, others: Array, related: Array) -> Effects:
    """The related term's effects and all the others, together in the model's layout."""
    by_trait = zip(others, rotation.places.fixed, strict=True)
    fixed = tuple(take(row, places) for row, places in by_trait)
    random = tuple(
        others[np.array(term.traits)[:, None], places]
        for term, places in zip(rotation.model.terms, rotation.places.random, strict=True)
    )
    return Effects(fixed, random).with_random(rotation.term, related)
