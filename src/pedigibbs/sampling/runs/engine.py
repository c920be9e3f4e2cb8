"""A kernel made ready for one problem: its plan, its first states, and how its draws are read."""

import hashlib
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from pedigibbs.machine.compiling import shared_with_cpu
from pedigibbs.machine.memory import release_freed_memory
from pedigibbs.modelling.problem import Problem
from pedigibbs.numerics.rounding import Ladder, Rounding
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import (
    Shapes,
    cast,
    from_named_leaves,
    largest,
    pad_to,
    shapes_of,
    stack,
    unpadded,
)
from pedigibbs.sampling.kernel import Kernel
from pedigibbs.sampling.runs import resources
from pedigibbs.sampling.runs.chains import EFFECT_SUMS, Loop, Recorded, Span
from pedigibbs.sampling.runs.choice import Choice, kernel_options
from pedigibbs.sampling.runs.diagnostics import superchain_of
from pedigibbs.sampling.runs.snapshots import Snapshots, count_snapshots, empty_sums, snapshot_draws
from pedigibbs.sampling.runs.superchains import count_superchains, has_many_chains
from pedigibbs.sampling.runs.traces import Arrays, at_draw, covariance_draws
from pedigibbs.sampling.runs.verdict import LEAST_DRAWS_TO_BE_STILL
from pedigibbs.sampling.solvers.solver import Solver

_DRAW_VALUES_IN_A_CALL = 500_000
_EFFECTIVE_DRAWS_IN_A_CALL = (1.5, 20)
"""A call is long enough to hide its own cost, and short enough to answer a signal soon."""
_SNAPSHOT_VALUES_IN_A_CALL = 400_000
_SNAPSHOTS_IN_AN_EFFECTIVE_DRAW = 2
_SIZE_WORTH_RELEASING = 400_000
_FEWEST_DRAWS = 100
_EARLIER_FOR_DEAR_ROUNDS = 3
_ROUND_BASIS = {r"basis/head/\w+$": {0: Ladder(16), 1: Ladder(64)}}


@dataclass(frozen=True)
class Chunk:
    """Some draws of every chain. `first_draw` counts within the warm-up, or the kept draws."""

    first_round: int
    first_draw: int
    draws: int
    thin: int
    kept: bool


class Leg(NamedTuple):
    """One compiled call of a chunk: its `span`, and which of its draws are `snapshots`."""

    span: Span
    snapshots: np.ndarray


