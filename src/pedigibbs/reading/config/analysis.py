"""The whole config of an analysis."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from pedigibbs.errors import SettingError, suggestion
from pedigibbs.reading.config.data import (
    DATA_ROLES,
    Data,
    Format,
    GeneticGroups,
    Genomic,
    RelationshipFile,
)
from pedigibbs.reading.config.fields import Column, Names, Section
from pedigibbs.reading.config.outputs import GMatrix, Output, Power, Response, Validation
from pedigibbs.reading.config.priors import Priors
from pedigibbs.reading.config.sampling import Coupling, Sampler
from pedigibbs.reading.config.sweeps import Executor
from pedigibbs.reading.config.traits import Members, Residuals, Trait


class Config(Section):
    """One analysis."""

    data: Data = Data()
    traits: Annotated[dict[str, Trait], Field(min_length=1)]
    priors: Priors = Priors()
    residuals: Residuals = Field(default_factory=Residuals)
    members: dict[str, Members] = {}
    genetic_groups: GeneticGroups | None = None
    genomic: Genomic = Genomic()
    relationships: dict[str, RelationshipFile] = {}
    sampler: Sampler = Sampler()
    response: Response | None = None
    contrasts: dict[str, Annotated[dict[str, float], Field(min_length=1)]] = {}
    derived: dict[Column, str] = {}
    means: dict[Column, Annotated[Names, Field(min_length=1)]] = {}
    g_matrix: GMatrix = GMatrix()
    output: Output = Output()
    coupling: Coupling = Coupling()
    validation: Validation | None = None
    power: Power = Power()
    executor: Executor = Executor()

    @model_validator(mode="after")
    def _check(self) -> Self:
        # The names of the traits that short forms stand for are known only with the records.
        if not any(trait.is_short_form for trait in self.traits.values()):
            self._check_gradient()
        return self

    def with_gradient_checked(self) -> Self:
        """Check `g_matrix` once short forms have been written out, and return the config."""
        try:
            self._check_gradient()
        except ValueError as error:
            raise SettingError(("g_matrix",), str(error)) from None
        return self

    def _check_gradient(self) -> None:
        heritable = [name for name, trait in self.traits.items() if trait.direct or trait.sire]
        if self.g_matrix != GMatrix() and len(heritable) < 2:
            raise ValueError("`g_matrix` needs two or more traits with a direct or sire effect")
        for name in self.g_matrix.gradient:
            if name not in heritable:
                raise ValueError(
                    f"g_matrix.gradient names {name!r}, which is no heritable trait. "
                    + suggestion(name, heritable)
                )
        if self.g_matrix.gradient and not any(self.g_matrix.gradient.values()):
            raise ValueError("g_matrix.gradient is zero for every trait")

    def with_keys(self, table: str, **changes: Any) -> "Config":
        """Replace the values of some keys of one table. They are not checked."""
        return self.model_copy(update={table: getattr(self, table).model_copy(update=changes)})

    def with_data(self, **changes: Any) -> "Config":
        """Replace the values of some keys under `data`."""
        return self.with_keys("data", **changes)

    def sources(self) -> dict[str, Any]:
        """Every file or frame, by its role: a key under `data`, or "relationships.NAME"."""
        files = {
            f"relationships.{name}": source
            for name, table in self.relationships.items()
            if (source := getattr(table, table.source_key)) is not None
        }
        return self.data.sources() | files

    def inputs(self) -> list[Any]:
        """Every file or frame that is read, and which no output may replace."""
        earlier = [Path(self.priors.from_run, "summary.csv")] if self.priors.from_run else []
        return [*self.sources().values(), *earlier]

    def with_source(self, role: str, source: Any, format: Format | None = None) -> "Config":
        """Put another file or frame in one of the roles of `sources`."""
        if role in DATA_ROLES:
            return self.with_data(**{role: source} | ({f"{role}_format": format} if format else {}))
        name = role.removeprefix("relationships.")
        changes = {self.relationships[name].source_key: source}
        changes |= {"format": format} if format else {}
        matrix = self.relationships[name].model_copy(update=changes)
        return self.model_copy(update={"relationships": self.relationships | {name: matrix}})

    def plain(self) -> dict[str, Any]:
        """The config as JSON or TOML holds it. Data frames are left out."""
        stripped = self
        for role, source in self.sources().items():
            stripped = stripped.with_source(
                role, str(source) if isinstance(source, str | Path) else None
            )
        return stripped.model_dump(mode="json", exclude_none=True)


SOURCE_KEYS: dict[str, Any] = {
    "data": set(DATA_ROLES),
    "relationships": {"__all__": {"file", "genotypes"}},
}
"""The keys of `Config.sources`, in the form that `model_dump` excludes."""
