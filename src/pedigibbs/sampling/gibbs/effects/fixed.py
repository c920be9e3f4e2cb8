"""The draw of the fixed effects.

A block has the levels of one *wide* factor, whose precision is a diagonal D, and some *dense*
columns: the intercept, regressions and small factors. With S their precision and B what lies
across,

    dense | rest ~ N(·, (S − B D⁻¹ B′)⁻¹)        wide | dense, rest ~ N(·, D⁻¹).

Traits that take turns in one slot share no record, so they share a block.
"""

from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from pedigibbs.modelling.model.model import Model
from pedigibbs.numerics.dense import cholesky, product, solve_root
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import Places, products_by_kind, resized, rows_at
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, pad_alike, pytree, stack, static
from pedigibbs.sampling.gibbs.contract import Current, EffectStep, Given
from pedigibbs.sampling.gibbs.fixed_priors import FixedPriors
from pedigibbs.sampling.gibbs.planner import Planner

_FLOPS_A_RECORD = 100
_FREE_FLOPS = 3e6
"""The dense columns may cost this much to absorb and factor: about a pass over the records."""
_FEWEST_JOINT_COVARIATES = 6
_MOST_JOINT_COVARIATES = 200
_PRODUCTS_A_RECORD = 40
"""Each two covariates of a block have a product for each kind of record. This limits their sum."""


class _Columns(NamedTuple):
    """A block's effects, as positions in the flattened (columns, traits)."""

    wide: np.ndarray
    dense: np.ndarray


@pytree
class _Block:
    """The maps from the weighted residuals to the gradient, and from the precisions to D, B and S.

    `onto_records` takes a step in all fixed effects to the change in one `slot` of each record.
    `in_wide` and `in_dense` undo `wide` and `dense`: they have a place for each fixed effect.
    `stated` is what any priors of the user's add to D and to S.
    """

    wide: Places
    dense: Places
    in_wide: Places
    in_dense: Places
    wide_gradient: SparseRows
    dense_gradient: SparseRows
    diagonal: SparseRows
    across: SparseRows
    gram: SparseRows
    onto_records: SparseRows
    slot: Array
    stated: tuple[Array, Array] | None

    @staticmethod
    def of(planner: Planner, design: sp.csr_array, columns: _Columns, slot: int) -> "_Block":
        slots = planner.slots.width
        rows = design[slot::slots]
        wide, dense = (sp.csr_array(rows[:, part.clip(0)].multiply(part >= 0)) for part in columns)
        widths = len(columns.wide), len(columns.dense)
        entries = len(planner.kinds.pattern) * slots**2

        def information(
            left: sp.csr_array, right: sp.csr_array, shape: tuple[int, ...]
        ) -> SparseRows:
            products, kinds = products_by_kind(left, right, planner.kinds.kind)
            rows = products.rows * right.shape[1] + products.columns
            places = rows, (kinds * slots + slot) * slots + slot
            matrix = sp.csr_array((products.values, places), (np.prod(shape), entries))
            return SparseRows.of(matrix, shape, planner.wide)

        def gradient(part: sp.csr_array) -> SparseRows:
            spread = sp.kron(part.T, np.eye(1, slots, slot), format="csr")
            spread.eliminate_zeros()
            return SparseRows.of(spread, (part.shape[1],), planner.wide)

        moving = sp.diags_array(1.0 * np.isin(np.arange(rows.shape[1]), np.concatenate(columns)))
        every_record = sp.csr_array(np.ones((rows.shape[0], 1)))
        return _Block(
            wide=Places.of(columns.wide),
            dense=Places.of(columns.dense),
            in_wide=Places.undoing(columns.wide, rows.shape[1]),
            in_dense=Places.undoing(columns.dense, rows.shape[1]),
            wide_gradient=gradient(wide),
            dense_gradient=gradient(dense),
            diagonal=information(wide.power(2), every_record, widths[:1]),
            across=information(dense, wide, widths[::-1]),
            gram=information(dense, dense, (widths[1], widths[1])),
            onto_records=SparseRows.of(rows @ moving, (rows.shape[0],), planner.wide),
            slot=np.int32(slot),
            stated=_stated_precisions(planner.model, columns),
        )


