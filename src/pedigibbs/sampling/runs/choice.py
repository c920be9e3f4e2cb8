"""`kernel = "auto"`: predict how long each kernel would take to finish, and take the quickest.

The predictions use sizes and the number of cores, never a clock, so on one machine a config always
gets the same kernel. Their constants are rough timings on a CPU, and scripts/bench/auto.py checks
the choices that follow.
"""

from dataclasses import dataclass, replace

from pedigibbs.errors import InputError
from pedigibbs.modelling.problem import Problem
from pedigibbs.numerics.elimination import TooCostly
from pedigibbs.sampling.kernel import Budget, Cost, Kernel, Options
from pedigibbs.sampling.kernels import KERNELS
from pedigibbs.sampling.runs.resources import Footprint, memory_limit, processor, workers
from pedigibbs.sampling.runs.superchains import has_many_chains


@dataclass(frozen=True)
class Choice:
    """A kernel, why it was taken, and what it is expected to cost."""

    kernel: Kernel
    reason: str
    cost: Cost

    @staticmethod
    def stored(name: str, reason: str) -> "Choice":
        """The choice of kernel that a stored run made when it began."""
        return Choice(KERNELS[name], reason, Cost(0))


def kernel_options(problem: Problem) -> Options:
    settings = problem.config.sampler
    # R-hat under 1.01 takes about 150 effective draws a chain or superchain, whatever the target.
    wanted = max(settings.target_ess, 150 * min(settings.chains, 8))
    return Options(
        settings.seed,
        settings.warmup,
        settings.interweave,
        settings.precision,
        wanted,
        pooled=has_many_chains(problem),
        processor=processor(settings),
    )


def choose_kernel(problem: Problem, coupled: bool = False) -> Choice:
    """The kernel that the config names, or else the one expected to finish first."""
    settings = problem.config.sampler
    options = replace(kernel_options(problem), coupled=coupled)
    count = min(len(workers()), settings.chains)
    budget = Budget(count, (memory_limit(settings) - Footprint.of(problem).shared) / count)
    if settings.kernel != "auto":
        return _as_asked(KERNELS[settings.kernel], problem, options, budget)
    first, *others = KERNELS.values()
    best = Choice(first, "it should finish first", first.cost(problem.equations, options, budget))
    if not settings.interweave:
        return replace(best, reason="the classic sampler was asked for")
    for kernel in others:
        if refusal := kernel.refusal(problem.model, options):
            best = replace(best, reason=refusal) if kernel is others[-1] else best
            continue
        to_beat = replace(budget, seconds=best.cost.seconds)
        try:
            cost = kernel.cost(problem.equations, options, to_beat)
        except TooCostly as excess:
            if excess.memory > budget.memory:
                best = replace(best, reason="the factor would not fit")
            continue
        if cost.seconds <= best.cost.seconds:
            best = Choice(kernel, "it should finish first", cost)
    return best


def _as_asked(kernel: Kernel, problem: Problem, options: Options, budget: Budget) -> Choice:
    if refusal := kernel.refusal(problem.model, options):
        raise InputError(
            f"The {kernel.name} kernel cannot be used, because {refusal}. Use the gibbs kernel."
        )
    try:
        return Choice(kernel, "as asked", kernel.cost(problem.equations, options, budget))
    except TooCostly as excess:
        raise InputError(
            f"The {kernel.name} kernel would need "
            f"more than {budget.workers * excess.memory / 1e9:,.1f} GB for this "
            f"model, and may use {budget.workers * max(budget.memory, 0) / 1e9:,.1f} GB. "
            'Use kernel = "gibbs".'
        ) from None
