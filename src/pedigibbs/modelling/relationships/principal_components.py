"""The markers' principal components among the animals whose records tell of them.

T has a row for each genotyped animal, with TT′ the markers' part of its relationships. J fills in
the rows of the other animals, and N weighs each animal by its records. The components are

    M = JTV,

with V the leading eigenvectors of T′J′NJT. They are sought within a *basis* of the markers' space:
all of it, or the span of the rows of ST. S is the identity, unless both animals and markers are
many. Each of its rows then sums a few animals with random signs (Clarkson and Woodruff 2013).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from pedigibbs.machine.display import showing_progress
from pedigibbs.modelling.relationships.imputation import Imputation
from pedigibbs.numerics import large_dense
from pedigibbs.numerics.large_dense import ROWS_AT_ONCE
from pedigibbs.reading.genotypes.genotypes import Genotypes

MOST_IN_A_WHOLE_BASIS = 12_000
_SKETCH_MARGIN = 1.1
_LEAST_WEIGHT = 0.01
"""That of an animal in S, in records, if no record tells of it."""
_PROBES = 128
_ROUNDING = 1e-7
"""A component with less than this share of the first one's variance reaches no record."""
_COLUMNS_AT_ONCE = 256


@dataclass(frozen=True)
class MarkerRows:
    """The genotyped animals' rows T = [`scale` Z, `constant`], with Z the centred dosages.

    Attributes:
        imputation: J.
        counts: N.
    """

    genotypes: Genotypes
    scale: float
    constant: float
    imputation: Imputation
    counts: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.genotypes.ids), len(self.genotypes.markers) + 1

    def blocks(self, dtype: np.dtype) -> Iterator[tuple[slice, np.ndarray]]:
        """Each slice of T's columns with its values."""
        for part, centred in self.genotypes.blocks(dtype):
            centred *= self.scale
            yield part, centred
        yield slice(-1, None), np.full((self.shape[0], 1), self.constant, dtype)

    def filled(self, columns: np.ndarray, order: Literal["C", "F"] = "C") -> np.ndarray:
        """Columns over the genotyped animals, with the rows of all other animals imputed."""
        shape = len(self.counts), columns.shape[1]
        if order == "F":
            out = large_dense.aligned_zeros(shape[::-1], columns.dtype).T
        else:
            out = np.empty(shape, columns.dtype)
        for some in _in_batches(shape[1], _COLUMNS_AT_ONCE, "Filling in ungenotyped animals"):
            self.imputation.fill(columns[:, some], out[:, some])
        return out


@dataclass(frozen=True)
class PrincipalComponents:
    """M′ as `scores`, V as `axes`, and the `share` of the variance that they keep.

    Attributes:
        spectrum: The diagonal of M′NM, which has no other entries.
        missed: The variance that the markers outside a sketch give the records along each.
    """

    scores: np.ndarray
    axes: np.ndarray
    spectrum: np.ndarray
    missed: np.ndarray
    share: float
    complete: bool


def basis_size(shape: tuple[int, int], most: int) -> int:
    """The columns of the basis in which at `most` so many components are sought."""
    whole = min(shape)
    return whole if whole <= MOST_IN_A_WHOLE_BASIS else min(int(_SKETCH_MARGIN * most), whole)


def principal_components(
    rows: MarkerRows, most: int, share: float | None, dtype: np.dtype
) -> PrincipalComponents:
    """The leading components that keep a `share` of the variance, or all, but `most` at most."""
    size = basis_size(rows.shape, most)
    if size == rows.shape[1]:
        sketch, scores = None, _in_all_markers(rows, dtype)
    else:
        sketch, scores = _in_a_sketch(rows, size, dtype)
    is_whole = size == min(rows.shape)
    variances, rotation = _eigenvectors(scores, rows.counts)
    outside = np.zeros((len(scores), 1), dtype)
    if sketch and not is_whole:
        outside = sketch.outside(rows, scores)
    kept = np.cumsum(variances) / (variances.sum() + rows.counts @ np.square(outside).mean(axis=1))
    rank = min(most, len(kept), 1 + int(np.searchsorted(kept, share)) if share else len(kept))

    rotation = np.ascontiguousarray(rotation[:, :rank])
    genotyped = _rows_of(scores, rows.imputation.genotyped, "Rotating components")
    scores = large_dense.transposed_product(genotyped, rows.shape[0], rotation)
    scores = rows.filled(scores.T, "F").T  # That is quicker than rotating every animal's row.
    axes = sketch.on_markers(rows, rotation) if sketch else rotation
    spectrum = np.where(variances > _ROUNDING * variances[0], variances, 0)[:rank]
    along = scores @ (rows.counts[:, None] * outside).astype(dtype)
    missed = np.square(along).mean(axis=1) / np.where(spectrum > 0, spectrum, np.inf)
    complete = is_whole and rank == len(kept)
    share_kept = 1.0 if complete else min(float(kept[rank - 1]), 1.0)
    return PrincipalComponents(scores, axes, spectrum, missed, share_kept, complete)


