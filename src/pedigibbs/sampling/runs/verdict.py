"""The verdict on a run's draws: the worst diagnostics, and the parameters that have them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from pedigibbs.sampling.runs.diagnostics import LEAST_DRAWS, RHAT_LIMIT, Ranked, of_each

LEAST_DRAWS_TO_BE_STILL = 50
"""A sound chain could stay in one place for fewer draws."""
_FALSE_DRIFTS = 0.002
_FALSE_STRAYS = 0.01
"""How often a run of independent normal chains would be blamed, whatever its size."""
_LEAST_STRAYING = 1.0
"""In normal scores. A stray chain is centred outside the middle two thirds of the posterior."""
_STILL_VARIANCE = 0.01
"""A chain is still if it has at most this share of the median chain's variance."""
_DEVIATIONS_A_MEDIAN_GAP = 1.4826


@dataclass(frozen=True)
class Verdict:
    """The worst bulk ESS, R-hat and tail ESS, and the parameters that have them.

    Nested R-hat misses a bias that all superchains share, and one stuck chain among many. So a run
    of many chains is searched for both.

    Attributes:
        drifting_parameter: One in which all chains were still moving one way, or "".
        stuck_parameter: One in which a chain stood still or kept apart from the others, or "".
        stuck_chain: That chain, counted from 1, or 0.
    """

    ess: float
    ess_parameter: str
    rhat: float
    rhat_parameter: str
    tail_ess: float
    tail_parameter: str
    drifting_parameter: str = ""
    stuck_parameter: str = ""
    stuck_chain: int = 0

    @staticmethod
    def of(
        parameters: Mapping[str, np.ndarray], superchains: int | None = None, many: bool = False
    ) -> "Verdict":
        """Judge the parameters that vary, each (chains, draws). `many` is `has_many_chains`."""
        found = of_each(partial(_diagnose, superchains, many, len(parameters)), parameters)
        if not found:
            return Verdict(1.0, "", np.inf, "", 1.0, "")

        def worst(pick: Any, diagnostic: str) -> tuple[float, str]:
            return pick((float(row[diagnostic]), name) for name, row in found.items())

        verdict = Verdict(*worst(min, "ess"), *worst(max, "rhat"), *worst(min, "tail_ess"))
        drift, drifting = worst(max, "drift")
        if drift > 1:
            verdict = replace(verdict, drifting_parameter=drifting)
        chain, stuck = worst(max, "stuck_chain")
        if chain:
            verdict = replace(verdict, stuck_parameter=stuck, stuck_chain=int(chain))
        return verdict

    @property
    def lowest_ess(self) -> float:
        """The lower ESS of the bulk, which gives means, and the tails, which give intervals."""
        return min(self.ess, self.tail_ess)

    @property
    def is_settled(self) -> bool:
        """Whether no parameter drifts and no chain is stuck."""
        return not (self.drifting_parameter or self.stuck_parameter)

    def meets(self, target_ess: float) -> bool:
        """Whether the run has converged, with an ESS of at least `target_ess`."""
        return self.lowest_ess >= target_ess and self.rhat < RHAT_LIMIT and self.is_settled


def _diagnose(
    superchains: int | None, many: bool, tests: int, draws: np.ndarray
) -> list[dict[str, float]]:
    """Each parameter's diagnostics, from (parameters, chains, draws). An unknown one is the worst.

    `tests` is the number of all parameters, any of which could raise a false alarm.
    """
    ranked = Ranked(draws)
    is_searched = many and draws.shape[-1] >= LEAST_DRAWS
    nothing = np.zeros(len(draws))
    columns = {
        "ess": np.nan_to_num(ranked.effective_size("bulk")),
        "tail_ess": np.nan_to_num(ranked.effective_size("tail")),
        "rhat": np.nan_to_num(ranked.rhat(superchains), nan=np.inf, posinf=np.inf),
        "drift": _drift(ranked, tests) if is_searched else nothing,
        "stuck_chain": _stuck_chain(ranked, tests) if is_searched else nothing,
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _drift(ranked: Ranked, tests: int) -> np.ndarray:
    """How far the first tenth of the draws lies from the last half, over what chance allows.

    This is Geweke's (1992) comparison, in the centre and in the spread. Each chain gives one
    independent difference, so a t test needs no estimate of their autocorrelation.
    """
    scores = np.stack([ranked.scores, ranked.folded_scores])
    first_halves, last_halves = np.split(scores, 2, axis=-2)
    tenth = max(ranked.draws.shape[-1] // 10, 1)
    differences = first_halves[..., :tenth].mean(axis=-1) - last_halves.mean(axis=-1)
    chains = differences.shape[-1]
    errors = differences.std(axis=-1, ddof=1) / np.sqrt(chains)
    limit = -stdtrit(chains - 1, _FALSE_DRIFTS / (2 * len(scores) * tests))
    distances = np.abs(differences.mean(axis=-1)) / np.where(errors > 0, errors, np.inf)
    return distances.max(axis=0) / limit


def _stuck_chain(ranked: Ranked, tests: int) -> np.ndarray:
    """For each parameter, the first chain that strays or is still, counted from 1, or else 0."""
    scores = np.concatenate(np.split(ranked.scores, 2, axis=-2), axis=-1)
    chains, draws = scores.shape[-2:]

    centres = scores.mean(axis=-1)
    gaps = np.abs(centres - np.median(centres, axis=-1, keepdims=True))
    usual_gap = _DEVIATIONS_A_MEDIAN_GAP * np.median(gaps, axis=-1, keepdims=True)
    limit = -ndtri(_FALSE_STRAYS / (2 * chains * tests))
    is_stuck = gaps > np.maximum(limit * usual_gap, _LEAST_STRAYING)

    if draws >= LEAST_DRAWS_TO_BE_STILL:
        variances = scores.var(axis=-1)
        is_still = variances < _STILL_VARIANCE * np.median(variances, axis=-1, keepdims=True)
        is_count = (ranked.draws == ranked.draws.round()).all(axis=(-2, -1))
        is_stuck |= is_still & ~is_count[:, None]  # A count may keep its commonest value for long.
    return np.where(is_stuck.any(axis=-1), is_stuck.argmax(axis=-1) + 1, 0)
