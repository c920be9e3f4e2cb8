"""What the benchmarks share: timed processes, workloads and Markdown tables."""

import atexit
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pedigibbs.reading.inputs.writing import to_toml

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("PEDIGIBBS_SHARED", ROOT.parent / "shared"))
SCRATCH = Path(tempfile.mkdtemp(prefix="pedigibbs-bench-"))
atexit.register(shutil.rmtree, SCRATCH)
HERD5K = SHARED / "cases/herd5k.toml"
if not HERD5K.exists():
    sys.exit(
        f"The benchmarks need the cases and baselines, which are not in {SHARED}. "
        "Set PEDIGIBBS_SHARED."
    )


@dataclass
class Timed:
    wall: float
    cpu: float
    gigabytes: float
    stderr: str


def timed(*command, stdout=subprocess.DEVNULL, env=None):
    """Run a process from a cold start, with no compilation cache unless `env` names one."""
    environment = {
        key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"
    }
    environment |= {"PEDIGIBBS_CACHE": "off"} | (env or {})
    began = time.perf_counter()
    process = subprocess.Popen(
        list(map(str, command)), stdout=stdout, stderr=subprocess.PIPE, text=True, env=environment
    )
    errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed:\n{errors}")
    return Timed(
        time.perf_counter() - began,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss / 1e6 * 1.024,
        errors,
    )


def cache(name):
    """The environment for a compilation cache, which is empty when its name is first used."""
    return {"PEDIGIBBS_CACHE": str(SCRATCH / name)}


def overrides(settings):
    """The words that set some keys on the command line."""
    return [word for key, value in settings.items() for word in ("--set", f"{key}={_toml(value)}")]


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(part)}" for key, part in value.items()) + "}"
    return json.dumps(value)


def pedigibbs(*arguments, settings=None, env=None):
    return timed(sys.executable, "-m", "pedigibbs", *arguments, *overrides(settings or {}), env=env)


def largest_error(run, truth):
    """The furthest that a run's (co)variance lies from those in a file, in posterior deviations."""
    summary = pd.read_csv(run / "summary.csv", index_col="parameter")
    values = json.loads(truth.read_text())
    known = pd.Series({name: value for name, value in values.items() if name in summary.index})
    return ((summary["mean"] - known) / summary["sd"]).abs().max()


def fit(config, settings=None, env=None):
    """The process's times, its run.json, and the lowest bulk ESS of its main parameters."""
    out = SCRATCH / "run"
    took = pedigibbs("fit", config, "--out", out, "--force", settings=settings, env=env)
    summary = pd.read_csv(out / "summary.csv")
    lowest = summary.loc[summary["parameter"].str.match(r"(var|cov|cor|h2|m2)\("), "ess_bulk"].min()
    return took, json.loads((out / "run.json").read_text()), lowest


def two_chains(*command):
    """A peer on both cores: the wall time, each chain's CSV, and any seconds that it reports."""

    def one(seed):
        with (path := SCRATCH / f"chain{seed}.csv").open("w") as file:
            took = timed(*command, seed, stdout=file, env={"OPENBLAS_NUM_THREADS": "1"})
        reported = re.findall(r"(?m)([\d.]+)\s*\Z", took.stderr)
        return took.wall, pd.read_csv(path), float(reported[0]) if reported else took.wall

    walls, tables, seconds = zip(*ThreadPoolExecutor(2).map(one, (1, 2)), strict=True)
    return max(walls), tables, max(seconds)


def write_config(tables):
    (path := SCRATCH / "model.toml").write_text(to_toml(tables))
    return path


def genomic_case(name):
    """GBLUP from every marker: body length of the mice, or all four yields of the wheat."""
    folder = SHARED / "data" / name
    traits = {"Obesity.BodyLength": {"direct": "SUBJECT.NAME", "fixed": ["GENDER"]}}
    if name == "wheat":
        traits = {trait: {"direct": "id"} for trait in ("env1", "env2", "env4", "env5")}
    data = {"records": str(folder / "records.csv"), "genotypes": str(folder / f"{name}.bed")}
    return write_config(
        {"data": data, "traits": traits, "genomic": {"min_maf": 0, "blend": 0.0001}}
    )


def single_step_case():
    """The lab of the BLUPF90 tutorial: 15,800 animals, of which 1,500 are genotyped."""
    config = SCRATCH / "lab.toml"
    pedigibbs("import", "blupf90", SHARED / "data/blupf90/genomic/lab/renum.par", "--out", config)
    return config


def single_site():
    """The C baseline, compiled as its header says."""
    program = SCRATCH / "single_site"
    if not program.exists():
        timed(
            "cc",
            "-O3",
            "-march=native",
            "-ffast-math",
            SHARED / "bench/single_site.c",
            "-lm",
            "-o",
            program,
        )
    return program


def herd(name, *size):
    """A workload from herd.py: its folder, and the settings that point herd5k's model at it."""
    folder = SCRATCH / name
    timed(sys.executable, SHARED / "bench/herd.py", folder, *size)
    return folder, {f"data.{role}": str(folder / f"{role}.csv") for role in ("records", "pedigree")}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
