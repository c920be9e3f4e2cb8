"""Round sizes for arrays, so that a changed model finds its programs compiled.

A program serves one set of shapes. Padded to round ones, a model with another covariate or a few
records fewer usually has the shapes that it had. The sizes follow from the model alone, and never
from what was compiled before, so a seed always gives the same draws.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from pedigibbs.numerics.trees import Shapes


class Ladder(NamedTuple):
    """The round lengths from the `least` on, each some `ratio` times the one before."""

    least: int
    ratio: float = 2

    def above(self, length: int) -> int:
        """The first of them that holds a length."""
        rung = 0
        while (rounded := round(self.least * self.ratio**rung)) < length:
            rung += 1
        return rounded


class Rounding(NamedTuple):
    """How the shapes of a plan and its states are rounded. A pattern is searched for in each path.

    Attributes:
        ladder: For every axis that is longer than the `longest_kept`. A shorter one may count
            something that cannot be padded, such as traits.
        never: The pattern of the arrays that keep their shapes.
        rules: For the arrays of some patterns, other ladders for some axes, however short.
        covariates: For the number of each trait's covariates, where no rule makes room for more.
    """

    ladder: Ladder
    longest_kept: int
    never: str
    rules: Mapping[str, Mapping[int, Ladder]] = {}
    covariates: Ladder | None = None

    def __call__(self, shapes: Shapes) -> Shapes:
        paths = (path for path in shapes if not re.search(self.never, path))
        return {path: self._rounded(path, shapes[path]) for path in paths}

    def _rounded(self, path: str, shape: list[int]) -> list[int]:
        rounded = [
            self.ladder.above(length) if length > self.longest_kept else length for length in shape
        ]
        rule = next((rule for key, rule in self.rules.items() if re.search(key, path)), {})
        for axis, ladder in rule.items():
            rounded[axis] = ladder.above(shape[axis])
        return rounded
