"""Some random effects of one trait as independent values, which a Hamiltonian path can move.

With K⁻¹ = W′W, an effect is u = m + s W⁻¹z. Here m and s are its mean and standard deviation given
its term's other effects, and z is standard normal. In a pedigree, z has the Mendelian terms. Only
those of the recorded animals and their ancestors reach a record, and only those move.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.model import Effects
from pedigibbs.modelling.model.relationship import Rooted
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.modelling.model.terms import Term
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse_rows import Bundles, SparseRows, WithTranspose
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import State

_MOST_ANCESTORS = 15
"""With more for the average level, a product with W⁻¹ costs too much to be made at every step."""


class Whitening(NamedTuple):
    """W and W⁻¹ of one term, on the host. A row of the `root` lists a level's ancestors."""

    whitener: sp.csr_array
    root: sp.csr_array

    @staticmethod
    def of(term: Term) -> "Whitening | None":
        """A term's whitening, or None if it has no sparse one or its levels many ancestors."""
        relationship = term.relationship
        is_normal = term.distribution.normal and not relationship.has_parts
        if not (is_normal and isinstance(relationship, Rooted)):
            return None
        whitener = relationship.root()
        weights = np.where(relationship.weights > 0, relationship.weights, np.inf)
        root = further = sp.csr_array(sp.diags_array(1 / weights))  # A fixed group does not move.
        from_parents = sp.csr_array(-root @ sp.tril(whitener, -1))
        from_parents.eliminate_zeros()
        while further.nnz:
            further = from_parents @ further
            root = root + further
            if root.nnz > _MOST_ANCESTORS * relationship.size:
                return None
        return Whitening(whitener, root)


@pytree
class WhitenedEffects:
    """The whitened values z of some `effects`, each a term and a row, end to end in one vector.

    Attributes:
        membership: 1 where a value belongs to an effect, (effects, values).
        whiteners, onto_levels: For each effect, the rows of its W and the columns of its W⁻¹.
        onto_records: ZW⁻¹ of all effects, side by side.
        reach: The mean square of each column of that, over the trait's records.
    """

    membership: Array
    whiteners: tuple[Bundles, ...]
    onto_levels: tuple[SparseRows, ...]
    onto_records: WithTranspose
    reach: Array
    effects: tuple[tuple[int, int], ...] = static()

    @staticmethod
    def of(
        incidences: dict[tuple[int, int], sp.csr_array],
        whitenings: Sequence[Whitening],
        count: int,
        wide: bool,
    ) -> "WhitenedEffects":
        """Lay out the values, given each effect's design and the `count` of the trait's records."""
        chosen = [whitenings[term] for term, _ in incidences]
        roots = sp.block_diag([whitening.root for whitening in chosen], "csr")
        onto_records = sp.hstack(list(incidences.values()), "csr") @ roots
        moving = np.unique(onto_records.indices)
        onto_records = onto_records[:, moving]

        effect_of = np.repeat(np.arange(len(chosen)), [one.root.shape[0] for one in chosen])
        of_effects = [effect_of == effect for effect in range(len(chosen))]
        whiteners = sp.block_diag([whitening.whitener for whitening in chosen], "csr")[moving]
        return WhitenedEffects(
            membership=1.0 * np.stack(of_effects)[:, moving],
            whiteners=tuple(Bundles.of(whiteners[:, levels]) for levels in of_effects),
            onto_levels=tuple(
                SparseRows.of(roots[levels][:, moving], (levels.sum(),), wide)
                for levels in of_effects
            ),
            onto_records=WithTranspose.of(onto_records, onto_records.shape[:1], wide),
            reach=onto_records.power(2).sum(axis=0) / count,
            effects=tuple(incidences),
        )

    def values(self, state: State) -> tuple[Array, Array]:
        """The whitened values of a state, and each effect's conditional standard deviation."""
        values, deviations = 0, []
        for (term, row), whitener in zip(self.effects, self.whiteners, strict=True):
            precision = Roots.of(state.covariances[term]).precision[row]
            deviations.append(precision[row] ** -0.5)
            pulls = (precision[:, None] * state.effects.random[term]).sum(axis=0)
            values += whitener.times(stored(deviations[-1] * pulls))
        return stored((values, jnp.stack(deviations)))

    def on_values(self, of_effects: Array) -> Array:
        """For each value, the number that its effect has."""
        return of_effects @ self.membership

    def moved(self, effects: Effects, step: Array) -> Effects:
        """All effects, after a `step` in the whitened values times their standard deviations."""
        for (term, row), onto_levels in zip(self.effects, self.onto_levels, strict=True):
            values = effects.random[term]
            in_row = (np.arange(len(values)) == row)[:, None]
            effects = effects.with_random(term, values + in_row * onto_levels.times(step)[None])
        return effects
