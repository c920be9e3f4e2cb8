"""One function for each command. `pedigibbs` exports them all."""

from pedigibbs.modelling.components import registered  # noqa: F401 (it fills the registries)
