"""What every part of a model offers, whatever its kind.

Beside the effects and the covariances, each unknown belongs to one component. A chain holds it
under that component's label, such as "family/0", and only its own moves look inside it.
"""

from abc import ABC
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pedigibbs.modelling.model.assumptions import Assumption
from pedigibbs.modelling.model.features import Feature
from pedigibbs.numerics.trees import Array
from pedigibbs.registry import Keys


class Subject(NamedTuple):
    """What a component belongs to, in the user's words.

    Attributes:
        name: Such as "weight" for a trait, or "sire.weight" for a term.
        parts: A trait's classes, its factors, or the effects of a block.
        units: What turns each of those from the model's units into the user's, where they differ.
    """

    name: str
    parts: Sequence[str] = ()
    units: Sequence[float] = ()


class _Term(Protocol):
    @property
    def size(self) -> int: ...

    @property
    def traits(self) -> Sequence[int]: ...


class ModelShape(Protocol):
    """What sizes a component's unknowns: a model's `pattern` of each record, and its `terms`."""

    @property
    def pattern(self) -> Array: ...

    @property
    def terms(self) -> Sequence[_Term]: ...


class Component(ABC):
    """A part of a model, such as a family or a prior. It is a pytree, and must set `title`.

    Attributes:
        title: The component in a refusal or in the manual, such as "a Dirichlet process".
        offered: False if only a short form makes it, so that users should not name it.
        stands_for: Patterns of names in other programs, without punctuation, that mean this
            component or are best met by it. Each has a remark to end the advice with.
        keys: What it takes in its table of the config.
        conflicts: What it cannot go with.
        assumes: What it takes for granted in the records. Each is tested before any sampling.
        headlines: The kinds of its parameters that a report shows first, each with its meaning.
    """

    title: ClassVar[str]
    offered: ClassVar[bool] = True
    stands_for: ClassVar[Mapping[str, str]] = {}
    keys: ClassVar[Keys] = Keys()
    conflicts: ClassVar[tuple[Feature, ...]] = ()
    assumes: ClassVar[tuple[Assumption, ...]] = ()
    headlines: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def refusal(cls, present: Collection[Feature]) -> str | None:
        """Why the component cannot be used beside some features, if it cannot."""
        for feature in cls.conflicts:
            if feature in present:
                return feature.refusal(cls.title)
        return None

    def first_unknowns(self, model: ModelShape, rng: np.random.Generator | None) -> Any:
        """The unknowns that a chain starts from, or None. With `rng`, they are over-dispersed."""
        return None

    def traced(self, unknowns: Any) -> dict[str, Array]:
        """The small arrays to keep of every draw."""
        return {}

    def averaged(self, unknowns: Any) -> dict[str, Array]:
        """Arrays with a row for each record or marker, of which only the mean is kept."""
        return {}

    def named(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, np.ndarray]:
        """The reported parameters, (chains, draws), from what was traced."""
        return {}

    def tables(self, traced: Mapping[str, np.ndarray], subject: Subject) -> dict[str, Any]:
        """Frames for the run folder, by the names of their files."""
        return {}

    def remarks(self, traced: Mapping[str, np.ndarray], subject: Subject) -> list[str]:
        """What the user should know of how the sampling of this component went."""
        return []

    def working_values(self) -> int:
        """How many numbers its updates hold for each chain, beyond a few for each effect."""
        return 0

    def slow_on_accelerator(self) -> str:
        """A warning, if the chosen settings take many steps in sequence, or else ""."""
        return ""

    def when_coupled(self) -> str:
        """How its moves differ in `couple` from those of `fit`, if they do."""
        return ""

    def prior_draws(
        self, subject: Subject, rng: np.random.Generator, count: int
    ) -> dict[str, np.ndarray]:
        """Prior draws of the parameters that `named` reports, to show beside the posterior."""
        return {}
