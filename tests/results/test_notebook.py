"""A run that was made without a folder, and what ArviZ gets of it."""

import numpy as np
import pandas as pd
import pytest
from herds import held, sire_records

import pedigibbs

RECORDS = sire_records(sires=10, daughters=8).assign(diet=lambda frame: frame.index % 3)
CONFIG = {"traits": {"y": {"fixed": ["diet"], "sire": "sire"}}, "output": {"pointwise": True}}


@pytest.fixture(scope="module")
def run():
    priors = held({"genetic": np.array([[0.1]]), "residual": np.array([[1.0]])})
    return pedigibbs.fit(CONFIG | {"priors": priors}, records=RECORDS)


def test_a_small_factor_has_draws_unasked(run):
    assert {"diet.y[1]", "diet.y[2]"} <= set(run.summary["parameter"])
    many = RECORDS.assign(diet=RECORDS.index % 21)
    assert "diet.y[1]" not in pedigibbs.build(CONFIG, records=many).parameter_names()


def test_loo_of_the_tree_is_that_of_dense_algebra(run):
    same_sire = RECORDS["sire"].to_numpy()[:, None] == RECORDS["sire"].to_numpy()
    x = pd.get_dummies(RECORDS["diet"]).to_numpy(float)
    precision = np.linalg.inv(1e7 * x @ x.T + 0.1 * same_sire + np.eye(len(x)))
    errors, own = precision @ RECORDS["y"].to_numpy(), np.diag(precision)
    exact = (np.log(own / 2 / np.pi) - errors**2 / own) / 2
    np.testing.assert_allclose(run.tree["log_likelihood"]["records"][0, 0], exact, atol=1e-4)


def test_replicates_stand_beside_the_records(run):
    observed, replicated = (
        run.tree[group]["y"] for group in ("observed_data", "posterior_predictive")
    )
    np.testing.assert_allclose(observed, RECORDS["y"])
    assert float(replicated.mean()) == pytest.approx(RECORDS["y"].mean(), abs=0.05)
    assert 1 < float(replicated.var()) < 1.3


def test_it_is_checked_without_a_folder(run):
    assert pedigibbs.report(run).checks and pedigibbs.plots.fit_checks(run, "y").axes


@pytest.mark.thorough
def test_a_stored_run_has_the_densities_of_counts(tmp_path):
    counts = RECORDS.assign(y=np.random.default_rng(1).poisson(np.exp(1 + RECORDS["y"] / 3)))
    config = CONFIG | {"traits": {"y": {"family": "poisson", "sire": "sire"}}}
    pedigibbs.fit(config, tmp_path, records=counts)
    densities = pedigibbs.load(tmp_path).tree["log_likelihood"]["records"]
    chances = counts["y"].map(counts["y"].value_counts(normalize=True))
    assert float(densities.sum("line").mean()) == pytest.approx(np.log(chances).sum(), rel=0.1)
