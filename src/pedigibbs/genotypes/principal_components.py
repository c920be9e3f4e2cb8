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
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from pedigibbs.genotypes.genotypes import Genotypes
from pedigibbs.genotypes.imputation import Imputation
from pedigibbs.machine.display import showing_progress

MOST_IN_A_WHOLE_BASIS = 12_000
_SKETCH_MARGIN = 1.1
_LEAST_WEIGHT = 0.01
"""That of an animal in S, in records, if no record tells of it."""
_PROBES = 128
_ROUNDING = 1e-7
"""A component with less than this share of the first one's variance reaches no record."""
_COLUMNS_AT_ONCE = 256
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class MarkerRows:
    """T = [`scale` Z, `constant`], and what goes with it.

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
        """That of T."""
        return len(self.genotypes.ids), len(self.genotypes.markers) + 1

    def blocks(self, dtype: np.dtype) -> Iterator[tuple[slice, np.ndarray]]:
        """Each slice of T's columns with its values."""
        for part, centred in self.genotypes.blocks(dtype):
            centred *= self.scale
            yield part, centred
        yield slice(-1, None), np.full((self.shape[0], 1), self.constant, dtype)

    def filled(self, columns: np.ndarray, order: Literal["C", "F"] = "C") -> np.ndarray:
        """J times some columns."""
        out = np.empty((len(self.counts), columns.shape[1]), columns.dtype, order)
        for some in _in_batches(
            columns.shape[1], _COLUMNS_AT_ONCE, "Filling in ungenotyped animals"
        ):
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
    """As many as keep a `share` of the variance, or all without one, but at `most` so many."""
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
    scores = _rotated(scores, rows.imputation.genotyped, rotation)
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
        """Q times some columns."""
        weights = scipy.linalg.solve_triangular(
            self.root, columns, trans="T", lower=True, check_finite=False
        )
        product = np.empty((rows.shape[1], columns.shape[1]), columns.dtype)
        for part, block in rows.blocks(columns.dtype):
            product[part] = (self.sums @ block).T @ weights
        return product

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
    """JT."""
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
    """One of at most `size` rows, and JTQ. A row that others make up is left out."""
    sums = _sums(rows.imputation.gather(rows.counts), size, dtype)
    products = np.zeros((rows.shape[0], size), dtype, "F")
    add_product, solve = get_blas_funcs(["gemm", "trsm"], [products])
    for _, block in rows.blocks(dtype):
        products = add_product(1, block, (sums @ block).T, 1, products, overwrite_c=True)

    (pivoted_cholesky,) = get_lapack_funcs(["pstrf"], [products])
    root, order, rank, _ = pivoted_cholesky((sums @ products).T, lower=True, overwrite_a=True)
    independent = order[:rank] - 1
    sketch = _Sketch(sums[independent], np.asfortranarray(root[:rank, :rank]))
    products = products.T[independent].T  # This keeps the order in memory that BLAS needs.
    genotyped = solve(1, sketch.root, products, side=1, lower=True, trans_a=1, overwrite_b=True)
    return sketch, rows.filled(genotyped)


def _in_batches(size: int, step: int, stage: str) -> Iterator[slice]:
    with showing_progress(size > 4 * step) as show:
        for start in range(0, size, step):
            show(stage, start, size)
            yield slice(start, start + step)


def _eigenvectors(scores: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the weighted products of the columns, with the largest first."""
    (add_products,) = get_blas_funcs(["syrk"], [scores])
    products = np.zeros((scores.shape[1],) * 2, scores.dtype, "F")
    recorded = np.flatnonzero(counts)
    for some in _in_batches(len(recorded), _ROWS_AT_ONCE, "Finding components"):
        weighted = scores[recorded[some]] * np.sqrt(
            counts[recorded[some], None], dtype=scores.dtype
        )
        products = add_products(1, weighted.T, 1, products, lower=True, overwrite_c=True)
    values, vectors = scipy.linalg.eigh(
        products, overwrite_a=True, check_finite=False, driver="evd"
    )
    # A sign is arbitrary, so it is settled here, and not by the machine.
    vectors *= np.where(vectors.max(axis=0) < -vectors.min(axis=0), -1, 1).astype(vectors.dtype)
    return values[::-1].clip(0).astype(float), vectors[:, ::-1]


def _rotated(scores: np.ndarray, animals: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Some animals' rows of the `scores` times the rotation, transposed."""
    rotated = np.empty((rotation.shape[1], len(animals)), scores.dtype)
    for some in _in_batches(len(animals), _ROWS_AT_ONCE, "Rotating components"):
        rotated[:, some] = rotation.T @ scores[animals[some]].T
    return rotated
