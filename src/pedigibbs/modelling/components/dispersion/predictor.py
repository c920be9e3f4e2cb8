"""A dispersion d as a function of its effects, and what the records say of it.

Given the residuals e, with s = exp(−d / 2) and P the precision of a record's pattern,

    log likelihood = Σ over records of log s − (s ∘ e)′ P (s ∘ e) / 2.

Records that have the same d, such as those of one animal, make a *cell*. Their residuals are summed
once, so that a Hamiltonian path costs what the cells do.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.model import RESIDUALS
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.sparse_rows import Bundles, SparseRows, WithTranspose
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.planner import Planner


@pytree
class Predictor:
    """The dispersion d in the row `trait`, which scales the residuals of the trait `first`.

    Attributes:
        designs: From each of its `parts` to the cells, without the intercept.
        cell: Each record's cell.
        onto_cells: The sum over each cell's observed records.
        counts: The number of each cell's observed records.
        rows: The term and the row of each of its random effects.
    """

    designs: tuple[WithTranspose, ...]
    cell: Array
    onto_cells: SparseRows
    counts: Array
    trait: int = static()
    first: int = static()
    rows: tuple[tuple[int, int], ...] = static()

    @staticmethod
    def of(
        planner: Planner,
        trait: int,
        matrices: Sequence[sp.csr_array],
        rows: tuple[tuple[int, int], ...],
    ) -> "Predictor":
        """Build the predictor from the design of each of its parts, (records, effects)."""
        first = planner.model.first_of(trait)
        lists = Bundles.of(sp.hstack(matrices))
        entries = np.vstack([lists.columns, lists.values])
        _, leaders, cell = np.unique(entries, return_index=True, return_inverse=True, axis=1)
        seen = 1.0 * planner.observed[first]
        sums = sp.csr_array((seen, (cell, np.arange(len(cell)))))
        return Predictor(
            designs=tuple(
                WithTranspose.of(matrix[leaders], leaders.shape, planner.wide)
                for matrix in matrices
            ),
            cell=cell,
            onto_cells=SparseRows.of(sums, leaders.shape, planner.wide),
            counts=sums.sum(axis=1),
            trait=trait,
            first=first,
            rows=rows,
        )

    def parts(self, state: State) -> list[Array]:
        """The dispersion's fixed effects, and then each of its random effects."""
        random = (state.effects.random[term][row] for term, row in self.rows)
        return [state.effects.fixed[self.trait], *random]

    def values(self, parts: Sequence[Array]) -> Array:
        """The dispersion of each cell, without its intercept."""
        return sum(design.times(part) for design, part in zip(self.designs, parts, strict=True))

    def intercept(self, values: Array) -> Array:
        """The intercept that gives exp(d) a mean of 1, beside the `values` of all other effects."""
        return -jnp.log(self.counts @ jnp.exp(values) / self.counts.sum())

    def likelihood(self, state: State, plan: Plan) -> Callable[[Array], Array]:
        """The log likelihood as a function of the cells' `values`. Other traits' scales stay."""
        slot = plan.slots.slot[self.first]
        row = plan.slots.on_records(stored(plan.slots.precisions(state.covariances[-1])[0][slot]))
        residuals = state.residuals[:, slot]
        others = state.residuals * plan.scales(state) * ~plan.in_slot(self.first)
        of_records = stored((row[:, slot] * residuals**2, residuals * (row * others).sum(axis=1)))
        squares, products = stored([self.onto_cells.times(part) for part in of_records])

        def log_likelihood(values: Array) -> Array:
            log_scales = -(values + self.intercept(values)) / 2
            scales = jnp.exp(log_scales)
            return (self.counts * log_scales - scales * (products + scales * squares / 2)).sum()

        return log_likelihood

    def moved(self, state: State, plan: Plan, parts: Sequence[Array]) -> State:
        """The state with other parts, and with the intercept and the scales that they give."""
        values = self.values(parts)
        intercept = self.intercept(values)
        fixed, *random = parts
        fixed = jnp.where(np.arange(len(fixed)) == 0, intercept, fixed)
        effects = state.effects.with_fixed(self.trait, fixed)
        for (term, row), part in zip(self.rows, random, strict=True):
            effects = effects.with_random(term, with_row(effects.random[term], row, part))
        of_records = take(stored(jnp.exp(-(values + intercept) / 2)), self.cell)
        scales = jnp.where(
            plan.values_of(self.first), of_records[:, None], state.unknowns[RESIDUALS]
        )
        return replace(state, effects=effects).with_unknowns(RESIDUALS, stored(scales))


def with_row(matrix: Array, row: int, values: Array) -> Array:
    """The matrix with other values in one row."""
    return jnp.where((np.arange(len(matrix)) == row)[:, None], values[None], matrix)
