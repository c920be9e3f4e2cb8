"""The random terms of a model: the genetic one, if any, and then one for each random column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pedigibbs.errors import SettingError
from pedigibbs.modelling.components.relationships import Unrelated
from pedigibbs.modelling.layout import Matrix
from pedigibbs.modelling.model.terms import Term
from pedigibbs.modelling.records.columns import id_columns
from pedigibbs.modelling.records.covariates import Covariates, Regressor
from pedigibbs.modelling.records.records import Records
from pedigibbs.modelling.relationships.related import Related
from pedigibbs.reading.config import Members, Trait
from pedigibbs.reading.inputs.tables import sorted_levels

_MOST_EFFECTS = 200
_FAR_FROM_ZERO = 10
"""The intercept means little if a slope's covariate lies more standard deviations from zero."""
_LEAST_SPREAD = 1e-10
"""A covariate is constant if its spread is no larger a share of its size."""
_GENETIC_ORDER = (("direct", "sire"), ("maternal",), ("social",))
"""The genetic matrix has these roles in turn, each for all traits."""


class Effect(NamedTuple):
    """One row of a term's covariance matrix. `source` is an id column, or a `members` table."""

    role: str
    trait: int
    source: str
    slope: Regressor | None = None


@dataclass(frozen=True)
class TermDesign:
    """A term with what users know it by.

    Attributes:
        levels: The labels of its levels, with any genetic groups first.
        shares: For each effect, each member's share in each record. None for one plain column.
    """

    term: Term
    matrix: Matrix
    levels: np.ndarray
    effects: list[Effect]
    shares: list[np.ndarray | None]

    def moments(
        self, covariates: Sequence[Covariates], observed: np.ndarray, rows: np.ndarray
    ) -> tuple[tuple[float, ...], ...]:
        """The mean products of the effects' loadings on some `rows`, for `Matrix.moments`."""
        loadings = [
            covariates[effect.trait].values(effect.slope) if effect.slope else np.ones(len(rows))
            for effect in self.effects
        ]
        moments = replace(self.matrix, moments=()).weights()
        for row, column in zip(*np.triu_indices(len(moments)), strict=True):
            first = self.effects[row]
            second = self.effects[column]
            products = loadings[row] * loadings[column]
            shares = self.shares[row], self.shares[column]
            if first.source == second.source and shares[0] is not None and shares[1] is not None:
                products = products * (shares[0] * shares[1])[:, rows].sum(axis=0)
            elif "social" in (first.role, second.role) and first.source != second.source:
                # Pen mates are taken to be unrelated to the recorded animal.
                products = 0 * products
            has_either = observed[[first.trait, second.trait]][:, rows].any(axis=0)
            used = has_either & np.isfinite(products)
            moment = moments[row, column] * products[used].sum() / max(used.sum(), 1)
            moments[row, column] = moments[column, row] = moment
        return tuple(map(tuple, moments.tolist()))


def build_terms(
    traits: Mapping[str, Trait],
    members: Mapping[str, Members],
    records: Records,
    related: Mapping[str, Related],
    root_weights: list[np.ndarray | None],
    notes: list[str],
) -> list[TermDesign]:
    """Build the genetic and the random terms. `root_weights` multiply each trait's loadings."""
    builder = _Builder(traits, members, records, root_weights, notes)
    numbered = list(enumerate(traits.values()))
    found = []
    if records.pedigree:
        intercepts = []
        for roles in _GENETIC_ORDER:
            for index, trait in numbered:
                present = [role for role in roles if role in trait.genetic]
                intercepts += [Effect(role, index, trait.genetic[role]) for role in present]
        found.append(builder.term(("genetic",), intercepts, related["genetic"]))
    for column in dict.fromkeys(column for trait in traits.values() for column in trait.random):
        users = [index for index, trait in numbered if column in trait.random]
        intercepts = [Effect(role=column, trait=index, source=column) for index in users]
        found.append(builder.term(("random", column), intercepts, related.get(column)))
    return found


