"""A kernel made ready for one problem: its plan, its first states, and how its draws are read."""

import hashlib
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from pedigibbs.building.problem import Problem
from pedigibbs.kernels.kernel import Kernel
from pedigibbs.machine.compiling import shared_with_cpu
from pedigibbs.machine.memory import release_freed_memory
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Shapes, cast, pad_to, shapes_of, stack, unpadded
from pedigibbs.runs import resources
from pedigibbs.runs.chains import EFFECT_SUMS, Loop, Recorded, Span
from pedigibbs.runs.choice import Choice, kernel_options
from pedigibbs.runs.snapshots import Snapshots, conditioned_rows, empty_sums
from pedigibbs.runs.traces import Arrays, at_draw, variation_draws
from pedigibbs.solvers.solver import Solver

_PLAIN_STRIDE = 64
_SNAPSHOTS_OF_A_SHORT_RUN = 1000
_EFFECTS_THAT_COST_A_ROUND = 5000
_VALUES_IN_A_CALL = 400_000
_MOST_SNAPSHOTS_IN_A_CALL = 16
_SIZE_WORTH_RELEASING = 400_000
_LARGE_MODEL = 500_000
_FEWEST_DRAWS_FOR_SPLIT_RHAT = 50
_FEWEST_NESTED_CHAINS = 16
_MOST_SUPERCHAINS = 8


@dataclass(frozen=True)
class Chunk:
    """Some draws of every chain. `first_draw` counts within the warm-up, or the kept draws."""

    first_round: int
    first_draw: int
    draws: int
    thin: int
    kept: bool


