"""With the covariances held, every answer is known from dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from herds import (
    SHARED,
    TWO_TRAIT_COVARIANCES,
    TWO_TRAITS,
    Dense,
    assert_close_in_errors,
    by_label,
    held,
    herd,
    needs_shared,
)
from scipy import optimize, stats

import pedigibbs

RECORDS, PEDIGREE = herd(founders=12, young=48)
DATA = {"records": RECORDS, "pedigree": PEDIGREE}
DENSE = Dense(TWO_TRAITS, RECORDS, PEDIGREE)
MEAN, COVARIANCE = DENSE.posterior(TWO_TRAIT_COVARIANCES)
CONTRAST = {"sex.a[M]": 1, "sex.a[F]": -1, "direct.b[20]": 2, "age.a": 0.5}
KEPT = [
    "direct.a[13]",
    "direct.b[13]",
    "maternal.a[2]",
    "dam.a[2]",
    "year.a[2002]",
    "pen.b[1]",
    "age.a",
]
CONFIG = {
    "traits": TWO_TRAITS,
    "priors": held(TWO_TRAIT_COVARIANCES),
    "response": {"cohort": "year"},
    "contrasts": {"mixed": CONTRAST},
    "output": {"keep": KEPT},
}


def linear_functions():
    """The weights of the contrast and of each measure of response, from their definitions."""
    animals = RECORDS.drop_duplicates("animal")
    time, labels = (
        (animals["year"] - 2000).to_numpy(),
        [f"direct.a[{animal}]" for animal in animals["animal"]],
    )
    intercept, slope = np.linalg.pinv(np.column_stack([np.ones(len(time)), time]))
    weights = {
        "response(direct.a)": (time == 2) / (time == 2).sum() - (time == 0) / (time == 0).sum(),
        "slope_through_origin(direct.a)": time / (time @ time),
        "response_intercept(direct.a)": intercept,
        "response_slope(direct.a)": slope,
        "cohort_mean(direct.a)[2001]": (time == 1) / (time == 1).sum(),
    }
    rows = {name: pd.Series(row, labels) for name, row in weights.items()} | {
        "contrast(mixed)": pd.Series(CONTRAST)
    }
    return {name: row.reindex(MEAN.index, fill_value=0) for name, row in rows.items()}


@pytest.fixture(
    scope="module",
    params=[
        ("gibbs", "cpu"),
        ("collapsed", "cpu"),
        *(
            pytest.param((kernel, "accelerator"), marks=pytest.mark.slow)
            for kernel in ("gibbs", "collapsed")
        ),
    ],
    ids="-".join,
)
def run(request):
    kernel, plan = request.param
    draws = {"gibbs": 20_000, "collapsed": 2500}[kernel]
    return pedigibbs.fit(
        CONFIG,
        **DATA,
        set={"sampler": {"kernel": kernel, "plan": plan, "draws": draws, "warmup": 300}},
    )


def test_means_and_deviations_of_all_effects(run):
    table, sd = by_label(run).loc[MEAN.index], np.sqrt(np.diag(COVARIANCE))
    # Both runs have over 4,000 effective draws of every effect and of its square.
    assert (np.abs(table["mean"] - MEAN) / sd).max() < 4.5 / 4000**0.5
    assert np.abs(table["sd"] / sd - 1).max() < 4.5 / (2 * 4000) ** 0.5


def test_covariances_between_effects(run):
    assert [name for name in run.summary["parameter"] if name in KEPT] == KEPT
    for i, one in enumerate(KEPT):
        for other in KEPT[: i + 1]:
            products = (run.draws[one] - MEAN[one]) * (run.draws[other] - MEAN[other])
            assert_close_in_errors(products, COVARIANCE.at[one, other], name=f"{one} {other}")


def test_response_and_contrasts(run):
    response = run.response.set_index("parameter")
    for name, weights in linear_functions().items():
        mean, variance = weights @ MEAN, weights @ COVARIANCE @ weights
        assert_close_in_errors(run.draws[name], mean, name=name)
        assert_close_in_errors((run.draws[name] - mean) ** 2, variance, name=name)
        if name in response.index:
            assert response.at[name, "blup"] == pytest.approx(mean, abs=1e-4)
            assert_close_in_errors(
                run.draws[name] > 0, stats.norm.cdf(mean / variance**0.5), name=name
            )
            assert response.at[name, "p_positive"] == (run.draws[name] > 0).mean()


def test_averaged_conditionals_of_response_and_of_one_effect(run):
    exact = {name: (row @ MEAN, row @ COVARIANCE @ row) for name, row in linear_functions().items()}
    exact[KEPT[0]] = MEAN[KEPT[0]], COVARIANCE.at[KEPT[0], KEPT[0]]
    for name in ("response(direct.a)", "contrast(mixed)", KEPT[0]):
        found, (mean, variance) = run.density(name, "conditional"), exact[name]
        assert np.trapezoid(found.density, found.grid) == pytest.approx(1, abs=2e-3)
        assert (
            np.trapezoid(
                np.abs(found.density - stats.norm(mean, variance**0.5).pdf(found.grid)), found.grid
            )
            < 0.05
        )


def test_probability_of_being_among_the_best(run):
    labels = [f"direct.a[{animal}]" for animal in PEDIGREE["animal"]]
    draws = np.random.default_rng(0).multivariate_normal(
        MEAN[labels], COVARIANCE.loc[labels, labels], 40_000
    )
    exact = (stats.rankdata(-draws, axis=1) <= 6).mean(axis=0)
    assert np.abs(by_label(run).loc[labels, "p_top"] - exact).max() < 4.5 * 0.5 / 4000**0.5


def test_blup_with_standard_errors_and_reliabilities():
    solution = pedigibbs.solve(CONFIG, **DATA)
    table = by_label(solution).loc[MEAN.index]
    np.testing.assert_allclose(table["mean"], MEAN, atol=1e-6)
    np.testing.assert_allclose(table["sd"], np.sqrt(np.diag(COVARIANCE)), rtol=1e-5)
    own = COVARIANCE.at["direct.a[60]", "direct.a[60]"]
    assert table.at["direct.a[60]", "reliability"] == pytest.approx(
        1 - own / 9 / DENSE.a.at["60", "60"]
    )
    row = solution.summary.set_index("parameter").loc["contrast(mixed)"]
    weights = linear_functions()["contrast(mixed)"]
    assert (row["mean"], row["sd"] ** 2) == pytest.approx(
        (weights @ MEAN, weights @ COVARIANCE @ weights), rel=1e-5
    )


def test_reliabilities_at_fixed_variances_are_those_of_blup(run):
    labels = [f"direct.a[{animal}]" for animal in DENSE.a.index]
    expected = 1 - np.diag(COVARIANCE.loc[labels, labels]) / 9 / np.diag(DENSE.a)
    np.testing.assert_allclose(by_label(run).loc[labels, "reliability"], expected, atol=1e-6)


def test_the_phenotypic_variance_counts_the_direct_maternal_covariance_once():
    estimates = pedigibbs.solve(CONFIG, **DATA).summary.set_index("parameter")["mean"]
    assert estimates["var(phenotypic.a)"] == pytest.approx(9 + 4 - 2 + 2 + 8)
    assert (estimates["h2(a)"], estimates["m2(a)"], estimates["share(dam.a)"]) == pytest.approx(
        (9 / 21, 4 / 21, 2 / 21)
    )


MODELS = [
    TWO_TRAITS,
    {"a": {"fixed": ["pen"], "direct": "animal", "random": ["animal"]}},
    {"a": {"sire": "sire"}, "b": {"covariates": ["age"], "sire": "sire", "random": ["pen"]}},
]


@pytest.mark.parametrize("seed", range(len(MODELS)))
@pytest.mark.thorough
def test_the_marginal_likelihood_and_its_gradient_on_random_models(x64, seed):
    records, pedigree = herd(seed + 1, founders=30, young=200)
    dense, rng = Dense(MODELS[seed], records, pedigree), np.random.default_rng(seed)
    likelihood = pedigibbs.marginal_likelihood(
        {"traits": MODELS[seed]}, records=records, pedigree=pedigree
    )
    both = jax.jit(jax.value_and_grad(likelihood))

    def random_matrices():
        return {
            key: np.atleast_2d(stats.wishart(9, np.eye(len(rows)) / 9).rvs(random_state=rng))
            for key, rows in likelihood.rows.items()
        }

    for _ in range(3):
        at, towards = random_matrices(), random_matrices()
        value, gradient = both(at)
        ahead, behind = (
            dense.log_likelihood({key: at[key] + step * towards[key] for key in at})
            for step in (1e-5, -1e-5)
        )
        assert value == pytest.approx(dense.log_likelihood(at), abs=1e-6)
        assert sum(jnp.sum(gradient[key] * towards[key]) for key in at) == pytest.approx(
            (ahead - behind) / 2e-5, rel=1e-4
        )


def test_the_likelihood_near_a_residual_of_zero_is_right_or_refused(x64):
    """With a record an animal it stays finite there, and rounding could make a false peak."""
    traits = {"a": {"direct": "animal"}}
    records = RECORDS.drop_duplicates("animal")
    dense = Dense(traits, records, PEDIGREE)
    likelihood = pedigibbs.marginal_likelihood(
        {"traits": traits}, records=records, pedigree=PEDIGREE
    )
    likelihood = jax.jit(likelihood)
    for residual in 10.0 ** -np.arange(2, 22, 0.5):
        at = {"genetic": np.array([[9.0]]), "residual": np.array([[residual]])}
        value = float(likelihood(at))
        is_refused = not np.isfinite(value) and residual < 1e-10
        assert is_refused or value == pytest.approx(dense.log_likelihood(at), abs=0.5)


def test_reml_and_its_standard_errors_equal_a_dense_search():
    traits = {"a": {"fixed": ["sex"], "direct": "animal"}}
    dense = Dense(traits, RECORDS, PEDIGREE)

    def deviance(variances):
        return -dense.log_likelihood(
            {"genetic": variances[:1, None], "residual": variances[1:, None]}
        )

    best = optimize.minimize(
        deviance, [5, 5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}
    ).x
    steps = 1e-3 * np.eye(2)
    hessian = [
        [
            sum(a * b * deviance(best + a * i + b * j) for a in (1, -1) for b in (1, -1)) / 4e-6
            for i in steps
        ]
        for j in steps
    ]
    solution = pedigibbs.solve({"traits": traits}, reml=True, **DATA)
    np.testing.assert_allclose(solution.summary["mean"][:2], best, rtol=1e-4)
    np.testing.assert_allclose(
        solution.summary["sd"][:2], np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3
    )
    assert solution.info["log_likelihood"] == pytest.approx(-deviance(best))


def test_reml_on_the_boundary_says_so():
    records = pd.DataFrame({"sire": np.repeat(list("ABCDE"), 4), "y": np.tile([1.0, -1, 2, -2], 5)})
    solution = pedigibbs.solve({"traits": {"y": {"sire": "sire"}}}, reml=True, records=records)
    sire, residual = solution.summary.to_dict("records")[:2]
    assert (
        sire["mean"] < 1e-5 and np.isnan(sire["sd"]) and residual["mean"] == pytest.approx(50 / 19)
    )
    assert "On the boundary" in solution.info["notes"][-1]


@needs_shared
@pytest.mark.parametrize(
    ("random", "published"),
    [([], [3.060441, 2.938412]), (["cohort", "mother"], [2.298532, 0.882031, 1.118470, 1.629003])],
)
def test_reml_equals_asreml_on_the_gryphons(random, published):
    data = {name: SHARED / f"data/gryphon/{name}.csv" for name in ("records", "pedigree")}
    solution = pedigibbs.solve(
        {
            "data": data,
            "traits": {"birth_weight": {"fixed": ["sex"], "direct": "id", "random": random}},
        },
        reml=True,
    )
    np.testing.assert_allclose(solution.summary["mean"][: len(published)], published, atol=5e-4)
