"""This checkout against another, such as a release: python release.py CHECKOUT [CASE …]."""

import sys
from pathlib import Path

from timing import HERD5K, ROOT, SHARED, fit, genomic_case, header, row, single_step_case

CASES = {
    "herd5k": lambda: HERD5K,
    "phoenix_binary": lambda: SHARED / "cases/phoenix_binary.toml",
    "mice": lambda: genomic_case("mice"),
    "wheat": lambda: genomic_case("wheat"),
    "lab": single_step_case,
    "skull": lambda: SHARED / "cases/skull.toml",
}
CHECKOUTS = Path(sys.argv[1]).resolve(), ROOT

header("Default fit", "Other, s", "This, s", "Ratio", "Other, ESS a second", "This, ESS a second")
for name in sys.argv[2:] or CASES:
    config = CASES[name]()
    fits = [fit(config, env={"PYTHONPATH": str(folder / "src")}) for folder in CHECKOUTS]
    other, this = (took.wall for took, _, _ in fits)
    rates = (f"{ess / info['seconds']['sampling']:.0f}" for _, info, ess in fits)
    row(f"`{name}`", f"{other:.1f}", f"{this:.1f}", f"{this / other:.2f}", *rates)
