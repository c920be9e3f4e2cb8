"""Levels along a line or on a grid, whose correlation falls by a factor ρ with each step.

Along one direction, K has the entries ρ^|i − j|, and its inverse is tridiagonal:

    (1 − ρ²) K⁻¹ has 1 at both ends of its diagonal, 1 + ρ² between them, and −ρ beside it.

On a grid, K is the Kronecker product of one for each direction (Gilmour et al. 1997). A place
without a record is a level too, which keeps the inverse sparse.
"""

import math
from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from jax import lax

from pedigibbs.config import RelationshipFile
from pedigibbs.errors import InputError, SettingError
from pedigibbs.inputs.tables import Table
from pedigibbs.model.component import Subject
from pedigibbs.model.relationship import Parametric
from pedigibbs.numerics.sparse import Triplets
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.registry import Keys

_END, _MIDDLE, _BESIDE = range(3)
_KINDS = 3
_FIRST_CORRELATION = 0.5
_HIGHEST_ESTIMATE = 0.9999
_MOST_PLACES_A_LEVEL = 20
_FREE_PLACES = 10_000
_LARGEST_PLACE = 1e9


@pytree
class Autoregressive(Parametric):
    """The position is artanh ρ for each of some `directions`. Each ρ is uniform on (−1, 1).

    A level's label is its place, such as "3:12". `lengths` has the places along each direction.
    """

    title: ClassVar[str] = "an autoregressive process"
    keys: ClassVar[Keys] = Keys(required=("autoregressive",), optional=("within", "field"))
    headlines: ClassVar[Mapping[str, str]] = {"rho": "Correlation of neighbours"}
    can_carry: ClassVar[bool] = True
    farthest: ClassVar[float] = math.atanh(_HIGHEST_ESTIMATE)
    lengths: tuple[int, ...] = static()
    directions: tuple[str, ...] = static()

    @classmethod
    def record_labels(
        cls, name: str, settings: RelationshipFile, table: Table, missing: list[Any]
    ) -> np.ndarray:
        inside = np.ones(len(table), bool)
        if settings.within:
            inside = table.labels(settings.within) == settings.field
        own = table.rows(inside)
        places = [_whole_numbers(own, column, missing) for column in settings.autoregressive or ()]
        labels = np.full(len(table), "", object)
        labels[inside] = [":".join(map(str, place)) for place in zip(*places, strict=True)]
        plots = name.removesuffix(f"_{settings.field}") if settings.within else name
        if plots in own:
            _refuse_shared_places(own, plots, labels[inside])
        return labels

    @classmethod
    def all_levels(cls, name: str, recorded: np.ndarray) -> np.ndarray:
        places = places_of(recorded)
        ends = zip(places.min(axis=0), places.max(axis=0), strict=True)
        spans = [range(low, high + 1) for low, high in ends]
        key = "relationships", name, "autoregressive"
        if min(map(len, spans)) < 2:
            raise SettingError(key, "all records are at one position of a direction. Leave it out.")
        size = math.prod(map(len, spans))
        if size > _FREE_PLACES + _MOST_PLACES_A_LEVEL * len(recorded):
            raise SettingError(
                key,
                f"the grid has {size:,} places, and only {len(recorded):,} have a record. Number "
                "the rows and columns in steps of 1, and part separate fields by `within`.",
            )
        return np.array([":".join(map(str, place)) for place in product(*spans)], object)

    @classmethod
    def from_levels(cls, table: RelationshipFile, levels: np.ndarray) -> Self:
        lengths = np.ptp(places_of(levels), axis=0) + 1
        rows = columns = numbers = np.zeros(1, int)
        for length in lengths:
            own = sp.coo_array(_kinds(length))
            rows = np.add.outer(rows * length, own.row).ravel()
            columns = np.add.outer(columns * length, own.col).ravel()
            numbers = np.add.outer(numbers * _KINDS, own.data.astype(int) - 1).ravel()
        return cls(
            weights=np.ones(len(levels)),
            pattern=Triplets(rows, columns, numbers + 1),
            position=np.full(len(lengths), np.arctanh(_FIRST_CORRELATION)),
            lengths=tuple(lengths.tolist()),
            directions=tuple(table.autoregressive or ()),
        )

    @classmethod
    def describe(cls, table: RelationshipFile) -> str:
        along = " and ".join(table.autoregressive or ())
        return f"a first-order autoregression along {along}, with uniform priors on correlations"

    def inverse_values(self) -> Array:
        values: Array = 1.0
        for position in self.position:
            cosh, sinh = jnp.cosh(position), jnp.sinh(position)
            values = jnp.outer(values, jnp.stack([cosh**2, cosh**2 + sinh**2, -sinh * cosh]))
        return values.reshape(-1)

    def log_det_inverse(self) -> Array:
        steps = (math.prod(self.lengths) * (1 - 1 / length) for length in self.lengths)
        return 2 * sum(
            own * jnp.log(jnp.cosh(at)) for own, at in zip(steps, self.position, strict=True)
        )

    def carried(self, values: Array, origin: Self) -> Array:
        size = math.prod(self.lengths)
        grid = values[:, :size].reshape(len(values), *self.lengths)
        for axis, (old, new) in enumerate(zip(origin.position, self.position, strict=True), 1):
            lines = jnp.moveaxis(grid, axis, 0)
            innovations = (lines[1:] - jnp.tanh(old) * lines[:-1]) * jnp.cosh(old) / jnp.cosh(new)
            _, later = lax.scan(partial(_next_place, jnp.tanh(new)), lines[0], innovations)
            grid = jnp.moveaxis(jnp.concatenate([lines[:1], later]), 0, axis)
        return jnp.concatenate([grid.reshape(len(values), size), values[:, size:]], axis=1)

    def log_prior(self) -> Array:
        return -jnp.log(2 * jnp.cosh(self.position) ** 2).sum()

    def diagonal(self) -> np.ndarray:
        return np.ones(self.size)

    def named(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, np.ndarray]:
        return {
            f"rho({subject.name})[{direction}]": np.tanh(traced["position"][..., index])
            for index, direction in enumerate(self.directions)
        }


