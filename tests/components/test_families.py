"""Traits that are not Gaussian: their input, posteriors that are known, and data that are hard."""

import numpy as np
import pandas as pd
import pytest
from herds import assert_close_in_errors, sire_quadrature, sire_records
from scipy import special, stats

import pedigibbs

SIRES = sire_records(sires=15, daughters=12, ratio=0.4)
BINARY = {"traits": {"y": {"family": "binary", "sire": "sire"}}}
ROWS = np.arange(len(SIRES))


def sire_posterior(records, deviations, intercepts):
    """On a grid, under the default priors. Each sire's effect is integrated out on a finer one."""
    effects = np.linspace(-7, 7, 281)
    predictors = intercepts[:, None] + deviations[:, None, None] * effects
    up, down = special.log_ndtr(predictors), special.log_ndtr(-predictors)
    of_intercepts = stats.norm(0, 10 * np.sqrt(1 + deviations[:, None] ** 2)).logpdf(intercepts)
    logs = stats.t(3).logpdf(deviations)[:, None] + of_intercepts
    for events, count in records.groupby("sire")["y"].agg(["sum", "size"]).to_numpy():
        logs = logs + special.logsumexp(
            events * up + (count - events) * down - effects**2 / 2, axis=-1
        )
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


@pytest.fixture(scope="module")
def binary(tmp_path_factory):
    records, folder = SIRES.assign(y=1 * (SIRES["y"] > 0.4)), tmp_path_factory.mktemp("binary")
    return records, pedigibbs.fit(BINARY, folder, records=records, set={"sampler.draws": 15_000})


def test_a_binary_sire_model_matches_quadrature_in_its_tails(binary):
    records, run = binary
    deviations, intercepts = (np.arange(300) + 0.5) / 100, np.linspace(-2.5, 2, 91)
    weights = sire_posterior(records, deviations, intercepts)
    assert_close_in_errors(run.draws["intercept.y"], weights.sum(axis=0) @ intercepts)
    assert_close_in_errors(run.draws["var(sire.y)"], weights.sum(axis=1) @ deviations**2)
    cumulative = weights.sum(axis=1).cumsum()
    for level in (0.005, 0.025, 0.5, 0.975, 0.995):
        edge = np.searchsorted(cumulative, level)
        assert_close_in_errors(
            run.draws["var(sire.y)"] < (deviations[edge] + 0.005) ** 2, cumulative[edge], name=level
        )


def test_the_observed_scale_follows_dempster_and_lerner(binary):
    _, run = binary
    draws = run.draws
    standard = draws["intercept.y"] / np.sqrt(draws["var(phenotypic.y)"])
    incidence = special.ndtr(standard)
    expected = draws["h2(y)"] * stats.norm.pdf(standard) ** 2 / incidence / (1 - incidence)
    np.testing.assert_allclose(draws["h2_observed(y)"], expected, rtol=1e-6)
    values = run.breeding_values.sort_values("mean")
    assert values["expected"].iloc[0] < incidence.mean() < values["expected"].iloc[-1] < 1
    assert "Heritability, observed scale" in (run.folder / "report.html").read_text()


@pytest.mark.slow
def test_a_run_with_families_resumes_bit_for_bit_in_single_precision(tmp_path):
    records = SIRES.assign(score=np.digitize(SIRES["y"], [-1, 0, 1]), eggs=ROWS % 5)
    traits = {"score": {"family": "ordinal", "sire": "sire"}, "eggs": {"family": "poisson"}}
    config = {
        "traits": traits,
        "sampler": {"precision": "float32", "draws": 90, "warmup": 50},
        "output": {"report": False},
    }
    pedigibbs.fit(config, tmp_path, records=records, set={"sampler.draws": 41})
    resumed, whole = pedigibbs.resume(tmp_path, 49), pedigibbs.fit(config, records=records)
    assert {"threshold(score)[2]", "threshold(score)[3]"} < set(whole.summary["parameter"])
    assert all(
        np.isfinite(draws).all() and np.array_equal(draws, resumed.draws[name])
        for name, draws in whole.draws.items()
    )


