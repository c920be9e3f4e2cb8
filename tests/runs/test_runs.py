"""Run folders, stopping, and resuming."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from herds import assert_close_in_errors, herd

import pedigibbs
from pedigibbs import InputError
from pedigibbs.answering.reports.report import render
from pedigibbs.sampling.runs.folder import locked

KERNELS = ["gibbs", "collapsed"]
CONFIG = """
[data]
records = "records.csv"
pedigree = "pedigree.csv"

[traits.a]
fixed = ["sex"]
direct = "animal"

[response]
cohort = "year"
"""
NASTY = {9: "=SUM(A1)", 10: "<b>x</b>", 11: "$a_{$"}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for name, frame in zip(
        ("records", "pedigree"), herd(founders=4, young=8, missing=0), strict=True
    ):
        frame.replace(dict.fromkeys(("animal", "sire", "dam"), NASTY)).to_csv(
            folder / f"{name}.csv", index=False
        )
    (folder / "model.toml").write_text(CONFIG)
    return folder / "model.toml"


@pytest.fixture(scope="module")
def finished(config, tmp_path_factory):
    return pedigibbs.fit(config, tmp_path_factory.mktemp("run"), set={"sampler.kernel": "gibbs"})


@pytest.fixture
def copy(finished, tmp_path):
    return Path(shutil.copytree(finished.folder, tmp_path / "copy"))


def assert_same_draws(one, other):
    assert one.draws.keys() == other.draws.keys()
    for name in one.draws:
        np.testing.assert_array_equal(one.draws[name], other.draws[name])


def test_a_run_folder_holds_what_the_interface_promises(finished):
    folder = finished.folder
    summary = pd.read_csv(folder / "summary.csv").set_index("parameter")
    assert list(summary.columns) == [
        "mean",
        "sd",
        "median",
        "mode",
        "hdi_low",
        "hdi_high",
        "mcse_mean",
        "ess_bulk",
        "ess_tail",
        "rhat",
    ]
    assert summary["ess_bulk"].min() >= 400 and summary["rhat"].max() < 1.01
    assert list(pd.read_csv(folder / "breeding_values.csv").columns[:6]) == [
        "animal",
        "effect",
        "trait",
        "mean",
        "sd",
        "reliability",
    ]
    info = json.loads((folder / "run.json").read_text())
    assert (info["format"], info["kernel"], info["converged"]) == (3, "gibbs", True)
    assert {"setup", "compile", "warmup", "sampling", "host"} <= info["seconds"].keys() and {
        "config",
        "inputs",
        "versions",
        "device",
    } <= info.keys()
    with xr.open_datatree(folder / "posterior.nc") as tree:
        draws = tree["posterior"]["h2(a)"].transpose("chain", "draw").to_numpy()
    assert summary.at["h2(a)", "mean"] == pytest.approx(draws.mean())
    assert summary.at["h2(a)", "mcse_mean"] == pytest.approx(array_stats.mcse(draws))
    assert summary.at["h2(a)", "ess_bulk"] == pytest.approx(array_stats.ess(draws))


def test_users_text_stays_text(finished):
    page = (finished.folder / "report.html").read_text()
    assert "<b>x</b>" not in page and "://" not in page and "<script" not in page
    assert set(NASTY.values()) - {"<b>x</b>"} <= set(
        pedigibbs.load(finished.folder).breeding_values["animal"]
    )
    assert "\n'=SUM(A1)," in (finished.folder / "breeding_values.csv").read_text()
    values = finished.breeding_values
    on_top = values.assign(mean=values["mean"].mask(values["animal"] == "<b>x</b>", 1e6))
    page = render(replace(finished, breeding_values=on_top))
    assert "&lt;b&gt;x&lt;/b&gt;" in page and "<b>x</b>" not in page


def test_report_rebuilds_the_same_files_from_the_draws(command, finished, copy):
    names = ("summary.csv", "response.csv", "densities.csv", "autocorrelations.csv")
    for name in (*names, "report.html"):
        (copy / name).unlink()
    status, output, _ = command("report", copy)
    assert status == 0 and "h2(a)" in output and "Converged" in (copy / "report.html").read_text()
    assert all((copy / name).read_text() == (finished.folder / name).read_text() for name in names)


def test_plots_are_functions(finished):
    assert [
        panel.get_title("left") for panel in pedigibbs.plots.traces(finished, ["h2(a)"]).axes
    ] == ["h2(a)"]
    band = pedigibbs.plots.trend(finished).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(
        band,
        [finished.draws[f"cohort_mean(direct.a)[{year}]"].mean() for year in (2000, 2001, 2002)],
    )
    with pytest.raises(InputError, match="Did you mean"):
        pedigibbs.plots.densities(finished, ["h2(b)"])


def test_a_run_is_never_overwritten_without_force(command, config, copy):
    (copy / "mine.txt").write_text("kept")
    status, _, error = command("fit", config, "--out", copy)
    assert status == 2 and "--force" in error and pedigibbs.load(copy).converged
    status, _, error = command(
        "fit",
        config,
        "--out",
        copy,
        "--force",
        "--set",
        "sampler.kernel=gibbs",
        "--set",
        "sampler.max_draws=600",
        "--set",
        "sampler.target_ess=1e6",
    )
    assert (
        status == 0
        and "Not converged" in error
        and "Not converged" in (copy / "report.html").read_text()
    )
    assert not pedigibbs.load(copy).converged and (copy / "mine.txt").read_text() == "kept"


def test_frames_give_the_draws_that_files_do_and_can_be_resumed(config, finished, tmp_path):
    frames = {
        "records": pl.read_csv(config.parent / "records.csv", infer_schema_length=None),
        "pedigree": pd.read_csv(config.parent / "pedigree.csv"),
    }
    typed = pedigibbs.Config(
        traits={"a": pedigibbs.config.Trait(fixed=["sex"], direct="animal")},
        response={"cohort": "year"},
    )
    run = pedigibbs.fit(
        typed, tmp_path / "a", set={"sampler.kernel": "gibbs", "output.report": False}, **frames
    )
    assert_same_draws(run, finished)
    assert (
        pedigibbs.resume((tmp_path / "a").rename(tmp_path / "b"), 10).info["draws"]
        == run.info["draws"] + 10
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_an_extended_run_equals_an_unbroken_one(config, tmp_path, kernel):
    settings = {"sampler.kernel": kernel, "sampler.thin": 2, "output.report": False}
    pedigibbs.fit(config, tmp_path, set=settings | {"sampler.draws": 1301})
    extended = pedigibbs.resume(tmp_path, 700)
    unbroken = pedigibbs.fit(config, set=settings | {"sampler.draws": 2001})
    assert_same_draws(extended, unbroken)
    pd.testing.assert_frame_equal(extended.breeding_values, unbroken.breeding_values, rtol=1e-9)


def test_a_model_without_random_effects_is_least_squares(tmp_path):
    records = herd()[0].dropna()
    run = pedigibbs.fit(
        {"traits": {"a": {}}, "priors": {"residual": {"family": "jeffreys"}}},
        tmp_path,
        records=records,
    )
    assert_close_in_errors(
        run.draws["var(residual.a)"], records["a"].var() * (len(records) - 1) / (len(records) - 3)
    )
    assert pedigibbs.report(tmp_path).breeding_values.empty


def test_thinning_keeps_every_nth_draw(config):
    every, fifth = (
        pedigibbs.fit(
            config, set={"sampler": {"kernel": "gibbs", "warmup": 0, "draws": 500 // n, "thin": n}}
        )
        for n in (1, 5)
    )
    np.testing.assert_allclose(
        fifth.draws["h2(a)"][:, :20], every.draws["h2(a)"][:, 4:100:5], rtol=1e-6
    )


def test_many_short_chains_are_judged_by_nested_rhat(config, tmp_path):
    def short(warmup, out=None):
        return pedigibbs.fit(
            config,
            out,
            set={"sampler": {"kernel": "gibbs", "chains": 800, "draws": 1, "warmup": warmup}},
        )

    warm = short(100, tmp_path)
    assert (
        warm.info["superchains"] == 8
        and warm.info["diagnostics"]["rhat"] < 1.02 < short(0).info["diagnostics"]["rhat"]
    )


def test_a_corrupt_newest_checkpoint_falls_back_to_the_one_before(finished, copy, caplog):
    extended = pedigibbs.resume(copy, 50)
    newest = sorted((copy / "checkpoints").iterdir())[-1]
    content = bytearray(newest.read_bytes())
    content[len(content) // 2] ^= 1
    newest.write_bytes(content)
    assert_same_draws(pedigibbs.resume(copy), extended)
    assert "is damaged" in caplog.text
    for path in (copy / "checkpoints").iterdir():
        path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="every checkpoint is damaged"):
        pedigibbs.resume(copy)


def test_a_damaged_piece_of_draws_falls_back_too(copy, caplog):
    extended = pedigibbs.resume(copy, 50)
    max(copy.glob("checkpoints/*.draws.npz")).write_bytes(b"half")
    assert_same_draws(pedigibbs.resume(copy), extended)
    assert "is damaged" in caplog.text


def test_a_run_ten_times_as_long_writes_at_most_twelve_times_the_bytes(
    config, tmp_path, monkeypatch
):
    written = []
    savez = np.savez

    def counting(file, **arrays):
        savez(file, **arrays)
        written[-1] += file.tell()

    monkeypatch.setattr(np, "savez", counting)
    monkeypatch.setattr("pedigibbs.sampling.runs.driver._MOST_CHUNK_GROWTH", 1)
    for draws in (1200, 12_000):
        written.append(0)
        settings = {"kernel": "gibbs", "draws": draws, "warmup": 0, "checkpoint_seconds": 0}
        run = pedigibbs.fit(
            config, tmp_path / str(draws), set={"sampler": settings, "output.report": False}
        )
    assert 8 * written[0] < written[1] <= 12 * written[0]
    assert len(list(run.folder.glob("checkpoints/*.draws.npz"))) > 40
    assert_same_draws(pedigibbs.resume(run.folder), run)


def test_a_full_disk_loses_nothing(command, finished, copy, monkeypatch):
    def fill(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = {
        path: path.read_bytes()
        for path in copy.rglob("*")
        if path.suffix in (".npz", ".nc", ".csv")
    }
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill)
        status, _, error = command("resume", copy, "--draws", 20)
    assert status == 1 and "No space left" in error
    assert all(path.read_bytes() == content for path, content in before.items()) and not list(
        copy.rglob("*.partial")
    )
    assert pedigibbs.resume(copy).info["draws"] == finished.info["draws"] + 20


def test_changed_inputs_a_second_process_and_a_later_format_are_refused(config, copy):
    with locked(copy), pytest.raises(InputError, match="Another process"):
        pedigibbs.resume(copy)
    records = config.parent / "records.csv"
    original = records.read_text()
    try:
        records.write_text(original.replace(",M,", ",F,", 1))
        with pytest.raises(InputError, match="has changed"):
            pedigibbs.resume(copy)
    finally:
        records.write_text(original)
    (copy / "run.json").write_text('{"format": 4}')
    with pytest.raises(InputError, match="later pedigibbs"):
        pedigibbs.load(copy)


def newest_checkpoint(folder):
    return max((path.name for path in folder.glob("checkpoints/[0-9]*.npz")), default="")


@pytest.mark.parametrize(
    "kernel",
    [
        pytest.param("gibbs", marks=pytest.mark.thorough),
        pytest.param("collapsed", marks=pytest.mark.slow),
    ],
)
def test_killed_at_random_moments_a_run_still_gives_the_same_draws(config, tmp_path, kernel):
    settings = [
        f"sampler.kernel={kernel}",
        "sampler.target_ess=12000",
        "sampler.checkpoint_seconds=0",
        "output.report=false",
    ]
    folder, rng = tmp_path / "run", np.random.default_rng(0)
    arguments = [
        "fit",
        config,
        "--out",
        folder,
        *(word for setting in settings for word in ("--set", setting)),
    ]
    for number in (
        signal.SIGKILL,
        signal.SIGTERM if kernel == "gibbs" else signal.SIGINT,
        signal.SIGKILL,
    ):
        before = newest_checkpoint(folder)
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        process = subprocess.Popen(
            [sys.executable, "-m", "pedigibbs", *arguments],
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        while newest_checkpoint(folder) == before and process.poll() is None:
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.15))
        process.send_signal(number)
        error = process.communicate()[1]
        assert (
            process.returncode == -9
            if number == signal.SIGKILL
            else (process.returncode == 1 and "pedigibbs resume" in error)
        ), error
        arguments = ["resume", folder]
    with pytest.raises(InputError, match="has not finished"):
        pedigibbs.load(folder)
    resumed, unbroken = pedigibbs.resume(folder), pedigibbs.fit(config, set=settings)
    assert_same_draws(resumed, unbroken)
    pd.testing.assert_frame_equal(
        resumed.breeding_values, unbroken.breeding_values, check_exact=True
    )


def test_a_checkpoint_that_does_not_fit_the_model_is_refused(command, copy):
    info = json.loads((copy / "run.json").read_text())
    info["config"]["traits"]["a"]["fixed"] = ["sex", "pen"]
    (copy / "run.json").write_text(json.dumps(info))
    status, _, error = command("resume", copy)
    assert (
        status == 2
        and "The checkpoint does not fit the model: states/effects/fixed/0 has the shape" in error
    )
    assert json.loads((copy / "run.json").read_text()) == info


def test_prior_prints_tables_that_carry_the_posterior_forward(command, config, tmp_path):
    settings = {
        "traits.a.maternal": "dam",
        "traits.a.random": ["pen"],
        "priors.random.pen": {"family": "fixed", "value": 2},
    }
    run = pedigibbs.fit(
        config, tmp_path / "run", set=settings | {"sampler.kernel": "gibbs", "output.report": False}
    )
    status, output, _ = command("prior", run.folder)
    priors = tomllib.loads(output)["priors"]
    direct, covariance, maternal = (
        run.draws[name] for name in ("var(direct.a)", "cov(direct.a,maternal.a)", "var(maternal.a)")
    )
    left = maternal - covariance**2 / direct
    assert status == 0 and priors["random"]["pen"] == {"family": "fixed", "value": [[2.0]]}
    assert priors["genetic"]["df"] == pytest.approx(
        [2 * direct.mean() ** 2 / direct.var() + 4, 2 * left.mean() ** 2 / left.var() + 3], abs=0.01
    )
    assert np.linalg.eigvalsh(priors["genetic"]["mode"]).min() > 0
    pasted = config.with_name("next.toml")
    pasted.write_text(
        CONFIG.replace('direct = "animal"', 'direct = "animal"\nmaternal = "dam"\nrandom = ["pen"]')
        + output
    )
    assert "generalized_inverse_wishart" in command("check", pasted)[1]
