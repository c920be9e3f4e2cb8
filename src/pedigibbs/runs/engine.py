"""A kernel made ready for one problem: planned, compiled, and run in batches on every worker."""

from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax
import numpy as np

from pedigibbs.kernels.collapsed import round as collapsed
from pedigibbs.kernels.collapsed import tuning
from pedigibbs.kernels.collapsed.marginal import marginalise
from pedigibbs.kernels.gibbs import prepare
from pedigibbs.kernels.gibbs import round as gibbs
from pedigibbs.model.problem import Problem
from pedigibbs.numerics.compiling import compile_soon, on_device
from pedigibbs.numerics.sparse import Triplets
from pedigibbs.numerics.trees import Shapes, cast, from_named_leaves, named_leaves, pad_to, shapes_of, stack, unpadded
from pedigibbs.runs import resources
from pedigibbs.runs.chains import Loop, Span, advance
from pedigibbs.runs.choice import Choice
from pedigibbs.runs.looks import Looks, conditioned_rows
from pedigibbs.runs.progress import Arrays


@dataclass(frozen=True)
class Leg:
    """Some draws of every chain. `first_draw` counts from the start of the warm-up, or of the kept draws."""

    first_round: int
    first_draw: int
    draws: int
    thin: int
    kept: bool


class _Placed(NamedTuple):
    """What one device holds: the plan, the traced functions of the effects, and the compiled loop."""

    plan: Any
    basis: Triplets
    advance: Future[Any]


