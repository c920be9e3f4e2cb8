import json
import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from herds import ROOT, relationship

import pedigibbs
from pedigibbs import InputError
from pedigibbs.answering.sweeps import executors, padding, tasks
from pedigibbs.answering.sweeps.design import read_design
from pedigibbs.answering.sweeps.placement import Place
from pedigibbs.machine import compiling
from pedigibbs.reading.config.sweeps import Executor
from pedigibbs.reading.inputs.writing import to_toml
from pedigibbs.sampling.runs import together
from pedigibbs.sampling.runs.choice import Choice
from pedigibbs.sampling.runs.engine import Engine

SMALL = {
    "population": {
        "sires": 3,
        "dams": 30,
        "years": 4,
        "litter_size": 4,
        "sire_replacement": 0.7,
        "dam_replacement": 0.5,
    },
    "traits": {"y": {"mean": 10}},
    "covariances": {"genetic": 1, "residual": 1},
}


def test_mendelian_sampling_allows_for_inbreeding_and_covaries_as_asked():
    genetic = np.array([[4, 1, -1], [1, 2, 0], [-1, 0, 3]])
    config = {
        "population": {"sires": 1, "dams": 3, "years": 14, "litter_size": 40},
        "traits": {
            "y": {"maternal": True, "mean": 5, "male": 2},
            "z": {"recorded": "females", "missing": 0.5},
        },
        "covariances": {"genetic": genetic, "residual": [[1, 0.5], [0.5, 1]]},
    }
    herd = pedigibbs.simulate(config)
    a = relationship(herd.pedigree).to_numpy()
    assert np.diag(a)[-1] > 1.6
    values = herd.true_values["value"].to_numpy().reshape(3, -1)
    whitened = np.linalg.solve(
        np.linalg.cholesky(genetic), np.linalg.solve(np.linalg.cholesky(a), values.T).T
    )
    assert np.abs(np.cov(whitened) - np.eye(3)).max() < 4 * (2 / len(a)) ** 0.5

    records = herd.records
    left = (
        records["y"]
        - 5
        - 2 * (records["sex"] == "M")
        - values[0, records["animal"] - 1]
        - values[2, records["dam"] - 1]
    )
    assert (
        abs(left.mean()) < 4 / len(left) ** 0.5 and abs(left.var() - 1) < 4 * (2 / len(left)) ** 0.5
    )
    assert set(records.dropna()["sex"]) == {"F"} and abs(records["z"].notna().mean() - 0.25) < 0.05
    assert herd.true_parameters.set_index("parameter")["value"]["h2(y)"] == pytest.approx(
        4 / (4 + 3 - 1 + 1)
    )


def test_selection_on_blup_beats_phenotype_which_beats_chance():
    def gains(method):
        config = SMALL | {
            "selection": {"method": method},
            "covariances": {"genetic": 1, "residual": 9},
        }
        return np.array(
            [
                pedigibbs.simulate(config | {"seed": seed}).true_values["value"][-120:].mean()
                for seed in range(40)
            ]
        )

    blup, phenotype, chance = map(gains, ("blup", "phenotype", "random"))
    assert abs(chance.mean()) < 4 * chance.std() / 40**0.5
    assert blup.mean() > phenotype.mean() > chance.mean() + 0.3


def test_generations_overlap_and_no_parent_is_mated_to_its_offspring():
    pedigree = pedigibbs.simulate(SMALL).pedigree.set_index("animal")
    young = pedigree[pedigree["born"] == 4]
    assert pedigree.loc[young["dam"], "born"].nunique() > 1
    assert not (pedigree.loc[young["dam"], "sire"].to_numpy() == young["sire"]).any()


def test_simulate_writes_a_config_that_reads_its_files(command, tmp_path):
    assert (
        command(
            "simulate",
            ROOT / "configs/demo/simulation.toml",
            "--out",
            tmp_path,
            "--set",
            "population.years=2",
        )[0]
        == 0
    )
    assert pedigibbs.check(tmp_path / "fit.toml")["traits"]["records"][0] == len(
        pd.read_csv(tmp_path / "records.csv")
    )
    status, _, error = command(
        "simulate",
        ROOT / "configs/demo/simulation.toml",
        "--out",
        tmp_path / "x",
        "--set",
        "covariances.genetic=1",
    )
    assert status == 2 and "must be 2 × 2" in error


