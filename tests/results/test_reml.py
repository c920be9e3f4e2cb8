"""REML by simulation and by a factor, against each other and against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from herds import SHARED, needs_shared

import pedigibbs
from pedigibbs.answering.results.reml import estimates as reml

# The average information nears the observed one only where every variance is well estimated.
PROGRAMME = {
    "population": {"sires": 60, "dams": 600, "years": 6, "dam_replacement": 0.3},
    "traits": {"a": {"maternal": True, "group_sd": 1}, "b": {"missing": 0.3}},
    "covariances": {
        "genetic": [[1, 0.4, -0.2], [0.4, 1, 0], [-0.2, 0, 0.6]],
        "residual": [[1, 0.3], [0.3, 1]],
        "residual_classes": [1, 2],
    },
}


@pytest.mark.slow
def test_simulated_traces_reach_the_exact_estimates_and_errors(tmp_path, monkeypatch):
    pedigibbs.simulate(PROGRAMME, tmp_path)
    exact = pedigibbs.solve(tmp_path / "fit.toml", reml=True)
    monkeypatch.setattr(reml, "_LONGEST_FACTOR", 0)
    simulated = pedigibbs.solve(tmp_path / "fit.toml", reml=True)
    assert simulated.info["converged"] and simulated.info["simulations"] == 25
    first, second = (
        own.summary.set_index("parameter").filter(regex="^(var|cov)", axis=0)
        for own in (exact, simulated)
    )
    assert ((first["mean"] - second["mean"]).abs() < 4 * first["sd"] / 5).all()
    assert np.allclose(first["sd"], second["sd"], rtol=0.2)


def one_way_layout(genetic, groups=40, size=5):
    """Balanced groups with two traits, and the mean squares between and within the groups."""
    rng = np.random.default_rng(3)
    values = (rng.normal(size=(groups, 2)) @ genetic)[:, None] + rng.normal(size=(groups, size, 2))
    records = pd.DataFrame(values.reshape(-1, 2), columns=["a", "b"])
    records["group"] = np.arange(1, groups + 1).repeat(size)
    means = values.mean(axis=1)
    deviations = (values - means[:, None]).reshape(-1, 2)
    return records, size * np.cov(means.T), deviations.T @ deviations / (groups * (size - 1))


def reml_of_groups(records):
    traits = {name: {"random": ["group"]} for name in "ab"}
    solution = pedigibbs.solve({"traits": traits}, records=records, reml=True)
    assert solution.info["converged"]
    return solution.summary.set_index("parameter"), solution.info["steps"]


def test_the_average_information_gives_the_errors_of_a_balanced_design(monkeypatch):
    """Mean squares are Wishart, and there the average information equals the expected."""
    records, between, within = one_way_layout(np.array([[1, 0.5], [0, 1]]))
    monkeypatch.setattr(reml, "_LONGEST_OBSERVED_INFORMATION", 0)
    summary, steps = reml_of_groups(records)
    found = summary.loc[["var(group.a)", "var(group.b)"]]
    np.testing.assert_allclose(found["mean"], np.diag(between - within) / 5, rtol=1e-4)
    variances = 2 * np.diag(between) ** 2 / 39 + 2 * np.diag(within) ** 2 / 160
    np.testing.assert_allclose(found["sd"], np.sqrt(variances) / 5, rtol=1e-3)
    assert steps <= 10


def test_a_correlation_on_its_boundary_gives_the_estimate_of_reduced_rank():
    """Of one mean square over the other, it drops the eigenvalues under 1 (Amemiya 1985)."""
    records, between, within = one_way_layout(np.array([[1, 1], [0, 0]]))
    records["b"] -= 0.5 * (records["b"] - records["a"]).groupby(records["group"]).transform("mean")
    between = 5 * np.cov(records.groupby("group").mean().T)
    values, vectors = scipy.linalg.eigh(between, within)
    assert values[0] < 1 < values[1]
    direction = within @ vectors[:, 1]
    summary, steps = reml_of_groups(records)
    found = summary.loc[["var(group.a)", "var(group.b)"], "mean"]
    np.testing.assert_allclose(found, (values[1] - 1) * direction**2 / 5, rtol=1e-3)
    assert summary.loc["cor(group.a,group.b)", "mean"] > 0.9999
    assert np.isnan(summary.loc["cor(group.a,group.b)", "sd"]) and steps <= 25


@needs_shared
@pytest.mark.slow
def test_reml_with_dominance_equals_asreml_on_the_warcolak():
    solution = pedigibbs.solve(SHARED / "cases/real/warcolak.toml", reml=True)
    published = [0.3771663, 0.2290614, 0.3546582]
    np.testing.assert_allclose(solution.summary["mean"][:3], published, atol=5e-4)
