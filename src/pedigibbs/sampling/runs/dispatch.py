"""Sharing out chunks over compiled calls, and those over the workers and hosts.

States stay on their device from one call to the next. What a call has recorded is read in another
thread, while the next call runs.
"""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import numpy as np

from pedigibbs.machine.compiling import compile_soon, on_device
from pedigibbs.numerics.trees import stack
from pedigibbs.sampling.runs.batching import Call, Workers
from pedigibbs.sampling.runs.chains import Recorded, Span, advance, advance_problems
from pedigibbs.sampling.runs.engine import Chunk, Engine, Leg
from pedigibbs.sampling.runs.hosts import from_all_hosts
from pedigibbs.sampling.runs.traces import Arrays


class Result(NamedTuple):
    """What a chunk gives: the states of each batch, the new sums, and the chunk's trace."""

    batches: list[Any]
    sums: Arrays
    trace: Arrays


@dataclass(frozen=True, eq=False)
class Request:
    """A chunk to be run.

    Attributes:
        batches: The states of each batch of chains. They may be on the host or on a device.
        sums: The running sums, with a row for each batch.
    """

    engine: Engine
    batches: Sequence[Any]
    sums: Arrays
    chunk: Chunk


class _Lane:
    """One batch of one problem's chains, on its way through a chunk.

    It adds to its row of the request's sums in place, unless it has a `copy` of that.
    """

    def __init__(self, request: Request, index: int, copy: bool = False) -> None:
        self.request = request
        self.engine = request.engine
        batch = self.engine.batch
        self.chains = np.arange(index * batch, (index + 1) * batch, dtype=np.int32)
        self.states = request.batches[index]
        self.sums = {name: np.array(rows[index], copy=copy) for name, rows in request.sums.items()}
        self.pieces: list[Arrays] = []
        self.error: Exception | None = None

    def read(self, recorded: Recorded, leg: Leg) -> None:
        try:
            self.pieces.append(self.engine.read(recorded, leg, self.request.chunk.kept, self.sums))
        except Exception as error:
            self.error = error

    def result(self) -> tuple[Any, Arrays, Arrays]:
        """The batch's states, sums and trace."""
        if self.error:
            raise self.error
        return self.states, self.sums, _joined(self.pieces, np.hstack)


