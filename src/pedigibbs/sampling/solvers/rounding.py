"""Round sizes for the arrays of a small factor, so that a changed model finds its programs ready.

A program serves one set of shapes. Padded to round ones, a model with another covariate or a few
records fewer usually has the shapes that it had. The sizes follow from the model alone, and never
from what was compiled before, so a seed always gives the same draws.
"""

import math
import re
from typing import Any, NamedTuple

from pedigibbs.numerics.trees import Shapes, shapes_of
from pedigibbs.sampling.solvers.marginal import Marginal

_MOST_VALUES = 2**17
"""In a factor. With more, padding would cost a fit about as much as compiling does."""
_LONGEST_KEPT = 16
"""No shorter axis is rounded without a rule, since it may count traits or effects."""
_LEAST_CORE_COLUMNS = 64


class _Ladder(NamedTuple):
    """The round lengths from the `least` on, each some `ratio` times the one before."""

    least: int
    ratio: float = 2

    def above(self, length: int) -> int:
        """The first of them that holds a length."""
        rung = 0
        while (rounded := math.ceil(self.least * self.ratio**rung)) < length:
            rung += 1
        return rounded


_SHORT = _Ladder(16)
_IDLE = _Ladder(64, ratio=4)
"""For lists whose padding no loop visits."""
_RULES = {
    r"fixed/\d+/(covariates|covariate_columns)$": {0: _Ladder(4)},
    r"fixed/\d+/columns$": {0: _Ladder(4), 1: _Ladder(64)},
    r"fixed/\d+(/free)?$": {-1: _SHORT},
    r"pattern/nodes$": {1: _IDLE},
    r"pattern/(entry_pivots|pairs)$": {0: _IDLE},
    r"pattern/(levels|vacancies/numbers)$": {0: _SHORT},
    r"(chunks/records|chunks/live|of_patterns/head/\w+)$": {0: _SHORT},
    r"basis/head/\w+$": {0: _SHORT, 1: _Ladder(32)},
}
"""The ladders of some axes, by the paths of their arrays."""
_NEVER_PADDED = "/priors/|/proposal/|/onto_entries/|/covariances/|/position$"


def round_shapes(marginal: Marginal, trees: dict[str, Any]) -> Shapes:
    """The shapes to pad some trees to, which go with a factor. There are none for a large one."""
    pattern, model = marginal.pattern, marginal.model
    effects = max([len(model.records), *(len(term.traits) for term in model.terms)])
    if pattern.wide or math.prod(pattern.shape) > _MOST_VALUES or effects > _LONGEST_KEPT:
        return {}
    of_core = _Ladder(_LEAST_CORE_COLUMNS // pattern.width, ratio=1.25)  # Its cost is a cube.
    rules = _RULES | {"pattern/core$": {0: of_core, 1: of_core}, "core_nodes$": {0: of_core}}
    return {
        path: _rounded(shape, next((rules[key] for key in rules if re.search(key, path)), {}))
        for path, shape in shapes_of(trees).items()
        if not re.search(_NEVER_PADDED, path)
    }


def _rounded(shape: list[int], ladders: dict[int, _Ladder]) -> list[int]:
    rounded = [_SHORT.above(length) if length > _LONGEST_KEPT else length for length in shape]
    for axis, ladder in ladders.items():
        rounded[axis] = ladder.above(shape[axis])
    return rounded