SWEEP = {
    "replicates": 4,
    "simulation": SMALL
    | {
        "population": SMALL["population"] | {"fertility": 0.7},
        "selection": {"method": "phenotype"},
    },
    "base": {
        "traits": {"y": {"direct": "animal"}},
        "response": {"cohort": "year"},
        "sampler": {"kernel": "gibbs", "draws": 500},
    },
    "analyses": {
        "early": {"set": {"data": {"subset": {"year": {"max": 2}}}}},
        "late": {"priors_from": "early", "set": {"data.subset.year.min": 3}},
        "broken": {"set": {"traits.y.fixed": ["absent"]}},
        "heir": {"priors_from": "broken"},
    },
    "executor": {"workers": 1},
}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, pedigibbs.sweep(SWEEP, folder)


def test_a_sweep_scores_each_analysis_against_the_truth(swept):
    folder, result = swept
    row = (
        pd.read_csv(folder / "summary.csv")
        .set_index(["analysis", "parameter"])
        .loc["late", "h2(y)"]
    )
    own = result.estimates.query("analysis == 'late' and parameter == 'h2(y)'")
    assert (row["replicates"], row["truth"]) == (4, 0.5) and 0 < row["lag_1"] < 1
    assert (row["bias"], row["spread"]) == pytest.approx(
        (own["mean"].mean() - 0.5, own["mean"].std())
    )
    assert row["coverage"] == ((own["hdi_low"] < 0.5) & (own["hdi_high"] > 0.5)).mean()
    responses = result.estimates.query("parameter == 'response(direct.y)'")
    assert (
        np.abs(responses["mean"] - responses["truth"]) < 4 * responses["sd"]
    ).all() and responses["truth"].nunique() == 8
    assert "8 of 16 analyses finished" in (folder / "report.html").read_text()


def test_a_failure_is_listed_with_its_cause_and_stops_no_other(swept):
    causes = swept[1].failures.groupby("analysis")["cause"].first()
    assert "no column 'absent'" in causes["broken"] and "priors from broken" in causes["heir"]
    assert set(swept[1].summary["analysis"]) == {"early", "late"}


@pytest.mark.thorough
def test_running_again_finishes_only_what_is_missing_with_one_compilation(swept, monkeypatch):
    folder, result = swept
    paths = sorted(folder.glob("tasks/*/late.result.json"))
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("tasks/*/early.result.json")}
    for path in paths:
        path.unlink()
    monkeypatch.setenv("PEDIGIBBS_CORES", "1")
    monkeypatch.setattr(compiling, "_cache", {})
    design = read_design(SWEEP)
    tasks.analyse(design, design.tasks()[:6], folder)
    assert len(compiling._cache) == 1
    pd.testing.assert_frame_equal(pedigibbs.sweep(SWEEP, folder).estimates, result.estimates)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    with pytest.raises(InputError, match="other settings"):
        pedigibbs.sweep(SWEEP | {"seed": 2}, folder)


def test_a_task_goes_on_from_its_checkpoint_with_the_kernel_it_had(swept, tmp_path, monkeypatch):
    folder, design = Path(shutil.copytree(swept[0], tmp_path / "sweep")), read_design(SWEEP)
    task = design.tasks()[0]
    path = tasks.result_path(folder, task, "late")
    unbroken = tasks.read_json(path)["table"]
    path.unlink()
    monkeypatch.setenv("PEDIGIBBS_CORES", "1")
    with monkeypatch.context() as broken:
        broken.setattr(tasks, "summarise", None)
        tasks.analyse(design, [task], folder)
    assert not path.exists()
    monkeypatch.setattr(together, "choose_kernel", None)
    tasks.analyse(design, [task], folder)
    assert tasks.read_json(path)["table"] == unbroken


