"""Which fixed genetic groups the data can tell from each other and from the other fixed effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pedigibbs.errors import SettingError
from pedigibbs.modelling.effects.fixed import FixedEffects
from pedigibbs.modelling.model.family import LatentFamily
from pedigibbs.modelling.model.predictor import Predictor
from pedigibbs.modelling.model.terms import Term

_CONFOUNDED = 1e-9
_ROUNDING = 1e-12


@dataclass(frozen=True)
class FixedGroups:
    """The first levels of a term, as regressions on each record's share of genes from each, ZQ.

    Attributes:
        free: False where an effect is held at zero, (effects, groups). Of confounded groups, that
            is the first.
        null: Changes to the groups that other fixed effects can undo, (changes, effects, groups).
    """

    term: Term
    fixed: Sequence[FixedEffects]
    observed: np.ndarray
    free: np.ndarray
    null: np.ndarray

    @staticmethod
    def of(
        term: Term, count: int, fixed: Sequence[FixedEffects], observed: np.ndarray
    ) -> "FixedGroups":
        """Take each effect's groups in turn, from the last, and keep those that add something."""
        gram, squares = _products(term, count, fixed, observed)
        free = np.zeros(squares.size, bool)
        remaining = gram.copy()
        last_first = np.arange(squares.size).reshape(squares.shape)[:, ::-1].ravel()
        for index in last_first:
            least = _CONFOUNDED * squares.flat[index]
            free[index] = least > 0 and remaining[index, index] > least
            if free[index]:
                remaining -= np.outer(remaining[index], remaining[index]) / remaining[index, index]
        null = np.eye(len(free))[~free]
        null[:, free] = -np.linalg.solve(gram[np.ix_(free, free)], gram[np.ix_(free, ~free)]).T
        shape = squares.shape
        return FixedGroups(term, fixed, observed, free.reshape(shape), null.reshape(-1, *shape))

    def _onto_groups(self, columns: list[np.ndarray]) -> np.ndarray:
        """Q′ times each of some vectors over the levels, (vectors, groups)."""
        summed = self.term.relationship.gene_shares(np.column_stack(columns), transposed=True)
        return summed[: self.free.shape[1]].T

    def idle_change(self, rng: np.random.Generator) -> tuple[np.ndarray, list[np.ndarray]]:
        """A random change to the groups that other fixed effects can undo.

        Gives what it adds to every level, (effects, levels), and to each trait's records.
        """
        of_groups = np.tensordot(rng.normal(size=len(self.null)), self.null, 1)
        padded = np.pad(of_groups, ((0, 0), (0, self.term.size - of_groups.shape[1])))
        of_levels = self.term.relationship.gene_shares(padded.T).T
        on_records = [np.zeros(self.observed.shape[1]) for _ in self.fixed]
        for effect, trait in enumerate(self.term.traits):
            on_records[trait] += self.term.incidence(effect, self.observed) @ of_levels[effect]
        return of_levels, on_records

    def refuse_unbounded(self, families: Sequence[Predictor], names: np.ndarray) -> None:
        """Refuse a group whose descendants' records are all at one extreme. It would drift off."""
        for effect, trait in enumerate(self.term.traits):
            if not isinstance(family := families[trait], LatentFamily):
                continue
            incidence = self.term.incidence(effect, self.observed)
            sums = [incidence.T @ family.extremes(), abs(incidence).sum(axis=0)]
            signed, total = self._onto_groups(sums)
            alike = np.flatnonzero((total > 0) & (np.abs(signed) >= total * (1 - _ROUNDING)))
            if len(alike):
                raise SettingError(
                    ("genetic_groups",),
                    f"all records that descend from {names[alike[0]]!r} are alike. "
                    "Merge it, or set random = true.",
                )


def _products(
    term: Term, count: int, fixed: Sequence[FixedEffects], observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Q′Z′MZQ, where M removes the fixed effects, and the diagonal of Q′Z′ZQ, (effects, groups)."""
    effects = len(term.traits)
    incidences = [term.incidence(effect, observed) for effect in range(effects)]
    products = np.zeros((effects, count, effects, count))
    squares = np.zeros((effects, count))
    for group in range(count):
        shares = term.relationship.gene_shares(np.eye(1, term.size, group)[0])
        for effect, trait in enumerate(term.traits):
            column = incidences[effect] @ shares
            squares[effect, group] = column @ column
            residuals = fixed[trait].residuals(column)
            same = [other for other in range(effects) if term.traits[other] == trait]
            gathered = np.column_stack([incidences[other].T @ residuals for other in same])
            summed = term.relationship.gene_shares(gathered, transposed=True)
            products[effect, group, same] = summed[:count].T
    return products.reshape(squares.size, -1), squares
