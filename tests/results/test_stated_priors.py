"""Normal priors on fixed effects, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from herds import Dense, by_label, held, herd, sire_records
from scipy import integrate, optimize, stats

import pedigibbs
from pedigibbs import InputError

RECORDS, PEDIGREE = herd(founders=12, young=48)
DATA = {"records": RECORDS, "pedigree": PEDIGREE}
TRAITS = {
    "a": {"fixed": ["sex", "year"], "covariates": ["age", "age^2"], "direct": "animal"},
    "b": {"fixed": ["sex"], "direct": "animal", "random": ["pen"]},
}
COVARIANCES = {
    "genetic": np.array([[9, 0.6], [0.6, 0.3]]),
    "pen": np.array([[0.05]]),
    "residual": np.array([[8, 0.9], [0.9, 0.25]]),
}
EFFECTS = {
    "all": {"sd": 0.5},
    "year.a": {"mean": 2, "sd": 1},
    "year.a[2002]": {"mean": -1, "sd": 0.3},
    "age.a": {"mean": 0.5, "sd": 0.1},
    "intercept.b": {"mean": 4, "sd": 0.2},
}
CONFIG = {"traits": TRAITS, "priors": held(COVARIANCES) | {"effects": EFFECTS}}


def exact():
    """The posterior under flat priors, times the stated ones."""
    mean, covariance = Dense(TRAITS, RECORDS, PEDIGREE).posterior(COVARIANCES)
    priors = dict.fromkeys(("sex.a[M]", "sex.b[M]", "age^2.a"), (0, 0.5))
    priors |= {"year.a[2001]": (2, 1), "year.a[2002]": (-1, 0.3)}
    priors |= {"age.a": (0.5, 0.1), "intercept.b": (4, 0.2)}
    labels, (means, deviations) = list(priors), np.array(list(priors.values())).T
    spread = covariance.loc[labels, labels].to_numpy() + np.diag(deviations**2)
    gain = covariance[labels].to_numpy() @ np.linalg.inv(spread)
    variances = np.diag(covariance.to_numpy() - gain @ covariance.loc[labels].to_numpy())
    return mean + gain @ (means - mean[labels].to_numpy()), np.sqrt(variances)


MEAN, SD = exact()


def test_blup_and_its_errors():
    table = by_label(pedigibbs.solve(CONFIG, **DATA)).loc[MEAN.index]
    np.testing.assert_allclose(table["mean"], MEAN, atol=1e-5)
    np.testing.assert_allclose(table["sd"], SD, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kernel", "draws"), [("gibbs", 20_000), ("collapsed", 2500), ("rotated", 5000)]
)
def test_every_kernel_gives_that_posterior(kernel, draws):
    run = pedigibbs.fit(CONFIG, **DATA, set={"sampler": {"kernel": kernel, "draws": draws}})
    table = by_label(run).loc[MEAN.index]
    assert (np.abs(table["mean"] - MEAN) / SD).max() < 4.5 / 4000**0.5
    assert np.abs(table["sd"] / SD - 1).max() < 4.5 / (2 * 4000) ** 0.5


SIRES = sire_records(sires=8, daughters=6).assign(x=lambda frame: np.sin(frame.index) + 2)
SAME_SIRE = SIRES["sire"].to_numpy()[:, None] == SIRES["sire"].to_numpy()


def sire_model(covariates, residual):
    effects = {"intercept.y": {"mean": 1, "sd": 2}} | {
        f"{name}.y": {"sd": 0.4} for name in covariates
    }
    priors = {
        "effects": effects,
        "genetic": {"family": "fixed", "value": 0.1},
        "residual": residual,
    }
    return {"traits": {"y": {"covariates": covariates, "sire": "sire"}}, "priors": priors}


def log_density(covariates, residual):
    x = SIRES[covariates].to_numpy()
    variance = 4 + 0.16 * x @ x.T + 0.1 * SAME_SIRE + residual * np.eye(len(x))
    return stats.multivariate_normal(np.ones(len(x)), variance).logpdf(SIRES["y"])


def test_reml_climbs_the_likelihood_that_has_the_priors():
    best = optimize.minimize_scalar(lambda value: -log_density(["x"], value), bounds=(0.2, 3))
    solution = pedigibbs.solve(sire_model(["x"], {}), reml=True, records=SIRES)
    residual = solution.summary.set_index("parameter").at["var(residual.y)", "mean"]
    assert (residual, solution.info["log_likelihood"]) == pytest.approx((best.x, -best.fun), 1e-4)


def test_the_evidence_compares_fixed_effects_of_runs_without_a_folder():
    prior = {"family": "scaled_inverse_chi_square", "df": 6, "value": 1}
    runs = [pedigibbs.fit(sire_model(terms, prior), records=SIRES) for terms in ([], ["x"])]
    table = pedigibbs.compare(*runs).summary.set_index("run")
    grid = np.linspace(0.2, 4, 400)
    for name, terms in (("run 1", []), ("run 2", ["x"])):
        heights = np.exp([log_density(terms, value) for value in grid])
        wanted = np.log(integrate.simpson(heights * stats.invgamma(3, scale=3).pdf(grid), x=grid))
        assert (
            abs(table.at[name, "log_evidence"] - wanted) < 4 * table.at[name, "evidence_mcse"] < 0.1
        )


@pytest.mark.thorough
def test_a_count_gets_the_posterior_of_quadrature():
    counts = pd.DataFrame({"n": [0, 1, 0, 2, 1, 0, 0, 3]})
    priors = held({"residual": np.array([[0.2]])})
    priors["effects"] = {"intercept.n": {"mean": 1, "sd": 0.4}}
    config = {"traits": {"n": {"family": "poisson"}}, "priors": priors, "sampler": {"draws": 5000}}
    config["output"] = {"keep": ["intercept.n"]}
    row = pedigibbs.fit(config, records=counts).summary.set_index("parameter").loc["intercept.n"]
    grid, (nodes, weights) = np.linspace(-2, 3, 500), np.polynomial.hermite_e.hermegauss(30)
    rates = np.exp(grid[:, None, None] + 0.2**0.5 * nodes)
    likelihood = (stats.poisson.pmf(counts.to_numpy(), rates) @ weights).prod(axis=1)
    mean = np.average(grid, weights=likelihood * stats.norm(1, 0.4).pdf(grid))
    assert abs(row["mean"] - mean) < 4 * row["mcse_mean"]


@pytest.mark.parametrize(
    ("label", "message"),
    [("sex.a[F]", "held at zero"), ("pen.b", "no fixed factor"), ("agee.a", "age.a")],
)
def test_a_label_that_names_no_estimated_fixed_effect_is_refused(label, message):
    config = {"traits": TRAITS, "priors": {"effects": {label: {"sd": 1}}}}
    with pytest.raises(InputError, match=message):
        pedigibbs.check(config, **DATA)
