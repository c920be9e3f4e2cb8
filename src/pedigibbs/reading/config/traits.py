"""The tables that state the model of the records."""

import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationError, model_validator

from pedigibbs.errors import suggestion
from pedigibbs.reading.config.data import Selection
from pedigibbs.reading.config.fields import (
    Codes,
    Column,
    ComponentSection,
    Labels,
    Names,
    Positive,
    Section,
    registered_in,
)
from pedigibbs.registry import FAMILIES, RESIDUAL_DISTRIBUTIONS, Registry

_ROLES = ("direct", "sire", "maternal", "social")
_RESERVED_NAMES = {"direct", "maternal", "genetic", "residual", "phenotypic"}
SECOND_PREDICTORS = ("zero", "dispersion")
"""The keys of a trait that hold the terms of a second predictor."""


class Terms(Section):
    """The terms of a trait, or of a second predictor such as its chance of a zero."""

    fixed: Names = []
    covariates: Names = []
    direct: Column | None = None
    sire: Column | None = None
    maternal: Column | None = None
    social: Column | None = None
    random: Names = []
    slopes: dict[str, Names] = {}
    slopes_only: Names = []


class Trait(Terms, ComponentSection):
    """The model of one trait."""

    registry: ClassVar[Registry] = FAMILIES
    column: Column | None = None
    subset: dict[str, Selection] = {}
    transform: Literal["log", "sqrt"] | None = None
    weights: Column | None = None
    family: Annotated[str, registered_in(FAMILIES)] = "gaussian"
    levels: Labels | None = None
    trials: Column | None = None
    exposure: Column | None = None
    censoring: Column | None = None
    missing: Codes = []
    by: Column | None = None
    zero: Terms | None = None
    dispersion: Terms | None = None
    level_of: str | None = None
    part_of: str | None = None

    @model_validator(mode="after")
    def _check_family(self) -> Self:
        if self.family == "binomial" and not self.trials:
            raise ValueError(
                "a binomial trait needs `trials`, a column. "
                'With one trial a record, use family = "binary"'
            )
        family = FAMILIES[self.family]
        self.check_keys(family.keys, f"a {self.family} trait")
        if self.levels is not None and not 2 <= len(self.levels) <= (family.most_classes or 1e9):
            raise ValueError(
                "`levels` needs two values for a binary trait, and two or more for an ordinal one"
            )
        return self

    @model_validator(mode="after")
    def _check_effects(self) -> Self:
        if self.direct and self.sire:
            raise ValueError(
                "give `direct` for an animal model or `sire` for a sire model, not both"
            )
        if self.maternal and self.maternal in (self.direct, self.sire):
            raise ValueError("`maternal` must name a column of its own")
        if self.social and self.social in (self.direct, self.sire, self.maternal):
            raise ValueError("`social` must name a column or a `members` table of its own")
        if both := set(self.fixed) & {*self.random, *self.genetic.values()}:
            raise ValueError(f"{both.pop()!r} cannot be both a fixed and a random effect")
        if taken := set(self.random) & {*_RESERVED_NAMES, *self.genetic}:
            raise ValueError(f"{taken.pop()!r} is the name of an effect, so rename that column")
        effects = [*self.genetic, *self.random]
        for name in self.slopes:
            if name not in effects:
                advice = suggestion(name, effects)
                raise ValueError(
                    f"`slopes` names {name!r}, which is no effect of this trait. {advice}"
                )
        for name in self.slopes_only:
            if not self.slopes.get(name):
                raise ValueError(f"`slopes_only` names {name!r}, which has no slopes")
        return self

    @model_validator(mode="after")
    def _check_second_predictors(self) -> Self:
        for key in SECOND_PREDICTORS:
            if getattr(self, key) is not None:
                try:
                    Trait(**self.second_terms(key))
                except ValidationError as error:
                    raise ValueError(f"in `{key}`, {error.errors()[0]['ctx']['error']}") from None
        return self

    def second_terms(self, key: str) -> dict[str, Any]:
        """The keys of the second predictor under some key. Without a table, it has the trait's."""
        source = getattr(self, key) or self
        return {name: getattr(source, name) for name in Terms.model_fields}

    @property
    def is_short_form(self) -> bool:
        """Whether the table may stand for several traits."""
        second = FAMILIES[self.family].second
        return bool(self.by or (second and (second.always or getattr(self, second.key))))

    @property
    def genetic(self) -> dict[str, str]:
        """The column of each genetic role that the trait has."""
        return {role: column for role in _ROLES if (column := getattr(self, role))}

    @property
    def auxiliary_column(self) -> str | None:
        """The numeric column that the family reads beside the records, such as that of trials."""
        key = FAMILIES[self.family].column_key
        return getattr(self, key, None) if key else None

    def powers(self) -> list[tuple[str, int]]:
        """The base and the power of each covariate."""
        return list(map(split_power, self.covariates))


def split_power(text: str) -> tuple[str, int]:
    """("age", 2) for "age^2", and ("age", 1) for "age"."""
    match = re.fullmatch(r"(.+?)\s*\^\s*([1-9]\d?)", text)
    return (match[1], int(match[2])) if match else (text, 1)


class Members(Section):
    """Several id columns that share one effect, such as an animal's pen mates."""

    columns: Annotated[Names, Field(min_length=1)]
    weights: list[Column] | None = None
    average: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.weights is not None and len(self.weights) != len(self.columns):
            raise ValueError("`weights` needs a column for each of `columns`")
        return self


class Residuals(ComponentSection):
    """The distribution of the residuals, and the column whose levels each have a covariance."""

    registry: ClassVar[Registry] = RESIDUAL_DISTRIBUTIONS
    distribution: Annotated[str, registered_in(RESIDUAL_DISTRIBUTIONS)] = "normal"
    df: Positive | None = None
    classes: Column | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.df and self.distribution == "normal":
            raise ValueError('`df` goes with distribution = "student_t"')
        keys = RESIDUAL_DISTRIBUTIONS[self.distribution].keys
        self.check_keys(keys, f"the distribution {self.distribution}")
        return self
