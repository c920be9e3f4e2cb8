"""The config of `simulate`. docs/studies.md describes every key."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from pedigibbs.reading.config.data import Selection
from pedigibbs.reading.config.fields import (
    Column,
    ComponentSection,
    Correlation,
    Count,
    Folder,
    Matrix,
    NotNegative,
    Positive,
    Positives,
    Section,
    Seed,
    Share,
    registered_in,
)
from pedigibbs.reading.config.sampling import Start
from pedigibbs.registry import FAMILIES, Registry

MOST_SIMULATED_ANIMALS = 10_000_000
_SIMULATED_COLUMNS = ("animal", "sire", "dam", "year", "group", "sex")
_LOCI_OF_DOMINANCE = 1000


class Population(Section):
    """The size and turnover of a breeding programme."""

    sires: Count
    dams: Count
    years: Count
    herds: Count = 1
    home_matings: Share = 0
    fertility: Annotated[float, Field(gt=0, le=1)] = 1
    litter_size: Count = 1
    litter_males: Annotated[int, Field(ge=0)] | None = None
    sire_replacement: Share = 1
    dam_replacement: Share = 1
    immigrants: Annotated[float, Field(ge=0, lt=1)] = 0
    records: Count = 1
    pen_size: Annotated[int, Field(gt=0, le=100)] = 1

    @property
    def mates(self) -> list[str]:
        """The columns of a record's pen mates."""
        return [f"mate_{number}" for number in range(1, self.pen_size)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.litter_males or 0) > self.litter_size:
            raise ValueError("`litter_males` cannot exceed `litter_size`")
        young = self.dams * self.litter_size * self.years
        counts = {"animals": self.sires + self.dams + young, "records": young * self.records}
        for noun, count in counts.items():
            if count > MOST_SIMULATED_ANIMALS:
                raise ValueError(
                    f"this makes {count:,} {noun}, and the limit is {MOST_SIMULATED_ANIMALS:,}"
                )
        if self.immigrants and not 0 < round(self.immigrants * self.dams) < self.dams:
            raise ValueError("`immigrants` must come to at least one of the dams, and not to all")
        return self


class SimulatedPredictor(Section):
    """The fixed effects of a second predictor: a zero part, or a dispersion."""

    mean: float = 0
    male: float = 0
    group_sd: NotNegative = 0
    maternal: bool = False


class SimulatedTrait(ComponentSection):
    """A trait's effects, who is recorded, and how."""

    registry: ClassVar[Registry] = FAMILIES
    keys_attribute: ClassVar[str] = "simulation_keys"
    mean: float = 0
    male: float = 0
    group_sd: NotNegative = 0
    herd_sd: NotNegative = 0
    trend: float = 0
    maternal: bool = False
    recorded: Literal["all", "males", "females"] = "all"
    missing: Annotated[float, Field(ge=0, lt=1)] = 0
    column: Column | None = None
    inbreeding: float = 0
    immigrant: float = 0
    social: bool = False
    slope: bool = False
    weighted: bool = False
    family: Annotated[str, registered_in(FAMILIES)] = "gaussian"
    thresholds: Positives = []
    trials: Annotated[int, Field(gt=0, le=1_000_000)] | None = None
    censor_below: float | None = None
    censor_above: float | None = None
    zero: SimulatedPredictor | None = None
    dispersion: SimulatedPredictor | None = None
    part_of: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for family, key in (("ordinal", "thresholds"), ("binomial", "trials")):
            if (self.family == family) != bool(getattr(self, key)):
                raise ValueError(f'`{key}` and family = "{family}" go together')
        if self.thresholds != sorted(set(self.thresholds)):
            raise ValueError("`thresholds` must rise")
        if self.family != "gaussian" and (self.weighted or self.censored):
            raise ValueError(f"a {self.family} trait cannot be weighted or censored")
        self.check_keys(FAMILIES[self.family].simulation_keys, f"a {self.family} trait")
        low, high = self.limits
        if low >= high:
            raise ValueError("`censor_below` must be less than `censor_above`")
        return self

    @property
    def categorical(self) -> bool:
        """Whether the trait has classes, and so a residual variance of 1."""
        return FAMILIES[self.family].categorical

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value that can be recorded."""
        low = -np.inf if self.censor_below is None else self.censor_below
        high = np.inf if self.censor_above is None else self.censor_above
        return low, high

    @property
    def censored(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    def side_columns(self, name: str) -> dict[str, str]:
        """The columns that go with its records, under the keys that name them in an analysis."""
        keys = FAMILIES[self.family].analysis_keys(name, self)
        return {key: value for key, value in keys.items() if isinstance(value, str)}


class GeneticRow(NamedTuple):
    """One row of the genetic covariances. `trait` is a position, and `slope` a covariate or ""."""

    role: str
    trait: int
    slope: str = ""

    @property
    def name(self) -> str:
        """The role and any slope, as in "direct" or "direct:x"."""
        return f"{self.role}:{self.slope}" if self.slope else self.role


class TrueCovariances(Section):
    """The covariances that generate the data, in the order of an analysis's matrices."""

    genetic: Matrix
    residual: Matrix
    dam: Matrix | None = None
    permanent: Matrix | None = None
    dominance: Matrix | None = None
    plot: Matrix | None = None
    residual_classes: Annotated[list[Positive], Field(max_length=50)] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.residual_classes) == 1:
            raise ValueError(
                "`residual_classes` needs a multiplier for each of two or more classes"
            )
        return self


