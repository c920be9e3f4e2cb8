"""What a relationship matrix K offers."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve_triangular

from pedigibbs.modelling.model.component import Component, ModelShape, Subject
from pedigibbs.numerics.kalman import Filtered
from pedigibbs.numerics.linear_maps import LinearMap
from pedigibbs.numerics.sparse import Triplets, take
from pedigibbs.numerics.sparse_lu import SymmetricFactor
from pedigibbs.numerics.trees import Array
from pedigibbs.reading.config import RelationshipFile
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.inputs.named_columns import NamedColumns
from pedigibbs.reading.pedigrees.pedigree import Pedigree

_VALUES_AT_ONCE = 10_000_000


class Relationship(Component):
    """How a term's levels are related, as a pytree. Most are `Rooted` or `Parametric`.

    Attributes:
        related: False if K is diagonal.
        has_parts: Whether the levels that records have are sums of further levels, the *parts*.
            K⁻¹ is then that of the parts, and is empty for the sums.
        weights: About the root of the diagonal of K⁻¹, (levels,). It is 0 in the padding, and
            where the prior is flat.
    """

    related: ClassVar[bool] = True
    has_parts: ClassVar[bool] = False
    weights: Array

    @abstractmethod
    def scatter(self, values: Array) -> Array:
        """u K⁻¹ u′ for rows of effects u, (effects, levels), in a kernel."""

    @abstractmethod
    def inverse(self) -> sp.csr_array:
        """K⁻¹, on the host."""

    @abstractmethod
    def log_det(self) -> float:
        """log |K|, over the levels whose prior is proper, on the host."""

    @abstractmethod
    def times(self, values: np.ndarray) -> np.ndarray:
        """K times (levels, columns), on the host. Levels whose prior is flat add no variance."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws from N(0, K), (levels, count), on the host. Levels whose prior is flat are 0."""

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def count(self) -> Array:
        """The number of independent vectors behind `scatter`."""
        return (self.weights > 0).sum().astype(self.weights.dtype)

    @property
    def dense_levels(self) -> np.ndarray:
        """The levels among which K⁻¹ is dense, on the host."""
        return np.arange(0)

    def parents_and_shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Each level's two parents, and the share of their effects that it inherits, (2, levels).

        The shares are 0 unless the relationships are those of a pedigree.
        """
        return np.zeros((2, self.size), int), np.zeros((2, self.size))

    def among_ancestors(self, levels: np.ndarray) -> "Relationship | None":
        """K among some rising `levels` that include all their ancestors, if K is a pedigree's."""
        return None

    def gene_shares(self, groups: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Q times (levels, …), where Q has each level's share of genes from each earlier level."""
        raise NotImplementedError(f"{self.title} has no genetic groups")

    @property
    def completing(self) -> LinearMap | None:
        """If K `has_parts`, the map that makes each sum afresh from them, and keeps the parts."""
        return None

    def completed(self, values: np.ndarray) -> np.ndarray:
        """(levels, columns), with any sums made afresh from their parts, on the host."""
        return self.completing.times(values) if self.completing else values

    def information_of_parts(self, information: np.ndarray) -> np.ndarray:
        """About the diagonal of the records' information on the parts, from that on the sums."""
        return information

    def added_variances(self) -> np.ndarray | None:
        """If K is a pedigree's A with a correction, the diagonal of K − A, on the host."""
        return None

    def stored_bytes(self) -> int:
        """The size of its arrays, if they are large."""
        return 0

    def matrix(self) -> np.ndarray:
        """K, on the host."""
        return self.times(np.eye(self.size))

    def diagonal(self) -> np.ndarray:
        """The diagonal of K, on the host. Its cost grows with the square of the levels."""
        step = max(_VALUES_AT_ONCE // self.size, 1)
        parts = []
        for first in range(0, self.size, step):
            units = np.eye(self.size, min(step, self.size - first), -first)
            parts.append(self.times(units).diagonal(-first).copy())
        return np.concatenate(parts)


class Rooted(Relationship):
    """K⁻¹ = W′W, with W lower triangular. `weights` is the diagonal of W."""

    @abstractmethod
    def whiten(self, values: Array) -> Array:
        """Wu for each row of (effects, levels), in a kernel. Its columns are independent."""

    @abstractmethod
    def root(self) -> sp.csr_array:
        """The lower triangular W with K⁻¹ = W′W, on the host."""

    def unwhiten(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """W⁻¹ or its transpose times (levels, …), on the host.

        A level whose prior is flat counts as having a 1 on the diagonal.
        """
        root = sp.csr_array(self.root() + sp.diags_array(1.0 * (self.weights == 0)))
        root.indices = root.indices.astype(np.int32)
        root.indptr = root.indptr.astype(np.int32)
        return spsolve_triangular(root.T if transposed else root, values, lower=not transposed)

    def gene_shares(self, groups: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.unwhiten(groups, transposed)

    def scatter(self, values: Array) -> Array:
        whitened = self.whiten(values)
        return whitened @ whitened.T

    def inverse(self) -> sp.csr_array:
        root = self.root()
        return sp.csr_array(root.T @ root)

    def log_det(self) -> float:
        return float(-2 * np.log(self.weights[self.weights > 0]).sum())

    def times(self, values: np.ndarray) -> np.ndarray:
        proper = (self.weights > 0)[:, None]
        return self.unwhiten(self.unwhiten(values, transposed=True) * proper)

    def matrix(self) -> np.ndarray:
        is_flat = self.weights == 0
        root = self.root().toarray() + np.diag(is_flat)
        unwhitener = lapack.dtrtri(root.T, overwrite_c=True)[0].T * ~is_flat
        return unwhitener @ unwhitener.T

    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        proper = (self.weights > 0)[:, None]
        return self.unwhiten(rng.normal(size=(self.size, count)) * proper)


class Kind(Component):
    """What a config can name as the `kind` of a term's relationships.

    Attributes:
        makes_levels: Whether its levels are of its own making, and so cannot be the genetic term's.
    """

    makes_levels: ClassVar[bool] = False

    @classmethod
    def gaps(cls, settings: RelationshipFile, table: NamedColumns) -> dict[str, np.ndarray]:
        """For each column that it makes its levels of, a mask of the records that lack it."""
        return {settings.column: table.is_missing(settings.column)} if settings.column else {}

    @classmethod
    def record_labels(
        cls, name: str, settings: RelationshipFile, table: NamedColumns
    ) -> np.ndarray | None:
        """Each record's level of the term, or "" for none. None if the column `name` has them."""
        return table.factor(settings.column) if settings.column else None


class OfAnimals(Kind):
    """A dense K among the recorded animals, from their markers if they have any."""

    makes_levels: ClassVar[bool] = True

    @staticmethod
    @abstractmethod
    def from_pedigree(pedigree: Pedigree, animals: np.ndarray) -> np.ndarray:
        """K among the animals at some positions."""

    @staticmethod
    @abstractmethod
    def from_markers(genotypes: Genotypes, animals: np.ndarray) -> np.ndarray:
        """K among the animals at some positions among the genotyped."""


@dataclass(frozen=True, eq=False)
class Parametric(Relationship, Kind):
    """K depends on some parameters, which are sampled. A subclass is registered as a `kind`.

    K⁻¹ keeps one pattern, and each of its entries is one of a short list of values.

    Attributes:
        pattern: For each entry of K⁻¹, in both triangles, the number of its value, from 1.
        position: The parameters, on a scale without bounds.
        can_carry: Whether it has `carried`, which frees its parameters where its variance is low.
        can_filter: Whether it has `filtered` and `drawn`, which integrate its effects out.
        held_by: The key that holds its parameters at the position of `from_levels`, if any does.
        farthest: REML stays within this of 0, because K⁻¹ loses its digits at positions beyond.
    """

    can_carry: ClassVar[bool] = False
    can_filter: ClassVar[bool] = False
    held_by: ClassVar[str] = ""
    farthest: ClassVar[float] = np.inf
    weights: Array
    pattern: Triplets
    position: Array

    @classmethod
    def all_levels(cls, name: str, table: RelationshipFile, recorded: np.ndarray) -> np.ndarray:
        """The labels of the term's levels, given those that records have."""
        return recorded

    @classmethod
    @abstractmethod
    def from_levels(cls, table: RelationshipFile, levels: np.ndarray) -> Self:
        """Build the relationship of a term whose levels have these labels, in this order."""

    @classmethod
    def describe(cls, table: RelationshipFile) -> str:
        """Where the relationships came from, for `check` and the methods paragraph."""
        return cls.title

    @classmethod
    def held_names(cls, name: str, table: RelationshipFile) -> list[str]:
        """The reported parameter behind each value of the key `held_by`, for a term's `name`."""
        return []

    @abstractmethod
    def inverse_values(self) -> Array:
        """The distinct values of K⁻¹ at `position`, in the order that `pattern` numbers them."""

    @abstractmethod
    def log_det_inverse(self) -> Array:
        """log |K⁻¹| at `position`, in JAX."""

    @abstractmethod
    def log_prior(self) -> Array:
        """The log prior density of `position`, constant and Jacobian included, in JAX."""

    @abstractmethod
    def named(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, np.ndarray]:
        """The reported parameters, from `traced["position"]`, whose last axis is a position."""

    def carried(self, values: Array, origin: Self) -> Array:
        """Rows of effects that whiten here as `values` do under the `origin`, in JAX."""
        raise NotImplementedError(f"{self.title} has no root")

    def filtered(self, values: Array, ratio: Array) -> Filtered:
        """The filter of one value for each level, which is an effect plus noise, in JAX.

        `ratio` is the effects' variance over that of the noise.
        """
        raise NotImplementedError(f"{self.title} has no filter")

    def drawn(self, key: Array, filtered: Filtered, noise_deviation: Array) -> Array:
        """Each level's effect, given those values, in JAX."""
        raise NotImplementedError(f"{self.title} has no filter")

    def at(self, position: Array) -> Self:
        """The relationship with other parameters."""
        return replace(self, position=position)

    def look_up(self, numbers: Array) -> Array:
        """The entries of K⁻¹ that some numbers of `pattern` stand for. A 0 stands for 0."""
        return take(jax.numpy.pad(self.inverse_values(), (1, 0)), numbers.astype("int32"))

    def first_unknowns(self, model: ModelShape, rng: np.random.Generator | None) -> Array:
        return self.position + (rng.uniform(-0.5, 0.5, len(self.position)) if rng else 0)

    def traced(self, unknowns: Array) -> dict[str, Array]:
        return {"position": unknowns}

    def scatter(self, values: Array) -> Array:
        weighted = take(values, self.pattern.rows) * self.look_up(self.pattern.values)[None]
        return weighted @ take(values, self.pattern.columns).T

    def inverse(self) -> sp.csr_array:
        with jax.enable_x64(True):
            values = np.append(0, self.inverse_values())[np.asarray(self.pattern.values, int)]
        places = self.pattern.rows, self.pattern.columns
        return sp.csr_array((values, places), (self.size, self.size))

    def log_det(self) -> float:
        return -SymmetricFactor(self.inverse()).log_det()

    def times(self, values: np.ndarray) -> np.ndarray:
        return SymmetricFactor(self.inverse()).solve(values)

    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return SymmetricFactor(self.inverse()).simulate(rng, count)
