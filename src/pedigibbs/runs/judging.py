"""When a warm-up is over, and when a run has enough draws. The clock plays no part in either."""

import math

import numpy as np

from pedigibbs.config import Sampler
from pedigibbs.runs.diagnostics import RHAT_LIMIT, Verdict, highest_rhat
from pedigibbs.runs.engine import Engine, superchains
from pedigibbs.runs.progress import Progress
from pedigibbs.runs.traces import named_draws

_LONGEST_WARMUP = 16_000
_CHAINS_THAT_JUDGE_A_WARMUP = 16
_FEWEST_DRAWS = 100
_EARLIER_FOR_DEAR_ROUNDS = 3
_MARGIN = 1.08
_LEAST_GROWTH = 1.15
_MOST_GROWTH = 3
_MOST_GROWTH_FOR_RHAT = 1.25


def judge_warmup(engine: Engine, progress: Progress, total_draws: int | None) -> None:
    """Double a warm-up of no fixed length until the chains have left their starts."""
    settings = engine.settings
    may_grow = settings.warmup is None and progress.warmup < _LONGEST_WARMUP
    if may_grow and not _is_warm(engine, progress):
        progress.goal *= 2
        return
    rounds_per_draw = max(engine.kernel.rounds_per_draw / settings.thin, 1)
    if engine.problem.model.has_a_large_matrix:
        rounds_per_draw /= _EARLIER_FOR_DEAR_ROUNDS
    first = max(_FEWEST_DRAWS, math.ceil(rounds_per_draw * settings.target_ess / settings.chains))
    progress.warm = True
    progress.traces = []
    progress.goal = total_draws or settings.draws or min(first, settings.max_draws)


def _is_warm(engine: Engine, progress: Progress) -> bool:
    def rhat() -> float:
        late = slice(_CHAINS_THAT_JUDGE_A_WARMUP), slice(progress.warmup // 2, None)
        trace = {name: rows[late] for name, rows in progress.trace().items()}
        return highest_rhat(named_draws(engine.problem, trace))[0]

    return engine.kernel.is_warm(progress.trace(), rhat)


def judge_draws(engine: Engine, progress: Progress, total_draws: int | None) -> Verdict:
    """End a run that has met its target or its length, or else set its next goal."""
    settings = engine.settings
    verdict = verdict_of(engine, progress)
    at_length = total_draws or settings.draws or progress.draws >= settings.max_draws
    if at_length or verdict.meets(settings.target_ess):
        progress.finished = True
    else:
        progress.goal = min(
            math.ceil(progress.draws * _growth(verdict, settings)), settings.max_draws
        )
    return verdict


def _growth(verdict: Verdict, settings: Sampler) -> float:
    """How much longer the run should get. R-hat less 1 falls about as fast as the draws grow."""
    by_rhat = min((verdict.rhat - 1) / (RHAT_LIMIT - 1), _MOST_GROWTH_FOR_RHAT)
    by_ess = _MARGIN * settings.target_ess / max(verdict.lowest_ess, 1)
    return float(np.clip(max(by_ess, by_rhat), _LEAST_GROWTH, _MOST_GROWTH))


def verdict_of(engine: Engine, progress: Progress) -> Verdict:
    """That of the draws so far."""
    settings = engine.settings
    groups = superchains(settings.chains, settings.superchains, settings.draws)
    return Verdict.of(named_draws(engine.problem, progress.trace()), groups)


def outlook(engine: Engine, progress: Progress) -> tuple[float, float]:
    """The lowest ESS so far, and about how many seconds the run still needs."""
    settings = engine.settings
    ess = verdict_of(engine, progress).lowest_ess
    needed = float(progress.goal)
    if not settings.draws:
        needed = min(
            max(needed, progress.draws * settings.target_ess / max(ess, 1)), settings.max_draws
        )
    return ess, (needed / progress.draws - 1) * progress.seconds["sampling"]
