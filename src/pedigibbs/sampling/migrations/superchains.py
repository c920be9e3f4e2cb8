"""The superchains of a run that began before format 3."""

from pedigibbs.reading.config import Sampler

_FEWEST_CHAINS = 16
_FEWEST_DRAWS_FOR_SPLIT_RHAT = 50
_MOST_SUPERCHAINS = 8


def earlier_superchains(settings: Sampler) -> int | None:
    """Up to 8 equal groups, but only of many chains whose fixed length is too short to split."""
    is_short = settings.draws is not None and settings.draws < _FEWEST_DRAWS_FOR_SPLIT_RHAT
    if not is_short or settings.chains < _FEWEST_CHAINS:
        return None
    counts = range(2, _MOST_SUPERCHAINS + 1)
    return max((count for count in counts if settings.chains % count == 0), default=None)
