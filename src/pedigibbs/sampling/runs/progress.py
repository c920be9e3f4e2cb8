"""How far a run has come: everything that a checkpoint holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pedigibbs.sampling.migrations import FORMAT
from pedigibbs.sampling.runs.traces import Arrays

_STAGES = ("setup", "compile", "warmup", "sampling")
_ARRAYS = ("tuned", "states", "sums", "traces")


@dataclass
class Progress:
    """A run between two chunks.

    Attributes:
        kernel, reason, batch: What was chosen at the start, and holds for the whole run.
        format: That of the arrays. The driver brings those of an earlier one up to date.
        warmup: The rounds of warm-up so far. `warm` says whether it is over.
        draws: The draws kept of each chain so far.
        goal: The number of warm-up rounds, or of draws, at which to judge the run next.
        tuned: The kernel's proposal, if it has one.
        states: The arrays of every chain's state, by path.
        sums: Running sums over the effects, with a row for each batch.
        traces: Pieces of the trace: of the warm-up until it ends, and then of the kept draws.
    """

    kernel: str
    reason: str
    batch: int
    format: int = FORMAT
    warmup: int = 0
    warm: bool = False
    draws: int = 0
    goal: int = 0
    finished: bool = False
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_STAGES, 0.0))
    tuned: Arrays = field(default_factory=dict)
    states: Arrays = field(default_factory=dict)
    sums: Arrays = field(default_factory=dict)
    traces: list[Arrays] = field(default_factory=list)

    def trace(self) -> Arrays:
        """The trace in one piece, (chains, draws, …). It has the arrays that all pieces have."""
        if len(self.traces) > 1:
            pieces = self.traces
            names = [name for name in pieces[0] if name in pieces[-1]]
            self.traces = [{name: np.hstack([piece[name] for piece in pieces]) for name in names}]
        return self.traces[0] if self.traces else {}

    def numbers(self) -> dict[str, Any]:
        """The fields that are not arrays."""
        return {name: value for name, value in vars(self).items() if name not in _ARRAYS}