@dataclass(frozen=True)
class _Sketch:
    """The basis Q = T′S′R⁻ᵀ, where S is `sums` and R is the lower `root` of STT′S′."""

    sums: sp.csr_array
    root: np.ndarray

    def on_markers(self, rows: MarkerRows, columns: np.ndarray) -> np.ndarray:
        """Columns in the sketch's basis, as columns over the markers."""
        weights = large_dense.solved(self.root, [columns.T], columns.shape[1], transposed=True)
        blocks = ((self.sums @ block).T for _, block in rows.blocks(columns.dtype))
        return large_dense.transposed_product(blocks, rows.shape[1], weights).T

    def outside(self, rows: MarkerRows, scores: np.ndarray) -> np.ndarray:
        """JT(I − QQ′) times random probes, which give its variances (Hutchinson 1990).

        `scores` is JTQ.
        """
        probes = np.random.default_rng(0).normal(size=(rows.shape[1], _PROBES)).astype(scores.dtype)
        probed = np.zeros((rows.shape[0], _PROBES), scores.dtype)
        for part, block in rows.blocks(scores.dtype):
            probed += block @ probes[part]
        inside = scipy.linalg.solve_triangular(self.root, self.sums @ probed, lower=True)
        return rows.filled(probed) - scores @ inside


def _in_all_markers(rows: MarkerRows, dtype: np.dtype) -> np.ndarray:
    """Every animal's scaled dosages, with those of the ungenotyped imputed."""
    scores = np.empty((len(rows.counts), rows.shape[1]), dtype)
    for part, block in rows.blocks(dtype):
        rows.imputation.fill(block, scores[:, part])
    return scores


def _sums(informing: np.ndarray, size: int, dtype: np.dtype) -> sp.csr_array:
    """S, with `size` rows of length 1. An animal weighs as much as the records that tell of it."""
    animals = len(informing)
    if size == animals:
        return sp.eye_array(size, dtype=dtype, format="csr")
    rng = np.random.default_rng(0)
    rows = rng.permutation(animals) % size
    weights = informing.clip(_LEAST_WEIGHT) * rng.choice([-1, 1], animals)
    weights /= np.sqrt(np.bincount(rows, weights**2))[rows]
    return sp.csr_array((weights, (rows, np.arange(animals))), dtype=dtype)


def _in_a_sketch(rows: MarkerRows, size: int, dtype: np.dtype) -> tuple[_Sketch, np.ndarray]:
    """A sketch of at most `size` rows, and JTQ. A row that others make up is left out."""
    sums = _sums(rows.imputation.gather(rows.counts), size, dtype)
    by_marker = (block.T for _, block in rows.blocks(dtype))
    products = large_dense.cross_products(by_marker, rows.shape[::-1], lambda block: block @ sums.T)

    (pivoted_cholesky,) = get_lapack_funcs(["pstrf"], [products])
    root, order, rank, _ = pivoted_cholesky((sums @ products).T, lower=True, overwrite_a=True)
    independent = order[:rank] - 1
    sketch = _Sketch(sums[independent], np.tril(root[:rank, :rank]))
    blocks = _rows_of(products, np.arange(len(products)), "Scaling the sketch")
    kept = (block.take(independent, axis=1) for block in blocks)
    genotyped = large_dense.solved(sketch.root, kept, len(products))
    del products
    return sketch, rows.filled(genotyped.T)


def _rows_of(matrix: np.ndarray, rows: np.ndarray, stage: str) -> Iterator[np.ndarray]:
    """Copies of some rows of a matrix, in blocks, under a progress bar."""
    for some in _in_batches(len(rows), ROWS_AT_ONCE, stage):
        yield matrix[rows[some]]


def _in_batches(size: int, step: int, stage: str) -> Iterator[slice]:
    with showing_progress(size > 4 * step) as show:
        for start in range(0, size, step):
            show(stage, start, size)
            yield slice(start, start + step)


def _eigenvectors(scores: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of the columns' weighted products, the largest first."""
    recorded = np.flatnonzero(counts)
    roots = np.sqrt(counts[recorded, None], dtype=scores.dtype)
    batches = _in_batches(len(recorded), ROWS_AT_ONCE, "Finding components")
    weighted = (scores[recorded[some]] * roots[some] for some in batches)
    products = large_dense.gram(weighted, (len(recorded), scores.shape[1]))
    values, vectors = large_dense.eigenvectors(products)
    return values.clip(0).astype(float), vectors
