"""The components that a config can name. Importing `components.registered` fills these tables."""

import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pedigibbs.errors import suggestion

_LIKENESS_OF_A_SLIP = 0.75
"""A name that is less like a choice means something else, and is not a slip of typing."""


class Keys(NamedTuple):
    """The keys that a component takes in its table of a config."""

    required: tuple[str, ...] = ()
    one_of: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()

    @property
    def all(self) -> tuple[str, ...]:
        """The required keys, and all others."""
        return *self.required, *self.one_of, *self.optional


class Registry(Mapping[str, Any]):
    """Classes under their names in a config."""

    def __init__(self) -> None:
        self._classes: dict[str, Any] = {}

    def register(self, name: str, component: type) -> None:
        """Make a class available. One that lacks a member is refused."""
        lacking = set(getattr(component, "__abstractmethods__", ()))
        for base in component.__mro__:
            for member, annotation in inspect.get_annotations(base).items():
                if "ClassVar" in str(annotation) and not hasattr(component, member):
                    lacking.add(member)
        if lacking:
            raise TypeError(f"{component.__name__} lacks {', '.join(sorted(lacking))}.")
        if name in self._classes:
            raise TypeError(f"{name!r} is already the name of {self._classes[name].__name__}.")
        self._classes[name] = component

    def unregister(self, name: str) -> None:
        """Undo `register`."""
        del self._classes[name]

    def advice(self, name: str) -> str:
        """What to write in place of an unknown name, which may be another program's."""
        offered = {own: component for own, component in self.items() if component.offered}
        for own, component in offered.items():
            for pattern, reason in component.stands_for.items():
                if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.lower())):
                    return f"Use {own!r}{reason}."
        return suggestion(name, offered, likeness=_LIKENESS_OF_A_SLIP)

    def __getitem__(self, name: str) -> Any:
        return self._classes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._classes)

    def __len__(self) -> int:
        return len(self._classes)


FAMILIES = Registry()
"""For `traits.NAME.family`."""
PRIORS = Registry()
"""For the `family` of a prior: priors and structures of Σ, and distributions of effects."""
RELATIONSHIPS = Registry()
"""For `relationships.NAME.kind`."""
RESIDUAL_DISTRIBUTIONS = Registry()
"""For `residuals.distribution`."""


def registered() -> list[Any]:
    """Every component that a config can name."""
    registries = FAMILIES, PRIORS, RELATIONSHIPS, RESIDUAL_DISTRIBUTIONS
    return [component for registry in registries for component in registry.values()]
