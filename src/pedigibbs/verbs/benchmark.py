"""`benchmark`."""

from typing import Any

from pedigibbs.answering.benchmark import Benchmark, OnResult, run_benchmark
from pedigibbs.errors import InputError
from pedigibbs.machine.display import showing_progress
from pedigibbs.reading.inputs.loading import Overrides, Source, load_config
from pedigibbs.verbs.reading import read_problem


def benchmark(
    config: Source,
    *,
    max_chains: int | None = None,
    records: Any = None,
    pedigree: Any = None,
    genotypes: Any = None,
    set: Overrides = (),
    progress: bool = True,
    on_result: OnResult = lambda table, rows: None,
) -> Benchmark:
    """Check the posterior on JAX's default device against the CPU's, and time many chains there.

    `max_chains` is 4,096 on an accelerator and 64 on a CPU, unless given. `on_result` is called
    with "posterior" or "speed" and new rows of that table, as soon as they are known. Other
    arguments are as for `fit`.
    """
    if max_chains is not None and max_chains < 1:
        raise InputError("--max-chains must be at least 1.")
    settings = load_config(config, set, records, pedigree, genotypes=genotypes)
    if settings.sampler.distributed:
        raise InputError("sampler.distributed: a benchmark runs on one host. Set it to false.")
    problem = read_problem(settings, config, command="benchmark")
    with showing_progress(progress) as show:
        return run_benchmark(problem, settings, max_chains, show, on_result)
