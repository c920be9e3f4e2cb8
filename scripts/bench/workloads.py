"""The workloads that several benchmarks share, and the unit of time."""

import sys

from timing import HERD5K, ROOT, SCRATCH, SHARED, fit, timed, write_config

VERSION_OF_THE_UNIT = "6ed4c23"


def checkout(commit):
    """The environment in which a commit's source takes the place of this checkout's."""
    folder = SCRATCH / commit
    folder.mkdir(exist_ok=True)
    timed("git", "-C", ROOT, "archive", "--output", folder / "source.tar", commit, "src")
    timed("tar", "-xf", folder / "source.tar", "-C", folder)
    return {"PYTHONPATH": str(folder / "src")}


def unit():
    """The seconds of a default fit of `herd5k` by version 0.2, as a whole process."""
    return fit(HERD5K, env=checkout(VERSION_OF_THE_UNIT))[0].wall


def millet():
    """One factor over seven environments, and a field for each."""
    return write_config(
        {
            "data": {"records": str(SHARED / "data/trials/millet.csv")},
            "traits": {"yield": {"by": "env", "random": ["gen", "plot"]}},
            "relationships": {"plot": {"autoregressive": ["row", "col"], "within": "env"}},
            "priors": {"random": {"gen": {"family": "factor_analytic", "factors": 1}}},
        }
    )


def workload(name):
    """The config of a shared case such as "warcolak", or of a job such as "ages 300 --seed 2".

    A job has its `truth.json` beside it.
    """
    kind, *options = name.split()
    if not options:
        return millet() if name == "millet" else next(SHARED.glob(f"cases/**/{name}.toml"))
    folder = SCRATCH / "_".join(name.split())
    timed(sys.executable, SHARED / "bench/industry.py", kind, folder, *options)
    return folder / "fit.toml"
