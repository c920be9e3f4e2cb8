"""Whether any kernel finishes a default fit much sooner than `auto`: python auto.py [CONFIG …].

Each other kernel is stopped once it can no longer beat `auto` by the margin.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from timing import SCRATCH, SHARED, fit, header, row

KERNELS = ("gibbs", "collapsed", "rotated")
COLUMNS = [f"`{kernel}`, s" for kernel in KERNELS]
MARGIN = 1.5
BAD_INPUT = 2
"""The exit status with which a kernel is refused."""


def outcome(config, kernel, seconds):
    """What becomes of a fit under a kernel within some seconds."""
    out = SCRATCH / "rival"
    command = [sys.executable, "-m", "pedigibbs", "fit", config, "--out", out, "--force"]
    command += ["--set", f"sampler.kernel={kernel}"]
    environment = os.environ | {"PEDIGIBBS_CACHE": "off"}
    began = time.perf_counter()
    try:
        done = subprocess.run(command, capture_output=True, env=environment, timeout=seconds)
    except subprocess.TimeoutExpired:
        return f"over {seconds:.0f}"
    if done.returncode == BAD_INPUT:
        return "refused"
    done.check_returncode()
    converged = json.loads((out / "run.json").read_text())["converged"]
    return f"**{time.perf_counter() - began:.0f}**" if converged else "not converged"


def rivals(config, took, info):
    """For each kernel, the seconds of the fit that `auto` made with it, or else its `outcome`."""
    return [
        f"{took.wall:.0f}"
        if kernel == info["kernel"]
        else outcome(config, kernel, took.wall / MARGIN)
        for kernel in KERNELS
    ]


if __name__ == "__main__":
    header("Model", "`auto` takes", *COLUMNS)
    for config in map(Path, sys.argv[1:] or sorted(SHARED.glob("cases/*.toml"))):
        took, info, _ = fit(config)
        row(f"`{config.stem}`", info["kernel"], *rivals(config, took, info))
