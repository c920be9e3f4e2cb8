"""The tables that ask for results beyond the usual ones."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pedigibbs.reading.config.data import Selection
from pedigibbs.reading.config.fields import Column, Names, Positive, Section, as_list

MOST_FOLDS = 100


class Response(Section):
    """Response to selection, measured over the cohorts that a column names."""

    cohort: str
    origin: float | None = None


class GMatrix(Section):
    """The units of the summaries of G, and a selection gradient in those units."""

    standardize: Literal["none", "mean", "sd"] = "none"
    gradient: dict[str, float] = {}


class Output(Section):
    """What a run keeps beyond its summaries, and the animals that are its genetic `base`."""

    keep: Names = []
    top: Annotated[float, Field(gt=0, lt=1)] = 0.1
    report: bool = True
    pointwise: bool = False
    base: dict[str, Selection] = {}


class Validation(Section):
    """The records that `validate` hides: those that `hide` selects, or each fold in turn."""

    hide: dict[str, Selection] = {}
    folds: Annotated[int, Field(ge=2, le=MOST_FOLDS)] | Column | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.hide) == (self.folds is not None):
            raise ValueError(
                "give either `hide`, for forward validation, or `folds`, a number or a column"
            )
        return self


class Power(Section):
    """The term that `power` tests, and the shares of the phenotypic variance that it tries."""

    term: Column = "direct"
    trait: Column | None = None
    shares: Annotated[list[Annotated[float, Field(ge=0, lt=1)]], BeforeValidator(as_list)] = [
        0.1,
        0.2,
        0.3,
    ]
    replicates: Annotated[int, Field(ge=2, le=100_000)] = 200
    null: Literal["simulation", "permutation"] = "simulation"
    target_ess: Positive = 100