def _next_place(correlation: Array, before: Array, innovation: Array) -> tuple[Array, Array]:
    value = correlation * before + innovation
    return value, value


def places_of(labels: np.ndarray) -> np.ndarray:
    """The positions that some levels' labels name, (levels, directions)."""
    return np.array([label.split(":") for label in labels], int)


def _kinds(length: int) -> sp.dia_array:
    """For one direction, which value each entry of K⁻¹ has, from 1."""
    diagonal = np.full(length, _MIDDLE)
    diagonal[[0, -1]] = _END
    beside = np.full(length - 1, _BESIDE)
    return sp.diags_array([beside + 1.0, diagonal + 1.0, beside + 1.0], offsets=[-1, 0, 1])


def _whole_numbers(table: Table, column: str, missing: list[Any]) -> np.ndarray:
    values = table.numbers(column, missing)
    if len(rows := np.flatnonzero(~((values % 1 == 0) & (np.abs(values) < _LARGEST_PLACE)))):
        found = "missing" if np.isnan(values[rows[0]]) else f"{values[rows[0]]:g}"
        raise InputError(
            f"{table.at(rows)}: {column!r} is {found}, but a position must be a whole number. "
            "Number the rows, columns or years in steps of 1."
        )
    return values.astype(int)


def _refuse_shared_places(table: Table, column: str, places: np.ndarray) -> None:
    """Where the records name their plots, a place has one plot and a plot one place."""
    pairs = pd.DataFrame({"plot": table.labels(column), "place": places}).drop_duplicates()
    faults = {"place": "two plots are at the place", "plot": "two places are given for the plot"}
    for kind, fault in faults.items():
        repeated = pairs[(pairs["plot"] != "") & pairs.duplicated(kind, keep=False)]
        if len(repeated):
            first = repeated[repeated[kind] == repeated[kind].iloc[0]]
            raise InputError(
                f"{table.at(first.index.to_numpy())}: {fault} {first[kind].iloc[0]!r}. Correct the "
                "positions. If these are separate fields, name their column as `within`."
            )