@pytest.mark.parametrize("bound", [None, -40])
def test_censoring_nothing_gives_the_gaussian_posterior(bound):
    """A record above a far bound tells nothing either, but takes the censored route."""
    records = SIRES.assign(side="")
    if bound:
        records = pd.concat([records, records[::9].assign(y=bound, side="right")])
    priors = {
        key: {"family": "inverse_wishart", "df": 4, "scale": 1} for key in ("genetic", "residual")
    }
    config = {
        "traits": {"y": {"sire": "sire", "censoring": "side"}},
        "priors": priors,
        "sampler": {"draws": 4000},
    }
    run = pedigibbs.fit(config, records=records, set={"sampler.kernel": "gibbs"})
    prior = stats.invgamma(2, scale=0.5).logpdf
    sire, residual, weights = sire_quadrature(
        SIRES, lambda sire, residual: prior(sire) + prior(residual)
    )
    assert_close_in_errors(run.draws["var(sire.y)"], weights @ sire)
    assert_close_in_errors(run.draws["var(residual.y)"], weights @ residual)


@pytest.mark.parametrize(
    ("no", "yes"), [(0, 1), (1, 2), ("N", "Y"), ("FALSE", "TRUE"), (False, True)]
)
def test_every_coding_of_a_binary_trait_names_its_event(no, yes):
    problem = pedigibbs.build(BINARY, records=SIRES.assign(y=np.where(ROWS % 3, no, yes)))
    assert np.array_equal(problem.records.values[0], ROWS % 3 == 0)
    assert f"y: '{yes}' counts as the event".lower() in " ".join(problem.notes).lower()


@pytest.mark.parametrize(
    ("trait", "y", "n", "words"),
    [
        ({"family": "binary"}, 2, 1, "line 5: '2' in column 'y' is not one of"),
        ({"family": "poisson"}, -1, 1, "line 5: 'y' is -1, but a count must be"),
        ({"family": "poisson"}, 1.5, 1, "line 5: 'y' is 1.5, but a count must be"),
        ({"family": "poisson", "exposure": "n"}, 1, 0, "line 5: .* an exposure must be above 0"),
        ({"family": "binomial", "trials": "n"}, 3, 2, "line 5: .* more successes than trials"),
        ({"family": "ordinal", "levels": [0, 1, 2, 3]}, 3, 1, "no record of y is in the class '2'"),
        ({"censoring": "n"}, 1, 1, "lines 2, .* no side of censoring"),
    ],
)
def test_impossible_records_are_refused_with_their_line(write, trait, y, n, words):
    rows = [f"S{row % 3},{y},{n}" if row == 3 else f"S{row % 3},{row % 2},1" for row in range(12)]
    with pytest.raises(pedigibbs.InputError, match=words):
        pedigibbs.check(
            {"traits": {"y": trait | {"sire": "sire"}}},
            records=write("r.csv", "\n".join(["sire,y,n", *rows])),
        )


def test_routes_that_need_gaussian_records_say_so(binary):
    records, _ = binary
    with pytest.raises(pedigibbs.InputError, match="biased"):
        pedigibbs.solve(BINARY, records=records, reml=True)
    for kernel in ("collapsed", "rotated"):
        with pytest.raises(pedigibbs.InputError, match="not Gaussian"):
            pedigibbs.fit(BINARY, records=records, set={"sampler.kernel": kernel})


@pytest.mark.slow
def test_a_level_whose_records_are_all_alike_gets_a_warning_and_finite_draws():
    records = SIRES.assign(
        y=1 * ((SIRES["y"] > 0) & (ROWS % 9 > 0)), pen=np.where(ROWS % 9, "a", "b")
    )
    run = pedigibbs.fit(
        BINARY,
        records=records,
        set={"traits.y.fixed": ["pen"], "output.keep": ["pen[b]"], "sampler.draws": 3000},
    )
    assert any("all records are alike in pen[b]" in note for note in run.info["notes"])
    assert run.draws["pen.y[b]"].min() > -50 and run.draws["pen.y[b]"].max() < 0