class Engine:
    """Runs legs of all chains of a problem. `room` gives shapes to pad to, so that replicates share a compilation."""

    def __init__(self, problem: Problem, choice: Choice, batch: int | None = None, room: Shapes | None = None) -> None:
        self.problem, self.choice, self.settings, self._room = problem, choice, problem.config.sampler, room or {}
        self.kernel: Any = collapsed if choice.kernel == "collapsed" else gibbs
        footprint = resources.Footprint.of(problem, choice.order.memory if choice.order else 0)
        self.batch = batch or resources.batch_size(problem, footprint, choice.kernel)
        if self.kernel is gibbs:
            self._unpadded: Any = prepare(problem.model, self.settings.interweave)
        else:
            self._unpadded = tuning.untuned(marginalise(problem.model, choice.order))
        self.plan = self._fitted("plan", self._unpadded)
        # Where each real effect is among the padded ones.
        padded = self.plan.model.effects_from(np.arange(self.plan.model.size))
        real = problem.model.effects_from(np.arange(problem.model.size))
        self._real = unpadded(padded, real).flat()
        basis = Triplets.of(problem.functionals.basis)
        self._basis = self._fitted("basis", replace(basis, columns=self._real[basis.columns]))
        self.loop = self._loop()
        self._placed: dict[Any, _Placed] = {}

    def _fitted(self, name: str, tree: Any) -> Any:
        return cast(
            pad_to({self.choice.kernel: {name: tree}}, self._room)[self.choice.kernel][name], self.settings.precision
        )

    def shapes(self) -> Shapes:
        """This problem's part in a `room`."""
        return shapes_of({self.choice.kernel: {"plan": self.plan, "basis": self._basis, "states": self.blank(1)}})

    def _loop(self) -> Loop:
        """How often the host looks at all effects, and how many looks one call gathers."""
        settings, size = self.settings, self.problem.model.size
        if self.kernel is collapsed:
            rounds = 1
        elif conditioned_rows(self.problem):
            rounds = 10
        else:
            rounds = 20 if size > 500_000 else 32
        gap = rounds // settings.thin
        if settings.draws:  # A short run is looked at about 1,000 times, unless each look costs more than a round.
            gap = min(gap, settings.draws, max(settings.draws * settings.chains // 1000, size // 5000))
        gap = max(gap, 1)
        looks = int(np.clip(400_000 // (2 ** size.bit_length() * self.batch * max(1, settings.thin // 32)), 1, 16))
        return Loop(self.kernel.step, gap * looks, gap, self.problem.functionals.basis.shape[0])

    def blank(self, chains: int) -> Any:
        """States that have the right shapes, and cost nothing to make."""
        return self._fitted("states", stack([self.kernel.blank(self._unpadded, self.problem.neutral)] * chains))

    def start(self) -> Any:
        """The first state of every chain. The chains of a superchain share theirs."""
        settings = self.settings
        groups = superchains(settings.chains, settings.superchains, settings.draws) or settings.chains
        states = self.kernel.start(self._unpadded, self.problem.neutral, groups, settings.seed)
        return self._fitted(
            "states", jax.tree.map(lambda leaf: np.repeat(leaf, settings.chains // groups, axis=0), states)
        )

    def tune(self) -> Arrays:
        """Fit the proposal, if the kernel has one, and return what a checkpoint has to hold of it."""
        if self.kernel is collapsed:
            plan = tuning.tune(self.plan, self.problem.neutral, self.settings.seed)
            warmup = self.settings.warmup if self.settings.warmup is not None else plan.adaptation
            return named_leaves(
                {"tuned": {"proposal": plan.proposal, "nuts": plan.nuts, "adaptation": np.int32(warmup)}}
            )
        return {}

    def adopt(self, tuned: Mapping[str, np.ndarray]) -> None:
        """Take over what `tune` returned, in this process or an earlier one."""
        if tuned:
            proposal = from_named_leaves(self.plan.proposal, dict(tuned), "tuned/proposal")
            changes = {"proposal": proposal, "nuts": bool(tuned["tuned/nuts"]), "adaptation": tuned["tuned/adaptation"]}
            self.plan, self._unpadded = replace(self.plan, **changes), replace(self._unpadded, **changes)

    @cached_property
    def looks(self) -> Looks:
        """The reader of whole draws."""
        return Looks(self.problem)

    def compile(self) -> list[Future[Any]]:
        """Copy the plan as it now is to each device, and start compiling there. This comes before `run`."""
        rest = np.zeros(self.batch, np.int32), Span(*np.zeros(5, np.int32))
        for device in set(resources.workers()):
            plan, basis, states = on_device((self.plan, self._basis, self.blank(self.batch)), device)
            compiling = compile_soon(advance, plan, basis, states, *rest, options=(self.loop,))
            self._placed[device] = _Placed(plan, basis, compiling)
        return [placed.advance for placed in self._placed.values()]

    def empty_sums(self) -> Arrays:
        """Running sums before any draw, with a row for each batch."""
        model, batches = self.problem.model, self.settings.chains // self.batch
        sums = {name: np.zeros((batches, model.size)) for name in ("effects", "squares", "expected")}
        sums["best"] = np.zeros((batches, model.size), np.int32)
        return sums | ({"weights": np.zeros((batches, len(model.pattern)))} if model.student else {})

    def run(self, states: Any, sums: Arrays, leg: Leg) -> tuple[Any, Arrays, Arrays]:
        """Advance every chain. Returns their states, the new sums and the leg's traces, (chains, draws, …)."""
        idle = SimpleQueue[Any]()
        for device in resources.workers():
            idle.put(device)
        looks = self.looks if leg.kept else None

        def run_batch(index: int) -> tuple[Any, Arrays, Arrays]:
            chains, device = np.arange(index * self.batch, (index + 1) * self.batch, dtype=np.int32), idle.get()
            try:
                own = on_device(jax.tree.map(lambda leaf: leaf[chains], states), device)
                totals = {name: rows[index].copy() for name, rows in sums.items()}
                return self._run_batch(self._placed[device], own, chains, totals, leg, looks)
            finally:
                idle.put(device)

        # Hosts take batches in turn. One with no batch left repeats the last, so that all gather alike.
        batches, hosts = self.settings.chains // self.batch, jax.process_count()
        mine = [min(first + jax.process_index(), batches - 1) for first in range(0, batches, hosts)]
        with ThreadPoolExecutor(idle.qsize()) as pool:
            by_host = resources.from_all_hosts(list(pool.map(run_batch, mine)))
        new_states, new_sums, traces = zip(
            *(by_host[index % hosts][index // hosts] for index in range(batches)), strict=True
        )
        return _joined(new_states, np.concatenate), _joined(new_sums, np.stack), _joined(traces, np.concatenate)

    def _run_batch(
        self, placed: _Placed, states: Any, chains: np.ndarray, sums: Arrays, leg: Leg, looks: Looks | None
    ) -> tuple[Any, Arrays, Arrays]:
        loop, pieces, done = self.loop, [], 0
        while done < leg.draws:
            offset = (leg.first_draw + done) % loop.stride
            count = min(loop.stride - offset, leg.draws - done)
            span = Span(
                *np.array([self.settings.seed, leg.first_round + done * leg.thin, count, leg.thin, offset], np.int32)
            )
            states, recorded = placed.advance.result()(placed.plan, placed.basis, states, chains, span)
            traces = {name: np.asarray(rows) for name, rows in recorded.traces.items()}
            piece = {name: rows[:, offset : offset + count].copy() for name, rows in traces.items()}
            if looks:
                for name, values in recorded.sums.items():
                    total = np.asarray(values).sum(axis=0, dtype=float)
                    sums[name] += total[: len(sums[name])] if name == "weights" else total[self._real]
                turns = np.arange(offset // loop.gap, (offset + count) // loop.gap)
                piece |= self._look(
                    looks, np.asarray(recorded.looks)[:, turns][..., self._real], traces, turns, sums["best"]
                )
            pieces.append(piece)
            done += count
        return jax.device_get(states), sums, _joined(pieces, lambda parts: np.concatenate(parts, axis=1))

    def _look(self, looks: Looks, draws: np.ndarray, traces: Arrays, turns: np.ndarray, best: np.ndarray) -> Arrays:
        looks.count_best(draws.reshape(-1, draws.shape[-1]), best)
        conditionals = np.zeros((*draws.shape[:2], 2, len(looks.rows)))
        for chain, turn in np.ndindex(draws.shape[:2] if looks.rows else (0, 0)):
            last = (turns[turn] + 1) * self.loop.gap - 1
            covariances = [
                traces[f"covariances/{index}"][chain, last].astype(float)
                for index in range(len(self.problem.layout.matrices))
            ]
            conditionals[chain, turn] = looks.conditionals(draws[chain, turn].astype(float), covariances)
        return {"conditionals": conditionals}


def _joined(trees: Any, join: Any) -> Any:
    return jax.tree.map(lambda *leaves: join(leaves), *trees)


def superchains(chains: int, asked: int | None, draws: int | None) -> int | None:
    """The number of groups for nested R-hat: as asked, or up to 8 if there are many short chains."""
    if asked or draws is None or draws >= 50 or chains < 16:
        return asked
    return next((groups for groups in range(8, 1, -1) if chains % groups == 0), None)
