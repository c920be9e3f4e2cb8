"""The markers' principal components among the animals whose records tell of them.

T has a row for each genotyped animal, with TT′ the markers' part of its relationships. J fills in
the rows of the other animals, and N weighs each animal by its records. The components are

    M = JTV,

with V the leading eigenvectors of T′J′NJT. They are sought within a *basis* of the markers' space:
all of it, the span of the animals, or, where both are large, a random sketch (Halko et al. 2011).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from pedigibbs.genotypes.genotypes import Genotypes
from pedigibbs.machine.display import showing_progress

MOST_IN_A_WHOLE_BASIS = 12_000
_SKETCH_MARGIN = 1.1
_PROBES = 32
_COLUMNS_AT_ONCE = 256
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class MarkerRows:
    """T = [`scale` Z, `constant`], and what goes with it.

    Attributes:
        fill: J, from columns on the genotyped animals to columns on all animals.
        gather: J′.
        counts: N.
    """

    genotypes: Genotypes
    scale: float
    constant: float
    fill: Callable[[np.ndarray], np.ndarray]
    gather: Callable[[np.ndarray], np.ndarray]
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

    def times(self, columns: np.ndarray) -> np.ndarray:
        """T times some columns."""
        product = np.zeros((self.shape[0], columns.shape[1]), columns.dtype, "F")
        (add_product,) = get_blas_funcs(["gemm"], [product])
        for part, block in self.blocks(columns.dtype):
            product = add_product(1, block, columns[part], 1, product, overwrite_c=True)
        return product

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        """T′ times some columns."""
        product = np.empty((self.shape[1], columns.shape[1]), columns.dtype)
        for part, block in self.blocks(columns.dtype):
            product[part] = block.T @ columns
        return product


@dataclass(frozen=True)
class PrincipalComponents:
    """M′ as `scores`, V as `axes`, and the `share` of the variance that they keep."""

    scores: np.ndarray
    axes: np.ndarray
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
    basis = _basis(rows, size, dtype)
    scores = _filled(rows, basis, dtype)
    variances, rotation = _eigenvectors(scores, rows.counts)
    total = variances.sum() + (_variance_outside(rows, basis) if size < min(rows.shape) else 0)
    kept = np.cumsum(variances) / total
    rank = min(most, len(kept), 1 + int(np.searchsorted(kept, share)) if share else len(kept))

    rotation = np.ascontiguousarray(rotation[:, :rank])
    axes = rotation if basis is None else basis @ rotation
    complete = size == min(rows.shape) and rank == len(kept)
    share_kept = 1.0 if complete else min(float(kept[rank - 1]), 1.0)
    return PrincipalComponents(_rotated(scores, rotation), axes, share_kept, complete)


def _in_batches(size: int, step: int, stage: str) -> Iterator[slice]:
    with showing_progress(size > 4 * step) as show:
        for start in range(0, size, step):
            show(stage, start, size)
            yield slice(start, start + step)


def _basis(rows: MarkerRows, size: int, dtype: np.dtype) -> np.ndarray | None:
    """Orthonormal columns in the markers' space. None stands for the identity."""
    animals, markers = rows.shape
    if size == markers:
        return None
    if size == animals:
        spanning = np.empty((markers, animals), dtype)
        for part, block in rows.blocks(dtype):
            spanning[part] = block.T
        return _orthonormal(spanning)
    rng = np.random.default_rng(0)
    sketch = np.empty((animals, size), dtype, "F")
    for some in _in_batches(size, _COLUMNS_AT_ONCE, "Sketching markers"):
        normal = rng.normal(size=(len(rows.counts), sketch[:, some].shape[1]))
        sketch[:, some] = rows.gather(np.sqrt(rows.counts)[:, None] * normal)
    return _orthonormal(rows.transposed_times(sketch))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of their span, by a pivoted Cholesky factor of their products."""
    (factor,) = get_lapack_funcs(["pstrf"], [columns])
    root, order, rank, _ = factor((columns.T @ columns).T, lower=True, overwrite_a=True)
    independent = columns[:, order[:rank] - 1].T
    root = root[:rank, :rank]
    return scipy.linalg.solve_triangular(root, independent, lower=True, check_finite=False).T


def _filled(rows: MarkerRows, basis: np.ndarray | None, dtype: np.dtype) -> np.ndarray:
    """JT times the basis."""
    width = rows.shape[1] if basis is None else basis.shape[1]
    filled = np.empty((len(rows.counts), width), dtype)
    if basis is None:
        for part, block in rows.blocks(dtype):
            filled[:, part] = rows.fill(block)
        return filled
    genotyped = rows.times(basis)
    for some in _in_batches(width, _COLUMNS_AT_ONCE, "Filling in ungenotyped animals"):
        filled[:, some] = rows.fill(genotyped[:, some])
    return filled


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


def _variance_outside(rows: MarkerRows, basis: np.ndarray | None) -> float:
    """What a sketch leaves out, by random probes (Hutchinson 1990)."""
    assert basis is not None
    probes = np.random.default_rng(0).normal(size=(len(basis), _PROBES)).astype(basis.dtype)
    probes -= basis @ (basis.T @ probes)
    return float(rows.counts @ np.square(rows.fill(rows.times(probes))).mean(axis=1))


def _rotated(scores: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """`scores` times the rotation, transposed."""
    rotated = np.empty((rotation.shape[1], len(scores)), scores.dtype)
    for some in _in_batches(len(scores), _ROWS_AT_ONCE, "Rotating components"):
        rotated[:, some] = rotation.T @ scores[some].T
    return rotated