class Breeding(Section):
    """How replacements are chosen."""

    method: Literal["blup", "phenotype", "random"] = "random"
    index: dict[str, float] = {}
    sires_compete: bool = False


class Genome(Section):
    """The markers, the `loci` among them that act, and the animals that are `genotyped`."""

    chromosomes: Count = 20
    markers: Annotated[int, Field(gt=0, le=1_000_000)] = 10_000
    loci: Count = 300
    genotyped: dict[str, Selection] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if max(self.loci, self.chromosomes) > self.markers:
            raise ValueError("`loci` and `chromosomes` cannot exceed `markers`")
        if stray := set(self.genotyped) - {"animal", "year", "sex"}:
            raise ValueError(f"`genotyped` takes animal, year and sex, but not {stray.pop()!r}")
        return self


class Plots(Section):
    """A field so many `columns` wide, with the `correlations` between rows and between columns."""

    columns: Annotated[int, Field(gt=1, le=1000)]
    correlations: tuple[Correlation, Correlation]


class TraitOnDesign(Section):
    """The `mean` of a trait's fixed part, in place of the fitted one."""

    mean: float | None = None


class OnDesign(Section):
    """A simulation on the `design` of an analysis, which is the path of its config."""

    seed: Seed = 1
    design: Folder
    traits: dict[str, TraitOnDesign] = {}
    covariances: Start = Start()


