"""Models one step from a fast one, at default settings: python cliffs.py ["JOB SIZE" | CASE …]."""

import sys

from timing import SCRATCH, fit, header, largest_error, row
from workloads import unit, workload

WORKLOADS = [
    "sites 220",
    "crosses 220",
    "varieties 180",
    "steady 600",
    "warcolak",
    "mice_cages",
    "squirrels_inflated",
    *(f"ages 300 --seed {seed}" for seed in (1, 2, 3, 4, 77)),
    "calving 1000",
    "dairy 5000",
    "beef 5000",
]

seconds = unit()
print(f"A unit is {seconds:.1f} s.")
header("Workload", "Kernel", "Converged", "Seconds", "Units", "GB", "Largest error")
for name in sys.argv[1:] or WORKLOADS:
    config = workload(name)
    took, info, _ = fit(config)
    truth = config.with_name("truth.json")
    error = f"{largest_error(SCRATCH / 'run', truth):.1f}" if truth.exists() else ""
    figures = f"{took.wall:.0f}", f"{took.wall / seconds:.1f}", f"{took.gigabytes:.1f}"
    row(f"`{name}`", info["kernel"], info["converged"], *figures, error)
