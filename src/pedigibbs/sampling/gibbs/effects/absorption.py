"""Which animals are integrated out while the other effects are drawn, on the host.

An animal without offspring is the mean of its parents plus a Mendelian term of its own. If it has
at most one record, that term can count as part of the record's residual. This is the reduced animal
model of Quaas and Pollak (1980). Most of a pedigree is such *leaves*, and a sire whose leaves are
integrated out is no longer pinned by them.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.relationship import Parametric
from pedigibbs.modelling.model.terms import Term
from pedigibbs.numerics.graphs import adjacency, independent_set

_PARENTS = 2
_LEAST_SHARE = 0.1
"""With a smaller share of leaves among the levels, their extra step costs more than it saves."""
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Absorption:
    """The effects of each leaf are N(`shares` u, d Σ), given those of the other levels, u.

    Attributes:
        leaves: Their levels.
        shares: (leaves, levels).
        variances: d.
        inverse: K⁻¹ of the other levels, with empty rows for the leaves.
    """

    term: int
    leaves: np.ndarray
    shares: sp.csr_array
    variances: np.ndarray
    inverse: sp.csr_array

    @staticmethod
    def of(
        index: int, term: Term, inverse: sp.csr_array, incidences: list[sp.csr_array]
    ) -> "Absorption | None":
        """For a term whose K⁻¹ is `inverse`, if it is worth while."""
        relationship = term.relationship
        plain = relationship.related and term.distribution.normal and not relationship.has_parts
        if not plain or isinstance(relationship, Parametric) or len(relationship.dense_levels):
            return None
        graph = adjacency(inverse)
        visits = sp.csr_array(sum(abs(incidence.T) for incidence in incidences))
        candidates = (np.diff(graph.indptr) <= _PARENTS) & (np.diff(visits.indptr) <= 1)
        candidates &= relationship.weights > 0  # A fixed group has no prior to integrate.
        visited = sp.diags_array(1.0 * candidates) @ visits
        # An animal with a record of its own goes before a parent that has none.
        ranks = np.diff(graph.indptr) - (_PARENTS + 1) * np.diff(visits.indptr)
        chosen = independent_set(adjacency(graph + visited @ visited.T), candidates, ranks)
        if chosen.mean() < _LEAST_SHARE or chosen.all():
            return None

        leaves = np.flatnonzero(chosen)
        others = sp.diags_array(1.0 * ~chosen)
        variances = 1 / inverse.diagonal()[leaves]
        across = inverse[leaves] @ others
        shares = sp.csr_array(sp.diags_array(-variances) @ across)
        reduced = sp.csr_array(others @ inverse @ others + across.T @ shares)
        reduced.data[np.abs(reduced.data) < _ROUNDING * inverse.diagonal().max()] = 0
        reduced.eliminate_zeros()
        return Absorption(index, leaves, shares, variances, reduced)

    def onto_parents(self, incidence: sp.csr_array) -> sp.csr_array:
        """An effect's Z, with each leaf replaced by its shares of its parents."""
        size = incidence.shape[1]
        chosen = sp.eye_array(size, format="csr")[self.leaves]
        replaced = sp.csr_array(incidence + incidence[:, self.leaves] @ (self.shares - chosen))
        replaced.eliminate_zeros()
        return replaced
