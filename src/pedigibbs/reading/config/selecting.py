"""The config of `select`. docs/selection.md describes every key."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pedigibbs.reading.config.data import AnimalSireDam, Data, Format, Selection
from pedigibbs.reading.config.fields import Codes, Column, Count, Positive, Section

_MOST_OFFSPRING = 10_000_000
_MOST_DRAWS = 100_000
_KEYS_OF_A_PEDIGREE = ("pedigree", "pedigree_columns", "pedigree_format", "selfing")


class Origin(Section):
    """Where the candidates' values and relationships come from: a `run`, or else a `pedigree`."""

    run: Any = None
    draws: Annotated[int, Field(ge=2, le=_MOST_DRAWS)] | None = None
    pedigree: Any = None
    pedigree_columns: AnimalSireDam | None = None
    pedigree_format: Format = Format()
    selfing: Column | None = None
    missing: Codes = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.run is None) == (self.pedigree is None):
            raise ValueError("give either `run`, the folder of a fit or a solve, or a `pedigree`")
        if self.run is None and self.draws:
            raise ValueError("`draws` goes with `run`")
        stray = [key for key in _KEYS_OF_A_PEDIGREE if key in self.model_fields_set]
        if self.run is not None and stray:
            raise ValueError(f"`{stray[0]}` goes with `pedigree`. A run has its own")
        return self

    def data(self) -> Data:
        """The same keys, as an analysis has them."""
        return Data(
            missing=self.missing, **{key: getattr(self, key) for key in _KEYS_OF_A_PEDIGREE}
        )


def _as_bound(value: Any) -> Any:
    def is_one(item: Any) -> bool:
        is_count = isinstance(item, int) and not isinstance(item, bool) and item >= 0
        return is_count or (isinstance(item, str) and bool(item))

    by_sex = isinstance(value, Mapping) and set(value) <= {"male", "female"}
    if is_one(value) or (by_sex and all(map(is_one, value.values()))):
        return value
    raise ValueError("give a whole number of offspring, a column, or { male = 40, female = 2 }")


Bound = Annotated[int | str | dict[str, int | str], BeforeValidator(_as_bound)]
"""A number of offspring or a column of them, for all candidates or for each sex."""


class Candidates(Section):
    """Who may become a parent, and of how many offspring."""

    file: Any = None
    format: Format = Format()
    subset: dict[str, Selection] = {}
    sex: Column | None = None
    most: Bound | None = None
    least: Bound | None = None
    top: Annotated[float, Field(gt=0, lt=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.sex and any(isinstance(bound, dict) for bound in (self.most, self.least)):
            raise ValueError("a bound for each sex needs `sex`, the column of the sexes")
        return self


class Plan(Section):
    """How many offspring are wanted, and how related their parents may be."""

    offspring: Annotated[Count, Field(le=_MOST_OFFSPRING)]
    kinship: Positive | None = None
    inbreeding_rate: Annotated[float, Field(ge=0, lt=1)] | None = None
    relationships: Literal["pedigree", "genomic"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.kinship is None) == (self.inbreeding_rate is None):
            raise ValueError("give either `kinship` or `inbreeding_rate`, such as 0.01")
        return self


def _with_dots_joined(table: Any) -> Any:
    """Undo TOML's reading of an unquoted `direct.weight = 2` as a table in a table."""
    if not isinstance(table, Mapping):
        return table
    joined: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            joined |= {f"{key}.{inner}": item for inner, item in _with_dots_joined(value).items()}
        else:
            joined[key] = value
    return joined


class Selecting(Section):
    """One choice of parents."""

    source: Origin
    candidates: Candidates = Candidates()
    index: Annotated[dict[Column, float], Field(min_length=1), BeforeValidator(_with_dots_joined)]
    plan: Plan | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not any(self.index.values()):
            raise ValueError("every weight of the index is zero")
        return self