def _stated_precisions(model: Model, columns: _Columns) -> tuple[np.ndarray, np.ndarray] | None:
    if (stated := model.stated_equations()) is None:
        return None
    starts = np.cumsum([0, *(len(design.free) for design in model.fixed)])
    count = len(model.fixed)
    wide, dense = (
        starts[part % count] + part // count for part in (columns.wide.clip(0), columns.dense)
    )
    return stated.precision.diagonal()[wide], stated.precision[dense][:, dense].toarray()


class _System(NamedTuple):
    """D, B and S, and the gradients of the wide and the dense columns."""

    diagonal: Array
    across: Array
    gram: Array
    wide_gradient: Array
    dense_gradient: Array

    def steps(self, key: Array, given: Given) -> tuple[Array, Array]:
        """For the wide and dense columns, the step to the mean and a drawn one, (2, columns)."""
        wide = len(self.diagonal)
        coupling = self.across / self.diagonal[None]
        root = cholesky(self.gram - coupling @ self.across.T)
        normal = noise(key, (wide + len(root),), root.dtype)
        whitened = solve_root(root, self.dense_gradient - coupling @ self.wide_gradient)
        both = jnp.stack([whitened, given.relaxed(whitened, normal[wide:])], axis=1)
        dense = solve_root(root, both, transposed=True).T
        alone = self.wide_gradient / self.diagonal
        drawn = given.relaxed(alone, normal[:wide] * lax.rsqrt(self.diagonal))
        return jnp.stack([alone, drawn]) - product(dense, coupling), dense


@pytree
class FixedEffects(EffectStep):
    """Some `blocks`, on the first axis of every array.

    `learned` is the trait and the position of a learned factor, if that is the only block's wide
    one.
    """

    blocks: _Block
    learned: tuple[int, int] | None = static()

    def __call__(self, key: Array, current: Current, given: Given) -> Current:
        priors = FixedPriors.of(given.model, given.covariances, current.unknowns)

        def draw_block(current: Current, inputs: tuple[Array, _Block]) -> tuple[Current, None]:
            return self._draw(*inputs, current, given, priors), None

        keys = jax.random.split(key, len(self.blocks.slot))
        return lax.scan(draw_block, current, (keys, self.blocks))[0]

    def _draw(
        self, key: Array, block: _Block, current: Current, given: Given, priors: FixedPriors
    ) -> Current:
        shape = current.fixed.shape
        system = _system(block, current, given, priors)
        if self.learned:
            system = _with_patterns(system, block, priors, *self.learned)

        def in_place(wide: Array, dense: Array) -> Array:
            flat = jnp.where(block.in_wide.live, block.in_wide.read(wide), 0) if len(wide) else 0
            flat = jnp.where(block.in_dense.live, block.in_dense.read(dense), flat)
            return resized(flat, current.fixed.size).reshape(shape)

        def draw(key: Array) -> tuple[Array, Array]:
            to_mean, step = jax.vmap(in_place)(*system.steps(key, given))
            return current.fixed + step, current.fixed + to_mean

        def weighted_change(step: Array) -> tuple[Array, Array]:
            change = block.onto_records.times(stored(step).reshape(-1))
            columns = rows_at(given.precisions[:, :, block.slot], given.kind)
            return change, columns * change[:, None]

        def log_density(drawn: tuple[Array, Array]) -> Array:
            step = drawn[0] - current.fixed
            change, weighted = weighted_change(step)
            pull = priors.times(step)
            gain = (
                change @ current.weighted[:, block.slot] - (step * priors.pull(current.fixed)).sum()
            )
            return given.log_density(gain, change @ weighted[:, block.slot] + (pull * step).sum())

        fixed, means = given.plan.choose(key, draw, log_density)
        moved = resized(block.in_wide.live | block.in_dense.live, fixed.size).reshape(shape)
        return replace(
            current,
            fixed=fixed,
            fixed_means=jnp.where(moved, means, current.fixed_means),
            weighted=current.weighted - weighted_change(fixed - current.fixed)[1],
        )


