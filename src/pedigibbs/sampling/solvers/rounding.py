"""The round sizes of a small factor's arrays. `numerics/rounding.py` says what they are for."""

import math

from pedigibbs.numerics.rounding import Ladder, Rounding
from pedigibbs.sampling.solvers.marginal import Marginal

_MOST_VALUES = 2**17
"""In a factor. With more, padding would cost a fit about as much as compiling does."""
_MOST_EFFECTS = 16
_LEAST_CORE_COLUMNS = 64
_SHORT = Ladder(16)
_IDLE = Ladder(64, ratio=4)
"""For lists whose padding no loop visits."""
_RULES = {
    r"fixed/\d+/(covariates|covariate_columns)$": {0: Ladder(4)},
    r"fixed/\d+/columns$": {0: Ladder(4), 1: Ladder(64)},
    r"fixed/\d+(/free)?$": {-1: _SHORT},
    r"pattern/nodes$": {1: _IDLE},
    r"pattern/(entry_pivots|pairs)$": {0: _IDLE},
    r"pattern/(levels|vacancies/numbers)$": {0: _SHORT},
    r"(chunks/records|chunks/live|of_patterns/head/\w+)$": {0: _SHORT},
}
_NEVER_PADDED = "/priors/|/proposal/|/onto_entries/|/covariances/|/position$"


def rounding_of(marginal: Marginal) -> Rounding | None:
    """How the arrays that go with a factor are rounded, unless it is large."""
    pattern, model = marginal.pattern, marginal.model
    effects = max([len(model.records), *(len(term.traits) for term in model.terms)])
    if pattern.wide or math.prod(pattern.shape) > _MOST_VALUES or effects > _MOST_EFFECTS:
        return None
    of_core = Ladder(_LEAST_CORE_COLUMNS // pattern.width, ratio=1.25)  # Its cost is a cube.
    rules = _RULES | {"pattern/core$": {0: of_core, 1: of_core}, "core_nodes$": {0: of_core}}
    return Rounding(_SHORT, _MOST_EFFECTS, _NEVER_PADDED, rules)
