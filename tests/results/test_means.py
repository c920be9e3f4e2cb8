"""Predicted means, against dense algebra and against R's emmeans."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from herds import Dense, group_shares, held, herd
from scipy import stats

import pedigibbs
from pedigibbs import InputError


def trial(seed=0):
    """Six varieties at three sites of two to four blocks, with a fifth of the plots lost."""
    rng = np.random.default_rng(seed)
    rows = [
        (site, f"b{block}", f"v{variety}", feed)
        for site, blocks in zip("ABC", (2, 3, 4), strict=True)
        for block in range(blocks)
        for variety in range(6)
        for feed in ("high", "low")
    ]
    plots = pd.DataFrame(rows, columns=["site", "block", "variety", "feed"])
    plots = plots[rng.random(len(plots)) < 0.8].reset_index(drop=True)
    plots["stand"] = rng.uniform(5, 9, len(plots)).round(2)
    merit = dict(zip(plots["variety"].unique(), rng.normal(size=6), strict=True))
    plots["y"] = 10 + plots["variety"].map(merit) + plots["stand"] + rng.normal(size=len(plots))
    return plots


PLOTS = trial()
VARIANCES = {"variety": np.array([[0.8]]), "residual": np.array([[1.1]])}
RANDOM = {"y": {"fixed": ["site", "feed"], "covariates": ["stand"], "random": ["variety"]}}
OF_RANDOM = {"traits": RANDOM, "priors": held(VARIANCES), "means": {"varieties": ["variety"]}}


def dense_means():
    dense = Dense(RANDOM, PLOTS, None, {"genetic": pd.DataFrame()})
    mean, covariance = dense.posterior(VARIANCES)
    rows = pd.DataFrame(0.0, [f"v{number}" for number in range(6)], mean.index)
    rows[["intercept.y", "stand.y", "feed.y[low]"]] = 1, PLOTS["stand"].mean(), 1 / 2
    rows[["site.y[B]", "site.y[C]"]] = 1 / 3
    for variety in rows.index:
        rows.loc[variety, f"variety.y[{variety}]"] = 1
    return pd.DataFrame({"mean": rows @ mean, "sd": np.sqrt(np.diag(rows @ covariance @ rows.T))})


def test_the_means_of_random_varieties_equal_dense_algebra(tmp_path):
    pedigibbs.solve(OF_RANDOM, tmp_path, records=PLOTS)
    found = pd.read_csv(tmp_path / "means.csv")
    assert list(found) == ["name", "trait", "level", "mean", "sd", "hdi_low", "hdi_high"]
    assert np.allclose(found.set_index("level")[["mean", "sd"]], dense_means())
    assert "Predicted means" in (tmp_path / "report.html").read_text()


def test_a_fit_gives_the_same_means_and_keeps_them_when_resumed(tmp_path):
    pedigibbs.fit(OF_RANDOM | {"sampler": {"draws": 500}}, tmp_path, records=PLOTS)
    pedigibbs.resume(tmp_path, draws=1500)
    found, right = pedigibbs.load(tmp_path).means.set_index("level"), dense_means()
    assert np.abs((found["mean"] - right["mean"]) / right["sd"]).max() < 0.1
    assert np.allclose(found["sd"], right["sd"], rtol=0.06)
    assert np.allclose(found["hdi_high"] - found["hdi_low"], 3.92 * right["sd"], rtol=0.1)


FIXED_MODELS = {
    "variety + site + stand + I(stand^2)": (["variety", "site"], ["stand", "stand^2"], "variety"),
    "variety * feed + site / block": (["variety*feed", "site", "site:block"], [], "variety"),
    "variety * feed + site": (["variety*feed", "site"], [], "variety:feed"),
    "site / block + variety": (["site", "site:block", "variety"], [], "site"),
    "variety + feed * stand": (["variety"], ["factor(feed)*stand"], "variety"),
    "variety * site": (["variety*site"], [], "variety"),
}


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.parametrize("formula", FIXED_MODELS)
def test_means_of_fixed_effects_equal_those_of_emmeans(formula, tmp_path):
    fixed, covariates, columns = FIXED_MODELS[formula]
    plots = PLOTS.query("not (variety == 'v2' and site == 'B')")
    plots.to_csv(tmp_path / "plots.csv", index=False)
    script = f"""
        if (!requireNamespace("emmeans", quietly = TRUE)) quit(status = 3)
        model <- lm(y ~ {formula}, read.csv("plots.csv", stringsAsFactors = TRUE))
        write.csv(summary(emmeans::emmeans(model, ~ {columns})), row.names = FALSE)
    """
    ran = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True)
    if ran.returncode == 3:
        pytest.skip("emmeans is not installed")
    right = pd.read_csv(io.StringIO(ran.stdout))
    right.index = right[columns.split(":")].agg(":".join, axis=1)
    config = {
        "traits": {"y": {"fixed": fixed, "covariates": covariates}},
        "means": {"some": columns.split(":")},
    }
    found = pedigibbs.solve(config, reml=True, records=plots).means.set_index("level")
    assert sorted(found.index) == sorted(right.index)
    found = found.loc[right.index, ["mean", "sd"]]
    assert np.allclose(found, right[["emmean", "SE"]], rtol=1e-5, equal_nan=True)


def test_a_mean_that_needs_an_empty_cell_is_blank_with_a_note():
    plots = PLOTS.query("not (variety == 'v2' and site == 'B')")
    config = {"traits": {"y": {"fixed": ["variety*site"]}}, "means": {"varieties": "variety"}}
    solution = pedigibbs.solve(config, reml=True, records=plots)
    found = solution.means.set_index("level")
    cells = plots.groupby(["variety", "site"])["y"].mean().unstack()
    assert np.allclose(found["mean"], cells.mean(axis=1, skipna=False), equal_nan=True)
    assert found.loc["v2", "mean":].isna().all()
    assert any("not estimable: v2." in note for note in solution.info["notes"])


def test_a_variety_gets_a_mean_at_a_site_where_it_was_not_grown():
    plots = PLOTS.query("not (variety == 'v2' and site == 'B')")
    between = 0.3 * np.eye(3) + 0.5
    config = {
        "traits": {"y": {"by": "site", "random": ["variety"]}},
        "priors": held({"variety": between, "residual": np.eye(3)}),
        "means": {"cells": ["variety", "site"]},
    }
    solution = pedigibbs.solve(config, records=plots)
    effects = solution.effects.set_index(["effect", "trait", "level"])["mean"]
    found = solution.means.set_index(["trait", "level"])["mean"]
    assert len(found) == 18
    right = effects["intercept", "y_B", ""] + effects["variety", "y_B", "v2"]
    assert found["y_B", "v2:B"] == pytest.approx(right)


def test_with_fixed_groups_a_mean_is_that_of_the_recorded_animals():
    records, pedigree = herd(young=40, missing=0)
    pedigree["line"] = pedigree["animal"] % 3
    config = {
        "traits": {"a": {"fixed": ["sex"], "direct": "animal"}},
        "genetic_groups": {"by": "line"},
        "priors": held({"genetic": np.array([[4.0]]), "residual": np.array([[9.0]])}),
        "means": {"sexes": ["sex"]},
    }
    assert group_shares(pedigree, "line").shape[1] == 3
    found = pedigibbs.solve(config, records=records, pedigree=pedigree).means.set_index("level")
    # Weighted by their records, the sexes' means are the mean record, since residuals sum to 0.
    shares = records["sex"].value_counts(normalize=True)
    assert found["mean"] @ shares == pytest.approx(records["a"].mean())


def test_a_binary_trait_has_latent_means_and_expected_records():
    rng = np.random.default_rng(2)
    plots = pd.DataFrame({"variety": np.repeat(list("abc"), 500), "tray": np.arange(1500) % 100})
    latent = plots["variety"].map({"a": -1, "b": 0, "c": 1.5}) + rng.normal(size=100)[plots["tray"]]
    plots["sprouted"] = (latent + rng.normal(size=1500) > 0).astype(int)
    trait = {"family": "binary", "fixed": ["variety"], "random": ["tray"]}
    run = pedigibbs.fit({"traits": {"sprouted": trait}, "means": {"v": "variety"}}, records=plots)
    found = run.means.set_index("level")
    assert (np.abs(found["mean"] - [-1, 0, 1.5]) < 3 * found["sd"]).all()
    assert np.allclose(found["expected"], plots.groupby("variety")["sprouted"].mean(), atol=0.02)
    assert not np.allclose(found["expected"], stats.norm.cdf(found["mean"]), atol=0.05)


@pytest.mark.parametrize(("column", "message"), [("varity", "'variety'"), ("stand", "no fixed")])
def test_means_of_a_column_that_the_model_lacks_are_refused(column, message):
    with pytest.raises(InputError, match=f"means.some: .*{message}"):
        pedigibbs.check({"traits": RANDOM, "means": {"some": [column]}}, records=PLOTS)
