"""A device on trial: its posterior against the CPU's, and its speed as more chains share a call."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from pedigibbs.answering.results.summary import summarise
from pedigibbs.errors import InputError
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.machine.display import Show
from pedigibbs.modelling.assembly import build_problem
from pedigibbs.modelling.problem import Problem
from pedigibbs.reading.config import Config, Sampler
from pedigibbs.reading.inputs.loading import load_config
from pedigibbs.sampling.runs.device_defaults import with_device_defaults
from pedigibbs.sampling.runs.dispatch import Dispatcher, Request
from pedigibbs.sampling.runs.driver import Hooks
from pedigibbs.sampling.runs.engine import Chunk, Engine
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.together import fit_all
from pedigibbs.sampling.runs.traces import named_draws
from pedigibbs.sampling.runs.verdict import Verdict

_FALSE_ALARMS = 1e-3
"""How often a sound device would be said to disagree, were the standard errors exact."""
_TIMED_SECONDS = 1.0
_LEAST_LIMIT = 4
_MOST_CHAINS_ON_A_CPU = 64
_MOST_CHAINS_ON_AN_ACCELERATOR = 4096
_CHAIN_GROWTH = 4
_MOST_CHUNK_GROWTH = 16
_SIZES_OF_A_RUN = {"chains", "superchains", "warmup", "draws"}
_SPEED_COLUMNS = ["chains", "batch", "draws_per_second", "ess_per_second"]

OnResult = Callable[[str, pd.DataFrame], None]
"""Is given new rows of the table "posterior" or "speed", as soon as they are known."""


@dataclass(frozen=True, repr=False)
class Benchmark:
    """The result of `benchmark`.

    Attributes:
        posterior: Each parameter's `mean` and `sd` on the device and on the CPU, and the distance
            `z` between the means in standard errors.
        speed: For each number of `chains`: those in a call, and draws and effective draws a second.
        info: The `device`, the `kernel`, and whether both fits `converged`.
    """

    posterior: pd.DataFrame
    speed: pd.DataFrame
    info: dict[str, Any]

    @property
    def limit(self) -> float:
        """The most standard errors between two means that chance explains, over all parameters."""
        return float(max(-ndtri(_FALSE_ALARMS / 2 / len(self.posterior)), _LEAST_LIMIT))

    @property
    def agrees(self) -> bool:
        """Whether both fits converged, and to the same means."""
        return bool(self.info["converged"] and (self.posterior["z"].abs() < self.limit).all())

    @property
    def verdict(self) -> str:
        """Whether the device's posterior agrees with the CPU's, in a sentence."""
        if not self.info["converged"]:
            return (
                "A fit did not converge, so the posteriors cannot be compared. "
                "Raise sampler.max_draws or draws."
            )
        distances = self.posterior.set_index("parameter")["z"].abs().fillna(np.inf)
        return (
            f"The posterior of the {self.info['kernel']} kernel on {self.info['device']} "
            f"{'agrees with' if self.agrees else 'differs from'} the CPU's: the means of "
            f"{distances.idxmax()} are furthest apart, by {distances.max():.1f} standard errors "
            f"(limit {self.limit:.1f})."
        )


def run_benchmark(
    problem: Problem, asked: Config, most_chains: int | None, show: Show, on_result: OnResult
) -> Benchmark:
    """Fit on the default device and on the CPU, and then time ever more chains on the device.

    `asked` is the user's config, without what the device has chosen for the problem.
    """
    engine, progress, verdict = fit_all([problem], hooks=Hooks(show=show))[0]
    device = jax.local_devices()[0]
    ours, converged = _posterior(engine, progress, verdict)
    show("fitting on the CPU", 0, 0)
    theirs, converged_on_cpu = _on_cpu(asked)
    both = ours.join(theirs.add_suffix("_cpu")).dropna(subset="ess_bulk")
    if both.empty:
        raise InputError(
            "The model samples no parameter that could be compared. Use priors that are not fixed."
        )
    error = np.hypot(both["mcse_mean"], both["mcse_mean_cpu"])
    both["z"] = (both["mean"] - both["mean_cpu"]) / error
    posterior = both[["mean", "mean_cpu", "sd", "sd_cpu", "z"]].reset_index()
    on_result("posterior", posterior)

    default = _MOST_CHAINS_ON_A_CPU if device.platform == "cpu" else _MOST_CHAINS_ON_AN_ACCELERATOR
    efficiency = both["ess_bulk"].min() / (engine.settings.chains * progress.draws)
    rows = []
    for chains, batch, speed in _speeds(engine, progress, most_chains or default, show):
        rows.append((chains, batch, speed, efficiency * speed))
        on_result("speed", pd.DataFrame(rows[-1:], columns=_SPEED_COLUMNS))
    info = {
        "device": device.device_kind,
        "kernel": engine.kernel.name,
        "converged": converged and converged_on_cpu,
    }
    return Benchmark(posterior, pd.DataFrame(rows, columns=_SPEED_COLUMNS), info)


def _posterior(engine: Engine, progress: Progress, verdict: Verdict) -> tuple[pd.DataFrame, bool]:
    draws = named_draws(engine.problem, progress.trace())
    summary = summarise(draws, engine.superchains, modes=False)
    return summary.set_index("parameter"), verdict.meets(engine.settings.target_ess)


def _on_cpu(config: Config) -> tuple[pd.DataFrame, bool]:
    """The posterior in float64 with another seed, from a process that sees only the CPU.

    It has as many chains as suit the CPU, and they run for as long as they need.
    """
    import loky

    kept = config.sampler.model_dump(exclude=_SIZES_OF_A_RUN, exclude_unset=True)
    changes = {"seed": config.sampler.seed ^ 1, "precision": "float64", "plan": "cpu"}
    reference = config.model_copy(update={"sampler": Sampler.model_validate(kept | changes)})
    pool = loky.ProcessPoolExecutor(1, env={"JAX_PLATFORMS": "cpu"})
    try:
        return pool.submit(_posterior_of, reference).result()
    finally:
        pool.shutdown(kill_workers=True)


def _posterior_of(config: Config) -> tuple[pd.DataFrame, bool]:
    return _posterior(*fit_all([with_device_defaults(build_problem(config))])[0])


def _chain_counts(most: int) -> Iterator[int]:
    chains = _CHAIN_GROWTH
    while chains < most:
        yield chains
        chains *= _CHAIN_GROWTH
    yield most


def _speeds(
    fitted: Engine, progress: Progress, most: int, show: Show
) -> Iterator[tuple[int, int, float]]:
    """The chains, those in a call, and draws a second, for ever more chains that fit in memory."""
    problem = fitted.problem
    for chains in _chain_counts(most):
        show("timing", chains, most)
        changes = {"sampler.chains": chains, "sampler.superchains": None}
        config = load_config(problem.config, changes)
        try:
            engine = Engine(replace(problem, config=config), fitted.choice)
            yield chains, engine.batch, _draws_per_second(engine, progress)
        except (InputError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, InputError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return


@single_threaded_lapack()
def _draws_per_second(engine: Engine, progress: Progress) -> float:
    """The speed of an engine, over chunks that grow until one takes long enough.

    Chains go on from the states of the fit, so none needs a warm-up.
    """
    settings = engine.settings
    dispatcher = Dispatcher()
    engine.adopt(progress.tuned)
    dispatcher.compile(engine)
    stored = engine.restored(progress.states)
    states = jax.tree.map(lambda leaf: leaf[np.arange(settings.chains) % len(leaf)], stored)
    batches = engine.in_batches(states)
    rounds = progress.warmup + progress.draws * settings.thin

    def seconds(draws: int) -> float:
        nonlocal batches
        chunk = Chunk(rounds, progress.draws, draws, settings.thin, kept=True)
        request = Request(engine, batches, engine.empty_sums(), chunk)
        began = time.perf_counter()
        (result,) = dispatcher.run([request])
        batches = result().batches
        return time.perf_counter() - began

    seconds(1)  # This one waits for the compiler.
    draws = engine.loop.stride
    took = seconds(draws)
    while took < _TIMED_SECONDS / 2:
        draws *= int(np.clip(_TIMED_SECONDS / took, 2, _MOST_CHUNK_GROWTH))
        took = seconds(draws)
    return settings.chains * draws / took
