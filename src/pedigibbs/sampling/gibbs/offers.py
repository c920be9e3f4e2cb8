"""How a round gets its updates: each is offered to the model, and says what stands in its way."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar

from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.gibbs.contract import EffectStep, Reduction, Update
from pedigibbs.sampling.gibbs.effects.blocks import Factors
from pedigibbs.sampling.gibbs.planner import Planner

NOT_WITH_COUPLING = "it would keep coupled chains apart"
TOO_MANY_GROUPS = "the fixed genetic groups are too many"


Built = TypeVar("Built", Update, Reduction)


class Offer(NamedTuple, Generic[Built]):
    """An update or a reduction that suits some part of a model, if nothing stands in its way.

    Attributes:
        title: What it does, as docs/kernels.md names it.
        build: Plans the update, which may take long. Only a fit calls it.
        obstacles: Each thing that would stand in its way, in words, and whether it does.
        term, trait: The position of what it moves, if it has one term or one trait.
    """

    title: str
    build: Callable[[], Built]
    obstacles: Mapping[str, object] = {}
    term: int | None = None
    trait: int | None = None

    @property
    def obstacle(self) -> str:
        """Why the model does not get it, or "" if it does."""
        return next((words for words, holds in self.obstacles.items() if holds), "")


class BringsUpdates(ABC):
    """A component whose unknowns have updates of their own. They follow the draw of the effects."""

    @abstractmethod
    def offers(self, planner: Planner) -> Iterable[Offer]:
        """The updates, in order."""


class BringsRescaling(ABC):
    """A structure with a better move than the two that hold its effects, standardized or not."""

    @abstractmethod
    def rescaling(self, planner: Planner, group: int) -> Offer:
        """The move for the structure's group of blocks."""


class HasFactors(ABC):
    """A structure whose Σ is that of a few common factors, plus a diagonal."""

    @abstractmethod
    def parts(self, position: Array) -> Factors:
        """The loadings and the specific variances at a position, in JAX."""


class DrawsEffects(ABC):
    """A relationship or a distribution that draws its term's effects, in place of the sweep."""

    @abstractmethod
    def steps(self, planner: Planner, term: int) -> Iterable[EffectStep]:
        """The draws, in order."""
