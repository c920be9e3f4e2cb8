"""The solver that works in the eigenvectors of the one related term, where V is block diagonal.

What is left are the *other effects*: the fixed ones, those of unrelated terms, and one with a flat
prior for each missing value, which takes that value out of the model.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pedigibbs.modelling.model.model import Model, Variation
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.sampling.solvers.canonical import Canonical
from pedigibbs.sampling.solvers.rotation import Rotation, on_all_traits, related_term
from pedigibbs.sampling.solvers.solver import Precision, Seconds, Solver


class _System(NamedTuple):
    """The model at some covariances.

    Attributes:
        precisions: Those of the directions, (traits, traits, directions).
        prior: The prior precision of the other effects.
        root: That of their posterior precision.
    """

    canonical: Canonical
    genetic: np.ndarray
    precisions: np.ndarray
    prior: np.ndarray
    root: np.ndarray


class Eigenvectors(Solver):
    """The solver for the models that the rotated kernel takes. It compiles nothing.

    `rotate` gives the model's `Rotation`, when that is first needed.
    """

    def __init__(self, model: Model, rotate: Callable[[], Rotation]) -> None:
        self._model = model
        self._rotate = rotate
        related = model.terms[related_term(model)]
        records = len(model.pattern)
        others = model.free_effects().sum() - related.size * len(related.traits)
        columns = float(others + (model.observed == 0).sum())
        for_each = 1e-9 * records + 5e-11 * columns * (records + columns)
        self.seconds = Seconds(
            error_variances=1e-3 + len(related.traits) * related.size * for_each,
            precision=1e-10 * model.records.size * (columns + 20) * (records + 2 * columns),
        )
        self.memory = 8 * (4 * records**2 + 3 * related.size**2 + 5 * model.records.size * columns)

    @cached_property
    def _rotation(self) -> Rotation:
        return self._rotate()

    @cached_property
    def _others(self) -> tuple[np.ndarray, np.ndarray]:
        """Each other effect's rotated column, (effects, directions), and its trait."""
        rotation = self._rotation
        used = rotation.used > 0
        missing_traits, missing_records = np.nonzero(self._model.observed == 0)
        columns = np.vstack([rotation.design[used], rotation.vectors[missing_records]])
        return columns, np.append(np.nonzero(used)[0], missing_traits)

    @cached_property
    def _right_of_priors(self) -> np.ndarray:
        """What the means of any priors on fixed effects add to the other effects' equations."""
        rotation = self._rotation
        right = rotation.stated[1][rotation.used > 0] if rotation.stated else np.zeros(0)
        return np.pad(right, (0, len(self._others[0]) - len(right)))

    def _system(self, variation: Variation) -> _System:
        rotation, covariances = self._rotation, variation.covariances
        columns, traits = self._others
        genetic = on_all_traits(rotation, covariances[rotation.term])
        canonical = Canonical.of(genetic, covariances[-1], rotation.values)
        precisions = canonical.precisions()
        information = np.zeros((len(columns), len(columns)))
        for trait, row in enumerate(precisions):
            information[traits == trait] = columns[traits == trait] @ (row[traits] * columns).T

        prior = np.zeros_like(information)
        numbers = (rotation.used > 0).cumsum().reshape(rotation.used.shape) - 1
        for index in rotation.unrelated:
            term = self._model.terms[index]
            places = numbers[np.array(term.traits)[:, None], rotation.places.random[index]]
            of_levels = np.linalg.inv(covariances[index])[..., None] * term.relationship.weights**2
            prior[places[:, None], places[None]] += of_levels
        if rotation.stated:
            used = rotation.used > 0
            prior[: used.sum(), : used.sum()] += rotation.stated[0][used][:, used]
        root = np.linalg.cholesky(information + prior)
        return _System(canonical, genetic, precisions, prior, root)

    def _fit(self, system: _System) -> tuple[np.ndarray, np.ndarray]:
        """The other effects' posterior mean, and what that leaves of the rotated records."""
        columns, traits = self._others
        records = self._rotation.records
        right = (columns * system.canonical.weigh(records)[traits]).sum(axis=1)
        effects = scipy.linalg.cho_solve((system.root, True), right + self._right_of_priors)
        by_trait = effects * (traits == np.arange(len(records))[:, None])
        return effects, records - by_trait @ columns

    def log_likelihood(self, variation: Variation) -> float:
        system = self._system(variation)
        effects, left = self._fit(system)
        total = system.canonical.log_density(left, left.shape[1])
        total -= effects @ system.prior @ effects / 2 + np.log(system.root.diagonal()).sum()
        if stated := self._model.stated_equations():
            total += effects @ self._right_of_priors - stated.deviance / 2
        degrees = left.size - len(effects)
        for index in self._rotation.unrelated:
            term = self._model.terms[index]
            total -= term.size * np.linalg.slogdet(variation.covariances[index])[1] / 2
            total -= len(term.traits) * term.relationship.log_det() / 2
            degrees += len(term.traits) * term.size
        return float(total - degrees * np.log(2 * np.pi) / 2)

    def precision(self, variation: Variation) -> Precision:
        system = self._system(variation)
        columns, traits = self._others
        vectors = self._rotation.vectors
        weighted = vectors @ system.canonical.weigh(self._fit(system)[1]).T
        by_trait = (row[traits] * columns @ vectors.T for row in system.precisions)
        whitened = [scipy.linalg.solve_triangular(system.root, one, lower=True) for one in by_trait]
        explained = np.stack(whitened).transpose(2, 0, 1)
        blocks = np.moveaxis(system.precisions @ (vectors**2).T, -1, 0) - explained @ explained.mT

        # From traits to slots.
        slots = Slots.of(self._model)
        in_slot = np.eye(slots.width)[list(slots.slot)] * self._model.observed.T[:, :, None]
        return Precision((weighted[:, None] @ in_slot)[:, 0], in_slot.mT @ blocks @ in_slot)

    def error_variances(self, variation: Variation, term: int) -> np.ndarray:
        rotation = self._rotation
        assert term == rotation.term, "only the related term has error variances here"
        system = self._system(variation)
        canonical = system.canonical
        columns, traits = self._others
        unrecorded = rotation.unrecorded
        unseen = np.bincount(
            unrecorded.places.numbers - 1, (unrecorded.root**2).sum(axis=0), rotation.related.size
        )
        found = []
        for trait in rotation.related.traits:
            by_direction = canonical.back[trait] ** 2 * canonical.ratios @ canonical.weights
            given_others = (
                by_direction @ self._squared_loadings + system.genetic[trait, trait] * unseen
            )
            # How each other effect carries the mean of the related ones along.
            slopes = np.tensordot(system.genetic[trait], system.precisions, 1)[traits]
            carried = (slopes * columns * np.sqrt(rotation.values)) @ rotation.loadings
            whitened = scipy.linalg.solve_triangular(system.root, carried, lower=True)
            found.append(given_others + (whitened**2).sum(axis=0))
        return np.array(found)

    @cached_property
    def _squared_loadings(self) -> np.ndarray:
        return self._rotation.loadings**2
