"""When a warm-up is over, and when a run has enough draws. The clock plays no part in either."""

import math

import numpy as np

from pedigibbs.reading.config import Sampler
from pedigibbs.sampling.runs.diagnostics import LEAST_DRAWS, RHAT_LIMIT, highest_rhat
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.traces import Arrays, named_draws
from pedigibbs.sampling.runs.verdict import Verdict

_LONGEST_WARMUP = 16_000
_WARM_RHAT = 1.25
_WARM_NESTED_RHAT = 1.1
"""Limits for the second half of a warm-up. By its end, far less is left of the starts."""
_WARMUP_GROWTH = 2
_WARMUP_GROWTH_OF_MANY_CHAINS = 1.5
"""Their warm-up is much of the run, so it is judged more often."""
_DRAWS_THAT_JUDGE_A_WARMUP = 2048
_MARGIN = 1.08
_LEAST_GROWTH = 1.15
_TRUSTED_GROWTH = 1.4
_MOST_GROWTH = 3
_MOST_GROWTH_FOR_AGREEMENT = 1.25


def judge_warmup(engine: Engine, progress: Progress, total_draws: int | None) -> None:
    """Lengthen a warm-up of no fixed length until the chains have left their starts."""
    may_grow = engine.settings.warmup is None and progress.warmup < _LONGEST_WARMUP
    trace = progress.trace()
    if may_grow and not engine.kernel.is_warm(trace, lambda: _chains_agree(engine, progress)):
        growth = _WARMUP_GROWTH_OF_MANY_CHAINS if engine.many_chains else _WARMUP_GROWTH
        progress.goal = min(math.ceil(growth * progress.goal), _LONGEST_WARMUP)
        return
    progress.warm = True
    progress.traces = []
    progress.goal = total_draws or engine.first_length


def _chains_agree(engine: Engine, progress: Progress) -> bool:
    """Whether the second half of the warm-up shows little of where the chains started."""
    late = np.arange(progress.warmup // 2, progress.warmup)
    if not engine.many_chains:
        return highest_rhat(_draws_at(engine, progress, late)) <= _WARM_RHAT
    each = max(_DRAWS_THAT_JUDGE_A_WARMUP // engine.settings.chains, 2 * LEAST_DRAWS)
    thinned = late[:: max(len(late) // each, 1)]
    verdict = Verdict.of(_draws_at(engine, progress, thinned), engine.superchains, many=True)
    return verdict.rhat <= _WARM_NESTED_RHAT and verdict.is_settled


def _draws_at(engine: Engine, progress: Progress, rounds: np.ndarray) -> Arrays:
    trace = {name: rows[:, rounds] for name, rows in progress.trace().items()}
    return named_draws(engine.problem, trace)


def judge_draws(engine: Engine, progress: Progress, total_draws: int | None) -> Verdict:
    """End a run that has met its target or its length, or else set its next goal."""
    settings = engine.settings
    verdict = verdict_of(engine, progress)
    at_length = total_draws or settings.draws or progress.draws >= settings.max_draws
    if at_length or verdict.meets(settings.target_ess):
        progress.finished = True
    else:
        wanted = math.ceil(progress.draws * _growth(verdict, settings))
        progress.goal = min(wanted, settings.max_draws)
    return verdict


def _growth(verdict: Verdict, settings: Sampler) -> float:
    """How much longer the run should get. R-hat less 1 falls about as fast as the draws grow."""
    by_rhat = (verdict.rhat - 1) / (RHAT_LIMIT - 1) if verdict.is_settled else np.inf
    by_agreement = min(by_rhat, _MOST_GROWTH_FOR_AGREEMENT)
    by_ess = _MARGIN * settings.target_ess / max(verdict.lowest_ess, 1)
    if by_ess > _TRUSTED_GROWTH:  # A low ESS is a rough one, so go half way, and judge again.
        by_ess = max(math.sqrt(by_ess), _TRUSTED_GROWTH)
    return float(np.clip(max(by_ess, by_agreement), _LEAST_GROWTH, _MOST_GROWTH))


def verdict_of(engine: Engine, progress: Progress) -> Verdict:
    """Judge the draws that a run has kept so far."""
    draws = named_draws(engine.problem, progress.trace())
    return Verdict.of(draws, engine.superchains, engine.many_chains)


def outlook(engine: Engine, progress: Progress) -> tuple[float, float]:
    """The lowest ESS so far, and about how many seconds the run still needs."""
    settings = engine.settings
    ess = verdict_of(engine, progress).lowest_ess
    needed = float(progress.goal)
    if not settings.draws:
        for_target = progress.draws * settings.target_ess / max(ess, 1)
        needed = min(max(needed, for_target), settings.max_draws)
    return ess, (needed / progress.draws - 1) * progress.seconds["sampling"]
