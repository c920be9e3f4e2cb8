"""This checkout against a commit, such as a release: python release.py COMMIT [WORKLOAD …]."""

import sys

from timing import fit, genomic_case, header, row, single_step_case
from workloads import checkout, workload

GENOMIC = {
    "mice": lambda: genomic_case("mice"),
    "wheat": lambda: genomic_case("wheat"),
    "lab": single_step_case,
}
WORKLOADS = ["herd5k", "phoenix_binary", "squirrels", "millet", "sites 220", "beef 1000", *GENOMIC]

environments = checkout(sys.argv[1]), {}
header("Default fit", "Other, s", "This, s", "Ratio", "Other, ESS a second", "This, ESS a second")
for name in sys.argv[2:] or WORKLOADS:
    config = GENOMIC[name]() if name in GENOMIC else workload(name)
    fits = [fit(config, env=env) for env in environments]
    other, this = (took.wall for took, _, _ in fits)
    rates = (f"{ess / info['seconds']['sampling']:.0f}" for _, info, ess in fits)
    row(f"`{name}`", f"{other:.1f}", f"{this:.1f}", f"{this / other:.2f}", *rates)
