"""Integrating the leaves out before the other effects are drawn, and drawing them afterwards.

`absorption.py` says what a leaf is. With w its Mendelian terms, d their variance, M its loadings
and r = e + Mw what the other effects leave of its record,

    w | r  ~  N(dΣM′V⁻¹r, dΣ − dΣM′V⁻¹MdΣ).

A draw of w₀ and e₀ from their priors, corrected by dΣM′V⁻¹(r − Mw₀ − e₀), has that distribution,
and needs no matrix for each leaf. It is not over-relaxed. That would keep the squares of the w
nearly as they were, and the variances, which follow those, would mix half as fast.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import scipy.sparse as sp

from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics import small
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import Places, rows_at
from pedigibbs.numerics.sparse_rows import Bundles, SparseRows
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Current, Given
from pedigibbs.sampling.gibbs.effects.precisions import RecordKinds
from pedigibbs.sampling.gibbs.planner import Planner


@pytree
class Leaves:
    """The leaves of one `term`.

    Attributes:
        of_levels: The leaf that each level is, if it is one.
        parents: The shares that give the mean of each leaf.
        variances: d.
        onto_records: M, from flattened (leaves, effects) to (records, slots).
        from_records: M′, from flattened (records, slots) to (leaves, effects).
    """

    levels: Places
    of_levels: Places
    parents: Bundles
    variances: Array
    onto_records: SparseRows
    from_records: SparseRows
    term: int = static()

    @staticmethod
    def of(planner: Planner) -> "Leaves":
        """Plan them for a model that has an `Absorption`."""
        absorption = planner.absorption
        assert absorption
        term = planner.model.terms[absorption.term]
        leaves = absorption.leaves
        incidences = [incidence[:, leaves] for incidence in planner.incidences[absorption.term]]
        loadings = planner.interleaved(incidences, term.traits)
        return Leaves(
            Places.of(leaves),
            Places.undoing(leaves, term.size),
            Bundles.of(absorption.shares),
            absorption.variances,
            planner.onto_values(loadings),
            SparseRows.of(sp.csr_array(loadings.T), (len(leaves), len(term.traits)), planner.wide),
            absorption.term,
        )

    def mendelian(self, effects: Array) -> Array:
        """w, from the effects of all levels."""
        mendelian = self.levels.read(effects) - self.parents.times(effects)
        return stored(mendelian * self.levels.live[:, None])

    def on_records(self, mendelian: Array) -> Array:
        """Mw."""
        return self.onto_records.times(mendelian.reshape(-1))

    def draw(
        self, key: Array, current: Current, given: Given, kinds: RecordKinds, scales: Array | None
    ) -> Current:
        """Give the leaves their effects, after their parents have moved."""
        covariance = given.covariances[self.term]
        effects = current.random[self.term]
        inherited = stored(self.parents.times(effects))

        def regressed(weighted: Array) -> Array:
            """dΣM′ times weighted residuals."""
            gathered = self.from_records.times(stored(weighted).reshape(-1))
            return self.variances[:, None] * _times(covariance, gathered)

        def draw(key: Array) -> Array:
            mendelian, weighted = self._from_priors(key, given, scales)
            return inherited + mendelian + regressed(current.weighted - weighted)

        def log_density(drawn: Array) -> Array:
            gap = drawn - means
            prior = _times(given.term_precisions[self.term], gap)
            prior /= jnp.where(self.levels.live, self.variances, jnp.inf)[:, None]
            precisions = kinds.precisions(given.plan.slots, given.covariances, scales, False)
            seen = self.on_records(gap)
            weighted = small.times_rows(rows_at(precisions, given.kind), seen)
            return -((gap * prior).sum() + (seen * weighted).sum()) / 2

        means = stored(inherited + regressed(current.weighted))
        drawn = stored(given.plan.choose(key, draw, log_density))
        is_leaf = self.of_levels.live[:, None]
        current = current.with_term(
            self.term,
            jnp.where(is_leaf, self.of_levels.read(drawn), effects),
            jnp.where(is_leaf, self.of_levels.read(means), current.random_means[self.term]),
        )
        return replace(current, weighted=None)

    def _from_priors(self, key: Array, given: Given, scales: Array | None) -> tuple[Array, Array]:
        """w₀, and V⁻¹(Mw₀ + e₀)."""
        slots = given.plan.slots
        root = Roots.of(given.covariances[self.term]).lower
        mendelian_key, residual_key = jax.random.split(key)
        normal = noise(mendelian_key, (len(self.variances), len(root)), root.dtype)
        mendelian = stored(jnp.sqrt(self.variances)[:, None] * _times(root, normal))

        roots = stored(small.roots(slots.covariances(given.covariances[-1], slots.seen)))
        normal = noise(residual_key, (len(given.kind), slots.width), root.dtype)
        residuals = small.times_rows(slots.on_records(roots), normal)
        if scales is not None:
            residuals /= jnp.where(scales > 0, scales, 1)
        values = stored(self.on_records(mendelian) + residuals)
        return mendelian, small.times_rows(rows_at(given.precisions, given.kind), values)


def _times(matrix: Array, rows: Array) -> Array:
    return small.times_rows(matrix[None], rows)