class Engine:
    """A problem's plan and states, in the shapes that the compiled loop takes.

    Args:
        batch: The chains in one call. By default it suits the workers and the memory.
        padding: Shapes to pad to, so that replicates share a compilation. By default they are
            any round ones that the kernel has.
        effects: Whether to summarise every effect. Without that, a run has only its parameters.
    """

    def __init__(
        self,
        problem: Problem,
        choice: Choice,
        batch: int | None = None,
        padding: Shapes | None = None,
        effects: bool = True,
    ) -> None:
        self.problem = problem
        self.choice = choice
        self.kernel = choice.kernel
        self.effects = effects
        self.settings = problem.config.sampler
        self.superchains = count_superchains(problem)
        self.many_chains = has_many_chains(problem)
        self.footprint = resources.Footprint.of(problem, choice.cost.memory)
        gains_by_vmap = self.kernel.gains_by_vmap(problem.model)
        self.batch = batch or resources.batch_size(problem, self.footprint, gains_by_vmap)
        self._options = kernel_options(problem)
        self._is_large = problem.model.size > _SIZE_WORTH_RELEASING
        self._unpadded = self._prepared()
        self.pad(padding or {})
        if padding is None and (rounding := self.kernel.rounding(self._unpadded)):
            self.pad(self._round_shapes(rounding))
        self.release_memory()

    def _prepared(self) -> Any:
        """The kernel's plan. A large one is held once, for the host and the chains together."""
        groundwork = self.choice.cost.groundwork
        plan = cast(self.kernel.prepare(self.problem.model, self._options, groundwork), "float64")
        self.release_memory()
        return shared_with_cpu(plan) if self._is_large else plan

    def release_memory(self) -> None:
        """Give back what a large model's last stage has freed, which would otherwise be held."""
        if self._is_large:
            release_freed_memory()

    def pad(self, padding: Shapes) -> None:
        """Pad the plan to other shapes. This comes before any state is made."""
        model = self.problem.model
        self._padding = padding
        self.plan = self._fitted("plan", self._unpadded)
        # Where each real effect is among the padded ones.
        size = self.plan.model.size
        padded = self.plan.model.effects_from(np.arange(size))
        real = unpadded(padded, model.effects_from(np.arange(model.size))).flat()
        self._real = real if size > model.size else slice(None)
        basis = self.problem.functionals.basis
        rows = basis.shape[0]
        moved = sp.csr_array((basis.data, real[basis.indices], basis.indptr), (rows, size))
        wide = self._options.processor.wide
        self.basis = self._fitted("basis", SparseRows.of(moved, (rows,), wide))

    @cached_property
    def _layout_name(self) -> str:
        """A name that is shared by plans with the same arrays, which can be padded alike."""
        shapes = paddable(shapes_of(self._unpadded))
        paths = sorted((path, len(shape)) for path, shape in shapes.items())
        return f"{self.kernel.name}/{hashlib.sha256(str(paths).encode()).hexdigest()[:8]}"

    def _fitted(self, name: str, tree: Any) -> Any:
        path = f"{self._layout_name}/{name}"
        return cast(pad_to({path: tree}, self._padding)[path], self.settings.precision)

    def shapes(self) -> Shapes:
        """The shapes that a `padding` must hold for this problem."""
        trees = {"plan": self.plan, "basis": self.basis, "states": self.blank(1)}
        return paddable(shapes_of({self._layout_name: trees}))

    def _round_shapes(self, rounding: Rounding) -> Shapes:
        """Round shapes, with room for more covariates if the plan for those is laid out alike."""
        shapes = self.shapes()
        if rounding.covariates:
            model = self.problem.model.with_spare_covariates(rounding.covariates.above)
            plan = self.kernel.prepare(model, self._options)
            states = stack([self.kernel.blank(plan, self.problem.neutral)])
            if len({jax.tree.structure(one) for one in (plan, self.plan)}) == 1:
                trees = {self._layout_name: {"plan": plan, "states": states}}
                shapes = largest([shapes, paddable(shapes_of(trees))])
        return rounding._replace(rules={**rounding.rules, **_ROUND_BASIS})(shapes)

    def program(self) -> Hashable:
        """What must be equal for two problems to share a call."""
        leaves, structure = jax.tree.flatten((self.plan, self.basis, self.blank(self.batch)))
        return self.loop, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)

    @cached_property
    def loop(self) -> Loop:
        """How many draws one call makes, and how many snapshots of all effects it has room for."""
        values = self.plan.model.size * self.batch
        cores_a_call = max(self._options.processor.cores / len(resources.workers()), 1)
        worth = np.clip(cores_a_call * _DRAW_VALUES_IN_A_CALL / values, *_EFFECTIVE_DRAWS_IN_A_CALL)
        stride = math.ceil(worth * self.kernel.rounds_per_draw / self.settings.thin)
        slots = int(np.clip(_SNAPSHOT_VALUES_IN_A_CALL // values, 1, stride))
        return Loop(self.kernel.step, stride, slots if self.effects else 0)

    @cached_property
    def first_length(self) -> int:
        """The draws of each chain at which the run is first judged. It will not end before."""
        settings = self.settings
        rounds_per_draw = max(self.kernel.rounds_per_draw / settings.thin, 1)
        if self.problem.model.has_dear_rounds:
            rounds_per_draw /= _EARLIER_FOR_DEAR_ROUNDS
        fewest = LEAST_DRAWS_TO_BE_STILL if self.many_chains else _FEWEST_DRAWS
        hoped = math.ceil(rounds_per_draw * settings.target_ess / settings.chains)
        return settings.draws or min(max(hoped, fewest), settings.max_draws)

    @cached_property
    def unpadded_blank(self) -> Any:
        """One chain's state in the problem's own shapes, which costs nothing to make."""
        return self.kernel.blank(self._unpadded, self.problem.neutral)

    def blank(self, chains: int) -> Any:
        """Read-only states of some chains in the shapes of the loop, which cost nothing to make."""
        one = jax.tree.map(lambda leaf: np.array([leaf]), self.unpadded_blank)
        one = self._fitted("states", one)
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (chains, *leaf.shape[1:])), one)

    def start(self) -> Any:
        """The first state of every chain. The chains of a superchain share theirs."""
        settings = self.settings
        starts = self.superchains or settings.chains
        states = first_states(self.problem, self.kernel, self._unpadded, starts, settings.seed)
        rows = superchain_of(settings.chains, starts)
        return self._fitted("states", jax.tree.map(lambda leaf: leaf[rows], states))

    def restored(self, stored: Arrays) -> Any:
        """The states that a checkpoint holds by name, in this run's precision."""
        return cast(from_named_leaves(self.blank(1), stored, "states"), self.settings.precision)

    def in_batches(self, states: Any) -> list[Any]:
        """The states of all chains, cut into those of each call."""
        firsts = range(0, self.settings.chains, self.batch)
        return [jax.tree.map(itemgetter(slice(at, at + self.batch)), states) for at in firsts]

    def tune(self) -> Arrays:
        """Tune the kernel, and return what a checkpoint has to hold of that."""
        return self.kernel.tune(self.plan, self.problem.neutral, self._options)

    def adopt(self, tuned: Mapping[str, np.ndarray]) -> None:
        """Take over what `tune` returned, in this process or an earlier one."""
        if tuned:
            self.plan = self.kernel.adopt(self.plan, tuned)
            self._unpadded = self.kernel.adopt(self._unpadded, tuned)

    def solver(self) -> Solver | None:
        """A solver for the genetic term's error variances, if the kernel has paid for one."""
        layout = self.problem.layout
        return self.kernel.solver(self._unpadded, layout.genetic) if layout.has_genetic else None

    @cached_property
    def snapshots(self) -> Snapshots:
        return Snapshots(self.problem)

    def empty_sums(self) -> Arrays:
        """Running sums before any draw, with a row for each batch."""
        if not self.effects:
            return {}
        model = self.problem.model
        batches = self.settings.chains // self.batch
        sums = {name: np.zeros(model.size) for name in EFFECT_SUMS}
        sums |= empty_sums(self.problem, batches)
        for label, component in model.components().items():
            if (unknowns := component.first_unknowns(model, None)) is not None:
                for name, value in component.averaged(unknowns).items():
                    sums[f"{label}/{name}"] = np.zeros(value.shape)
        return {name: np.zeros((batches, *one.shape), one.dtype) for name, one in sums.items()}

    def legs(self, chunk: Chunk) -> Iterator[Leg]:
        """The calls that make up a chunk. Each ends at a whole stride, or when its slots are full.

        Chunks begin at whole strides too, so sums round alike however the clock has cut them.
        """
        loop, settings = self.loop, self.settings
        first, last = chunk.first_draw, chunk.first_draw + chunk.draws
        wanted = np.zeros(0, int)
        if chunk.kept and loop.slots:
            each = math.ceil(count_snapshots(self.problem.model.size) / settings.chains)
            spacing = self.kernel.rounds_per_draw / settings.thin / _SNAPSHOTS_IN_AN_EFFECTIVE_DRAW
            wanted = snapshot_draws(first, last, each, spacing)
        while first < last:
            end = min((first // loop.stride + 1) * loop.stride, last)
            snapshots = wanted[(first <= wanted) & (wanted < end)][: loop.slots] - first
            if 0 < loop.slots == len(snapshots):
                end = first + snapshots[-1] + 1
            first_round = chunk.first_round + (first - chunk.first_draw) * chunk.thin
            numbers = np.array([settings.seed, first_round, end - first, chunk.thin], np.int32)
            slot = np.searchsorted(snapshots, np.arange(loop.stride)).astype(np.int32)
            yield Leg(Span._make([*numbers, slot]), snapshots)
            first = end

    def read(self, recorded: Recorded, leg: Leg, kept: bool, sums: Arrays) -> Arrays:
        """The trace of one call. If its draws are `kept`, their effects are added to `sums`.

        Only what is needed of the `recorded` arrays is fetched from their device.
        """
        count = leg.span.draws
        piece = {name: np.asarray(rows)[:, :count].copy() for name, rows in recorded.traces.items()}
        piece["functionals"] = piece["functionals"][..., : self.problem.functionals.basis.shape[0]]
        if not (kept and self.loop.slots):
            return piece
        for name, total in recorded.sums.items():
            real = self._real if name in EFFECT_SUMS else slice(len(sums[name]))
            sums[name] += np.asarray(total)[real]
        draws = np.zeros((self.batch, 0, self.problem.model.size))
        if taken := len(leg.snapshots):
            draws = np.asarray(recorded.snapshots)[:, :taken][..., self._real]
        covariances = covariance_draws(self.problem.model, piece)
        at_snapshots = at_draw(covariances, (slice(None), leg.snapshots))
        return piece | self.snapshots.read(draws, at_snapshots, sums)


def first_states(problem: Problem, kernel: Kernel, plan: Any, chains: int, seed: int) -> Any:
    """The chains' first states: over-dispersed, unless the config says where they start."""
    centre = problem.start or problem.neutral
    return kernel.start(plan, centre, chains, seed, dispersed=problem.start is None)


def paddable(shapes: Shapes) -> Shapes:
    """The shapes of all arrays but those of priors, which no replicate's size changes."""
    return {path: shape for path, shape in shapes.items() if "/priors/" not in path}
