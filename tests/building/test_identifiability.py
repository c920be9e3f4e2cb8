"""Variances that the design cannot separate, the verdict on the tails, and reliabilities."""

import numpy as np
import pandas as pd
import pytest
from herds import SHARED, held, herd, needs_shared, sire_records

import pedigibbs
from pedigibbs.sampling.runs.verdict import Verdict

SIRES = sire_records(sires=12, daughters=6).assign(animal=lambda frame: frame.index + 1, farm="A")
HALF_SIBS = SIRES[["animal", "sire"]].assign(dam=0)
DIRECT, RESIDUAL = "var(direct.y)", "var(residual.y)"


@pytest.mark.parametrize(
    ("trait", "pedigree", "groups"),
    [
        (
            {"direct": "animal", "random": ["sire_group"]},
            HALF_SIBS,
            [{DIRECT, "var(sire_group.y)", RESIDUAL}],
        ),
        ({"direct": "animal"}, HALF_SIBS.assign(sire=0), [{DIRECT, RESIDUAL}]),
        ({"random": ["animal"]}, None, [{"var(animal.y)", RESIDUAL}]),
        ({"random": ["farm"]}, None, [{"var(farm.y)"}]),
        ({"fixed": ["sire_group"], "sire": "sire"}, None, [{"var(sire.y)"}]),
        ({"direct": "animal"}, HALF_SIBS, []),
    ],
)
def test_confounded_variances_are_named(trait, pedigree, groups):
    problem = pedigibbs.build(
        {"traits": {"y": trait}}, records=SIRES.assign(sire_group=SIRES["sire"]), pedigree=pedigree
    )
    assert list(map(set, problem.confounding.groups)) == groups
    assert sum(note.startswith("The data") for note in problem.notes) == len(groups)


@pytest.mark.thorough
def test_the_verdict_repeats_it_and_reml_gives_no_standard_error():
    config = {"traits": {"y": {"random": ["animal"]}}, "sampler": {"kernel": "gibbs", "draws": 50}}
    assert "cannot separate" in pedigibbs.fit(config, records=SIRES).verdict
    errors = pedigibbs.solve(config, records=SIRES, reml=True).summary.set_index("parameter")["sd"]
    assert (
        errors[["var(animal.y)", RESIDUAL, "share(animal.y)"]].isna().all()
        and errors["var(phenotypic.y)"] > 0
    )


@needs_shared
def test_no_public_case_is_confounded():
    cases = sorted(SHARED.glob("cases/*.toml"))
    assert cases and not [path.stem for path in cases if pedigibbs.build(path).confounding.groups]


def test_chains_that_stick_in_a_tail_have_not_converged():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 1000))
    assert Verdict.of({"x": draws}).meets(400)
    for chain in draws:  # The highest 5% come in a run, in each half of each chain.
        for half in np.split(chain, 2):
            half[:] = half[np.argsort(half > np.quantile(half, 0.95), kind="stable")]
    verdict = Verdict.of({"x": draws})
    assert (
        verdict.ess > 400
        and verdict.rhat < 1.01
        and verdict.tail_ess < 400
        and not verdict.meets(400)
    )


@pytest.mark.thorough
def test_reliabilities_estimated_from_draws_are_close_to_the_exact_ones():
    records, pedigree = herd(founders=12, young=48)
    config = {
        "traits": {"a": {"direct": "animal"}},
        "priors": held({"genetic": np.eye(1) * 9, "residual": np.eye(1) * 8}),
    }
    exact = pedigibbs.solve(config, records=records, pedigree=pedigree).breeding_values[
        "reliability"
    ]
    # With so many degrees of freedom the residuals are normal, but the model has no factor.
    config |= {"residuals": {"distribution": "student_t", "df": 1e6}, "sampler": {"draws": 20_000}}
    run = pedigibbs.fit(config, records=records, pedigree=pedigree)
    assert run.info["reliability"] == "estimated"
    pd.testing.assert_series_equal(
        run.breeding_values["reliability"], exact, atol=4.5 * (2 / 8000) ** 0.5
    )
