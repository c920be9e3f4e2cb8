"""Stage 2: whole processes at default settings, on the device and then on the CPU's cores."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pandas as pd
from timing import HERD5K, ROOT, largest_error

from device_checks.workloads import SIZES, simulated

MOST_ERROR_IN_SD = 4
_SWEEP = ROOT / "configs/studies/small_sweep.toml"
_COUPLING = ROOT / "configs/studies/coupling.toml"
_STUDY_SIZE, _SMALL_STUDY_SIZE = 1000, 8
_A_GLIMPSE = {"sampler.warmup": 20, "sampler.draws": 150, "output.report": False}
"""Enough to time the sampling, where a whole fit would take a CPU minutes."""
_A_REHEARSAL = {"sampler.kernel": "gibbs", "sampler.warmup": 100, "sampler.draws": 100}


def run(stage):
    with ThreadPoolExecutor() as pool:
        configs = {name: pool.submit(simulated, stage, name) for name in SIZES if stage.wants(name)}

    def job(name, on_cpu):
        return _fit(stage, configs[name].result(), _A_REHEARSAL if stage.small else {}, on_cpu)

    size = _SMALL_STUDY_SIZE if stage.small else _STUDY_SIZE
    checks = {
        "herd5k": partial(_fit, stage, HERD5K, _A_REHEARSAL if stage.small else {}),
        "beef": partial(job, "beef"),
        "genotyped": partial(job, "genotyped"),
        "sweep": partial(_sweep, stage, size),
        "dairy": partial(job, "dairy"),
        "mixture": partial(job, "mixture"),
        "coupling": partial(_coupling, stage, size),
    }
    found = {name: stage.check(name, check, False) for name, check in checks.items()}

    def sampling_of_beef():
        on_cpu = _fit(stage, configs["beef"].result(), _A_GLIMPSE, on_cpu=True)["draws a second"]
        on_device = (found["beef"] or {}).get("draws a second", float("nan"))
        return {"draws a second": on_cpu, "times as fast on the device": on_device / on_cpu}

    stage.check("beef, sampling on the CPU", sampling_of_beef, optional=True)
    if stage.platform != "cpu":
        for name in ("herd5k", "sweep", "dairy", "genotyped", "mixture", "coupling", "beef"):
            stage.check(f"{name}, on the CPU", checks[name], True, optional=True)


def _split(info):
    """The whole process. Compiling is what was not hidden behind a program that ran."""
    seconds = info["seconds"]
    return {
        "whole": info["wall"],
        "starting Python": info["wall"] - seconds["total"],
        "compiling": seconds["total"] - seconds["device"] - seconds["host"],
        "device": seconds["device"],
        "host": seconds["host"],
    }


def _fit(stage, config, settings, on_cpu):
    """A fit of no fixed length must converge, and to any true values that its data came with."""
    folder, info = stage.run("fit", config, settings, on_cpu)
    sampling = info["seconds"]["sampling"]
    figures = {
        "seconds": _split(info),
        "stages": {name: info["seconds"][name] for name in ("setup", "warmup", "sampling")},
        **{key: info[key] for key in ("converged", "kernel", "chains", "warmup", "draws")},
        "draws a second": info["chains"] * info["draws"] / sampling,
        "ESS a second": info["diagnostics"]["ess"] / sampling,
    }
    error = 0
    if (truth := config.with_name("truth.json")).exists():
        error = figures["largest error in sd"] = largest_error(folder, truth)
    is_right = info["converged"] and error < MOST_ERROR_IN_SD
    return figures | {"passed": is_right or "sampler.draws" in settings}


def _sweep(stage, replicates, on_cpu):
    as_on_a_device = {"executor.workers": 1, "executor.batch": 4} if stage.small else {}
    folder, info = stage.run("sweep", _SWEEP, {"replicates": replicates} | as_on_a_device, on_cpu)
    heritability = pd.read_csv(folder / "summary.csv", index_col="parameter").loc["h2(y)"]
    return {
        "passed": info["finished"] and heritability["converged"] == replicates,
        "seconds": _split(info),
        "replicates": replicates,
        **{f"{name} of h2": heritability[name] for name in ("bias", "coverage")},
    }


def _coupling(stage, pairs, on_cpu):
    _, info = stage.run("couple", _COUPLING, {"coupling.pairs": pairs}, on_cpu)
    return {
        "passed": not info["unmet"],
        "seconds": _split(info),
        "pairs": pairs,
        "recommended warm-up": info["recommended_warmup"],
    }
