"""Zero parts and dispersions: their families on the host, their refusals, and whole fits."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from herds import SHARED, herd, needs_shared

import pedigibbs
from pedigibbs.errors import InputError
from pedigibbs.modelling.model.distributions import StandardLaw
from pedigibbs.modelling.model.family import Latent
from pedigibbs.modelling.model.predictor import Partner
from pedigibbs.modelling.quantities.observed import Predictors
from pedigibbs.modelling.quantities.observed_parameters import observed_parameters

RECORDS, PEDIGREE = herd()
RECORDS["young"] = np.arange(len(RECORDS)) % 5 * (np.arange(len(RECORDS)) % 3 > 0)
FAMILIES = ["hurdle_poisson", "zero_inflated_poisson"]
POPULATION = {"sires": 20, "dams": 200, "years": 4}


def built(trait, records=RECORDS, **tables):
    return pedigibbs.build(
        {"traits": {"young": trait}} | tables, records=records, pedigree=PEDIGREE
    )


def whole_counts(family, rng, count, zero):
    """From the definition. A hurdle's zeros are drawn again until none is left."""
    counts = rng.poisson(np.exp(count))
    while family == "hurdle_poisson" and len(again := np.flatnonzero(counts == 0)):
        counts[again] = rng.poisson(np.exp(count[again]))
    return counts * (zero < 0)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_whole_traits_mean_and_additive_variance_are_those_of_a_simulation(family):
    problem = built({"family": family, "direct": "animal"})
    genetic, residual = np.array([[0.2, -0.15], [-0.15, 0.5]]), np.diag([0.1, 1])
    means = np.array([0.8, 0.3])
    cases = []
    for scale, mean in zip(problem.observed_scales, means, strict=True):
        own = np.full((1, len(scale.weights)), mean) - scale.family.offsets()
        cases.append((scale, Predictors(own, np.zeros(1), np.zeros((1, 0)))))
    found = observed_parameters(problem.layout, cases, problem.parameters([genetic, residual]))

    rng = np.random.default_rng(0)
    values = rng.multivariate_normal([0, 0], genetic, 1_000_000)
    latent = means + values + rng.multivariate_normal([0, 0], residual, len(values))
    counts = whole_counts(family, rng, *latent.T)
    additive = (values @ np.linalg.lstsq(values, counts - counts.mean())[0]).var()
    assert found["mean_observed(young)"] == pytest.approx(counts.mean(), rel=0.005)
    assert found["var_observed(additive.young)"] == pytest.approx(additive, rel=0.02)
    assert found["evolvability_observed(young)"] == pytest.approx(
        additive / counts.mean() ** 2, rel=0.02
    )
    assert found["h2_observed(young)"] == pytest.approx(additive / counts.var(), rel=0.02)


@pytest.mark.parametrize("family", FAMILIES)
def test_tails_weights_and_replicates_agree_with_the_definition(family):
    count, zero = built({"family": family}).model.families
    records = RECORDS["young"].to_numpy()
    rng = np.random.default_rng(0)
    excess = -0.4 if family == "zero_inflated_poisson" else -40
    count = count.given(Partner(zero, np.full(len(records), excess)))
    latent = Latent(0.5 - count.offsets(), np.full(len(records), 0.6), StandardLaw(), np.zeros(0))
    drawn = whole_counts(family, rng, rng.normal(0.5, 0.6, 200_000), rng.normal(excess, 1, 200_000))
    chances = np.bincount(drawn) / len(drawn)
    seen = records >= (family == "hurdle_poisson")

    at_most, at_least = count.tails(latent)
    assert np.allclose(at_most[seen], chances.cumsum()[records[seen]], atol=0.005)
    assert np.allclose((at_most + at_least - 1)[seen], chances[records[seen]], atol=0.005)
    many = latent._replace(mean=np.tile(latent.mean, (20_000, 1)))
    weights = np.exp(count.weigh(many, rng)[0]).mean(axis=0)
    assert np.allclose(weights[seen], chances[records[seen]], atol=0.005)
    replicates = count.simulate(rng.normal(many.mean, 0.6), np.zeros(0), rng)
    assert np.allclose(
        np.bincount(replicates.ravel())[:6] / replicates.size, chances[:6], atol=0.005
    )


def test_a_zero_part_takes_the_counts_terms_unless_it_has_its_own():
    trait = {"family": "hurdle_poisson", "fixed": ["sex"], "direct": "animal"}
    assert built(trait).layout.effects(0) == ["direct.young", "direct.young_zero"]
    own = built(trait | {"zero": {"covariates": ["age"]}})
    assert own.layout.effects(0) == ["direct.young"] and own.config.traits["young_zero"].fixed == []
    assert own.model.observed.sum(axis=1).tolist() == [(RECORDS["young"] > 0).sum(), len(RECORDS)]
    again = pedigibbs.build(own.config.plain(), records=RECORDS, pedigree=PEDIGREE)
    assert again.layout == own.layout