class Engine:
    """A problem's plan and states, in the shapes that the compiled loop takes.

    Args:
        batch: The chains in one call. By default it suits the workers and the memory.
        padding: Shapes to pad to, so that replicates share a compilation.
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
        self.footprint = resources.Footprint.of(problem, choice.cost.memory)
        gains_by_vmap = self.kernel.gains_by_vmap(problem.model)
        self.batch = batch or resources.batch_size(problem, self.footprint, gains_by_vmap)
        self._options = kernel_options(self.settings)
        self._is_large = problem.model.size > _SIZE_WORTH_RELEASING
        self._unpadded = self._prepared()
        self.pad(padding or {})
        self.release_memory()

    def _prepared(self) -> Any:
        """The kernel's plan. A large one is held once, for the host and the chains together."""
        groundwork = self.choice.cost.groundwork
        plan = cast(self.kernel.prepare(self.problem.model, self._options, groundwork), "float64")
        self.release_memory()
        return shared_with_cpu(plan) if self._is_large else plan

    def release_memory(self) -> None:
        """Between the stages of a large model, which would otherwise hold what each had needed."""
        if self._is_large:
            release_freed_memory()

    def pad(self, padding: Shapes) -> None:
        """Take other shapes. This comes before any state is made."""
        model = self.problem.model
        self._padding = padding
        self.plan = self._fitted("plan", self._unpadded)
        # Where each real effect is among the padded ones.
        size = self.plan.model.size
        padded = self.plan.model.effects_from(np.arange(size))
        self._real = unpadded(padded, model.effects_from(np.arange(model.size))).flat()
        basis = self.problem.functionals.basis
        moved = sp.csr_array(
            (basis.data, self._real[basis.indices], basis.indptr), (basis.shape[0], size)
        )
        self.basis = self._fitted(
            "basis", SparseRows.of(moved, moved.shape[:1], self._options.processor.wide)
        )

    @cached_property
    def _layout_name(self) -> str:
        """Plans that have the same arrays share this name. Only those can be padded alike."""
        paths = sorted(
            (path, len(own)) for path, own in paddable(shapes_of(self._unpadded)).items()
        )
        return f"{self.kernel.name}/{hashlib.sha256(str(paths).encode()).hexdigest()[:8]}"

    def _fitted(self, name: str, tree: Any) -> Any:
        path = f"{self._layout_name}/{name}"
        return cast(pad_to({path: tree}, self._padding)[path], self.settings.precision)

    def shapes(self) -> Shapes:
        """The shapes that a `padding` must hold for this problem."""
        trees = {"plan": self.plan, "basis": self.basis, "states": self.blank(1)}
        return paddable(shapes_of({self._layout_name: trees}))

    def program(self) -> Hashable:
        """What must be equal for two problems to share a call."""
        leaves, structure = jax.tree.flatten((self.plan, self.basis, self.blank(self.batch)))
        return self.loop, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)

    @cached_property
    def loop(self) -> Loop:
        """How often the host takes a snapshot of all effects, and how many one call gathers."""
        if not self.effects:
            return Loop(self.kernel.step, _PLAIN_STRIDE, None)
        settings, size = self.settings, self.problem.model.size
        gap = self._rounds_between_snapshots() // settings.thin
        if settings.draws:
            for_enough = settings.draws * settings.chains // _SNAPSHOTS_OF_A_SHORT_RUN
            gap = min(gap, settings.draws, max(for_enough, size // _EFFECTS_THAT_COST_A_ROUND))
        gap = max(gap, 1)
        values = 2 ** size.bit_length() * self.batch * max(1, settings.thin // 32)
        snapshots = int(np.clip(_VALUES_IN_A_CALL // values, 1, _MOST_SNAPSHOTS_IN_A_CALL))
        return Loop(self.kernel.step, gap * snapshots, gap)

    def _rounds_between_snapshots(self) -> int:
        if self.kernel.rounds_per_draw < 2:
            return 1
        if conditioned_rows(self.problem):
            return 10
        return 20 if self.problem.model.size > _LARGE_MODEL else 32

    @cached_property
    def unpadded_blank(self) -> Any:
        """One chain's state in the problem's own shapes, which costs nothing to make."""
        return self.kernel.blank(self._unpadded, self.problem.neutral)

    def blank(self, chains: int) -> Any:
        """Such states in the shapes of the loop."""
        return self._fitted("states", stack([self.unpadded_blank] * chains))

    def start(self) -> Any:
        """The first state of every chain. The chains of a superchain share theirs."""
        settings = self.settings
        groups = superchains(settings.chains, settings.superchains, settings.draws)
        groups = groups or settings.chains
        states = first_states(self.problem, self.kernel, self._unpadded, groups, settings.seed)
        rows = np.repeat(np.arange(groups), settings.chains // groups)
        return self._fitted("states", jax.tree.map(lambda leaf: leaf[rows], states))

    def tune(self) -> Arrays:
        """Tune the kernel, and return what a checkpoint has to hold of that."""
        return self.kernel.tune(self.plan, self.problem.neutral, self._options)

    def adopt(self, tuned: Mapping[str, np.ndarray]) -> None:
        """Take over what `tune` returned, in this process or an earlier one."""
        if tuned:
            self.plan = self.kernel.adopt(self.plan, tuned)
            self._unpadded = self.kernel.adopt(self._unpadded, tuned)

    def solver(self) -> Solver | None:
        """One that the kernel has already paid for, if there is one."""
        return self.kernel.solver(self._unpadded)

    @cached_property
    def snapshots(self) -> Snapshots:
        """The reader of whole draws."""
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
                averaged = component.averaged(unknowns)
                sums |= {f"{label}/{name}": np.zeros(own.shape) for name, own in averaged.items()}
        return {name: np.zeros((batches, *one.shape), one.dtype) for name, one in sums.items()}

    def spans(self, chunk: Chunk) -> Iterator[Span]:
        """The calls that make up a chunk. They end at whole strides, so chunks round alike."""
        done = 0
        while done < chunk.draws:
            offset = (chunk.first_draw + done) % self.loop.stride
            count = min(self.loop.stride - offset, chunk.draws - done)
            first_round = chunk.first_round + done * chunk.thin
            yield Span(
                *np.array([self.settings.seed, first_round, count, chunk.thin, offset], np.int32)
            )
            done += count

    def read(self, recorded: Recorded, span: Span, kept: bool, sums: Arrays) -> Arrays:
        """The trace of one call. If its draws are `kept`, their effects are added to `sums`."""
        start, end = span.offset, span.offset + span.draws
        piece = {name: rows[:, start:end].copy() for name, rows in recorded.traces.items()}
        piece["functionals"] = piece["functionals"][..., : self.problem.functionals.basis.shape[0]]
        if not (kept and (gap := self.loop.gap)):
            return piece
        for name, values in recorded.sums.items():
            total = values.sum(axis=0, dtype=float)
            sums[name] += total[self._real] if name in EFFECT_SUMS else total[: len(sums[name])]
        turns = np.arange(start // gap, end // gap)
        draws = recorded.snapshots[:, turns][..., self._real]
        variations = variation_draws(self.problem.model, recorded.traces)
        variations = at_draw(variations, (slice(None), (turns + 1) * gap - 1))
        return piece | {"conditionals": self.snapshots.read(draws, variations, sums)}


def first_states(problem: Problem, kernel: Kernel, plan: Any, chains: int, seed: int) -> Any:
    """Over-dispersed ones, unless the config says where chains start."""
    centre = problem.start or problem.neutral
    return kernel.start(plan, centre, chains, seed, dispersed=problem.start is None)


def paddable(shapes: Shapes) -> Shapes:
    """The shapes of all arrays but those of priors, which no replicate's size changes."""
    return {path: shape for path, shape in shapes.items() if "/priors/" not in path}


def superchains(chains: int, asked: int | None, draws: int | None) -> int | None:
    """The number of groups for nested R-hat: as asked, or up to 8 for many short chains."""
    short = draws is not None and draws < _FEWEST_DRAWS_FOR_SPLIT_RHAT
    if asked or not short or chains < _FEWEST_NESTED_CHAINS:
        return asked
    divisors = [groups for groups in range(2, _MOST_SUPERCHAINS + 1) if chains % groups == 0]
    return max(divisors, default=None)
