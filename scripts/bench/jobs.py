"""Jobs of real size at default settings, against their true values: python jobs.py [JOB …]."""

import json
import sys

import numpy as np
import pandas as pd
from timing import HERD5K, SCRATCH, SHARED, fit, header, largest_error, row, timed, write_config

JOBS = {
    "ages": ["ages", 300],
    "calving": ["calving", 1000],
    "sites": ["sites", 220],
    "beef": ["beef", 5000],
    "dairy": ["dairy", 5000],
    "classes": None,
    "genomic": ["genomic", 1000, "--genotyped", 6000],
    "large_genomic": ["genomic", 5000, "--genotyped", 30_000],
}


def many_classes(folder):
    """14,000 records of 800 lines, in 107 environments that each have their own variance."""
    rng = np.random.default_rng(1)
    environment, line = rng.integers([107, 800], size=(14_000, 2)).T
    means, variances = rng.normal(size=107), rng.lognormal(0, 0.5, 107)
    values = means[environment] + rng.normal(size=800)[line]
    values += rng.normal(0, np.sqrt(variances[environment]))
    folder.mkdir()
    records = pd.DataFrame({"env": environment + 1, "line": line + 1, "y": values})
    records.to_csv(folder / "records.csv", index=False)
    truth = {f"var(residual.y)[{number}]": own for number, own in enumerate(variances, 1)}
    (folder / "truth.json").write_text(json.dumps(truth | {"var(line.y)": 1}))
    tables = {
        "data": {"records": "records.csv"},
        "traits": {"y": {"fixed": ["env"], "random": ["line"]}},
        "residuals": {"classes": "env"},
    }
    write_config(tables).rename(folder / "fit.toml")


header("Job", "Kernel", "Converged", "Seconds", "GB", "Largest error")
took, info, _ = fit(HERD5K)
row("`herd5k`", info["kernel"], info["converged"], f"{took.wall:.0f}", f"{took.gigabytes:.1f}", "")
for name in sys.argv[1:] or JOBS:
    folder = SCRATCH / name
    if JOBS[name]:
        kind, *options = JOBS[name]
        timed(sys.executable, SHARED / "bench/industry.py", kind, folder, *options)
    else:
        many_classes(folder)
    took, info, _ = fit(folder / "fit.toml")
    error = largest_error(SCRATCH / "run", folder / "truth.json")
    figures = f"{took.wall:.0f}", f"{took.gigabytes:.1f}", f"{error:.1f}"
    row(name, info["kernel"], info["converged"], *figures)