@pytest.mark.parametrize(
    ("trait", "changes", "tables", "message"),
    [
        ({"family": "hurdle_poisson"}, {"young": 0}, {}, "young has no count above 0"),
        ({"family": "hurdle_poisson"}, {"young": RECORDS["young"] + 1}, {}, "is never 0"),
        ({"family": "poisson", "zero": {}}, {}, {}, "does not take `zero`"),
        ({"family": "poisson", "dispersion": {}}, {}, {}, "does not take `dispersion`"),
        ({"family": "zero_part", "part_of": "a"}, {}, {}, "no second predictor"),
        (
            {"dispersion": {}},
            {},
            {"residuals": {"classes": "sex"}},
            "cannot go with residual classes",
        ),
        (
            {"dispersion": {}},
            {},
            {"residuals": {"distribution": "student_t"}},
            "other than the normal",
        ),
        (
            {"dispersion": {"direct": "animal"}},
            {"animal": 1000 + np.arange(len(RECORDS))},
            {},
            "one record and no recorded relative|not in the pedigree",
        ),
        ({"dispersion": {"random": ["tag"]}}, {"tag": RECORDS.index}, {}, "no recorded relative"),
        (
            {"family": "hurdle_poisson"},
            {},
            {"priors": {"residual": {"groups": [["young", "young_zero"]]}}},
            "has no residual covariance",
        ),
    ],
)
def test_refusals(trait, changes, tables, message):
    with pytest.raises(InputError, match=message):
        built(trait, RECORDS.assign(**changes), **tables)


PROGRAMMES = {
    "dispersion": {
        "population": POPULATION | {"records": 4},
        "traits": {"y": {"mean": 50, "dispersion": {"male": 0.7}}},
        "covariances": {"genetic": [[4, 0.5], [0.5, 0.3]], "residual": 6},
    },
    **{
        family: {
            "population": POPULATION | {"records": 2},
            "traits": {"y": {"family": family, "mean": 1.5, "zero": {"mean": -0.3}}},
            "covariances": {"genetic": [[0.15, -0.1], [-0.1, 0.4]], "residual": 0.1},
        }
        for family in FAMILIES
    },
}


@pytest.mark.thorough
def test_both_kinds_are_fitted_and_checked_in_one_model(tmp_path):
    traits = {
        "young": {"family": "zero_inflated_poisson"},
        "a": {"dispersion": {"fixed": ["sex"], "random": ["pen"]}},
    }
    config = {"traits": traits, "sampler": {"warmup": 100, "draws": 100}}
    run = pedigibbs.fit(config, tmp_path, records=RECORDS)
    assert [own["trait"] for own in run.checks["traits"]] == ["young", "a"]
    assert {"mean_observed(young)", "var(pen.a_dispersion)"} <= set(run.draws)
    assert abs(np.median(run.draws["mean_observed(young)"]) - RECORDS["young"].mean()) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMMES)
def test_the_truth_of_a_simulation_comes_back(name, tmp_path):
    simulation = pedigibbs.simulate(PROGRAMMES[name], tmp_path)
    run = pedigibbs.fit(tmp_path / "fit.toml", tmp_path / "run")
    found = run.summary.merge(simulation.true_parameters, on="parameter").query("sd > 0")
    assert run.converged and found["parameter"].str.match(r"cor\(direct").any()
    assert ((found["mean"] - found["value"]).abs() < 4 * found["sd"]).all(), found
    assert not any("does not reproduce" in warning for warning in run.info["warnings"])
    assert run.breeding_values["trait"].nunique() == 2
    assert pedigibbs.resume(tmp_path / "run", draws=3).info["draws"] == run.info["draws"] + 3
    carried = tomllib.loads(pedigibbs.prior(run))["priors"]
    assert len(pedigibbs.check(tmp_path / "fit.toml", set={"priors": carried})["priors"])
    if name == "dispersion":
        assert not [own for own in run.draws if "residual.y_d" in own or own == "h2(y_dispersion)"]
        male = run.effects.set_index(["trait", "level"]).loc[("y_dispersion", "M")]
        assert abs(male["mean"] - 0.7) < 4 * male["sd"] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMMES)
def test_compare_prefers_the_true_model_and_validate_judges_it(name, tmp_path):
    pedigibbs.simulate(PROGRAMMES[name], tmp_path, set={"population.years": 2})
    short = {"sampler.draws": 300, "output.report": False}
    simple = {"direct": "animal"} | ({} if name == "dispersion" else {"family": "poisson"})
    pedigibbs.fit(tmp_path / "fit.toml", tmp_path / "true", set=short)
    config = {"traits": {"y": simple}, "sampler": {"draws": 300}, "output": {"report": False}}
    data = {role: tmp_path / f"{role}.csv" for role in ("records", "pedigree")}
    pedigibbs.fit(config, tmp_path / "simple", **data)
    summary = pedigibbs.compare(tmp_path / "simple", tmp_path / "true", folds=2).summary
    assert summary["run"].iloc[0].endswith("true")
    assert summary["elpd_diff"].iloc[1] < -2 * summary["se_diff"].iloc[1]
    judged = pedigibbs.validate(tmp_path / "fit.toml", set=short | {"validation.folds": 2})
    assert np.isfinite(judged.summary[["value", "se"]]).all(axis=None)


@needs_shared
@pytest.mark.slow
def test_squirrels_agree_with_the_reference():
    case = SHARED / "cases/planned/squirrels.toml"
    run = pedigibbs.fit(case, set={"priors.fixed_effects.units": "residual"})
    reference = pd.read_csv(case.with_suffix(".reference.csv"))
    both = reference.merge(run.summary, on="parameter", suffixes=("", "_ours"))
    errors = np.hypot(both["mcse_mean"], both["mcse_mean_ours"])
    assert run.converged and len(both) == len(reference)
    assert ((both["mean"] - both["mean_ours"]).abs() < 4 * errors).all(), both
