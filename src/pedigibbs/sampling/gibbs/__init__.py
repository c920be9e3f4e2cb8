"""The `gibbs` kernel: a list of block updates, for any model, any size and any device.

`round.py` has the table. A component brings updates of its own through `offers.py`.
"""

from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.round import prepare, step
from pedigibbs.sampling.gibbs.starts import start

__all__ = ["Plan", "State", "prepare", "start", "step"]
