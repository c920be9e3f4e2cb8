"""Stage 3: a round's time, against what the device's memory and its launches allow."""

import json
import os

from timing import HERD5K, ROOT

from device_checks.workloads import simulated

_PROBE = ROOT / "scripts/devices/probe.py"
_LOOPS_AS_GRAPHS = "--xla_gpu_enable_command_buffer=FUSION,CUBLAS,CUBLASLT,CONDITIONAL,WHILE"


def run(stage):
    limits = stage.check("the device's limits", _probe, stage, ["limits"]) or {}

    def profile(name, flags=""):
        config = HERD5K if name == "herd5k" else simulated(stage, name)
        figures = _probe(stage, ["round", config, "--plan", stage.plan], flags)
        if "GB a second" in limits:
            figures["ms that its bytes need"] = figures["MB"] / limits["GB a second"]
            figures["ms that its launches need"] = figures["launches"] * limits["µs a launch"] / 1e3
        return figures

    for name in ("beef", "herd5k", "dairy", "mixture"):
        stage.check(f"a round of {name}", profile, name)
    if stage.platform == "gpu":
        for name in ("beef", "herd5k"):
            label = f"a round of {name}, with loops as CUDA graphs"
            stage.check(label, profile, name, _LOOPS_AS_GRAPHS, optional=True)
    stage.check("a round of genotyped", profile, "genotyped", optional=True)


def _probe(stage, words, flags=""):
    environment = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {flags}".strip()}
    return json.loads(stage.python(_PROBE, *words, env=environment).splitlines()[-1])
