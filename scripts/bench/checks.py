"""What the report's checks add to a default fit. Run it on an idle machine.

    python scripts/bench/checks.py [CONFIG...]

Each config is fitted once by the command. The checks are the time that `run.json` gives them, plus
that of the parts of the report that they add.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pedigibbs
from pedigibbs.answering.checks.sensitivity import prior_sensitivity
from pedigibbs.answering.reports import plots
from pedigibbs.answering.reports.methods import methods
from pedigibbs.answering.reports.pages import picture
from pedigibbs.answering.reports.tables import fixed_effects


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def measure(config, folder):
    command = [sys.executable, "-m", "pedigibbs", "fit", config, "--out", folder]
    total = seconds(lambda: subprocess.run(command, check=True, capture_output=True))
    run = pedigibbs.load(folder)
    (
        picture(plots.densities(run)),
        run.summary,
    )  # The report has paid for these, and their imports, without any check.
    figures = seconds(
        lambda: [picture(plots.fit_checks(run, trait)) for trait in run.config.traits]
    )
    tables = seconds(
        lambda: (prior_sensitivity(run), fixed_effects(run.effects, run.layout), methods(run))
    )
    added = run.info["seconds"]["checks"] + figures + tables
    print(
        f"{config}: {total:.1f} s, of which the checks take {added:.2f} s, "
        f"and so add {added / (total - added):.1%}"
    )


if __name__ == "__main__":
    for config in sys.argv[1:] or [Path(__file__).parents[2] / "configs/demo/herd.toml"]:
        with tempfile.TemporaryDirectory() as folder:
            measure(config, folder)
