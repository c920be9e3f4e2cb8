"""What every release stored opens and goes on. The folders in tests/stored are never made again."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from herds import ROOT, assert_close_in_errors, sire_records

import pedigibbs
from pedigibbs.answering.sweeps import tasks
from pedigibbs.sampling.migrations import FORMAT, checkpoints
from pedigibbs.sampling.runs.checkpoints import Checkpoints
from pedigibbs.sampling.runs.folder import digest, read_info, stored_config

STORED = ROOT / "tests/stored"
FITS = sorted(
    str(path.parent.relative_to(STORED))
    for path in STORED.glob("*/*/run.json")
    if (info := json.loads(path.read_text()))["command"] == "fit" and info["finished"]
)


def copied(name, folder):
    return shutil.copytree(STORED / name, folder / "run")


def first_format_of(name):
    return 2 if name.startswith("version_0_3") else 1


def units_of(name):
    """Those of the priors of fixed effects."""
    return "residual" if first_format_of(name) == 1 else "phenotypic"


@pytest.mark.thorough
@pytest.mark.parametrize("name", FITS)
def test_a_fit_opens_and_goes_on(name, tmp_path):
    folder = copied(name, tmp_path)
    written = pd.read_csv(folder / "summary.csv")
    stored = pedigibbs.report(folder)
    np.testing.assert_allclose(stored.summary["mean"], written["mean"], rtol=1e-8)

    longer = pedigibbs.resume(folder, 200)
    count = stored.info["draws"]
    assert longer.info["draws"] == count + 200 and longer.info["format"] == FORMAT
    assert longer.draws.keys() == stored.draws.keys()
    for parameter, draws in stored.draws.items():
        np.testing.assert_allclose(longer.draws[parameter][:, :count], draws, err_msg=parameter)
    assert np.isfinite(longer.breeding_values[["mean", "sd"]]).all(axis=None)
    assert longer.info["superchains"] == stored.info["superchains"]
    assert pedigibbs.load(folder).config.priors.fixed_effects.units == units_of(name)
    assert pedigibbs.resume(folder, 1).info["first_format"] == first_format_of(name)


@pytest.mark.thorough
def test_sixteen_chains_go_on_under_the_rule_that_they_began_with(tmp_path):
    run = pedigibbs.resume(copied("version_0_3/sixteen_chains_stopped", tmp_path))
    assert run.converged and run.info["superchains"] is None and run.info["warmup"] == 250


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_fit_goes_on_to_the_posterior_of_a_new_one_with_its_priors(name, tmp_path):
    folder = copied(name, tmp_path)
    config = stored_config(folder, read_info(folder))
    new = pedigibbs.fit(
        config, set={"sampler.draws": 8000, "sampler.warmup": 500, "sampler.seed": 5}
    )
    longer = pedigibbs.resume(folder, 8000)
    for parameter in (own for own in new.draws if own.startswith(("h2(", "cor(", "threshold("))):
        gaps = longer.draws[parameter][:, -8000:] - new.draws[parameter]
        assert_close_in_errors(gaps, 0, name=parameter)


def test_residual_classes_are_packed():
    records = sire_records().assign(pen=lambda frame: np.arange(len(frame)) % 3)
    config = {"traits": {"y": {"sire": "sire"}}, "residuals": {"classes": "pen"}}
    model = pedigibbs.build(config, records=records).model
    old = {f"covariances/{index}": np.full((2, 5, 1, 1), index) for index in range(4)}
    trace = checkpoints.trace(old, model, with_effects=True)
    assert trace.keys() == {"covariances/0", "covariances/1"}
    np.testing.assert_array_equal(trace["covariances/1"][1, 4].ravel(), [1, 2, 3])


@pytest.mark.thorough
def test_a_threshold_run_with_many_groups_is_told_that_its_prior_harms_it(tmp_path, caplog):
    assert "wide prior" not in pedigibbs.load(STORED / "version_0_2/counts").verdict
    folder = copied("version_0_2/threshold", tmp_path)
    assert "wide prior in units of the residual" in pedigibbs.load(folder).verdict
    assert "Fit again in a new folder" in caplog.text
    assert "wide prior in units of the residual" in pedigibbs.resume(folder).verdict


@pytest.mark.thorough
def test_a_pedigree_that_version_0_1_read_by_position_still_resumes(tmp_path):
    named, unnamed = (copied("format_1/gibbs", tmp_path / name) for name in ("named", "unnamed"))
    pedigree, info = unnamed / "frames/pedigree.csv", read_info(unnamed)
    pedigree.write_text(pedigree.read_text().replace("animal,sire,dam", "id,x,y"))
    info["inputs"]["pedigree"]["sha256"] = digest(pedigree)
    (unnamed / "run.json").write_text(json.dumps(info))
    with pytest.raises(pedigibbs.InputError, match="pedigree_columns"):
        pedigibbs.pedigree(pedigree)
    draws = [pedigibbs.resume(folder, 10).draws["h2(a)"] for folder in (unnamed, named)]
    np.testing.assert_array_equal(*draws)


@pytest.mark.thorough
def test_a_finished_sweep_gains_replicates_and_keeps_its_results(tmp_path):
    folder = copied("format_1/sweep", tmp_path)
    stored = pd.read_csv(folder / "estimates.csv")
    estimates = pedigibbs.sweep(folder / "sweep.toml", folder, set={"replicates": 3}).estimates
    assert estimates.groupby("replicate").size().tolist() == [len(stored)] * 3
    np.testing.assert_allclose(estimates.query("replicate == 1")["mean"], stored["mean"], rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "analysis"),
    [
        ("format_1/padded_sweep", "gibbs"),
        ("version_0_2/sweep", "fit"),
        ("version_0_3/sweep", "fit"),
    ],
)
def test_an_unfinished_sweep_goes_on_from_its_checkpoint(name, analysis, tmp_path, monkeypatch):
    folder = copied(name, tmp_path)
    stored = Checkpoints(folder / "tasks/1-2" / analysis).load([])
    finished, finish = {}, tasks._Step.finish

    def watched(step, fit):
        finished[step.task.replicate, step.name] = fit
        finish(step, fit)

    def in_this_process(places, pools, jobs, settings, tick):
        return [job.work() for job in jobs]

    monkeypatch.setattr(tasks._Step, "finish", watched)
    monkeypatch.setattr("pedigibbs.answering.sweeps.executors._run_locally", in_this_process)
    assert pedigibbs.sweep(folder / "sweep.toml", folder).failures.empty
    fit = finished[1, analysis]
    before, after = (progress.trace()["covariances/0"] for progress in (stored, fit.progress))
    assert 0 < stored.draws < fit.progress.draws
    np.testing.assert_array_equal(after[:, : stored.draws], before)
    assert fit.engine.problem.config.priors.fixed_effects.units == units_of(name)
    assert all(fit.engine.superchains is None for fit in finished.values())
    assert read_info(folder)["first_format"] == first_format_of(name)
