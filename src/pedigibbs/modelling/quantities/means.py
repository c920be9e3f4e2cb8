"""`[means]`: the predicted mean of each level of some columns, as a linear function of the effects.

A mean is the intercept, the other fixed factors as `reference_grid.py` weighs them, the covariates
at their averages, and the level's own effects, fixed or random. Other random effects count as 0.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pedigibbs.errors import SettingError, counted, listing, suggestion
from pedigibbs.modelling.components.relationships.of_levels import ByMarkers
from pedigibbs.modelling.effects.fixed import FixedEffects
from pedigibbs.modelling.effects.groups import FixedGroups
from pedigibbs.modelling.effects.labels import EffectLabels, Span
from pedigibbs.modelling.effects.terms import Effect, TermDesign
from pedigibbs.modelling.quantities.functionals import is_estimable
from pedigibbs.modelling.quantities.reference_grid import WEIGHT, ReferenceGrid
from pedigibbs.modelling.records.covariates import Regressor
from pedigibbs.modelling.records.records import Records
from pedigibbs.reading.config import Config
from pedigibbs.reading.inputs.tables import crossed, sorted_levels
from pedigibbs.registry import RELATIONSHIPS

_MOST_MEANS = 100_000
_ROUNDING = 1e-8
_ROW = " row"


@dataclass(frozen=True)
class Means:
    """Predicted means in the user's units, `weights @ (basis @ flat) + offset`.

    Means share the rows of the basis, such as the average of all herds.

    Attributes:
        table: The name, trait and level of each.
        offset: NaN for a mean that is not estimable.
        effects: For each, the names of the random effects that it includes.
    """

    table: pd.DataFrame
    basis: sp.csr_array
    weights: sp.csr_array
    offset: np.ndarray
    effects: list[tuple[str, ...]]

    def values(self, flat: np.ndarray) -> np.ndarray:
        """The means, (…, means), given all effects in the model's units, (…, effects)."""
        return (self.weights @ (self.basis @ flat.T)).T + self.offset


class Design(NamedTuple):
    """The parts of a problem that means are made from."""

    config: Config
    records: Records
    labels: EffectLabels
    fixed: list[FixedEffects]
    terms: list[TermDesign]
    groups: FixedGroups | None


class _Piece(NamedTuple):
    """What one term adds to some means: for each, one of its `rows` over all effects."""

    rows: sp.sparray
    row_of_mean: np.ndarray


def build_means(design: Design, notes: list[str]) -> Means | None:
    """The means that a config asks for, for each trait whose model has all their columns."""
    traits = [_TraitMeans(design, index) for index in range(len(design.config.traits))]
    parts = []
    for name, named in design.config.means.items():
        columns = [part for column in named for part in design.records.table.parts(column)]
        columns = list(dict.fromkeys(columns))
        served = _traits_with(columns, traits, ("means", name))
        grid = _levels(columns, served, ("means", name))
        for trait in served:
            parts.append(trait.means(name, grid))
            notes += _warning_of_blanks(name, trait.name, parts[-1])
    if not parts:
        return None
    return Means(
        table=pd.concat([part.table for part in parts], ignore_index=True),
        basis=sp.csr_array(sp.vstack([part.basis for part in parts])),
        weights=sp.csr_array(sp.block_diag([part.weights for part in parts])),
        offset=np.concatenate([part.offset for part in parts]),
        effects=[effects for part in parts for effects in part.effects],
    )


def _traits_with(
    columns: list[str], traits: list["_TraitMeans"], key: tuple[str, ...]
) -> list["_TraitMeans"]:
    known = {column for trait in traits for column in trait.columns}
    for column in columns:
        if column not in known:
            cause = f"{column!r} is no fixed factor, random column or id column of any trait."
            raise SettingError(key, f"{cause} {suggestion(column, sorted(known))}")
    served = [trait for trait in traits if set(columns) <= set(trait.columns)]
    if not served:
        raise SettingError(key, f"no trait has all of {listing(columns)}.")
    return served


def _levels(columns: list[str], traits: list["_TraitMeans"], key: tuple[str, ...]) -> pd.DataFrame:
    """Every combination of the levels that the columns have in any of some traits."""
    levels = []
    for column in columns:
        labels = np.concatenate([trait.known_levels(column) for trait in traits])
        levels.append(sorted_levels(labels[labels != ""])[1])
    if (count := math.prod(map(len, levels))) > _MOST_MEANS:
        raise SettingError(key, f"these have {count:,} combinations, over {_MOST_MEANS:,}.")
    return pd.MultiIndex.from_product(levels, names=columns).to_frame(index=False).astype(object)


def _warning_of_blanks(name: str, trait: str, means: Means) -> Iterator[str]:
    blank = means.table["level"][np.isnan(means.offset)]
    if len(blank):
        yield (
            f"means.{name}: {counted(len(blank), 'mean')} of {trait} left blank, as not estimable: "
            f"{listing(blank)}. A level or a cell of an interaction has no records, or is "
            "confounded with another factor."
        )


