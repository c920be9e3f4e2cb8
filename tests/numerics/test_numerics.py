import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import integrate, stats

import pedigibbs
from pedigibbs.modelling.components.covariances.bounded import bounded_variance
from pedigibbs.numerics import cholesky, elimination, graphs, small
from pedigibbs.numerics.draws import gamma, noise
from pedigibbs.numerics.generator import round_key, threefry
from pedigibbs.numerics.relaxing import relaxed_gamma

KEYS = 20_000


def keys():
    return jax.random.split(jax.random.key(0), KEYS)


def test_the_cipher_is_the_standard_threefry():
    key, counter = np.array([123, 0xDEADBEEF], np.uint32), np.arange(64, dtype=np.uint32) * 77_777
    ours = threefry(tuple(jnp.asarray(key)), tuple(jnp.asarray(counter).reshape(2, -1)))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counter))


def test_keys_of_other_rounds_chains_and_paths_are_unrelated():
    root = round_key(1, 0, 0)
    paths = [
        key
        for parent in jax.random.split(root, 4)
        for key in (parent, *jax.random.split(parent, 3))
    ]
    streams = np.array(
        [
            noise(key, (KEYS,), "float32")
            for key in (root, round_key(2, 0, 0), round_key(1, 1, 0), round_key(1, 0, 1), *paths)
        ]
    )
    assert np.abs(np.corrcoef(streams) - np.eye(len(streams))).max() < 4.5 / KEYS**0.5
    assert stats.kstest(streams.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_gamma_draws_follow_scipy(x64, dtype):
    shapes = np.array([0.2, 1, 2.5, 500_000], dtype)
    draws = gamma(jax.random.key(0), jnp.tile(shapes, (KEYS, 1)))
    for shape, values in zip(shapes, draws.T, strict=True):
        assert stats.kstest(values, stats.gamma(float(shape)).cdf).pvalue > 1e-3


def test_adaptive_rejection_draws_a_truncated_normal(x64):
    def draw(key):
        return pedigibbs.adaptive_rejection(
            key, lambda x: -(x**2) / 2, jnp.array([1.1, 2.9]), 1.0, 3.0, size=4
        )

    assert stats.kstest(jax.jit(jax.vmap(draw))(keys()), stats.truncnorm(1, 3).cdf).pvalue > 1e-3


def test_adaptive_rejection_ends_on_a_start_that_gives_no_envelope(x64):
    assert np.isnan(
        pedigibbs.adaptive_rejection(jax.random.key(0), lambda x: -(x**2), jnp.array([1.0, 2.0]))
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_bounded_variances_match_quadrature_however_hard_the_data_press(x64, dtype):
    draw = jax.jit(jax.vmap(bounded_variance, (0, None, None, None, None)))
    for shape, rate, taper in [
        (12, 0.3, 0),
        (12, 300, 0),
        (12, 300, 2),
        (12, 1e-6, 2),
        (-0.5, 0.1, 0),
        (2500, 2500, 0),
        (0.1, 0.2, 0.01),
    ]:
        values = np.log(np.asarray(draw(keys(), *np.array([shape, rate, 1, taper], dtype)), float))
        grid = np.linspace(
            values.min() - np.ptp(values), min(values.max() + np.ptp(values), -1e-12), 200_001
        )
        logs = -shape * grid - rate * np.exp(-grid) + taper * np.log(-np.expm1(grid))
        mass = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), initial=0)
        assert stats.kstest(np.interp(values, grid, mass / mass[-1]), "uniform").pvalue > 1e-4, (
            shape,
            rate,
            taper,
        )


@pytest.mark.parametrize("size", [1, 2, 5])
def test_small_algebra_equals_lapack(x64, size):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(7, size, size + 2))
    matrices, linear, normal = roots @ roots.mT, *rng.normal(size=(2, 7, size, 1))
    inverses, log_dets = small.invert(np.moveaxis(matrices, 0, -1))
    np.testing.assert_allclose(np.moveaxis(inverses, -1, 0), np.linalg.inv(matrices), rtol=1e-9)
    np.testing.assert_allclose(log_dets, np.linalg.slogdet(matrices)[1])
    mean, deviation = small.gaussian(
        jnp.moveaxis(matrices, 0, -1), linear[..., 0].T, normal[..., 0].T
    )
    np.testing.assert_allclose(mean.T, np.linalg.solve(matrices, linear)[..., 0])
    np.testing.assert_allclose(
        deviation.T, np.linalg.solve(np.linalg.cholesky(matrices).mT, normal)[..., 0]
    )


@given(st.integers(1, 60), st.floats(0, 0.4), st.integers(0, 1000))
def test_a_colour_holds_no_neighbours(size, density, seed):
    graph = graphs.adjacency(sp.random_array((size, size), density=density, rng=seed))
    colours = graphs.colour(graph)
    assert sorted(np.concatenate(colours)) == list(range(size))
    assert not any(graph[nodes][:, nodes].nnz for nodes in colours)


