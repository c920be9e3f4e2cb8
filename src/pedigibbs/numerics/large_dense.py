"""Products and eigenvectors of matrices that may be large. The work is offloaded.

A tall matrix comes as *blocks* of its rows, so that it is never whole on a device. Results are
NumPy arrays, in the precision of the blocks.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

import jax
import numpy as np
import scipy.linalg

from pedigibbs.machine.offloading import Offload
from pedigibbs.numerics.trees import Array

ROWS_AT_ONCE = 2048
_PANELS = 10
"""A symmetric product is made in so many strips, which saves nearly half of its work."""
_SECONDS_A_TERM = 4e-11
"""The time of one multiplication and addition, on one core."""
_TERMS_OF_EIGENVECTORS = 4
"""Eigenvectors take this many terms, times the cube of the matrix's size."""
_ALIGNMENT = 64


def offload_for(terms: float) -> Offload:
    """The place for dense products with so many terms in all."""
    return Offload.for_work(_SECONDS_A_TERM * terms)


def gram(blocks: Iterable[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """B′B, for a matrix B of some `shape`."""
    count, size = shape
    offload = offload_for(count * size**2 / 2)
    edges = np.unique(np.linspace(0, size, _PANELS + 1).astype(int)).tolist()
    strips = None
    for block in _of_one_height(blocks, count):
        if strips is None:
            strips = [np.zeros((end - start, end), block.dtype) for start, end in pairwise(edges)]
        strips = offload.run(_with_products, strips, block)
    assert strips is not None
    matrix = np.empty((size, size), strips[0].dtype)
    for (start, end), strip in zip(pairwise(edges), map(np.asarray, strips), strict=True):
        matrix[start:end, :end] = strip
        matrix[:start, start:end] = strip[:, :start].T
    return matrix


def _with_products(strips: list[Array], block: Array) -> list[Array]:
    """Each strip has some rows of B′B, as far as the diagonal."""
    ends = (strip.shape[1] for strip in strips)
    return [
        strip + block[:, end - len(strip) : end].T @ block[:, :end]
        for strip, end in zip(strips, ends, strict=True)
    ]


def cross_products(
    blocks: Iterable[np.ndarray],
    shape: tuple[int, int],
    partner: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """B′C, for a matrix B of some `shape`. `partner` makes each block of C from that of B."""
    total = None
    for block in _of_one_height(blocks, shape[0]):
        other = partner(block)
        if total is None:
            offload = offload_for(math.prod(shape) * other.shape[1])
            total = np.zeros((shape[1], other.shape[1]), block.dtype)
        total = offload.run(_with_cross_products, total, block, other)
    return np.asarray(total)


def _with_cross_products(total: Array, block: Array, other: Array) -> Array:
    return total + block.T @ other


def transposed_product(blocks: Iterable[np.ndarray], count: int, right: np.ndarray) -> np.ndarray:
    """(BR)′, for a matrix B with `count` rows, and R the `right` one."""
    return _by_blocks(_transposed_product, blocks, count, right)


def _transposed_product(block: Array, right: Array) -> Array:
    return right.T @ block.T


def solved(
    root: np.ndarray, blocks: Iterable[np.ndarray], count: int, transposed: bool = False
) -> np.ndarray:
    """L⁻¹B′, for a lower triangular `root` L or its transpose, and a matrix B with `count` rows."""
    return _by_blocks(_solved, blocks, count, root, transposed)


def _solved(transposed: bool, block: Array, root: Array) -> Array:
    library: Any = scipy.linalg if isinstance(root, np.ndarray) else jax.scipy.linalg
    return library.solve_triangular(root, block.T, int(transposed), True, check_finite=False)


def _by_blocks(
    function: Callable[..., Array],
    blocks: Iterable[np.ndarray],
    count: int,
    constant: np.ndarray,
    *options: bool,
) -> np.ndarray:
    """The results of `function(*options, block, constant)`, which has a column for each row."""
    offload = offload_for(count * constant.size)
    result = np.empty((constant.shape[1], count), constant.dtype)
    placed = offload.put(constant)
    first = 0
    for block in _of_one_height(blocks, count):
        columns = np.asarray(offload.run(function, block, placed, options=options))
        result[:, first : first + len(block)] = columns[:, : count - first]
        first += len(block)
    return result


def _of_one_height(blocks: Iterable[np.ndarray], count: int) -> Iterator[np.ndarray]:
    """`count` rows in blocks of one shape, which share a compilation. The last ends in zeros."""
    height = math.ceil(count / math.ceil(count / ROWS_AT_ONCE))
    filled = 0
    for block in blocks:
        while len(block):
            if not filled:
                even = aligned_zeros((height, block.shape[1]), block.dtype)
            taken = min(height - filled, len(block))
            even[filled : filled + taken] = block[:taken]
            block = block[taken:]
            filled = (filled + taken) % height
            if not filled:
                yield even
    if filled:
        yield even


def aligned_zeros(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """Zeros that begin where JAX can use them on a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def eigenvectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A symmetric matrix's eigenvalues from the largest down, and its eigenvectors as columns.

    Each vector's largest entry is positive, so that no machine chooses its sign.
    """
    offload = offload_for(_TERMS_OF_EIGENVECTORS * len(matrix) ** 3)
    return jax.device_get(offload.run(_eigenvectors, matrix))


def _eigenvectors(matrix: Array) -> tuple[Array, Array]:
    xp = matrix.__array_namespace__()
    if xp is np:
        values, vectors = scipy.linalg.eigh(matrix, check_finite=False, driver="evd")
    else:
        values, vectors = xp.linalg.eigh(matrix, symmetrize_input=False)
    is_reversed = vectors.max(axis=0) < -vectors.min(axis=0)
    return values[::-1], xp.where(is_reversed[None], -vectors, vectors)[:, ::-1]
