"""`[sampler.start]`, and what a run reports of a bounded ratio and of conditional means."""

import numpy as np
import pandas as pd
import pytest
from herds import sire_quadrature, sire_records
from scipy import stats

import pedigibbs
from pedigibbs.sampling.runs.choice import choose_kernel
from pedigibbs.sampling.runs.engine import Engine

RECORDS = sire_records()
MODEL = {"traits": {"y": {"sire": "sire"}}}
PRIOR = {"family": "scaled_inverse_chi_square", "df": 4, "value": 0.5}


@pytest.mark.parametrize("kernel", ["gibbs", "collapsed"])
def test_every_chain_starts_where_the_config_says(kernel):
    sampler = {"kernel": kernel, "start": {"genetic": 0.3, "residual": 2}}
    problem = pedigibbs.build(MODEL | {"sampler": sampler}, records=RECORDS)
    named = problem.parameters(Engine(problem, choose_kernel(problem)).start().covariances)
    np.testing.assert_allclose(named["var(sire.y)"], [0.3] * 4)
    np.testing.assert_allclose(named["var(residual.y)"], [2] * 4)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ({"genetic": [1, 1]}, "needs a 1 × 1 matrix"),
        ({"genetic": -1}, "positive definite"),
        ({"dam": 1}, "no such matrix"),
        ({"genetic": 5, "residual": 1}, r"holds or bounds var\(sire.y\)"),
    ],
)
def test_a_start_that_the_model_cannot_take_is_refused(start, words):
    priors = {"genetic": PRIOR | {"max_ratio": 1}}
    with pytest.raises(pedigibbs.InputError, match=words):
        pedigibbs.build(MODEL | {"priors": priors, "sampler": {"start": start}}, records=RECORDS)


def test_a_bounded_ratio_is_a_parameter():
    problem = pedigibbs.build(
        MODEL | {"priors": {"genetic": PRIOR | {"max_ratio": 1}}}, records=RECORDS
    )
    named = problem.parameters(problem.layout.in_model_units([[[0.3]], [[2.0]]]))
    assert named["ratio(sire.y)"] == pytest.approx(0.15)


def test_rao_blackwell_means_equal_quadrature_and_beat_the_draws(tmp_path):
    config = MODEL | {"priors": {"genetic": PRIOR, "residual": PRIOR}}
    run = pedigibbs.fit(config, tmp_path, records=RECORDS, set={"sampler.kernel": "gibbs"})
    table = pd.read_csv(tmp_path / "rao_blackwell.csv", index_col="parameter")
    log_prior = stats.invgamma(2, scale=1).logpdf
    *variances, weights = sire_quadrature(RECORDS, lambda *both: sum(map(log_prior, both)))
    plain = run.summary.set_index("parameter")
    for name, grid in zip(("var(sire.y)", "var(residual.y)"), variances, strict=True):
        assert abs(table.at[name, "mean"] - weights @ grid) < 4 * table.at[name, "mcse_mean"]
        assert table.at[name, "mcse_mean"] < plain.at[name, "mcse_mean"]
