"""The `gibbs` kernel: colour-parallel block updates with interweaving, for any size and any device."""

from pedigibbs.kernels.gibbs.plan import Plan, prepare
from pedigibbs.kernels.gibbs.round import State, start, step

__all__ = ["Plan", "State", "prepare", "start", "step"]