class Programme(Section):
    """One simulated breeding programme."""

    seed: Seed = 1
    population: Population
    traits: Annotated[dict[str, SimulatedTrait], Field(min_length=1)]
    covariances: TrueCovariances
    selection: Breeding = Breeding()
    genome: Genome | None = None
    field: Plots | None = None

    @field_validator("traits")
    @classmethod
    def _write_out_second_predictors(cls, traits: dict[str, SimulatedTrait]) -> Any:
        """Make each second predictor a trait, which follows the one that it is part of."""
        written: dict[str, SimulatedTrait] = {}
        for name, trait in traits.items():
            written[name] = trait
            second = FAMILIES[trait.family].second
            if second is None or any(other.part_of == name for other in traits.values()):
                continue
            table = getattr(trait, second.key)
            if table or second.always:
                keys = table.model_dump() if table else {}
                predictor = SimulatedTrait(family=second.family, part_of=name, **keys)
                written[name] = trait.model_copy(update={second.key: None})
                if (second_name := f"{name}_{second.key}") in traits:
                    raise ValueError(f"{second_name!r} is the name of a second predictor of {name}")
                written[second_name] = predictor
        return written

    @property
    def firsts(self) -> list[int]:
        """The positions of the traits, without their second predictors."""
        return [at for at, trait in enumerate(self.traits.values()) if not trait.part_of]

    def residual_covariance(self) -> np.ndarray:
        """R, with a variance of 1 for each second predictor."""
        matrix = np.eye(len(self.traits))
        matrix[np.ix_(self.firsts, self.firsts)] = self.covariances.residual
        return matrix

    def acting_genome(self) -> Genome | None:
        """The stated genome, or else one for dominance, which needs loci even without genotypes."""
        if self.genome is None and self.covariances.dominance:
            return Genome(markers=_LOCI_OF_DOMINANCE, loci=_LOCI_OF_DOMINANCE)
        return self.genome

    def genetic_rows(self) -> list[GeneticRow]:
        """The genetic effects in an analysis's order: direct, maternal, social, and then slopes."""
        traits = list(enumerate(self.traits.values()))
        rows = [GeneticRow("direct", index) for index, _ in traits]
        rows += [GeneticRow("maternal", index) for index, trait in traits if trait.maternal]
        rows += [GeneticRow("social", index) for index, trait in traits if trait.social]
        return rows + [GeneticRow("direct", index, "x") for index, trait in traits if trait.slope]

    def residual_scales(self) -> np.ndarray:
        """What multiplies each trait's residuals in each class, (traits, classes).

        A liability is not multiplied, since its residual variance is 1.
        """
        scaled = [[not trait.categorical] for trait in self.traits.values()]
        return np.where(scaled, np.sqrt(self.covariances.residual_classes), 1)

    @model_validator(mode="after")
    def _check_covariances(self) -> Self:
        names = list(self.traits)
        rows = self.genetic_rows()
        effects_of = {
            "genetic": [f"{row.name}.{names[row.trait]}" for row in rows],
            "residual": [names[at] for at in self.firsts],
            "dam": [names[row.trait] for row in rows if row.role == "maternal"],
            "permanent": names,
            "dominance": names,
            "plot": names,
        }
        for key, effects in effects_of.items():
            given = getattr(self.covariances, key)
            if given is None:
                continue
            matrix = np.array(given)
            size = len(effects)
            if matrix.shape != (size, size):
                listed = ", ".join(effects) or "no trait"
                raise ValueError(f"covariances.{key} must be {size} × {size}, for {listed}")
            if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
                raise ValueError(f"covariances.{key} must be symmetric and positive definite")
        for index, (name, trait) in enumerate(self.traits.items()):
            if trait.categorical and self.residual_covariance()[index, index] != 1:
                raise ValueError(
                    f"covariances.residual must give the {trait.family} trait {name} "
                    "a variance of 1"
                )
        return self

    @model_validator(mode="after")
    def _check_features(self) -> Self:
        population = self.population
        traits = self.traits.values()
        if stray := set(self.selection.index) - {list(self.traits)[at] for at in self.firsts}:
            raise ValueError(f"selection.index names {stray.pop()!r}, which is not a trait")
        if (self.field is None) != (self.covariances.plot is None):
            raise ValueError("`field` and covariances.plot go together")
        if self.genome and self.genome.loci < len(self.genetic_rows()):
            raise ValueError("genome.loci must be at least the number of genetic effects")
        if self.acting_genome() and any(trait.immigrant for trait in traits):
            raise ValueError("with a genome or dominance, immigrants cannot differ from natives")
        all_linear = all(trait.family == "gaussian" and not trait.censored for trait in traits)
        if self.selection.method == "blup" and not all_linear:
            raise ValueError(
                'selection on BLUP needs Gaussian traits that are not censored. Use "phenotype"'
            )
        if any(trait.social for trait in traits) != (population.pen_size > 1):
            raise ValueError("a `social` trait and a population.pen_size above 1 go together")
        if any(trait.immigrant for trait in traits) and not population.immigrants:
            raise ValueError("a trait's `immigrant` needs population.immigrants")
        if self.covariances.permanent and population.records == 1:
            raise ValueError("covariances.permanent needs a population.records above 1")
        return self

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        taken = [*_SIMULATED_COLUMNS, *self.population.mates]
        if self.covariances.residual_classes:
            taken.append("class")
        if self.field:
            taken += ["row", "column"]
        sexes: dict[str, list[str]] = {}
        for name, trait in self.traits.items():
            taken += trait.side_columns(name).values()
            if trait.slope:
                taken.append("x")
            sex = trait.recorded if trait.column else "all"
            sexes.setdefault(trait.column or name, []).append(sex)
        for column, recorded in sexes.items():
            if column in taken:
                raise ValueError(f"{column!r} is a column of the records, so cannot be a trait")
            if len(recorded) > 1 and sorted(recorded) != ["females", "males"]:
                raise ValueError(
                    f"two traits can both name the `column` {column!r} "
                    "if each is recorded in one sex"
                )
        return self


def schema_of(simulation: dict[str, Any]) -> type[Programme] | type[OnDesign]:
    """The schema of a simulation's unchecked tables."""
    return OnDesign if "design" in simulation else Programme
