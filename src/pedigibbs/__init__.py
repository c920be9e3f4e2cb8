"""Bayesian animal models in JAX. docs/api.md lists the public interface.

Its names load on first use, so importing is instant, and changes no setting of JAX.
"""

import importlib
from typing import Any

__version__ = "0.4.0"

_MODULES = {
    "collapsed": "sampling.collapsed",
    "config": "config",
    "gibbs": "sampling.gibbs",
    "plots": "answering.reports.plots",
}
_MEMBERS = {
    "answering.results.run": ["Run"],
    "errors": ["InputError", "RunError", "Stopped"],
    "config": ["Config"],
    "modelling.components.covariances.quartiles": ["match_quartiles"],
    "numerics.rejection": ["adaptive_rejection"],
    "numerics.trees": ["pad_alike"],
    "verbs.benchmark": ["benchmark"],
    "verbs.check": ["check", "pedigree"],
    "verbs.compare": ["compare"],
    "verbs.exchange": ["export", "import_setup"],
    "verbs.fit": ["fit", "load", "resume"],
    "verbs.power": ["power"],
    "verbs.predict": ["predict"],
    "verbs.prior": ["prior"],
    "verbs.report": ["report"],
    "verbs.select": ["select"],
    "verbs.solve": ["build", "marginal_likelihood", "solve"],
    "verbs.studies": ["couple", "simulate", "sweep"],
    "verbs.validate": ["validate"],
}
_HOMES = {name: module for module, names in _MEMBERS.items() for name in names}
__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"pedigibbs.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"pedigibbs.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'pedigibbs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
