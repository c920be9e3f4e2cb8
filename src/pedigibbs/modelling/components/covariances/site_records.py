"""The records of each site of a trial, in coordinates that make them independent.

At one site let Z be the incidence of a term's levels, and K their relationships. The columns of U
are orthonormal, span those of Z, and have U′ZKZ′U = diag(d). What U leaves of the records is
residual alone, and counts only by its sum of squares.

U is made in two stages. The first sums the records of each level into a *cell*. The second rotates
the cells, unless they are independent already, as those of unrelated varieties are.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.sampling.gibbs.planner import Planner


@pytree
class SiteRecords:
    """Every site's cells are filled up to one number with zeros.

    Attributes:
        vectors: The rotation of each site's cells, if there is one.
        values: d, (sites, cells).
        live: 1 for each of those, and 0 where a site is filled up.
        spare: Each site's records less its cells.
        onto_sites: From flattened (records, slots) to each site's sum.
        of_residuals: From flattened (records, slots) to (sites, cells).
        of_effects: From flattened (levels, sites) to (sites, cells).
        onto_effects: From flattened (cells, sites) to (sites, levels).
    """

    vectors: Array | None
    values: Array
    live: Array
    spare: Array
    onto_sites: SparseRows
    of_residuals: SparseRows
    of_effects: SparseRows
    onto_effects: SparseRows

    @staticmethod
    def of(planner: Planner, index: int, members: Sequence[int]) -> "SiteRecords":
        """Plan them for a term, of whose effects each of some `members` is a site."""
        term = planner.model.terms[index]
        traits = [term.traits[member] for member in members]
        cells = [_cells(planner.incidences[index][member]) for member in members]
        counts = np.array([of_site.shape[1] for of_site in cells])
        shape = len(members), int(counts.max())
        for of_site in cells:
            of_site.resize(of_site.shape[0], shape[1])
        pairs = zip(cells, members, strict=True)
        incidences = [of_site.T @ planner.incidences[index][member] for of_site, member in pairs]

        vectors = None
        if rotated_values(planner, index, members):
            vectors, values = _eigenvectors(incidences, term.relationship.matrix(), counts)
        else:
            variances = term.relationship.weights**-2
            values = np.array([incidence.power(2) @ variances for incidence in incidences])

        def onto_values(matrices: Sequence[sp.sparray], shape: tuple[int, ...]) -> SparseRows:
            spread = (planner.slots.spread(*pair).T for pair in zip(matrices, traits, strict=True))
            return SparseRows.of(sp.vstack(list(spread)), shape, planner.wide)

        observed = planner.observed[traits]
        by_level = np.arange(len(members) * term.size).reshape(len(members), -1).T.ravel()
        by_cell = np.arange(values.size).reshape(shape).T.ravel()
        joined = sp.block_diag(incidences, "csr")
        return SiteRecords(
            vectors=vectors,
            values=values,
            live=1.0 * (np.arange(shape[1]) < counts[:, None]),
            spare=observed.sum(axis=1) - counts,
            onto_sites=onto_values([sp.csr_array(seen[:, None]) for seen in observed], shape[:1]),
            of_residuals=onto_values(cells, shape),
            of_effects=SparseRows.of(joined[:, by_level], shape, planner.wide),
            onto_effects=SparseRows.of(joined[by_cell].T, (len(members), term.size), planner.wide),
        )

    def rotated(self, residuals: Array, effects: Array) -> tuple[Array, Array]:
        """U′Zu for some sets of effects u, (sets, sites, levels), with U′e added to the first.

        Also gives each site's sum of squares of what U leaves of the residuals e.
        """
        of_residuals = stored(self.of_residuals.times(residuals.reshape(-1)))
        squares = self.onto_sites.times(stored(residuals.reshape(-1) ** 2))
        on_cells = self.of_effects.times(stored(effects.T.reshape(-1, len(effects))))
        on_cells = stored(on_cells.at[..., 0].add(of_residuals))
        if self.vectors is not None:
            on_cells = self.vectors.mT @ on_cells
        left = jnp.where(self.spare > 0, squares - (of_residuals**2).sum(axis=1), 0)
        return stored((jnp.moveaxis(on_cells, -1, 0), left))

    def onto_levels(self, rotated: Array) -> Array:
        """Z′U times (sites, cells), as (sites, levels)."""
        if self.vectors is not None:
            rotated = jnp.einsum("sci,si->sc", self.vectors, stored(rotated))
        return stored(self.onto_effects.times(stored(rotated.T).reshape(-1)))


def rotated_values(planner: Planner, index: int, members: Sequence[int]) -> int:
    """The size of the rotations that `SiteRecords` would hold."""
    incidences = [planner.incidences[index][member] for member in members]
    if not planner.model.terms[index].relationship.related and all(map(_is_simple, incidences)):
        return 0
    return len(members) * max(_cells(incidence).shape[1] for incidence in incidences) ** 2


def _is_simple(incidence: sp.csr_array) -> bool:
    """Whether no record has two levels."""
    return bool(np.diff(incidence.indptr).max() <= 1)


def _cells(incidence: sp.csr_array) -> sp.csr_array:
    """Orthonormal columns that span Z: its own if that `_is_simple`, or else the records'."""
    if not _is_simple(incidence):
        return sp.eye_array(incidence.shape[0], format="csr")[:, np.diff(incidence.indptr) > 0]
    lengths = np.sqrt(incidence.power(2).sum(axis=0))
    return sp.csr_array(incidence[:, lengths > 0] @ sp.diags_array(1 / lengths[lengths > 0]))


def _eigenvectors(
    incidences: list[sp.csr_array], matrix: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors and values of ZKZ′ at each site, whose first `counts` cells are real."""
    vectors = np.zeros((len(counts), counts.max(), counts.max()))
    values = np.zeros(vectors.shape[:2])
    for site, (incidence, count) in enumerate(zip(incidences, counts, strict=True)):
        among_cells = (incidence @ matrix @ incidence.T)[:count, :count]
        values[site, :count], vectors[site, :count, :count] = np.linalg.eigh(among_cells)
    return vectors, values.clip(0)
