"""Running many chains: a batch of them in one compiled call, and calls on every worker."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from pedigibbs.machine.compiling import on_device
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.runs.resources import workers


def over_chains(run: Callable[[Any, Array], Any], states: Any, numbers: Array) -> Any:
    """`run(state, number)` for each chain of a batch, in compiled code.

    A lone chain gets no `vmap`, which would turn each of its branches into both.
    """
    if len(numbers) > 1:
        return jax.vmap(run)(states, numbers)
    alone = run(*jax.tree.map(lambda leaf: leaf[0], (states, numbers)))
    return jax.tree.map(lambda leaf: leaf[None], alone)


class Call(NamedTuple):
    """Work for one worker.

    Attributes:
        owner: Calls with equal owners have the same constants.
        constants: Makes those, such as a plan.
        work: `work(device, constants)`, with the constants on that device.
    """

    owner: Hashable
    constants: Callable[[], Any]
    work: Callable[[Any, Any], Any]


class Workers:
    """Takes calls in turn to the devices. Constants stay there while their owner has calls."""

    def __init__(self) -> None:
        self.devices = workers()
        self._held: dict[tuple[Any, Hashable], Any] = {}

    def run(self, calls: Sequence[Call]) -> list[Any]:
        devices = [self.devices[index % len(self.devices)] for index in range(len(calls))]
        places = [(device, call.owner) for device, call in zip(devices, calls, strict=True)]
        self._held = {place: self._held[place] for place in places if place in self._held}
        for device, call in zip(devices, calls, strict=True):
            if (device, call.owner) not in self._held:
                self._held[device, call.owner] = on_device(call.constants(), device)

        def run(device: Any, call: Call) -> Any:
            return call.work(device, self._held[device, call.owner])

        with ThreadPoolExecutor(len(self.devices)) as pool:
            return list(pool.map(run, devices, calls))
