"""Compile the driver's loop for a device that is not there, and print what a round does.

Nothing is run. The exit status is 1 if a program does not compile, needs more memory than pedigibbs
reckons, or on the GPU sorts or adds floats in an order of its own.
"""

import argparse
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
from compilers import TARGETS, compile_for
from models import MODELS, WITHOUT_DAMS, herd
from programs import Program

import pedigibbs
from pedigibbs.sampling.runs.choice import choose_kernel
from pedigibbs.sampling.runs.dispatch import loop_arguments
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.resources import PROCESS_BYTES

COLUMNS = {
    "model": "<28",
    "animals": ">8",
    "kernel": ">10",
    "floats": ">8",
    "chains": ">7",
    "launches": ">9",
    "open loops": ">11",
    "sorts": ">6",
    "unordered": ">10",
    "MB moved": ">9",
    "MB held": ">8",
    "estimate": ">9",
    "CPU s": ">6",
}


@contextmanager
def seeing(target):
    """Let pedigibbs choose its defaults and plans as it would on the device."""
    real = jax.local_devices

    def local_devices(**options):
        return real(**options) if options else [target]

    with mock.patch("jax.local_devices", local_devices):
        yield


def engine_for(name):
    if name not in MODELS:
        problem = pedigibbs.build(name, set={"sampler.kernel": "gibbs"})
    else:
        dams, config = MODELS[name]
        records, pedigree, genotypes = herd(dams, genotyped="genomic" in config)
        if "sire" in config["traits"].get("y", {}):
            pedigree = pedigree[pedigree["animal"].isin(records["sire"])].assign(dam=None)
        if name in WITHOUT_DAMS:
            pedigree = pedigree.assign(dam=None)
        problem = pedigibbs.build(config, records=records, pedigree=pedigree, genotypes=genotypes)
    return Engine(problem, choose_kernel(problem))


def inspect(target, name, keep):
    """One row of the table, and whether the program is sound."""
    with seeing(target):
        engine = engine_for(name)
    function, arguments = loop_arguments(engine, target.stand_in)
    began = time.process_time()
    with jax.enable_x64(engine.settings.precision == "float64"):
        lowered = jax.jit(function, static_argnums=0).lower(engine.loop, *arguments)
        compiled = compile_for(target, lowered)
    seconds = time.process_time() - began
    if keep:
        (keep / f"{Path(name).stem}.txt").write_text(compiled.text)

    program = Program(compiled.text)
    counts = program.round()
    footprint = engine.footprint
    estimate = footprint.shared - PROCESS_BYTES
    estimate += engine.batch * (footprint.running + footprint.waiting)
    row = [
        Path(name).stem if name not in MODELS else name,
        max(term.size for term in engine.problem.model.terms),
        engine.kernel.name,
        "float64" if program.has_float64 else engine.settings.precision,
        engine.batch,
        *(counts[key] for key in ("launches", "open_loops", "sorts", "unordered_sums")),
        *(f"{size / 1e6:,.1f}" for size in (counts["bytes"], compiled.memory, estimate)),
        f"{seconds:.0f}",
    ]
    hazards = target.platform == "gpu" and (counts["sorts"] or counts["unordered_sums"])
    return row, compiled.memory <= estimate and not hazards


def show(cells):
    pairs = zip(cells, COLUMNS.values(), strict=True)
    print("".join(format(str(cell), style) for cell, style in pairs), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", choices=TARGETS)
    parser.add_argument("models", nargs="*", help="Names from models.py, or configs of your own.")
    parser.add_argument("--keep", type=Path, help="A folder for the optimised programs.")
    arguments = parser.parse_args()
    target = TARGETS[arguments.device]()
    show(COLUMNS)
    unsound = []
    for name in arguments.models or MODELS:
        row, sound = inspect(target, name, arguments.keep)
        show(row)
        unsound += [] if sound else [name]
    if unsound:
        sys.exit(f"Over the estimate of memory, or not repeatable: {', '.join(unsound)}.")


if __name__ == "__main__":
    main()
