"""Many short chains: when a run has them, and how they are grouped.

Split R-hat asks about 100 effective draws of every chain, so more chains would not end a run
sooner. A *superchain* is a group of chains that share their start. Nested R-hat compares
superchains, and asks those draws of each group together (Margossian et al. 2024).
"""

from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.migrations.superchains import earlier_superchains

FEWEST_OF_MANY_CHAINS = 16
MOST_SUPERCHAINS = 8
_FEWEST_SUPERCHAINS = 4


def has_many_chains(problem: Problem) -> bool:
    """Whether the chains pool their tuning, and are judged as a crowd from the warm-up on."""
    enough = problem.config.sampler.chains >= FEWEST_OF_MANY_CHAINS
    return enough and problem.conventions.nests_many_chains


def count_superchains(problem: Problem) -> int | None:
    """The number of superchains, or None if each chain stands alone."""
    settings = problem.config.sampler
    if settings.superchains:
        return settings.superchains
    if not problem.conventions.nests_many_chains:
        return earlier_superchains(settings)
    if not has_many_chains(problem):
        return None
    counts = range(_FEWEST_SUPERCHAINS, MOST_SUPERCHAINS + 1)
    of_equal_size = [count for count in counts if settings.chains % count == 0]
    return max(of_equal_size, default=MOST_SUPERCHAINS)
