"""Round shapes, by which a changed model finds its programs compiled."""

import numpy as np
import pytest
from herds import herd

import pedigibbs
from pedigibbs.answering.results.solving import factor_of
from pedigibbs.machine import compiling
from pedigibbs.modelling.model.model import Variation
from pedigibbs.sampling.solvers import rounding

RECORDS, PEDIGREE = herd(founders=20, young=70, missing=0)
TRAIT = {"fixed": ["sex"], "direct": "animal", "random": ["pen"]}


def fit(records=RECORDS, **changes):
    config = {"traits": {"a": TRAIT | changes}, "sampler": {"kernel": "collapsed", "draws": 500}}
    return pedigibbs.fit(config, records=records, pedigree=PEDIGREE).summary.set_index("parameter")


def test_a_covariate_a_factor_or_fewer_records_compile_nothing_and_change_no_posterior(monkeypatch):
    fit()
    with monkeypatch.context() as patch:
        patch.setattr(compiling, "cached", lambda *_: pytest.fail("It compiled again."))
        fit(RECORDS[3:])
        rounded = fit(fixed=["sex", "year"], covariates=["age"])
    monkeypatch.setattr(rounding, "_MOST_VALUES", 0)
    exact = fit(fixed=["sex", "year"], covariates=["age"])
    errors = np.hypot(rounded["mcse_mean"], exact["mcse_mean"])
    assert ((rounded["mean"] - exact["mean"]).abs() <= 4 * errors).all()


def test_a_rounded_factor_gives_what_an_exact_one_does():
    records, pedigree = herd()
    traits = {"a": TRAIT | {"covariates": ["age"]}, "b": {"direct": "animal"}}
    problem = pedigibbs.build({"traits": traits}, records=records, pedigree=pedigree)
    rounded, exact, at = factor_of(problem), factor_of(problem, {}), Variation(problem.neutral)
    assert rounded.marginal.pattern.shape > exact.marginal.pattern.shape
    np.testing.assert_allclose(rounded.error_variances(at, 0), exact.error_variances(at, 0))
    for found, wanted in zip(rounded.precision(at), exact.precision(at), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10)
