"""Levels along a line or on a grid, whose correlation falls by a factor ρ with each step.

Along one direction, K has the entries ρ^|i − j|, and its inverse is tridiagonal:

    (1 − ρ²) K⁻¹ has 1 at both ends of its diagonal, 1 + ρ² between them, and −ρ beside it.

On a grid, K is the Kronecker product of one for each direction (Gilmour et al. 1997). A place
without a record is a level too, which keeps the inverse sparse. Fields that share their parameters
are laid on grids of one size, so K is the Kronecker product of an identity with that of one grid.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from jax import lax

from pedigibbs.errors import SettingError, listing
from pedigibbs.modelling.components.relationships.places import (
    ASSUMPTIONS,
    Places,
    refuse_shared_places,
)
from pedigibbs.modelling.model.assumptions import Assumption
from pedigibbs.modelling.model.component import Subject
from pedigibbs.modelling.model.relationship import Parametric
from pedigibbs.numerics import sparse
from pedigibbs.numerics.kalman import Filtered
from pedigibbs.numerics.sparse import Triplets
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.reading.config import RelationshipFile
from pedigibbs.reading.inputs.named_columns import NamedColumns
from pedigibbs.registry import Keys

_END, _MIDDLE, _BESIDE = range(3)
_KINDS = 3
_FIRST_CORRELATION = 0.5
_HIGHEST_ESTIMATE = 0.9999
_MOST_PLACES_A_LEVEL = 20
_FREE_PLACES = 10_000


@pytree
class Autoregressive(Parametric):
    """Neighbours correlate by a ρ in each direction. It is uniform, and `position` is artanh ρ.

    Attributes:
        grid: The level at each place, with an axis for the independent fields and each direction.
        coordinates: Each level's place on those axes, (axes, levels).
        neighbours: The number of pairs of neighbours along each direction.
    """

    title: ClassVar[str] = "an autoregressive process"
    keys: ClassVar[Keys] = Keys(
        required=("autoregressive",), optional=("within", "field", "shared", "correlations")
    )
    assumes: ClassVar[tuple[Assumption, ...]] = ASSUMPTIONS
    headlines: ClassVar[Mapping[str, str]] = {"rho": "Correlation of neighbours"}
    makes_levels: ClassVar[bool] = True
    can_carry: ClassVar[bool] = True
    can_filter: ClassVar[bool] = True
    held_by: ClassVar[str] = "correlations"
    farthest: ClassVar[float] = math.atanh(_HIGHEST_ESTIMATE)
    grid: sparse.Places
    coordinates: Array
    neighbours: Array
    directions: tuple[str, ...] = static()

    @classmethod
    def gaps(cls, settings: RelationshipFile, table: NamedColumns) -> dict[str, np.ndarray]:
        inside = pd.notna(_fields(settings, table))
        gaps = {settings.within: table.is_missing(settings.within)} if settings.within else {}
        return gaps | {
            axis: inside & table.is_missing(axis) for axis in settings.autoregressive or ()
        }

    @classmethod
    def record_labels(
        cls, name: str, settings: RelationshipFile, table: NamedColumns
    ) -> np.ndarray:
        fields = _fields(settings, table)
        inside = pd.notna(fields)
        placed, fields = table.rows(inside), fields[inside]
        numbers = [placed.steps(column, fields) for column in settings.autoregressive or ()]
        labels = np.full(len(table), "", object)
        labels[inside] = Places(fields, np.transpose(numbers)).labels()
        plots = name.removesuffix(f"_{settings.field}") if settings.field else name
        if plots in placed and plots != settings.within:
            refuse_shared_places(placed, plots, labels[inside], fields)
        return labels

    @classmethod
    def all_levels(cls, name: str, table: RelationshipFile, recorded: np.ndarray) -> np.ndarray:
        directions = table.autoregressive or []
        places = Places.of(recorded, len(directions))
        origins, lengths = places.origins(), places.lengths()
        key = "relationships", name, "autoregressive"
        if lengths.min() < 2:
            direction = directions[lengths.argmin()]
            cause = f"all records are at one position of a direction, {direction!r}. Leave it out."
            raise SettingError(key, cause)
        size = len(origins) * math.prod(lengths.tolist())
        if size > _FREE_PLACES + _MOST_PLACES_A_LEVEL * len(recorded):
            raise SettingError(
                key,
                f"the grid has {size:,} places, and only {len(recorded):,} have a record. Number "
                "the rows and columns in steps of 1, and part separate fields by `within`.",
            )
        grid = np.indices(tuple(lengths)).reshape(len(lengths), -1).T
        numbers = (origins.to_numpy()[:, None] + grid).reshape(size, -1)
        return Places(origins.index.to_numpy(object).repeat(len(grid)), numbers).labels()

    @classmethod
    def from_levels(cls, table: RelationshipFile, levels: np.ndarray) -> Self:
        directions = tuple(table.autoregressive or ())
        lengths = Places.of(levels, len(directions)).lengths().tolist()
        fields = len(levels) // math.prod(lengths)
        rows = columns = np.arange(fields)
        numbers = np.zeros(fields, int)
        for length in lengths:
            line = sp.coo_array(_kinds(length))
            rows = np.add.outer(rows * length, line.row).ravel()
            columns = np.add.outer(columns * length, line.col).ravel()
            numbers = np.add.outer(numbers * _KINDS, line.data.astype(int) - 1).ravel()
        return cls(
            weights=np.ones(len(levels)),
            pattern=Triplets(rows, columns, numbers + 1),
            position=np.arctanh(table.correlations or [_FIRST_CORRELATION] * len(directions)),
            grid=sparse.Places.of(np.arange(len(levels)).reshape(fields, *lengths)),
            coordinates=np.indices((fields, *lengths)).reshape(-1, len(levels)),
            neighbours=len(levels) * (1 - 1 / np.array(lengths)),
            directions=directions,
        )

    @classmethod
    def describe(cls, table: RelationshipFile) -> str:
        text = f"a first-order autoregression along {' and '.join(table.autoregressive or ())}"
        if table.shared:
            text += f" in each {table.within}"
        if table.correlations:
            return f"{text}, with correlations held at {listing(table.correlations)}"
        return f"{text}, with uniform priors on correlations"

    @classmethod
    def held_names(cls, name: str, table: RelationshipFile) -> list[str]:
        return [_correlation_name(name, direction) for direction in table.autoregressive or ()]

    def inverse_values(self) -> Array:
        values: Array = 1.0
        for position in self.position:
            cosh, sinh = jnp.cosh(position), jnp.sinh(position)
            values = jnp.outer(values, jnp.stack([cosh**2, cosh**2 + sinh**2, -sinh * cosh]))
        return values.reshape(-1)

    def log_det_inverse(self) -> Array:
        return 2 * (self.neighbours * jnp.log(jnp.cosh(self.position))).sum()

    def carried(self, values: Array, origin: Self) -> Array:
        grid = self.grid.read(values.T)
        for axis, (old, new) in enumerate(zip(origin.position, self.position, strict=True), 1):
            lines = jnp.moveaxis(grid, axis, 0)
            innovations = (lines[1:] - jnp.tanh(old) * lines[:-1]) * jnp.cosh(old) / jnp.cosh(new)
            _, later = lax.scan(partial(_next_place, jnp.tanh(new)), lines[0], innovations)
            grid = jnp.moveaxis(jnp.concatenate([lines[:1], later]), 0, axis)
        return grid[tuple(self.coordinates)].T * self.weights[None]

    @property
    def _longest(self) -> int:
        """The direction along which the filter runs."""
        return int(np.argmax(self.grid.numbers.shape[1:]))

    def filtered(self, values: Array, ratio: Array) -> Filtered:
        def laid_out(grid: Array) -> Array:
            return jnp.moveaxis(jnp.atleast_3d(grid), 1 + self._longest, 0)

        live = laid_out(self.grid.live)
        correlations = jnp.tanh(self.position)[np.array([self._longest, self._longest - 1])]
        on_grid = laid_out(self.grid.read(values)) * live
        return Filtered.of(on_grid, live, correlations, ratio)

    def drawn(self, key: Array, filtered: Filtered, noise_deviation: Array) -> Array:
        grid = jnp.moveaxis(filtered.draw(key, noise_deviation), 0, 1 + self._longest)
        return grid.reshape(self.grid.numbers.shape)[tuple(self.coordinates)] * self.weights

    def log_prior(self) -> Array:
        return -jnp.log(2 * jnp.cosh(self.position) ** 2).sum()

    def diagonal(self) -> np.ndarray:
        return np.ones(self.size)

    def named(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, np.ndarray]:
        return {
            _correlation_name(subject.name, direction): np.tanh(traced["position"][..., index])
            for index, direction in enumerate(self.directions)
        }


def _correlation_name(term: str, direction: str) -> str:
    return f"rho({term})[{direction}]"


def _next_place(correlation: Array, before: Array, innovation: Array) -> tuple[Array, Array]:
    value = correlation * before + innovation
    return value, value


def _fields(settings: RelationshipFile, table: NamedColumns) -> np.ndarray:
    """Each record's field if the term has several, "" if it has one, or None outside the term.

    A shared field in which no record has any position lies outside the term.
    """
    if not settings.within:
        return np.full(len(table), "", object)
    fields = table.factor(settings.within)
    if not settings.shared:
        return np.where(fields == settings.field, "", np.array(None))
    is_placed = np.any([~table.is_missing(axis) for axis in settings.autoregressive or ()], axis=0)
    is_laid_out = pd.Index(fields, dtype=object).isin(set(fields[is_placed]) - {""})
    return np.where(is_laid_out, fields, np.array(None))


def _kinds(length: int) -> sp.dia_array:
    """For one direction, which value each entry of K⁻¹ has, from 1."""
    diagonal = np.full(length, _MIDDLE)
    diagonal[[0, -1]] = _END
    beside = np.full(length - 1, _BESIDE)
    return sp.diags_array([beside + 1.0, diagonal + 1.0, beside + 1.0], offsets=[-1, 0, 1])
