"""The `collapsed` kernel: covariances move with the effects integrated out, then those follow."""

from pedigibbs.sampling.collapsed.round import Plan, State, start, step
from pedigibbs.sampling.collapsed.tuning import prepare

__all__ = ["Plan", "State", "prepare", "start", "step"]
