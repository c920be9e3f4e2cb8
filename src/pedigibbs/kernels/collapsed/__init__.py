"""The `collapsed` kernel: covariances move with all effects integrated out, and effects are then drawn exactly."""

from pedigibbs.kernels.collapsed.round import Plan, State, start, step
from pedigibbs.kernels.collapsed.tuning import prepare

__all__ = ["Plan", "State", "prepare", "start", "step"]
