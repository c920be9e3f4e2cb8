"""Products in blocks, in NumPy and compiled, against whole ones."""

import numpy as np
import pytest

from pedigibbs.numerics import large_dense

RNG = np.random.default_rng(0)
TALL = RNG.normal(size=(53, 17))
ROOT = np.tril(RNG.normal(size=(17, 17))) + 5 * np.eye(17)


@pytest.fixture(autouse=True)
def few_rows_at_once(monkeypatch, either_place):
    monkeypatch.setattr(large_dense, "ROWS_AT_ONCE", 10)


def uneven_blocks():
    return np.split(TALL, [1, 4, 30, 31])


def test_products():
    np.testing.assert_allclose(large_dense.gram(uneven_blocks(), TALL.shape), TALL.T @ TALL)
    crossed = large_dense.cross_products(uneven_blocks(), TALL.shape, lambda block: block @ ROOT)
    np.testing.assert_allclose(crossed, TALL.T @ TALL @ ROOT)
    product = large_dense.transposed_product(uneven_blocks(), len(TALL), ROOT[:, :5])
    np.testing.assert_allclose(product.T, TALL @ ROOT[:, :5])


@pytest.mark.parametrize("transposed", [False, True])
def test_triangular_solutions(transposed):
    solved = large_dense.solved(ROOT, uneven_blocks(), len(TALL), transposed)
    np.testing.assert_allclose((ROOT.T if transposed else ROOT) @ solved, TALL.T)


def test_eigenvectors_fall_and_have_settled_signs():
    matrix = TALL.T @ TALL
    values, vectors = large_dense.eigenvectors(matrix)
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix)
    assert (np.diff(values) < 0).all()
    assert (vectors.max(axis=0) == np.abs(vectors).max(axis=0)).all()
