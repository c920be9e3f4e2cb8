"""GBLUP and single-step with nothing of size genotyped × genotyped.

A genetic effect is the sum of three independent parts that share one Σ (Fernando et al. 2014):

    u = p + ε + Mα        p ~ N(0, wA)        ε ~ N(0, (1 − w)(Aⁿⁿ)⁻¹)        α ~ N(0, I)

p is the pedigree's share w of the blend, and carries any genetic groups. M has the principal
components of the markers, with an ungenotyped animal's row filled in from its relatives'. ε is the
error of that, and Aⁿⁿ is the ungenotyped animals' block of A⁻¹.

With all components, ε is 0 on the genotyped. With fewer, each of them has an independent ε with the
variance that its row of M lacks (see `relationships/lower_rank.py`).

The term's levels are the groups and u, and then p, ε and α, which no user sees.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.components.relationships.additive import Additive
from pedigibbs.modelling.components.relationships.marker_steps import (
    PartsInTurn,
    moves_of_components,
)
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.relationship import Relationship
from pedigibbs.numerics.linear_maps import DenseBlock, LinearMap
from pedigibbs.numerics.sparse_lu import SymmetricFactor
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.sampling.gibbs.offers import DrawsEffects
from pedigibbs.sampling.gibbs.planner import Planner

_MOST_EXACT_VARIANCES = 3000
_DRAWS_FOR_VARIANCES = 50
_BATCHES_FOR_VARIANCES = 8


@pytree
class MarkerSpace(Relationship, DrawsEffects):
    """Genetic effects u = p + ε + Mα: a polygenic part, an error, and the markers' components.

    Only `whitener`, `components` and `spectrum` serve compiled code.

    Attributes:
        whitener: The rows of W, with K⁻¹ = W′W on the parts and the groups.
        components: M′, (components, animals), as an `AsStored` or a mixture's `Dosages`.
        counts: N, about the information that each animal's records give.
        spectrum: The diagonal of M′NM, which has no other entries.
        polygenic: The relationships of the groups and p.
        polygenic_variances: The diagonal of wA. It is empty if there is no p.
        with_errors: The animals that have an ε.
    """

    title: ClassVar[str] = "genotypes in the space of markers"
    conflicts: ClassVar[tuple[Feature, ...]] = (
        Feature.FACTORING,
        Feature.COUPLING,
        Feature.MEMBERS_OR_DISPERSION,
    )
    has_parts: ClassVar[bool] = True
    weights: Array
    whitener: Bundles
    components: Any
    counts: Array
    spectrum: Array
    polygenic: Additive
    polygenic_variances: Array
    with_errors: Array

    @staticmethod
    def of(
        polygenic: Additive,
        polygenic_variances: np.ndarray,
        with_errors: np.ndarray,
        error_root: sp.csr_array,
        components: Any,
        counts: np.ndarray,
    ) -> "MarkerSpace":
        """Put the parts together. `error_root` whitens the ε of the animals `with_errors`."""
        rank, animals = components.shape
        groups = polygenic.size - len(polygenic_variances)
        root = polygenic.root()
        none = sp.csr_array((polygenic.size, animals))
        of_pedigree = sp.hstack([root[:, :groups], none, root[:, groups:]])
        whitener = sp.csr_array(sp.block_diag([of_pedigree, error_root, sp.eye_array(rank)]))
        weights = np.sqrt(whitener.power(2).sum(axis=0))
        weights[:groups] = polygenic.weights[:groups]
        return MarkerSpace(
            weights=weights,
            whitener=Bundles.of(whitener),
            components=components,
            counts=counts,
            spectrum=components.row_squares(counts),
            polygenic=polygenic,
            polygenic_variances=polygenic_variances,
            with_errors=with_errors,
        )

    @cached_property
    def levels(self) -> dict[str, np.ndarray]:
        """The positions of "groups", "animals", "polygenic", "errors" and "components"."""
        (rank, animals), with_p = self.components.shape, len(self.polygenic_variances)
        sizes = self.polygenic.size - with_p, animals, with_p, len(self.with_errors), rank
        parts = np.split(np.arange(self.size), np.cumsum(sizes)[:-1])
        names = "groups", "animals", "polygenic", "errors", "components"
        return dict(zip(names, parts, strict=True))

    @cached_property
    def sparse_sums(self) -> sp.csr_array:
        """The map from all levels to p + ε, in the places of u, on the host."""
        levels = self.levels
        rows = levels["animals"][np.append(np.arange(len(levels["polygenic"])), self.with_errors)]
        columns = np.append(levels["polygenic"], levels["errors"])
        return sp.csr_array((np.ones(len(rows)), (rows, columns)), (self.size, self.size))

    @cached_property
    def completing(self) -> LinearMap:
        animals, components = self.levels["animals"], self.levels["components"]
        is_kept = ~np.isin(np.arange(self.size), animals)
        sparse = sp.csr_array(self.sparse_sums + sp.diags_array(1.0 * is_kept))
        return LinearMap(
            sparse, DenseBlock(self.components, animals, components, is_transposed=True)
        )

    def information_of_parts(self, information: np.ndarray) -> np.ndarray:
        animals, components = self.levels["animals"], self.levels["components"]
        gathered = information + self.sparse_sums.T @ information
        typical = information[animals].sum(axis=0) / self.counts.sum()
        gathered[components] = np.outer(self.spectrum, typical)
        gathered[animals] = 1
        return gathered

    def steps(self, planner: Planner, term: int) -> list[PartsInTurn]:
        return [PartsInTurn.of(planner, term, moves_of_components(planner, term))]

    def stored_bytes(self) -> int:
        return self.components.nbytes

    def scatter(self, values: Array) -> Array:
        whitened = self.whitener.times(values.T)
        return whitened.T @ whitened

    @cached_property
    def _inverse(self) -> sp.csr_array:
        lists = self.whitener
        rows = np.broadcast_to(np.arange(lists.values.shape[1]), lists.values.shape)
        entries = lists.values.ravel(), (rows.ravel(), lists.columns.ravel())
        root = sp.csr_array(entries, (rows.shape[1], self.size))
        root.eliminate_zeros()
        return sp.csr_array(root.T @ root)

    def inverse(self) -> sp.csr_array:
        return self._inverse

    @cached_property
    def _errors(self) -> SymmetricFactor | None:
        """The factor of the precision of ε, if any animal has such an error."""
        levels = self.levels["errors"]
        return SymmetricFactor(self._inverse[levels][:, levels]) if len(levels) else None

    @property
    def _of_pedigree(self) -> np.ndarray:
        return np.append(self.levels["groups"], self.levels["polygenic"])

    def log_det(self) -> float:
        return self.polygenic.log_det() - (self._errors.log_det() if self._errors else 0)

    def times(self, values: np.ndarray) -> np.ndarray:
        parts = self.completing.transposed().times(values.astype(float))
        if self.polygenic.size:
            parts[self._of_pedigree] = self.polygenic.times(parts[self._of_pedigree])
        if self._errors:
            parts[self.levels["errors"]] = self._errors.solve(parts[self.levels["errors"]])
        return self.completed(parts)

    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        parts = rng.normal(size=(self.size, count))
        if self.polygenic.size:
            parts[self._of_pedigree] = self.polygenic.simulate(rng, count)
        if self._errors:
            parts[self.levels["errors"]] = self._errors.simulate(rng, count)
        return self.completed(parts)

    def gene_shares(self, groups: np.ndarray, transposed: bool = False) -> np.ndarray:
        known = self.polygenic.size
        shares = np.zeros(groups.shape)
        if transposed:
            summed = groups + self.sparse_sums @ groups
            shares[:known] = self.polygenic.gene_shares(summed[:known], transposed=True)
        else:
            shares[:known] = self.polygenic.gene_shares(groups[:known])
            shares[self.levels["polygenic"]] = shares[self.levels["animals"]]
        return shares

    def diagonal(self) -> np.ndarray:
        """The diagonal of the animals' relationships, with 1 for the other levels."""
        of_animals = self.components.column_squares()
        of_animals[: len(self.polygenic_variances)] += self.polygenic_variances
        of_animals[self.with_errors] += self._error_variances()
        variances = np.ones(self.size)
        variances[self.levels["animals"]] = of_animals
        return variances

    def _error_variances(self) -> np.ndarray:
        """Each ε's variance. Among many, it is 1 / its precision plus its mean's simulated one."""
        levels = self.levels["errors"]
        if self._errors is None:
            return np.zeros(0)
        if len(levels) <= _MOST_EXACT_VARIANCES:
            return self._errors.solve(np.eye(len(levels))).diagonal()
        precision = self._inverse[levels][:, levels]
        conditional = 1 / precision.diagonal()
        rng = np.random.default_rng(0)
        squares = []
        for _ in range(_BATCHES_FOR_VARIANCES):
            draws = self._errors.simulate(rng, _DRAWS_FOR_VARIANCES)
            squares.append(
                np.square(draws - conditional[:, None] * (precision @ draws)).mean(axis=1)
            )
        return conditional + np.mean(squares, axis=0)
