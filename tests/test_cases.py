"""Posteriors of public data, against those of other programs. scripts/validate runs these."""

import numpy as np
import pandas as pd
import pytest
from herds import SHARED, needs_shared

import pedigibbs

pytestmark = [needs_shared, pytest.mark.slow]


def assert_agrees(run, case):
    both = pd.read_csv(SHARED / f"cases/{case}.reference.csv").merge(
        run.summary, on="parameter", how="left", suffixes=("", "_ours")
    )
    assert run.converged
    assert (np.abs(both["mean"] - both["mean_ours"]) < 4 * np.hypot(both["mcse_mean"], both["mcse_mean_ours"])).all(), (
        both
    )
    assert (np.abs(both["sd_ours"] / both["sd"] - 1) < 0.25).all(), both


@pytest.mark.parametrize("case", ["holstein", "bluetit", "gryphon", "merino", "herd5k"])
def test_both_kernels_agree_with_the_reference_and_with_each_other(case):
    runs = [
        pedigibbs.fit(SHARED / f"cases/{case}.toml", set={"sampler.kernel": kernel})
        for kernel in ("gibbs", "collapsed")
    ]
    for run in runs:
        assert_agrees(run, case)
    gibbs, collapsed = (run.breeding_values for run in runs)
    # With 400 effective draws in each run, a mean has an error of 0.07 sd, and a deviation of 5%.
    for gaps, error in (
        ((gibbs["mean"] - collapsed["mean"]) / gibbs["sd"], 0.07),
        (np.log(gibbs["sd"] / collapsed["sd"]), 0.05),
    ):
        assert np.sqrt((gaps**2).mean()) < error and np.abs(gaps).max() < 5 * error


@pytest.mark.parametrize("case", ["holstein", "herd5k"])
def test_single_precision(case):
    run = pedigibbs.fit(SHARED / f"cases/{case}.toml", set={"sampler.precision": "float32"})
    assert run.info["kernel"] == "gibbs" and run.tree["sample_stats"]["acceptance_rate"].dtype == "float32"
    assert_agrees(run, case)