@dataclass(frozen=True)
class _Builder:
    """Builds each term from what all of them share."""

    traits: Mapping[str, Trait]
    members: Mapping[str, Members]
    records: Records
    root_weights: list[np.ndarray | None]
    notes: list[str]

    def term(
        self, key: tuple[str, ...], intercepts: list[Effect], related: Related | None
    ) -> TermDesign:
        """The term with some `intercepts` and all their slopes. Its levels may be `related`."""
        effects = self._with_slopes(intercepts)
        labels, links = self._labels(effects)
        if related:
            relationship = related.relationship
            names = related.levels
            index = pd.Index(names[related.groups :], dtype=object)
            positions = np.stack([index.get_indexer(pd.Index(row, dtype=object)) for row in labels])
            levels = positions.clip(0) + related.groups
        else:
            used = self._records_of(effects) & (labels != "")
            levels = np.zeros(labels.shape, int)
            levels[used], names = sorted_levels(labels[used])
            relationship = Unrelated(np.ones(len(names)))

        shares = []
        for effect in effects:
            alike = [other for other in effects if other.source == effect.source]
            shares.append(self._shares(effect, self._records_of(alike)))
        scaled = [self._loading(*pair) for pair in zip(effects, shares, strict=True)]
        loadings, scales = zip(*scaled, strict=True)

        traits = tuple(effect.trait for effect in effects)
        roles = tuple(effect.role for effect in effects)
        term = Term(
            levels=levels,
            relationship=relationship,
            traits=traits,
            links=links,
            loadings=loadings if any(loading is not None for loading in loadings) else (),
        )
        matrix = Matrix(key=key, roles=roles, traits=traits, levels=int(relationship.count))
        matrix = replace(matrix, constants=related.constants if related else ())
        design = TermDesign(term, matrix, names, effects, shares)
        is_plain = all(share is None for share in shares)
        if is_plain and not any(effect.slope or effect.role == "social" for effect in effects):
            return design

        observed = self.records.predicted
        slopes = tuple(_slope_name(effect.slope) if effect.slope else "" for effect in effects)
        covariates = [self.records.of_trait(at).covariates for at in range(len(observed))]
        moments = design.moments(covariates, observed, np.arange(observed.shape[1]))
        matrix = replace(matrix, slopes=slopes, scales=scales, moments=moments)
        return replace(design, matrix=matrix)

    def _labels(self, effects: list[Effect]) -> tuple[np.ndarray, tuple[tuple[int, ...], ...]]:
        """The levels in each id column, (columns, records), and the columns of each effect.

        A column counts twice if the rows of one record differ in it, as two ages may in observer.
        """
        names: list[str] = []
        labels: list[np.ndarray] = []
        used: list[np.ndarray] = []

        def position(name: str, effect: Effect) -> int:
            column, seen = self._columns(effect).labels[name], self._records_of([effect])
            for at in np.flatnonzero(np.equal(np.array(names, object), name)).tolist():
                if (labels[at] == column)[used[at] & seen].all():
                    labels[at] = np.where(seen, column, labels[at])
                    used[at] = used[at] | seen
                    return at
            names.append(name)
            labels.append(column)
            used.append(seen)
            return len(names) - 1

        links = tuple(
            tuple(position(name, effect) for name in id_columns(effect.source, self.members))
            for effect in effects
        )
        return np.stack(labels), links

    def _columns(self, effect: Effect) -> Records:
        return self.records.of_trait(effect.trait)

    def _trait(self, effect: Effect) -> Trait:
        return list(self.traits.values())[effect.trait]

    def _records_of(self, effects: list[Effect]) -> np.ndarray:
        """A mask of the records on which any of some effects acts."""
        traits = [effect.trait for effect in effects]
        return np.asarray(self.records.predicted[traits].any(axis=0))

    def _with_slopes(self, intercepts: list[Effect]) -> list[Effect]:
        """The intercepts that are wanted, and then the slopes of all."""
        effects = [one for one in intercepts if one.role not in self._trait(one).slopes_only]
        for intercept in intercepts:
            for text in self._trait(intercept).slopes.get(intercept.role, []):
                observed = self.records.predicted[intercept.trait]
                regressors = self._columns(intercept).covariates.regressors(text, observed)
                effects += [intercept._replace(slope=regressor) for regressor in regressors]
        if len(effects) > _MOST_EFFECTS or len(set(effects)) < len(effects):
            raise SettingError(
                self._key(effects[-1]),
                f"a term's effects must all differ, and be at most {_MOST_EFFECTS} in number.",
            )
        return effects

    def _key(self, effect: Effect) -> tuple[str, ...]:
        return "traits", list(self.traits)[effect.trait], "slopes"

    def _shares(self, effect: Effect, used: np.ndarray) -> np.ndarray | None:
        """Each member's share in each record, (members, records).

        A single column that names a level on all `used` records needs none.
        """
        records, source = self._columns(effect), effect.source
        table = self.members.get(source)
        named = [records.labels[column] != "" for column in id_columns(source, self.members)]
        shares = np.stack(named).astype(float)
        if not shares[:, used].any():
            key = ("members", source) if table else ("traits",)
            raise SettingError(key, f"no record has any {source!r}.")
        if table is None:
            return None if shares[:, used].all() else shares
        if table.weights:
            shares *= np.nan_to_num([records.numbers[column] for column in table.weights])
        totals = shares.sum(axis=0)
        return shares / np.where(totals, totals, 1) if table.average else shares

    def _loading(
        self, effect: Effect, shares: np.ndarray | None
    ) -> tuple[np.ndarray | None, float]:
        """An effect's loadings, scaled to be of order one, and the unit that this gives it."""
        observed = self.records.predicted[effect.trait]
        weights = self.root_weights[effect.trait]
        if not effect.slope and shares is None and weights is None:
            return None, 1.0
        loading = np.ones((1, len(observed)))
        size = 1.0
        if shares is not None:
            loading = shares
            size = np.sqrt((shares[:, observed] ** 2).sum(axis=0).mean()) or 1.0
        if effect.slope:
            values = np.where(observed, self._columns(effect).covariates.values(effect.slope), 0)
            loading = loading * values
            size = size * self._spread(effect, values[observed])
        return loading * (1 if weights is None else weights) / size, float(1 / size)

    def _spread(self, effect: Effect, values: np.ndarray) -> float:
        """The spread of a slope's covariate: about its mean, or about 0 without an intercept."""
        assert effect.slope
        name = _slope_name(effect.slope)
        has_intercept = effect.role not in self._trait(effect).slopes_only
        spread = float(values.std() if has_intercept else np.sqrt((values**2).mean()))
        if not np.isfinite(spread) or spread <= _LEAST_SPREAD * np.abs(values).max():
            raise SettingError(
                self._key(effect), f"{name} does not vary between the records, so it has no slope."
            )
        if abs(values.mean()) > _FAR_FROM_ZERO * spread:
            self.notes.append(
                f"The intercept of {effect.role!r} is the effect where {name} is 0, far from its "
                f"mean of {values.mean():.4g}, and its prior may not suit that. "
                "Centre the column, or use legendre(column,1)."
            )
        return spread


def _slope_name(regressor: Regressor) -> str:
    return f"{regressor.name}={regressor.level}" if regressor.level else regressor.name