class _TraitMeans:
    """Makes the means of one trait."""

    def __init__(self, design: Design, index: int) -> None:
        self.design = design
        self.index = index
        self.name, self.trait = list(design.config.traits.items())[index]
        self.records = design.records.of_trait(index)
        self.seen = design.records.predicted[index]
        self.spans = {span.effect: span for span in design.labels.spans if span.trait == self.name}

    def _parts(self, column: str) -> list[str]:
        return self.records.table.parts(column)

    @cached_property
    def regressors(self) -> list[Regressor]:
        covariates = self.records.covariates
        found = (covariates.regressors(text, self.seen) for text in self.trait.covariates)
        return list({one[:2]: one for of_text in found for one in of_text}.values())

    @cached_property
    def fixed_terms(self) -> list[list[str]]:
        """The columns of each factor, and of the factors in each covariate."""
        of_covariates = (self._factors(regressor) for regressor in self.regressors)
        terms = [*map(self._parts, self.trait.fixed), *of_covariates]
        return [list(term) for term in dict.fromkeys(map(tuple, terms)) if term]

    def _factors(self, regressor: Regressor) -> list[str]:
        factors = (part.column for part in regressor.parts if part.function == "factor")
        return [column for factor in factors for column in self._parts(factor)]

    @cached_property
    def random_effects(self) -> list[tuple[Effect, Span]]:
        """The trait's effects that act through one column of the records, with their levels."""
        found = []
        for term in self.design.terms:
            for effect, name in zip(term.effects, term.matrix.names, strict=True):
                is_read = all(part in self.records.table for part in self._parts(effect.source))
                is_made = effect.source in self.design.config.members
                if effect.trait == self.index and is_read and not is_made:
                    found.append((effect, self._span(name, ("genetic", "random"))))
        return found

    def _span(self, effect: str, kinds: tuple[str, ...]) -> Span:
        spans = (span for span in self.design.labels.spans if span.kind in kinds)
        return next(span for span in spans if (span.effect, span.trait) == (effect, self.name))

    @cached_property
    def columns(self) -> list[str]:
        """The columns that this trait has means for. `by` leaves it one level of its column."""
        of_terms = [*self.fixed_terms, *(self._parts(one.source) for one, _ in self.random_effects)]
        return [*(column for term in of_terms for column in term), *self._by_columns]

    @cached_property
    def _by_columns(self) -> list[str]:
        splitting = list(self.trait.subset)[-1:] if self.trait.level_of else []
        return [part for column in splitting for part in self._parts(column)]

    def levels_of(self, column: str) -> np.ndarray:
        """The level of each of the trait's records."""
        return self.records.table.factor(column)[self.seen]

    def known_levels(self, column: str) -> np.ndarray:
        """Those levels, and any others that markers relate to them, such as untested lines."""
        table = self.design.config.relationships.get(column)
        is_marked = table and table.kind and RELATIONSHIPS[table.kind] is ByMarkers
        spans = (span for one, span in self.random_effects if is_marked and one.source == column)
        return np.concatenate([self.levels_of(column), *(span.real_levels for span in spans)])

    def means(self, name: str, grid: pd.DataFrame) -> Means:
        """The trait's mean at each row of a `grid` of levels."""
        chosen = list(grid.columns)
        for column in set(self._by_columns) & set(chosen):
            grid = grid[grid[column].isin(self.levels_of(column))].reset_index(drop=True)
        columns = {column: self.levels_of(column) for term in self.fixed_terms for column in term}
        reference = ReferenceGrid.of(columns, self.fixed_terms, chosen)
        effects = [
            (effect, span)
            for effect, span in self.random_effects
            if set(self._parts(effect.source)) <= {*chosen, *self._by_columns}
        ]
        pieces = [self._constant(self.spans["intercept"].start, 1.0, grid)]
        pieces += [self._factor(factor, reference, grid) for factor in self.trait.fixed]
        pieces += [self._covariate(regressor, reference, grid) for regressor in self.regressors]
        pieces += [self._random(effect, span, reference, grid) for effect, span in effects]
        pieces += self._average_genes([effect for effect, _ in effects], grid)

        labels = self.design.labels
        rows = sp.csr_array(sp.vstack([piece.rows for piece in pieces]))
        choices = [sp.eye_array(one.rows.shape[0], format="csr")[one.row_of_mean] for one in pieces]
        weights = sp.csr_array(sp.hstack(choices))
        basis = sp.csr_array(rows @ labels.readout)
        design = self.design
        estimable = is_estimable(weights, basis, labels, design.fixed, design.groups, _ROUNDING)
        offset = np.where(estimable, weights @ (rows @ labels.offset), np.nan)
        table = pd.DataFrame({"name": name, "trait": self.name, "level": _joined(grid, chosen)})
        names = tuple(span.name for _, span in effects)
        return Means(table, basis, weights, offset, [names] * len(grid))

    def _rows(
        self, count: int, row: ArrayLike, position: ArrayLike, weight: ArrayLike
    ) -> sp.coo_array:
        """Some rows over all effects, from the row, the position and the weight of each entry."""
        weight, row, position = np.broadcast_arrays(*map(np.atleast_1d, (weight, row, position)))
        shape = count, len(self.design.labels.offset)
        return sp.coo_array((weight.astype(float), (row, position)), shape=shape)

    def _constant(self, position: ArrayLike, weight: ArrayLike, grid: pd.DataFrame) -> _Piece:
        return _Piece(self._rows(1, 0, position, weight), np.zeros(len(grid), int))

    def _cells(
        self, parts: Sequence[str], reference: ReferenceGrid, grid: pd.DataFrame
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """A term's weighted cells in each distinct row of a piece, and each mean's row."""
        given = reference.given_for(parts)
        row_of_mean = np.zeros(len(grid), int)
        if given:
            row_of_mean = grid.groupby(given, sort=False).ngroup().to_numpy()
        levels = grid[given].assign(**{_ROW: row_of_mean}).drop_duplicates(_ROW)
        return reference.cells(parts, levels), row_of_mean

    def _factor(self, factor: str, reference: ReferenceGrid, grid: pd.DataFrame) -> _Piece:
        """The weight of a cell without records is lost, which leaves the mean not estimable."""
        parts, span = self._parts(factor), self._span(factor, ("fixed",))
        cells, row_of_mean = self._cells(parts, reference, grid)
        return _Piece(self._on_levels(span, cells, parts, row_of_mean.max() + 1), row_of_mean)

    def _on_levels(
        self, span: Span, cells: pd.DataFrame, parts: Sequence[str], count: int
    ) -> sp.coo_array:
        level = pd.Index(span.levels, dtype=object).get_indexer(_joined(cells, parts))
        known = cells[level >= 0]
        return self._rows(count, known[_ROW], span.start + level[level >= 0], known[WEIGHT])

    def _regressor_values(
        self, regressor: Regressor, reference: ReferenceGrid, grid: pd.DataFrame
    ) -> tuple[np.ndarray, np.ndarray]:
        """A regressor at the averages of its columns in each distinct row, and each mean's row."""
        cells, row_of_mean = self._cells(self._factors(regressor), reference, grid)
        covariates = self.records.covariates.averaged(self.seen)
        factors = (part.column for part in regressor.parts if part.function == "factor")
        labels = {factor: _joined(cells, self._parts(factor)) for factor in factors}
        covariates = replace(covariates.at(np.zeros(len(cells), int)), labels=labels)
        values = covariates.values(regressor) * cells[WEIGHT]
        return np.bincount(cells[_ROW], values, row_of_mean.max() + 1), row_of_mean

    def _covariate(
        self, regressor: Regressor, reference: ReferenceGrid, grid: pd.DataFrame
    ) -> _Piece:
        span = self.spans.get(f"{regressor.name} (covariate)") or self._span(
            regressor.name, ("regression",)
        )
        position = span.start + list(span.levels).index(regressor.level)
        values, row_of_mean = self._regressor_values(regressor, reference, grid)
        return _Piece(self._rows(len(values), range(len(values)), position, values), row_of_mean)

    def _random(
        self, effect: Effect, span: Span, reference: ReferenceGrid, grid: pd.DataFrame
    ) -> _Piece:
        """A random effect's level in each mean. A slope counts at its covariate's average."""
        constants = {name: self.levels_of(name)[0] for name in self._by_columns}
        cells = grid.assign(**constants, **{_ROW: np.arange(len(grid)), WEIGHT: 1.0})
        if effect.slope and set(self._factors(effect.slope)) <= set(self.columns):
            values, row_of_mean = self._regressor_values(effect.slope, reference, grid)
            cells[WEIGHT] = values[row_of_mean]
        rows = self._on_levels(span, cells, self._parts(effect.source), len(grid))
        return _Piece(rows, np.arange(len(grid)))

    def _average_genes(self, included: list[Effect], grid: pd.DataFrame) -> Iterator[_Piece]:
        """With fixed genetic groups, 0 is no average, so breeding values count at the records'."""
        if self.design.groups is None:
            return
        term = next(term for term in self.design.terms if term.matrix.is_genetic)
        observed = self.design.records.predicted
        weights = self.design.fixed[self.index].design.loadings
        unweighted = self.seen / self.seen.sum() / (1 if weights is None else weights.clip(1e-300))
        for row, (effect, name) in enumerate(zip(term.effects, term.matrix.names, strict=True)):
            if effect.trait == self.index and effect not in included:
                span = self._span(name, ("genetic",))
                first = span.start + len(span.levels) - term.term.size
                loadings = unweighted @ term.term.incidence(row, observed)
                scale = term.matrix.scales[row] if term.matrix.scales else 1
                yield self._constant(first + np.arange(len(loadings)), loadings / scale, grid)


def _joined(cells: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Each row's label in some columns, as in "north:2020"."""
    parts = [cells[column].to_numpy(object) for column in columns]
    return crossed(parts) if len(parts) > 1 else parts[0]
