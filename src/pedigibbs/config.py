"""The tables of a config, as typed objects. docs/config.md describes every key."""

from pedigibbs.modelling.components import registered  # noqa: F401 (it fills the registries)
from pedigibbs.reading import config
from pedigibbs.reading.config import *  # noqa: F403

__all__ = config.__all__
