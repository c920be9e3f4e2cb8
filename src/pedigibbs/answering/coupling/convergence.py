"""A coupling study of convergence: its two experiments, and what they say of the warm-up."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from pedigibbs.answering.coupling.bounds import CONFIDENCE, Meetings
from pedigibbs.answering.coupling.pairs import Coupler
from pedigibbs.errors import InputError
from pedigibbs.machine.compiling import single_threaded_lapack
from pedigibbs.machine.display import Show
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.problem import Problem
from pedigibbs.numerics.trees import cast
from pedigibbs.sampling.runs.choice import Choice, choose_kernel, kernel_options
from pedigibbs.sampling.runs.engine import first_states
from pedigibbs.sampling.runs.resources import Footprint, memory_limit, workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ACCEPTABLE_DISTANCE = 0.01
_CACHED_EFFECTS = 30_000
"""On a CPU, pairs share a call only while their effects together stay about this few."""
_LAG_QUANTILE = 0.9
_SHORTEST_LAG = 10
_RECOMMENDATION = ("recommended_warmup", "upper_limit", "pairs_needed")
_OTHER_SEEDS = 2**31
"""Adding this gives a seed that no config can have."""


@dataclass(frozen=True, repr=False)
class CouplingStudy:
    """The result of `couple`.

    Attributes:
        meetings: For each pair, `agreement_round` and `meeting_round`, counted after any lag. NaN
            means never.
        bound: The columns round, bound, se and upper. If a pair did not meet, they are too low.
        info: What `run.json` adds. `recommended_warmup` is None if a pair did not meet.
    """

    meetings: pd.DataFrame
    bound: pd.DataFrame
    info: dict[str, Any]

    @property
    def summary(self) -> pd.DataFrame:
        """Quantiles of the rounds to agree and to meet. An unfinished pair is the slowest."""
        rows = []
        for name in ("agreement_round", "meeting_round"):
            times = self.meetings[name].fillna(np.inf)
            quantiles = np.quantile(times, [0, 0.5, 0.95, 1], method="inverted_cdf")
            rows.append([name, len(times), int(np.isinf(times).sum()), *quantiles])
        columns = ["time", "pairs", "unfinished", "first", "median", "95%", "last"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def verdict(self) -> str:
        """The recommended warm-up in words, and how far it can be trusted."""
        info = self.info
        if info["recommended_warmup"] is None:
            sentences = [
                f"{info['unmet']:,} of {len(self.meetings):,} pairs did not meet within "
                f"{info['max_rounds']:,} rounds, so no warm-up can be recommended. Raise "
                "coupling.max_rounds."
            ]
        else:
            sentences = [
                f"Recommended warm-up: {info['recommended_warmup']:,} rounds of the "
                f"{info['kernel']} kernel. With {CONFIDENCE:.0%} confidence, the bound on the "
                f"total-variation distance is then at most {info['upper_limit']:g}."
            ]
            if info["upper_limit"] > ACCEPTABLE_DISTANCE:
                sentences.append(
                    f"To show {ACCEPTABLE_DISTANCE} takes about {info['pairs_needed']:,} pairs."
                )
        if info["differences"]:
            sentences.append(
                f"This is not the chain that `fit` runs: {'; '.join(info['differences'])}."
            )
        return " ".join(sentences)

    def plot(self) -> "Figure":
        """The share of pairs that are still apart, and the bound with its upper limit, by round."""
        from pedigibbs.answering.reports.figures import BLUE, MUTED, ORANGE, panels

        caveat = " (a lower limit: some pairs did not meet)" if self.info["unmet"] else ""
        titles = ["Share of pairs still apart", f"Bound on the total-variation distance{caveat}"]
        figure, (apart, bound) = panels(titles, height=3.1, footer=0.2)
        rounds = self.bound["round"].to_numpy()
        for name, colour, label in (
            ("agreement_round", ORANGE, "covariances agree"),
            ("meeting_round", BLUE, "lagged chains meet"),
        ):
            finished = self.meetings[name].to_numpy() <= rounds[:, None]
            apart.step(rounds, 1 - finished.mean(axis=1), where="post", color=colour, label=label)
        estimate, upper = self.bound["bound"], self.bound["upper"]
        bound.step(rounds, estimate, where="post", color=BLUE, label="estimate")
        shading: dict[str, Any] = {"step": "post", "color": BLUE, "alpha": 0.18, "linewidth": 0}
        bound.fill_between(rounds, estimate, upper, label="up to its upper limit", **shading)
        if self.info["recommended_warmup"] is not None:
            bound.axvline(self.info["recommended_warmup"], color=MUTED, linestyle="--", linewidth=1)
        for panel in (apart, bound):
            panel.legend(frameon=False, fontsize=8)
            panel.set_xlabel("round", fontsize=8)
        return figure


def make_coupler(problem: Problem, show: Show) -> tuple[Coupler, Callable[[int], Any]]:
    """A coupler, and a function from a seed to independent first states, (pairs, 2, …).

    Two chains that adapted apart would never make the same moves. So all take a pilot's steps.
    """
    config = problem.config
    settings, count = config.sampler, config.coupling.pairs
    if settings.precision != "float64":
        raise InputError("Coupling needs float64, since chains meet only to within rounding.")
    if refusal := problem.model.refusal([Feature.COUPLING]):
        raise InputError(f"{refusal}, since two chains would never meet.")
    choice = choose_kernel(problem, coupled=True)
    kernel = choice.kernel
    batch = _pairs_in_a_call(problem, choice)
    options = replace(kernel_options(problem), coupled=True, pooled=False)
    plan = kernel.prepare(problem.model, options, choice.cost.groundwork)
    plan = cast(kernel.adopt(plan, kernel.tune(plan, problem.neutral, options)), "float64")
    in_user_units = [config.coupling.tolerance] * len(problem.layout.matrices)
    tolerances = problem.model.pack(problem.layout.in_model_units(in_user_units))

    def drawn(seed: int, pairs: int) -> Any:
        return cast(first_states(problem, kernel, plan, 2 * pairs, seed), "float64")

    pilot = drawn(settings.seed + 2 * _OTHER_SEEDS, batch)
    if rounds := kernel.adaptation(plan):
        show("adapting", 0, 0)
        adapting = Coupler(kernel, plan, settings.seed, tolerances, batch)
        numbers = 2 * count + np.arange(batch)
        paired, _ = adapting.advance(_in_pairs(pilot), numbers, 0, rounds, exact=False)
        pilot = jax.tree.map(lambda leaf: leaf[:, 0], paired)

    def starts(seed: int) -> Any:
        return _in_pairs(kernel.frozen(plan, drawn(seed, count), pilot)[1])

    frozen_plan, _ = kernel.frozen(plan, pilot, pilot)
    return Coupler(kernel, frozen_plan, settings.seed, tolerances, batch, show), starts


def _in_pairs(states: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // 2, 2, *leaf.shape[1:]), states)


def _pairs_in_a_call(problem: Problem, choice: Choice) -> int:
    """As many pairs as a CPU's cache holds, or an accelerator's memory."""
    count = problem.config.coupling.pairs
    devices = workers()
    limit = memory_limit(problem.config.sampler)
    footprint = Footprint.of(problem, choice.cost.memory)
    fixed = footprint.shared + 4 * count * footprint.waiting
    a_pair_on_each = 2 * len(devices) * footprint.running
    most = (limit - fixed) / a_pair_on_each
    if devices[0].platform == "cpu":
        most = min(most, _CACHED_EFFECTS // problem.model.size)
    batch = int(np.clip(most, 1, -(-count // len(devices))))
    if (needed := fixed + batch * a_pair_on_each) > limit:
        raise InputError(
            f"{count:,} pairs would need about {needed / 1e9:,.1f} GB. Lower coupling.pairs."
        )
    return batch


@single_threaded_lapack()
def study_convergence(problem: Problem, show: Show) -> CouplingStudy:
    """Time the agreement of chains that share random numbers, and the meeting of lagged ones."""
    settings, seed = problem.config.coupling, problem.config.sampler.seed
    most = settings.max_rounds
    coupler, starts = make_coupler(problem, show)
    numbers = np.arange(settings.pairs)
    first = starts(seed)
    with ThreadPoolExecutor(1) as meanwhile:
        others = meanwhile.submit(starts, seed + _OTHER_SEEDS)
        agreed = coupler.first_successes(first, numbers, 0, most, exact=False)
    agreed_by = np.nan_to_num(agreed, nan=most)
    # The bound is valid for any lag, and sharp for one that is not small beside the meeting times.
    lag = settings.lag or int(max(np.quantile(agreed_by, _LAG_QUANTILE), _SHORTEST_LAG))
    met = coupler.meeting_times(others.result(), numbers + settings.pairs, lag, most) - lag

    meetings = Meetings(np.nan_to_num(met, nan=most + 1), lag)
    rounds = np.arange(int(max(meetings.times.max(), agreed_by.max())) + 1)
    bound, error = meetings.bound(rounds)
    upper = meetings.upper_limit(rounds)
    unmet = int(np.isnan(met).sum())
    info = {"kernel": coupler.kernel.name, "lag": lag, "max_rounds": most, "unmet": unmet}
    info |= dict.fromkeys(_RECOMMENDATION) if unmet else recommendation(meetings)
    info["differences"] = _differences(problem, coupler, jax.tree.map(lambda leaf: leaf[0], first))
    return CouplingStudy(
        pd.DataFrame({"pair": numbers + 1, "agreement_round": agreed, "meeting_round": met}),
        pd.DataFrame({"round": rounds, "bound": bound, "se": error, "upper": upper}),
        info,
    )


def recommendation(meetings: Meetings) -> dict[str, Any]:
    """The first round whose upper limit is acceptable, or as low as these pairs can show."""
    upper = meetings.upper_limit(np.arange(int(meetings.times.max()) + 1))
    warmup = int(np.argmax(upper <= max(ACCEPTABLE_DISTANCE, upper.min())))
    stated = float(np.ceil(1000 * upper[warmup]) / 1000)
    found = warmup, stated, meetings.pairs_needed(ACCEPTABLE_DISTANCE)
    return dict(zip(_RECOMMENDATION, found, strict=True))


def _differences(problem: Problem, coupler: Coupler, states: Any) -> list[str]:
    """How the chain that was studied differs from the one that `fit` runs."""
    if (fitted := choose_kernel(problem).kernel) is not coupler.kernel:
        return [f"that takes the {fitted.name} kernel"]
    found = coupler.kernel.when_coupled(coupler.plan, states)
    for component, subject in problem.components.values():
        if change := component.when_coupled():
            found.append(f"for {subject.name}, {change}")
    return found
