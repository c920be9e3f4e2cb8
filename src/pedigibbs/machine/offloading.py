"""Heavy algebra beside the chains, on a GPU where there is one and else on all of the CPU's cores.

A function that is offloaded uses only operators and its arrays' own namespace. So the same code is
compiled for a device, or runs in NumPy where the work is too small to repay a compilation.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax

from pedigibbs.machine.compiling import compile_soon, host_device, on_device

LEAST_SECONDS = 2.0
"""Work that takes NumPy less time than this on one core stays in NumPy."""


@dataclass(frozen=True)
class Offload:
    """Where some work is done: on a `device`, or with None in NumPy."""

    device: Any

    @staticmethod
    def for_work(seconds: float) -> "Offload":
        """The place for work that would take so long on one core, judged by its size.

        A TPU gets none, since it has no float64 and takes minutes to compile large eigenvectors.
        """
        if seconds < LEAST_SECONDS:
            return Offload(None)
        first = jax.local_devices()[0]
        return Offload(first if first.platform == "gpu" else host_device())

    def put(self, tree: Any) -> Any:
        """Copy arrays that several calls will use to the place of the work."""
        return tree if self.device is None else on_device(tree, self.device)

    def run(
        self, function: Callable[..., Any], *arguments: Any, options: tuple[Hashable, ...] = ()
    ) -> Any:
        """`function(*options, *arguments)`. The result stays at the place of the work."""
        if self.device is None:
            return function(*options, *arguments)
        placed = self.put(arguments)
        compiled = compile_soon(_exactly, *placed, options=(function, *options), threaded=True)
        return compiled.result()(*placed)


def _exactly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Unless told otherwise, a GPU multiplies float32 matrices with only three digits."""
    with jax.default_matmul_precision("highest"):
        return function(*arguments)
