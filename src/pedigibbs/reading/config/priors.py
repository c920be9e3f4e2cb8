"""The tables under `[priors]`."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pedigibbs.reading.config.fields import (
    ComponentSection,
    Count,
    Folder,
    Labels,
    Matrix,
    Names,
    NotNegative,
    Positive,
    Positives,
    Section,
    as_list,
    registered_in,
)
from pedigibbs.registry import PRIORS, Registry

DEFAULT_FAMILY = "half_t"
ALL_EFFECTS = "all"
"""The key of `[priors.effects]` for every fixed effect but the intercepts."""
_RANGE_OF_AN_SD = (1e-6, 1e6)
WIDE_SD = 10.0
"""The prior standard deviation of a fixed effect on a latent scale."""


class Prior(ComponentSection):
    """The prior of a covariance matrix, or of some groups of its effects."""

    registry: ClassVar[Registry] = PRIORS
    family: Annotated[str, registered_in(PRIORS)] = DEFAULT_FAMILY
    groups: list[Annotated[Names, Field(min_length=1)]] | None = None
    classes: Labels | None = None
    df: Positives | None = None
    scale: Matrix | None = None
    mean: Matrix | None = None
    mode: Matrix | None = None
    value: Matrix | None = None
    upper: Positives | None = None
    max_ratio: Positive | None = None
    a: Positive | None = None
    b: Positive | None = None
    blocks: list[Count] | None = None
    scales: list[Matrix] | None = None
    slopes: list[Matrix] | None = None
    slope_variances: list[Matrix] | None = None
    base: "Prior | None" = None
    precision: Positive | None = None
    precision_shape: Positive | None = None
    precision_rate: Positive | None = None
    method: Literal["auto", "stick_breaking", "urn"] | None = None
    truncation: Count | None = None
    factors: Count | None = None
    variances: Annotated[list[NotNegative], Field(min_length=2, max_length=10)] | None = None
    counts: Positives | None = None
    shares: Positives | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.check_keys(PRIORS[self.family].keys, f"the family {self.family}")
        if (self.slopes or self.slope_variances) and not self.scales:
            raise ValueError("`slopes` and `slope_variances` go with `scales`")
        if self.precision and (self.precision_shape or self.precision_rate):
            raise ValueError("`precision` fixes M, so it cannot have a prior as well")
        return self


PriorTables = Annotated[list[Prior], BeforeValidator(as_list)]


def _as_sd(value: Any) -> Any:
    lowest, highest = _RANGE_OF_AN_SD
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if value == "auto" or (is_number and lowest <= value <= highest):
        return value
    raise ValueError(f'give "auto", or a number from {lowest:g} to {highest:g}')


class FixedEffectsPrior(Section):
    """The prior of fixed effects and thresholds, for traits whose scale the records cannot fix."""

    sd: Annotated[Literal["auto"] | float, BeforeValidator(_as_sd)] | None = None
    units: Literal["phenotypic", "residual"] = "phenotypic"

    @property
    def learns(self) -> bool:
        """Whether a factor of many levels has its spread learned."""
        return self.sd == "auto" or (self.sd is None and self.units == "phenotypic")

    @property
    def wide_sd(self) -> float:
        """The prior standard deviation of each effect whose spread is not learned."""
        return WIDE_SD if self.sd is None or self.sd == "auto" else self.sd


class EffectPrior(Section):
    """A normal prior on a fixed effect, in the data's units, or on the latent scale."""

    mean: float = 0
    sd: Annotated[float, Field(ge=1e-12, le=1e12)]


class Priors(Section):
    """The priors of all covariance matrices. A matrix may have several, for different groups.

    `from_run` is the folder of an earlier run, at whose estimates they are all held.
    """

    genetic: PriorTables = []
    random: dict[str, PriorTables] = {}
    residual: PriorTables = []
    fixed_effects: FixedEffectsPrior = FixedEffectsPrior()
    effects: dict[str, EffectPrior] = {}
    allow_improper: bool = False
    from_run: Folder | None = None