@pytest.mark.thorough
def test_a_grid_crosses_simulation_and_analysis_and_reml_can_centre_a_prior(tmp_path):
    analyses = {
        "reml": {"method": "reml"},
        "blup": {"method": "blup", "priors_from": "reml", "prior_df": 50, "prior_shift": 1},
    }
    grid = {"simulation.covariances.genetic": [1, 4], "traits.y.fixed": [[], ["sex"]]}
    result = pedigibbs.sweep(
        SWEEP | {"replicates": 1, "simulation": SMALL, "analyses": analyses, "grid": grid}, tmp_path
    )
    rows = result.estimates.query("parameter == 'var(direct.y)'")
    reml, blup = (rows[rows["analysis"] == name] for name in analyses)
    assert (
        list(reml["truth"]) == [1, 1, 4, 4]
        and list(reml["traits.y.fixed"]) == ["[]", json.dumps(["sex"])] * 2
    )
    np.testing.assert_allclose(blup["mean"], reml["mean"] + reml["sd"], rtol=1e-5)


def test_auto_keeps_to_the_kernel_that_a_sweep_was_padded_for():
    herd = pedigibbs.simulate(SMALL, set={"population.dams": 5})
    config = {"traits": {"y": {"direct": "animal"}}}
    problem = pedigibbs.build(config, records=herd.records, pedigree=herd.pedigree)
    shapes = Engine(problem, Choice.stored("collapsed", "")).shapes()
    assert together._choice(problem, {}).kernel.name != "collapsed"
    assert together._choice(problem, shapes).kernel.name == "collapsed"


BATCHED = SWEEP | {
    "replicates": padding.SAMPLE + 2,
    "analyses": {
        "fit": {"set": {"sampler": {"kernel": "rotated", "draws": 200, "checkpoint_seconds": 0}}}
    },
    "simulation": SMALL | {"population": SMALL["population"] | {"dams": 10, "fertility": 0.7}},
    "executor": {"workers": 1, "batch": 4},
}


@pytest.mark.slow
def test_a_killed_batch_resumes_and_agrees_with_replicates_taken_in_turn(tmp_path, write):
    config, killed = write("sweep.toml", to_toml(BATCHED)), tmp_path / "killed"
    process = psutil.Popen([sys.executable, "-m", "pedigibbs", "sweep", config, "--out", killed])
    while (
        len(list(killed.glob("tasks/1-[5-8]/fit/checkpoints/00000002.npz"))) < 4
        and process.poll() is None
    ):
        time.sleep(0.002)
    for own in [*process.children(), process]:
        own.kill()
    process.wait()
    assert not (killed / "tasks/1-8/fit.result.json").exists()
    resumed, unbroken = (
        pedigibbs.sweep(config, out).estimates for out in (killed, tmp_path / "unbroken")
    )
    pd.testing.assert_frame_equal(resumed, unbroken, check_exact=True)
    in_turn = pedigibbs.sweep(config, tmp_path / "in_turn", set={"executor.batch": 1}).estimates
    errors = np.abs(in_turn["mean"] - unbroken["mean"]) / np.hypot(
        in_turn["mcse_mean"], unbroken["mcse_mean"]
    )
    assert len(errors) > 100 and errors.max() < 4 and errors.median() < 0.01


def test_a_sample_of_shapes_leaves_its_range_as_a_margin():
    sample = [{"records": [1, 40], "scalar": []}, {"records": [1, 46], "scalar": []}]
    assert padding.with_margin(sample) == {"records": [1, 52]}


def test_a_signal_stops_a_sweep_and_its_workers(tmp_path):
    config = ROOT / "configs/studies/small_sweep.toml"
    process = psutil.Popen(
        [sys.executable, "-m", "pedigibbs", "sweep", config, "--out", tmp_path],
        stderr=subprocess.PIPE,
        text=True,
    )
    while not any(tmp_path.glob("tasks/*/*.shapes.json")) and process.poll() is None:
        time.sleep(0.05)
    workers = [child for child in process.children() if "popen_loky" in " ".join(child.cmdline())]
    process.terminate()
    assert "Run the same command again" in process.communicate()[1] and process.returncode == 1
    assert workers and not any(worker.is_running() for worker in workers)


