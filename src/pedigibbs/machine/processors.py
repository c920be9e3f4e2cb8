"""What plans and predictions assume of the processor that runs the chains."""

import re
from dataclasses import dataclass
from typing import Any

_FULL_FLOAT64 = re.compile(r"\b(P100|V100|A30|A100|A800|G?[HB][128]00|MI\d{3})", re.IGNORECASE)
_USUAL_UNITS = 64
_SLOW_FLOAT64 = 8
_LAUNCH_SECONDS = 5e-6


def is_slow_in_float64(device: Any) -> bool:
    """True of a TPU, which emulates float64, and of most GPUs, which have few units for it."""
    return device.platform != "cpu" and not _FULL_FLOAT64.search(device.device_kind)


@dataclass(frozen=True)
class Processor:
    """A CPU pays for the arithmetic. An accelerator also pays for each operation in sequence.

    The figures for accelerators come from their makers' descriptions, and have not been measured.

    Attributes:
        wide: Whether plans should take few wide steps.
        cores: The speed of all its arithmetic together, in CPU cores.
        launch_seconds: What each operation in sequence costs.
        chains: How many chains share such an operation.
    """

    wide: bool = False
    cores: float = 1
    launch_seconds: float = 0
    chains: int = 1

    @staticmethod
    def accelerator(devices: list[Any], precision: str, chains: int) -> "Processor":
        """The figures for some GPUs or TPUs, which run so many `chains` together."""
        units: float = len(devices) * getattr(devices[0], "core_count", _USUAL_UNITS)
        if precision == "float64" and is_slow_in_float64(devices[0]):
            units /= _SLOW_FLOAT64
        return Processor(True, units, _LAUNCH_SECONDS, chains)

    def seconds(self, rounds: float, core_seconds: float, operations: float) -> float:
        """The time for some rounds, counted over all chains.

        One round takes `core_seconds` on a core, and has so many `operations` in sequence.
        """
        launching = operations * self.launch_seconds / self.chains
        return rounds * (core_seconds / self.cores + launching)
