"""The checks of an accelerator: its posteriors, whole times, and the profile of a round.

    python scripts/bench/device.py posteriors --out DIR
    python scripts/bench/device.py times --out DIR
    python scripts/bench/device.py profile --out DIR

Each stage ends within eight minutes, and needs no network. Each result is printed and written to
DIR as it comes. A check that fails stops no other, and makes the exit status 1. To rehearse on a
CPU, add `--small --plan accelerator`.
"""

import argparse
import os
import sys
from pathlib import Path

from device_checks import posteriors, rounds, times
from device_checks.stage import Stage

STAGES = {"posteriors": posteriors.run, "times": times.run, "profile": rounds.run}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("stages", nargs="*", help=f"Any of {', '.join(STAGES)}. By default, all.")
    parser.add_argument("--out", type=Path, default=os.environ.get("OUT", "runs/device"))
    parser.add_argument("--small", action="store_true", help="Sizes for a rehearsal.")
    parser.add_argument("--plan", choices=["auto", "cpu", "accelerator"], default="auto")
    parser.add_argument("--minutes", type=float, default=8, help="The limit for each stage.")
    parser.add_argument("--only", nargs="+", default=[], help="Words in the checks' names.")
    arguments = parser.parse_args()
    if unknown := set(arguments.stages) - set(STAGES):
        parser.error(f"there is no stage {', '.join(unknown)}")
    failures = 0
    for name in arguments.stages or STAGES:
        stage = Stage(name, arguments)
        STAGES[name](stage)
        failures += stage.failures
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
