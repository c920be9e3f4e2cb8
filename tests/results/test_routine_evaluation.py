"""Covariances from an earlier run, the genetic base, and the reports of `solve` and of a stop."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from herds import TWO_TRAIT_COVARIANCES, TWO_TRAITS, Dense, by_label, held, herd

import pedigibbs
from pedigibbs import InputError
from pedigibbs.sampling.runs import driver

RECORDS, PEDIGREE = herd(young=60)
DATA = {"records": RECORDS, "pedigree": PEDIGREE.assign(born=(PEDIGREE["animal"] - 1) // 20)}
TRAITS = {name: {"fixed": ["sex"], "direct": "animal"} for name in "ab"}
SHORT = {"sampler": {"kernel": "gibbs", "draws": 60, "warmup": 30}}


def matrix(summary, role):
    values = summary.set_index("parameter")["mean"]
    between = values[f"cov({role}.a,{role}.b)"]
    return np.array([[values[f"var({role}.a)"], between], [between, values[f"var({role}.b)"]]])


@pytest.fixture(scope="module")
def reml(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier") / "reml"
    pedigibbs.solve({"traits": TRAITS}, folder, reml=True, **DATA)
    return folder


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier") / "fit"
    pedigibbs.fit({"traits": TRAITS} | SHORT, folder, **DATA)
    return folder


@pytest.mark.parametrize("earlier", ["reml", "fitted"])
def test_blup_from_a_run_equals_blup_at_its_matrices_typed_in(earlier, request):
    folder = request.getfixturevalue(earlier)
    summary = pd.read_csv(folder / "summary.csv")
    typed = {"genetic": matrix(summary, "direct"), "residual": matrix(summary, "residual")}
    right = by_label(pedigibbs.solve({"traits": TRAITS, "priors": held(typed)}, **DATA))
    in_another_order = dict(reversed(TRAITS.items()))
    config = {"traits": in_another_order, "priors": {"from_run": folder, "genetic": {"df": 3}}}
    solution = pedigibbs.solve(config, **DATA)
    found = by_label(solution).loc[right.index]
    assert np.allclose(found[["mean", "sd"]], right[["mean", "sd"]], rtol=1e-6, atol=1e-6)
    assert any("in place of priors.genetic" in note for note in solution.info["notes"])


def test_a_fit_from_a_run_resumes_without_that_run(reml, tmp_path):
    shutil.copytree(reml, tmp_path / "earlier")
    config = {"traits": TRAITS, "priors": {"from_run": tmp_path / "earlier"}} | SHORT
    pedigibbs.fit(config, tmp_path / "run", set={"output.report": False}, **DATA)
    shutil.rmtree(tmp_path / "earlier")
    longer = pedigibbs.resume(tmp_path / "run", draws=5)
    right = matrix(pd.read_csv(reml / "summary.csv"), "direct")
    assert np.allclose(matrix(longer.summary, "direct"), right)


def test_a_field_and_residual_classes_are_held_too(tmp_path):
    rng = np.random.default_rng(1)
    plots = pd.DataFrame(np.ndindex(10, 8), columns=["row", "column"])
    plots["y"] = np.sin(plots["row"] / 2) + np.cos(plots["column"] / 2) + rng.normal(0, 0.5, 80)
    plots["half"] = plots["row"] // 5
    config = {
        "traits": {"y": {"random": ["plot"]}},
        "relationships": {"plot": {"autoregressive": ["row", "column"]}},
        "residuals": {"classes": "half"},
    }
    estimated = pedigibbs.solve(config, tmp_path, reml=True, records=plots)
    again = pedigibbs.solve(config, records=plots, set={"priors.from_run": str(tmp_path)})
    assert np.allclose(again.effects["mean"], estimated.effects["mean"], atol=1e-6)
    assert not again.info["warnings"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"traits.a.random": ["pen"]}, r"the run lacks var\(pen.a\)"),
        ({"traits": {"a": TRAITS["a"]}}, r"the model lacks var\(direct.b\), var\(residual.b\)"),
        ({"traits.a.transform": "log"}, "traits.a.transform is log here and"),
        ({"residuals.distribution": "student_t"}, "residuals.distribution is student_t here"),
        ({"priors.from_run": "nowhere"}, "priors.from_run: nowhere holds no run"),
    ],
)
def test_a_model_that_does_not_match_its_run_is_refused(reml, changes, message):
    with pytest.raises(InputError, match=message):
        pedigibbs.check({"traits": TRAITS, "priors": {"from_run": reml}}, set=changes, **DATA)


def test_guessed_variances_are_no_estimates_and_the_earlier_run_is_never_replaced(reml, tmp_path):
    pedigibbs.solve({"traits": TRAITS}, tmp_path, **DATA)
    with pytest.raises(InputError, match="holds no estimates"):
        pedigibbs.solve({"traits": TRAITS, "priors": {"from_run": tmp_path}}, **DATA)
    with pytest.raises(InputError, match="would replace the input"):
        pedigibbs.solve({"traits": TRAITS, "priors": {"from_run": reml}}, reml, force=True, **DATA)


BASED = {
    "traits": TWO_TRAITS,
    "priors": held(TWO_TRAIT_COVARIANCES),
    "output": {"base": {"born": {"min": 2}, "sex": {"values": ["F"]}}, "keep": ["direct.a[30]"]},
}


def from_the_base():
    mean, covariance = Dense(TWO_TRAITS, RECORDS, PEDIGREE).posterior(TWO_TRAIT_COVARIANCES)
    base = [animal for animal in range(41, 69) if animal % 2 == 0]
    centring = pd.DataFrame(np.eye(len(mean)), mean.index, mean.index)
    for effect in ("direct.a", "direct.b", "maternal.a", "maternal.b"):
        rows = mean.index.str.startswith(f"{effect}[")
        centring.loc[rows, [f"{effect}[{animal}]" for animal in base]] -= 1 / len(base)
    sd = np.sqrt(np.diag(centring @ covariance @ centring.T))
    right = pd.DataFrame({"mean": centring @ mean, "sd": sd})
    return right[right.index.str.startswith(("direct", "maternal"))]


def test_blup_from_a_base_equals_dense_algebra_and_predictions_share_the_base():
    right, solution = from_the_base(), pedigibbs.solve(BASED, **DATA)
    found = by_label(solution).loc[right.index]
    assert np.allclose(found[["mean", "sd"]], right, atol=1e-6)
    kept = solution.summary.set_index("parameter").loc["direct.a[30]", ["mean", "sd"]]
    assert np.allclose(kept, right.loc["direct.a[30]"], atol=1e-5)

    plain = pedigibbs.solve(BASED, set={"output.base": {}}, **DATA)
    assert np.allclose(
        plain.breeding_values["reliability"], solution.breeding_values["reliability"]
    )
    calf = pd.DataFrame({"animal": ["calf"], "sire": ["61"], "dam": ["0"]})
    based, unbased = (pedigibbs.predict(one, pedigree=calf) for one in (solution, plain))
    shifts = list(solution.info["base"]["means"].values())
    assert np.allclose(based["mean"], unbased["mean"] - shifts)
    assert np.allclose(based["reliability"], unbased["reliability"])


def test_a_fit_from_a_base_agrees_with_dense_algebra():
    right = from_the_base()
    run = pedigibbs.fit(BASED | {"sampler": {"kernel": "gibbs", "draws": 4000}}, **DATA)
    found = by_label(run).loc[right.index]
    assert np.abs((found["mean"] - right["mean"]) / right["sd"]).max() < 0.1
    assert np.allclose(found["sd"], right["sd"], rtol=0.08)
    kept = right.loc["direct.a[30]"]
    assert run.draws["direct.a[30]"].mean() == pytest.approx(kept["mean"], abs=kept["sd"] / 10)
    assert pickle.loads(pickle.dumps(run)).summary.equals(run.summary)


@pytest.mark.parametrize(
    ("base", "message"),
    [({"bron": {"min": 1}}, "Did you mean 'born'"), ({"born": {"min": 9}}, "no row of")],
)
def test_a_base_without_animals_is_refused(base, message):
    with pytest.raises(InputError, match=message):
        pedigibbs.check({"traits": TRAITS, "output": {"base": base}}, **DATA)


def test_solve_has_a_report_that_report_rebuilds(reml):
    page = (reml / "report.html").read_text()
    assert "REML estimates" in page and "Best animals" in page and "h2(a)" in page
    (reml / "report.html").unlink()
    assert len(pedigibbs.report(reml).breeding_values) == 2 * len(PEDIGREE)
    assert (reml / "report.html").read_text() == page


@pytest.mark.parametrize(("stage", "words"), [("warmup", "of warm-up"), ("sampling", "a chain")])
def test_an_unfinished_run_is_reported_as_such(stage, words, tmp_path, monkeypatch, command):
    def stopping(fits, dispatcher, hooks, clock):
        next_chunk(fits, dispatcher, hooks, clock)
        progress = fits[0].progress
        if progress.draws > 30 or (stage == "warmup" and progress.warmup > 30):
            clock.save(fits, True)
            return True
        return False

    next_chunk = driver._next_chunk
    monkeypatch.setattr(driver, "_next_chunk", stopping)
    config = {"traits": TRAITS, "sampler": {"kernel": "gibbs", "warmup": 5000, "draws": 10**5}}
    with pytest.raises(pedigibbs.Stopped):
        pedigibbs.fit(config, tmp_path, **DATA)
    before = set(tmp_path.iterdir())
    status, printed, messages = command("report", tmp_path)
    assert status == 0 and "h2(a)" in printed and "Unfinished" in messages and words in messages

    summary = pedigibbs.report(tmp_path).summary.set_index("parameter")
    slowest = summary[["ess_bulk", "ess_tail"]].min(axis=1).idxmin()
    page = (tmp_path / "report.html").read_text()
    assert "Unfinished" in page and f"The slowest parameters are {slowest}" in messages
    assert set(tmp_path.iterdir()) - before == {tmp_path / "report.html"}
    assert not json.loads((tmp_path / "run.json").read_text())["finished"]
