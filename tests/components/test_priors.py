import jax
import numpy as np
import pytest
from herds import herd
from scipy import integrate, stats

import pedigibbs
from pedigibbs.modelling.model.roots import Roots

RECORDS, PEDIGREE = herd()


def genetic_prior(size, table):
    """A config's prior for a 2 × 2 or 4 × 4 genetic matrix, and the units of that matrix."""
    traits = {name: {"direct": "animal", "maternal": "dam"} for name in "ab"[: size // 2]}
    problem = pedigibbs.build(
        {"traits": traits, "priors": {"genetic": table}}, records=RECORDS, pedigree=PEDIGREE
    )
    return next(
        block.prior for block in problem.model.blocks if block.matrix == 0
    ), problem.layout.units(0)


@pytest.mark.parametrize("blocks", [[1, 1], [1, 1, 1, 1], [2, 2], [1, 3]])
def test_the_generalized_prior_reduces_to_scipys_inverse_wishart(x64, blocks):
    size, df = sum(blocks), 8
    scale = stats.wishart(size + 2, np.eye(size)).rvs(random_state=0)
    table = {
        "family": "generalized_inverse_wishart",
        "df": [df - size + own for own in blocks],
        "blocks": blocks,
        "scale": scale,
    }
    prior, units = genetic_prior(size, table)
    reference = stats.invwishart(df, scale)
    theirs = reference.rvs(10_000, random_state=1)
    gaps = prior.log_density(Roots.of(theirs[:50] / units)) - reference.logpdf(theirs[:50].T)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-8)
    ours = (
        np.asarray(jax.jit(jax.vmap(prior.sample))(jax.random.split(jax.random.key(0), 10_000)))
        * units
    )
    for i, j in zip(*np.tril_indices(size), strict=True):
        assert stats.ks_2samp(ours[:, i, j], theirs[:, i, j]).pvalue > 1e-4


def test_the_papers_printed_equivalence_is_not_the_inverse_wishart():
    prior, units = genetic_prior(
        2, {"family": "generalized_inverse_wishart", "df": [9, 8], "scale": [1, 1]}
    )
    reference = stats.invwishart(8, np.eye(2))
    points = reference.rvs(50, random_state=1)
    assert np.ptp(prior.log_density(Roots.of(points / units)) - reference.logpdf(points.T)) > 1


def test_modes_give_the_scale_matrix_of_equation_37():
    prior, units = genetic_prior(
        2,
        {"family": "generalized_inverse_wishart", "df": [30, 10], "mode": [[100, -40], [-40, 50]]},
    )
    first = (30 + 2) * 100
    expected = [[first, -0.4 * first], [-0.4 * first, 0.16 * first + (10 + 3) * (50 - 16)]]
    np.testing.assert_allclose(prior.scales[1] * units, expected)


def test_half_t_has_half_t_standard_deviations():
    prior, units = genetic_prior(2, {"df": 4, "scale": [2, 5]})
    draws = prior.simulate(np.random.default_rng(0), np.ones(10_000)) * units
    assert (
        stats.kstest(np.sqrt(draws[:, 1, 1]), lambda x: 2 * stats.t(4, scale=5).cdf(x) - 1).pvalue
        > 1e-3
    )


def test_matched_quartiles_are_those_of_the_truncated_pair():
    a, b = pedigibbs.match_quartiles(4, 0.05, 10, 1.2, 0.25)
    ratio = stats.f(10, 4, scale=0.05 / 1.2)
    for level in (0.25, 0.75):
        assert integrate.quad(ratio.pdf, 0, 0.25 * stats.beta(a, b).ppf(level))[0] / ratio.cdf(
            0.25
        ) == pytest.approx(level)
    assert pedigibbs.match_quartiles(1, 0.025, 1, 0.975, 1 / 3) == pytest.approx(
        (0.4038, 3.0686), abs=5e-5
    )