def test_a_folder_in_which_slurm_still_works_is_refused_even_with_force(
    tmp_path, monkeypatch, write
):
    write("squeue", '#!/bin/sh\ncase "$*" in *=77) echo "77_1 running";; esac\n').chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    (tmp_path / "slurm").mkdir()
    write("slurm/array", "77")
    with pytest.raises(InputError, match="scancel 77"):
        pedigibbs.sweep(SWEEP, tmp_path, force=True)
    write("slurm/array", "76")
    blup = {"replicates": 1, "analyses": {"blup": {"method": "blup"}}}
    assert pedigibbs.sweep(SWEEP | blup, tmp_path, force=True).failures.empty


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"base": 3}, "base: Input should be a valid dictionary"),
        ({"grid": {"sampler.seed": [1, 1]}}, "lists a value twice"),
        ({"analyses": {"a": {}, "A": {}}}, "letter case"),
        ({"simulation.population.dams": 10**9}, "the limit is 10,000,000"),
        ({"executor.batch": 0}, "executor.batch"),
        ({"simulation": None}, "the path of a file in data.records"),
        (
            {"simulation": None, "base.data.records": pd.DataFrame({"y": [1]})},
            "the path of a file in data.records",
        ),
        ({"simulation": None, "base.data.records": "absent.csv"}, "absent.csv is not a file"),
    ],
)
def test_a_faulty_sweep_is_refused_before_any_work(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        pedigibbs.sweep(SWEEP, tmp_path / "out", set=changes)
    assert not (tmp_path / "out").exists()


def test_a_sweep_finds_its_files_from_any_folder(tmp_path, monkeypatch, write):
    shutil.copytree(ROOT / "configs/demo", tmp_path / "studies/demo")
    write("studies/named.toml", 'base = "demo/herd.toml"')
    write("studies/inline.toml", 'base.data.records = "demo/records.csv"\nbase.traits.weight = {}')
    monkeypatch.chdir(tmp_path)
    for config, changes in (
        ("named", {}),
        ("inline", {}),
        ("inline", {"base": "studies/demo/herd.toml"}),
    ):
        assert (
            str(tmp_path / "studies/demo/records.csv")
            in read_design(f"studies/{config}.toml", changes).files()
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"population.litter_males": 0, "traits.y.recorded": "males"}, "gave no records"),
        (
            {"population.dams": 1, "population.litter_size": 1, "selection.method": "blup"},
            "too few for BLUP",
        ),
    ],
)
def test_a_programme_with_too_few_records_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        pedigibbs.simulate(SMALL, set=changes)


def test_a_sweep_passes_on_the_warnings_of_its_analyses(tmp_path, write, caplog):
    records = write("records.csv", "y\n1\n2\n4\n-999\n")
    base = {"data": {"records": records}, "traits": {"y": {}}}
    pedigibbs.sweep(
        {"replicates": 2, "base": base, "analyses": {"blup": {"method": "blup"}}}, tmp_path / "out"
    )
    assert "y is -999 on 1 record" in caplog.text and "In 2 of the analyses" in caplog.text


def die_or_touch(design, names, root):
    if names == ["fatal"]:
        os._exit(9)
    (root / names[0]).touch()


def test_a_process_that_dies_takes_no_other_job_with_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, list(Path(__file__).parents)[:2])))
    jobs = [
        executors.Job(partial(die_or_touch, None, [name], tmp_path), tmp_path)
        for name in ("fatal", "next")
    ]
    with executors.local_workers([Place(0, 1)]) as execute:
        causes = execute(jobs, Executor(workers=1), lambda: None)
    assert "died" in causes[0] and causes[1] is None and (tmp_path / "next").exists()


@pytest.mark.parametrize(
    "executor",
    [
        {"partition": "main\n#SBATCH --uid=0"},
        {"options": {"comment": "$(reboot)"}},
        {"options": {"a b": 1}},
    ],
)
def test_text_that_would_be_code_in_a_job_script_is_refused(tmp_path, executor):
    with pytest.raises(InputError, match="executor"):
        pedigibbs.sweep(SWEEP | {"executor": {"kind": "slurm", **executor}}, tmp_path / "out")
    assert not (tmp_path / "out").exists()
