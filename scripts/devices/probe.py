"""Measure JAX's default device, or a Gibbs round on it. The result is one line of JSON.

python probe.py limits
python probe.py round CONFIG
"""

import argparse
import json
import re
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from programs import Program

from pedigibbs.machine.compiling import compile_for, on_device
from pedigibbs.reading.inputs.loading import load_config
from pedigibbs.sampling.runs.chains import Span, advance
from pedigibbs.sampling.runs.choice import choose_kernel
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.verbs.reading import read_problem

_COPIED_VALUES = 2**27
_LAUNCHES, _TRIPS = 50, 200
_MOST_ROUNDS = 20
_REPEATS = 5
_KERNELS_LISTED = 8


def best_seconds(function, *arguments):
    times = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - began)
    return min(times)


def limits():
    """The bandwidth counts bytes read and written. Launches are tiny kernels in a compiled loop."""
    add = jax.jit(lambda values: values + 1, donate_argnums=0)
    held = [jnp.zeros(_COPIED_VALUES, "float32")]

    def stream():
        held[0] = add(held[0])
        return held[0]

    def trip(_, values):
        for _ in range(_LAUNCHES):
            values = jax.lax.optimization_barrier(values[::-1] + 1)
        return values

    values = jnp.zeros(4096, "float32")
    loop = jax.jit(lambda trips, values: jax.lax.fori_loop(0, trips, trip, values))
    loop = loop.lower(_TRIPS, values).compile()
    launches = Program(loop.as_text()).round()["launches"]
    return {
        "GB a second": 2 * held[0].nbytes / best_seconds(stream) / 1e9,
        "µs a launch": 1e6 * best_seconds(loop, _TRIPS, values) / (_TRIPS * launches),
    }


def one_round(config, plan):
    settings = load_config(config, {"sampler.kernel": "gibbs", "sampler.plan": plan})
    problem = read_problem(settings, config)
    engine = Engine(problem, choose_kernel(problem))
    rounds = min(engine.loop.stride, _MOST_ROUNDS)
    span = Span.idle(engine.loop)._replace(draws=np.int32(rounds))
    chains = np.arange(engine.batch, dtype=np.int32)
    device = jax.local_devices()[0]
    states = engine.in_batches(engine.start())[0]
    arguments = on_device((engine.plan, engine.basis, states, chains, span), device)

    with jax.enable_x64(engine.settings.precision == "float64"):
        began = time.perf_counter()
        compiled = compile_for(device, jax.jit(partial(advance, engine.loop)).lower(*arguments))
        compiling = time.perf_counter() - began
        seconds = best_seconds(compiled, *arguments)
        program = Program(compiled.as_text())
        by_operation = traced_seconds(compiled, arguments, program)

    updates = [update.name for update in engine.plan.updates]
    by_update = Counter()
    for operation, spent in by_operation.items():
        scopes = re.search(r'op_name="([^"]*)"', operation.rest)
        named = (name for name in updates if scopes and name in scopes[1])
        by_update[max(named, key=len, default="the rest")] += spent
    counts = program.round()
    return {
        "chains in a call": engine.batch,
        "s to compile": compiling,
        "ms": 1e3 * seconds / rounds,
        "ms in kernels": 1e3 * by_operation.total() / rounds,
        "launches": counts["launches"],
        "MB": counts["bytes"] / 1e6,
        "ms by update": {name: 1e3 * spent / rounds for name, spent in by_update.most_common()},
        "ms by kernel": {
            f"{operation.name} {operation.result[:40]}": 1e3 * spent / rounds
            for operation, spent in by_operation.most_common(_KERNELS_LISTED)
        },
    }


def traced_seconds(compiled, arguments, program):
    """The time of each instruction in one call, from JAX's profiler. Loops hold others' times."""
    instructions = {
        name.replace(".", "_"): instruction
        for computation in program.computations.values()
        for name, instruction in computation.items()
        if instruction.operation not in ("while", "conditional", "call")
    }
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*arguments))
        (path,) = Path(folder).rglob("*.xplane.pb")
        planes = list(jax.profiler.ProfileData.from_file(str(path)).planes)
        on_devices = [plane for plane in planes if plane.name.startswith("/device:")]
        seconds = Counter()
        for plane in on_devices or planes:
            lines = list(plane.lines)
            streams = [line for line in lines if line.name.startswith("Stream")]
            for event in (event for line in streams or lines for event in line.events):
                # Within a CUDA graph, only the kernel's own name tells which instruction it is.
                names = event.name, str(dict(event.stats).get("hlo_op"))
                known = (instructions.get(name.replace(".", "_")) for name in names)
                if instruction := next(filter(None, known), None):
                    seconds[instruction] += event.duration_ns / 1e9
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["limits", "round"])
    parser.add_argument("config", nargs="?", type=Path)
    parser.add_argument("--plan", default="auto")
    asked = parser.parse_args()
    print(json.dumps(limits() if asked.what == "limits" else one_round(asked.config, asked.plan)))