@pytest.fixture(params=[1, 3])
def system(request):
    """A random sparse block matrix with some vacant slots: dense, and as the factor stores it."""
    width, rng, nodes = request.param, np.random.default_rng(request.param), 260
    graph = graphs.adjacency(sp.random_array((nodes, nodes), density=0.006, rng=rng))
    slots = np.flatnonzero(
        (rng.random(nodes * width) < 0.85) | (np.arange(nodes * width) % width == 0)
    )
    dense = (
        (graph.toarray() | np.eye(nodes, dtype=bool))[np.ix_(slots // width, slots // width)]
    ) * rng.normal(size=(len(slots),) * 2)
    dense = dense + dense.T
    dense += np.diag(np.abs(dense).sum(axis=0) + 1)
    order = elimination.find_order(graph, width)
    assert len(order.levels) > 2
    planner, (rows, columns) = elimination.Planner(order, slots), np.nonzero(dense)
    stored, positions = planner.positions(rows, columns)

    def blocks(matrix):
        return (
            jnp.zeros(np.prod(planner.pattern.shape))
            .at[positions]
            .set(matrix[rows[stored], columns[stored]])
            .reshape(planner.pattern.shape)
        )

    def vector(values):
        return (
            jnp.zeros(len(planner.pattern.pivots) * width)
            .at[planner.places]
            .set(values)
            .reshape(-1, width)
        )

    return dense, planner, blocks, vector


def test_the_sparse_factor_solves_draws_and_inverts_as_dense_algebra_does(x64, system):
    dense, planner, blocks, vector = system
    pattern, right, inverse = planner.pattern, np.cos(np.arange(len(dense))), np.linalg.inv(dense)

    @jax.jit
    def everything(matrix):
        factor = cholesky.factorise(pattern, matrix)
        means, draws, _ = jax.vmap(
            lambda unit: cholesky.sample(pattern, factor, vector(right), vector(unit))
        )(jnp.eye(len(dense)))
        return (
            cholesky.log_det(factor),
            means[0],
            draws - means,
            cholesky.diagonal(pattern, cholesky.selected_inverse(pattern, factor)),
            cholesky.times_inverse(pattern, factor, jax.vmap(vector, 0, -1)(jnp.eye(len(dense)))),
        )

    log_det, mean, deviations, diagonal, solved = everything(blocks(dense))
    np.testing.assert_allclose(solved.reshape(-1, len(dense))[planner.places], inverse, atol=1e-12)
    deviations = deviations.reshape(len(dense), -1)[:, planner.places]
    np.testing.assert_allclose(log_det, np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(mean.ravel()[planner.places], inverse @ right, atol=1e-12)
    np.testing.assert_allclose(deviations.T @ deviations, inverse, atol=1e-12)
    np.testing.assert_allclose(diagonal.ravel()[planner.places], np.diag(inverse))
    assert np.isnan(everything(blocks(dense - 50 * np.eye(len(dense))))[0])


def test_the_sparse_factor_has_the_gradients_of_dense_algebra(x64, system):
    dense, planner, blocks, vector = system
    pattern, right = jax.tree.map(jnp.asarray, planner.pattern), np.cos(np.arange(len(dense)))

    def sparse(matrix, right):
        matrix = blocks((matrix + matrix.T) / 2)
        log_det, quadratic = cholesky.log_det_and_quadratic(pattern, matrix, vector(right))
        return log_det + 2 * quadratic

    def plain(matrix, right):
        matrix = (matrix + matrix.T) / 2
        solution = jnp.linalg.solve(matrix, right)
        return jnp.linalg.slogdet(matrix)[1] + 2 * right @ solution

    ours, theirs = (
        jax.jit(jax.grad(function, (0, 1)))(dense, right) for function in (sparse, plain)
    )
    np.testing.assert_allclose(ours[0], theirs[0] * (dense != 0), atol=1e-11)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-11)


def test_an_order_is_given_up_when_it_passes_its_budget():
    graph = sp.random_array((3000, 3000), density=0.003, rng=0)
    with pytest.raises(elimination.TooCostly):
        elimination.find_order(graph, 2, memory=1e6)


@pytest.mark.parametrize("shape", [1.0, 4.0, 5000.0])
def test_a_relaxed_gamma_keeps_its_law_and_lands_across_the_centre(shape):
    before = np.random.default_rng(0).gamma(shape, size=200_000)
    with jax.enable_x64(True):
        shapes = jnp.full(len(before), shape)
        after = np.asarray(relaxed_gamma(jax.random.key(0), before, shapes, -0.8))
    assert stats.kstest(after, stats.gamma(shape).cdf).pvalue > 0.001
    assert stats.spearmanr(before, after).statistic < -0.6