def _system(block: _Block, current: Current, given: Given, priors: FixedPriors) -> _System:
    """A column that is only padding gets a precision of 1."""
    precisions = given.precisions.reshape(-1)
    weighted = current.weighted.reshape(-1)
    diagonal = block.diagonal.times(precisions)
    on_diagonal = jnp.where(block.dense.live, 0, jnp.ones((), diagonal.dtype))
    wide_gradient = block.wide_gradient.times(weighted)
    dense_gradient = block.dense_gradient.times(weighted)
    if priors.traits:
        wide_precisions = priors.wide_precisions(current.fixed.shape).reshape(-1)
        pull = priors.pull(current.fixed).reshape(-1)
        diagonal += block.wide.read(wide_precisions)
        on_diagonal += block.dense.read(wide_precisions)
        wide_gradient -= block.wide.read(pull) * block.wide.live
        dense_gradient -= block.dense.read(pull) * block.dense.live
    gram = block.gram.times(precisions) + jnp.diag(on_diagonal)
    if block.stated:
        diagonal, gram = diagonal + block.stated[0], gram + block.stated[1]
    return _System(
        jnp.where(block.wide.live, diagonal, 1),
        block.across.times(precisions),
        gram,
        wide_gradient,
        dense_gradient,
    )


def _with_patterns(
    system: _System, block: _Block, priors: FixedPriors, trait: int, position: int
) -> _System:
    """The levels of a learned factor are independent given the coefficients of its patterns.

    So those coefficients join the dense columns, and are thrown away after the draw.
    """
    prior, unit, spreads = priors.traits[trait]
    factor = prior.factors[position]
    count = len(factor.patterns)
    pull = spreads[position] ** -2
    of_patterns = prior.wide_precision(unit) / factor.live.sum() * (np.arange(count) > 0)
    on_diagonal = jnp.pad(pull + of_patterns, (len(system.gram), 0))
    return _System(
        system.diagonal + pull,
        jnp.concatenate([system.across, -pull * factor.patterns * block.wide.live[None]]),
        jnp.pad(system.gram, (0, count)) + jnp.diag(on_diagonal),
        system.wide_gradient,
        jnp.pad(system.dense_gradient, (0, count)),
    )


def plan_fixed_effects(planner: Planner) -> list[FixedEffects]:
    """A step for each learned factor, and one for all other blocks."""
    model = planner.model
    traits = range(len(model.fixed))
    design = planner.interleaved(planner.fixed_matrices, traits)
    steps = []
    by_slot: dict[int, list[list[_Columns]]] = {}
    for trait in (trait for trait in traits if trait not in model.dispersions):
        slot = planner.slots.slot[trait]
        learned, others = _columns_of(planner, trait)
        by_slot.setdefault(slot, []).append(others)
        for position, columns in enumerate(learned):
            block = _Block.of(planner, design, columns, slot)
            steps.append(FixedEffects(stack([block]), (trait, position)))

    blocks = []
    for slot, of_traits in by_slot.items():
        for alongside in zip_longest(*of_traits):
            wide, dense = map(np.concatenate, zip(*filter(None, alongside), strict=True))
            blocks.append(_Block.of(planner, design, _Columns(wide, dense), slot))
    return [*steps, FixedEffects(stack(pad_alike(blocks)), None)] if blocks else steps


def _columns_of(planner: Planner, trait: int) -> tuple[list[_Columns], list[_Columns]]:
    """A trait's blocks: those of its learned factors, and the others."""
    design = planner.model.fixed[trait]
    records = len(design.cells)
    learned = [factor.columns for factor in design.learned_factors]
    factors = [levels[design.free[levels]] for levels in map(np.unique, design.columns[1:])]
    factors = [
        factor for factor in factors if not any(np.isin(factor, other).any() for other in learned)
    ]
    factors = sorted(filter(len, factors), key=len)

    joint = np.sqrt(_PRODUCTS_A_RECORD * records / len(planner.kinds.pattern))
    joint = int(np.clip(joint, _FEWEST_JOINT_COVARIATES, _MOST_JOINT_COVARIATES))
    covariates = design.covariate_columns[design.free[design.covariate_columns]]
    first, *later = np.split(covariates, range(joint, len(covariates), joint))
    dense = np.append(0, first)
    budget = max(_FLOPS_A_RECORD * records, _FREE_FLOPS)
    while len(factors) + len(learned) > 1 and factors:
        if (len(dense) + len(factors[0])) ** 2 * design.free.sum() > budget:
            break
        dense = np.append(dense, factors.pop(0))

    def placed(wide: np.ndarray, dense: np.ndarray) -> _Columns:
        """The first level of a learned factor is held at zero, and so has no place."""
        count = len(planner.model.fixed)
        return _Columns(
            np.where(design.free[wide], wide * count + trait, -1), dense * count + trait
        )

    none = np.arange(0)
    others = [placed(wide, dense) for wide in factors or [none] * (not learned)]
    others += [placed(none, more) for more in later]
    return [placed(wide, dense) for wide in learned], others
