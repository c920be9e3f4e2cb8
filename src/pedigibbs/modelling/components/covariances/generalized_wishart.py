"""How a config states a generalized inverted Wishart. `wishart.py` has its symbols."""

from collections.abc import Sequence
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np

from pedigibbs.errors import listing
from pedigibbs.modelling.components.covariances.wishart import InverseWishart
from pedigibbs.modelling.model.prior import Stated
from pedigibbs.modelling.model.prior_table import PriorTable
from pedigibbs.registry import Keys

Spans = Sequence[tuple[int, int]]


class Part(NamedTuple):
    """The slopes τ of some rows of Σ on the earlier ones, and the covariance Γ that they leave."""

    slopes: np.ndarray
    left: np.ndarray


def bartlett(matrix: np.ndarray, spans: Spans) -> list[Part]:
    """For each span of rows, its slopes on the earlier rows and the covariance that they leave."""
    parts = []
    for start, end in spans:
        across = matrix[..., :start, start:end]
        slopes = np.linalg.solve(matrix[..., :start, :start], across).mT
        parts.append(Part(slopes, matrix[..., start:end, start:end] - slopes @ across))
    return parts


def from_bartlett(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Build a matrix from the slopes and the covariance left of each span: `bartlett` undone."""
    matrix = np.zeros((0, 0))
    for slopes, left in parts:
        across = slopes @ matrix
        matrix = np.block([[matrix, across.T], [across, left + across @ slopes.T]])
    return matrix


class GeneralizedInverseWishart(InverseWishart):
    """The prior of Munilla and Cantet (2012). Its `df` leave out the rows before each part."""

    title: ClassVar[str] = "a generalized inverted Wishart prior"
    keys: ClassVar[Keys] = Keys(
        required=("df",),
        one_of=("mode", "scale", "scales"),
        optional=("blocks", "slopes", "slope_variances"),
    )

    @classmethod
    def from_table(cls, table: PriorTable) -> Stated:
        settings = table.settings
        sizes = _sizes(table)
        spans = list(pairwise([0, *np.cumsum(sizes)]))
        df = np.array(settings.df) + [start for start, _ in spans]
        over_mode = df + sizes + 1
        units = np.outer(table.units, table.units)
        if settings.scales:
            parts = _stated_parts(table, spans)
        elif settings.mode:
            modes = bartlett(table.matrix("mode") * units, spans)
            parts = [
                Part(mode.slopes, mode.left * by) for mode, by in zip(modes, over_mode, strict=True)
            ]
        else:
            parts = bartlett(table.matrix("scale") * units, spans)

        scales = np.stack([from_bartlett(parts)] * len(spans))
        for part, given in enumerate(settings.slope_variances or [], 1):
            start, end = spans[part]
            leading = np.linalg.inv(table.checked(given, "slope_variances", table.names[:start]))
            scales[part, :end, :end] = from_bartlett([(np.zeros((start, 0)), leading), parts[part]])
        modes = [
            Part(part.slopes, part.left / by) for part, by in zip(parts, over_mode, strict=True)
        ]
        prior = InverseWishart(df, scales / units, tuple(sizes.tolist()))
        return Stated(prior, from_bartlett(modes) / units)


def _sizes(table: PriorTable) -> np.ndarray:
    degrees = np.array(table.settings.df)
    if table.size < len(table.names):
        raise table.error("groups", "this family takes one group a table. Write a table for each.")
    sizes = np.array(table.settings.blocks or [table.size // len(degrees)] * len(degrees))
    if len(sizes) != len(degrees) or sizes.sum() != table.size:
        raise table.error(
            "df",
            "needs a number for each block, and `blocks` whose sizes add up to "
            f"{table.size} ({listing(table.names)}).",
        )
    if (degrees <= sizes - 1).any():
        raise table.error("df", "each degree of belief must exceed its block's size less one.")
    return sizes


def _stated_parts(table: PriorTable, spans: Spans) -> list[Part]:
    settings = table.settings
    for name in ("scales", "slopes", "slope_variances"):
        count = len(spans) - (name != "scales")
        if (given := getattr(settings, name)) is not None and len(given) != count:
            raise table.error(name, f"needs a list of {count}, for {len(spans)} blocks.")
    parts = []
    for part, ((start, end), scale) in enumerate(zip(spans, settings.scales, strict=True)):
        slopes = np.zeros((end - start, start))
        if settings.slopes and part:
            slopes = np.array(settings.slopes[part - 1])
        if slopes.shape != (end - start, start):
            raise table.error("slopes", f"block {part + 1} needs a {end - start} × {start} matrix.")
        parts.append(Part(slopes, table.checked(scale, "scales", table.names[start:end])))
    return parts