def animals(heritability, size=3000, seed=3):
    """Full-sib families of ten, with a liability of variance 1."""
    rng, family = np.random.default_rng(seed), np.arange(size) // 10
    sire, dam = family // 4, family
    genetic = (rng.normal(size=size)[sire] + rng.normal(size=size)[dam]) / 2 + rng.normal(
        size=size
    ) / 2**0.5
    liability = heritability**0.5 * genetic + (1 - heritability) ** 0.5 * rng.normal(size=size)
    return pd.DataFrame(
        {
            "animal": np.arange(size) + 1,
            "sire": [f"S{x}" for x in sire],
            "dam": [f"D{x}" for x in dam],
        }
    ), liability


HARD = {
    "an incidence of 1%": ("binary", 0.3, lambda x, rng: 1 * (x > stats.norm.isf(0.01))),
    "counts near 1,000": ("poisson", 0.4, lambda x, rng: rng.poisson(1000 * np.exp(0.2 * x))),
    "five classes": ("ordinal", 0.9, lambda x, rng: np.digitize(x, [-1.3, -0.4, 0.4, 1.2])),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_hard_data_converge(name):
    family, heritability, observe = HARD[name]
    pedigree, liability = animals(heritability)
    records = pedigree.assign(y=observe(liability, np.random.default_rng(0)))
    run = pedigibbs.fit(
        {"traits": {"y": {"family": family, "direct": "animal"}}},
        records=records,
        pedigree=pedigree,
    )
    draws = run.draws["h2(y)"]
    assert run.converged and all(np.isfinite(values).all() for values in run.draws.values())
    assert np.quantile(draws, 0.001) < heritability < np.quantile(draws, 0.999)


def test_a_counts_observed_heritability_equals_the_closed_form_with_a_covariate():
    """As QGglmm has it for a Poisson trait, averaged over every record's own predictor."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    records = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(x))})
    config = {"traits": {"y": {"family": "poisson", "covariates": ["x"]}}}
    problem = pedigibbs.build(config, records=records)
    (scale,) = problem.observed_scales
    effects = np.linalg.lstsq(problem.fixed[0].matrix.toarray(), x, rcond=None)[0]
    predictors = x + problem.model.families[0].offsets()
    cases = scale.predictors(
        (scale.design @ effects)[None], (predictors**2).mean()[None], np.zeros((1, 0))
    )
    means = np.exp(predictors + 0.5 / 2)
    variance = means.mean() + (means**2).mean() * np.exp(0.5) - means.mean() ** 2
    found = scale.heritability(cases, np.array([0.4]), np.array([0.5]))
    assert found == pytest.approx(0.2 * means.mean() ** 2 / variance, rel=0.005)


def test_the_default_prior_of_a_count_follows_a_wide_latent_spread():
    rng = np.random.default_rng(0)
    records = pd.DataFrame({"y": rng.poisson(np.exp(4 * rng.normal(size=1000)))})
    layout = pedigibbs.build({"traits": {"y": {"family": "poisson"}}}, records=records).layout
    assert layout.prior_scales[0] == pytest.approx(4, rel=0.15)


@pytest.mark.slow
def test_the_negative_binomial_recovers_its_shape():
    rng, pens, covered, errors = np.random.default_rng(1), np.arange(600) % 30, 0, []
    config = {"traits": {"y": {"family": "negative_binomial", "random": ["pen"]}}}
    for shape in np.tile([0.5, 1, 2, 5], 10):
        means = np.exp(1.5 + rng.normal(0, 0.5, 30)[pens] + rng.normal(0, 0.1, 600))
        records = pd.DataFrame(
            {"pen": pens, "y": rng.negative_binomial(shape, shape / (shape + means))}
        )
        run = pedigibbs.fit(config, records=records)
        row = run.summary.set_index("parameter").loc["shape(y)"]
        assert run.converged
        covered += row["hdi_low"] < shape < row["hdi_high"]
        errors.append(np.log(row["median"] / shape))
    print(f"{covered} of 40 covered, mean error of the log {np.mean(errors):.3f}")
    assert covered >= 34 and abs(np.mean(errors)) < 3 * np.std(errors) / 40**0.5