class Dispatcher:
    """Runs chunks in calls that each hold a batch of chains of `width` problems.

    Only problems with equal programs share a call. One that is not full repeats its first lane.
    """

    def __init__(self, width: int = 1) -> None:
        self.width = width
        self._workers = Workers()
        self._programs: dict[Engine, Hashable] = {}
        self._compiled: dict[tuple[Hashable, Any], Future[Any]] = {}

    def compile(self, engine: Engine) -> list[Future[Any]]:
        """Start compiling for an engine's plan as it is, on each device. This precedes `run`."""
        program = self._programs[engine] = engine.program()
        devices = set(self._workers.devices)
        brief = not engine.kernel.gains_by_optimising
        many_loops = engine.kernel.has_many_short_loops(engine.plan.model)
        for device in devices:
            if (program, device) not in self._compiled:
                function, like = loop_arguments(engine, device, self.width)
                self._compiled[program, device] = compile_soon(
                    function, *like, options=(engine.loop,), brief=brief, many_loops=many_loops
                )
        return [self._compiled[program, device] for device in devices]

    def run(self, requests: Sequence[Request]) -> list[Callable[[], Result]]:
        """Advance every chain. For each request, gives a function that returns or raises."""
        lanes = []
        for request in requests:
            engine = request.engine
            engine.release_memory()
            lanes.append([_Lane(request, at) for at in range(len(request.batches))])
            if request.chunk.kept and engine.effects:
                _ = engine.snapshots  # Made once, before any thread needs it.
        if jax.process_count() > 1:
            return [partial(self._run_on_hosts, of_request) for of_request in lanes]
        self._run_lanes([lane for of_request in lanes for lane in of_request])
        return [partial(_result_of, of_request) for of_request in lanes]

    def _run_on_hosts(self, lanes: list[_Lane]) -> Result:
        """Hosts take batches in turn. One with none left repeats the last, to gather alike."""
        hosts = jax.process_count()
        turns = np.arange(0, len(lanes), hosts) + jax.process_index()
        turns = turns.clip(max=len(lanes) - 1)
        mine = [_Lane(lanes[0].request, index, copy=True) for index in turns]
        self._run_lanes(mine)
        by_host = from_all_hosts(jax.device_get([lane.result() for lane in mine]))
        in_order = (by_host[index % hosts][index // hosts] for index in range(len(lanes)))
        batches, sums, traces = zip(*in_order, strict=True)
        return Result(list(batches), _joined(sums, np.stack), _joined(traces, np.concatenate))

    def _run_lanes(self, lanes: Sequence[_Lane]) -> None:
        alike: dict[Hashable, list[_Lane]] = {}
        for lane in lanes:
            alike.setdefault(self._programs[lane.engine], []).append(lane)
        calls = []
        for sharing in alike.values():
            for first in range(0, len(sharing), self.width):
                some = sharing[first : first + self.width]
                engines = tuple(lane.engine for lane in some)
                constants = partial(self._packed, [(one.plan, one.basis) for one in engines])
                calls.append(Call(engines, constants, partial(self._run_call, some)))
        self._workers.run(calls)

    def _run_call(self, lanes: Sequence[_Lane], device: Any, constants: Any) -> None:
        try:
            compiled = self._compiled[self._programs[lanes[0].engine], device].result()
            states = on_device(self._packed([lane.states for lane in lanes]), device)
            chains = self._packed([lane.chains for lane in lanes])
            idle = Span.idle(lanes[0].engine.loop)
            of_lanes = (lane.engine.legs(lane.request.chunk) for lane in lanes)
            with ThreadPoolExecutor(1) as reader:
                reading = reader.submit(lambda: None)
                for legs in zip_longest(*of_lanes):
                    spans = self._packed([leg.span if leg else idle for leg in legs])
                    states, recorded = compiled(*constants, states, chains, spans)
                    reading.result()  # So that no more than two calls' records are held.
                    reading = reader.submit(self._read, lanes, legs, recorded)
                reading.result()
            for lane, lane_states in zip(lanes, self._unpacked(states), strict=False):
                lane.states = lane_states
                lane.engine.release_memory()
        except Exception as error:
            for lane in lanes:
                lane.error = error

    def _read(self, lanes: Sequence[_Lane], legs: Sequence[Leg | None], recorded: Any) -> None:
        for lane, leg, part in zip(lanes, legs, self._unpacked(recorded), strict=False):
            if leg:
                lane.read(part, leg)

    def _packed(self, trees: Sequence[Any]) -> Any:
        """The lanes' trees as one argument of a call. Spare lanes repeat the first."""
        if self.width == 1:
            return trees[0]
        return stack([*trees, *[trees[0]] * (self.width - len(trees))])

    def _unpacked(self, tree: Any) -> list[Any]:
        """Each lane's part of what a call gave. A lone lane's stays on the device."""
        if self.width == 1:
            return [tree]
        leaves, structure = jax.tree.flatten(jax.device_get(tree))
        return [jax.tree.unflatten(structure, parts) for parts in zip(*leaves, strict=True)]


def loop_arguments(engine: Engine, device: Any, width: int = 1) -> tuple[Callable[..., Any], Any]:
    """The function that runs an engine's chains, and its arguments' shapes after `engine.loop`."""
    chains = np.zeros(engine.batch, np.int32)
    states = engine.blank(engine.batch)
    arguments = engine.plan, engine.basis, states, chains, Span.idle(engine.loop)
    sharding = jax.sharding.make_single_device_sharding(device)
    leading = (width,) if width > 1 else ()

    def like(leaf: np.ndarray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*leading, *leaf.shape), leaf.dtype, sharding=sharding)

    return advance_problems if leading else advance, jax.tree.map(like, arguments)


def _result_of(lanes: Sequence[_Lane]) -> Result:
    batches, _, traces = zip(*(lane.result() for lane in lanes), strict=True)
    return Result(list(batches), lanes[0].request.sums, _joined(traces, np.concatenate))


def all_chains(batches: Sequence[Any]) -> Any:
    """The states of some batches as one tree on the host, chains first."""
    return _joined(jax.device_get(batches), np.concatenate)


def _joined(trees: Any, join: Any) -> Any:
    return jax.tree.map(lambda *leaves: join(leaves), *trees)
