"""The tables that say where the data are, and how to read them."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pedigibbs.reading.config.fields import (
    Codes,
    Column,
    ComponentSection,
    Correlation,
    Count,
    Labels,
    Names,
    Position,
    Positive,
    Section,
    Share,
    as_list,
    registered_in,
)
from pedigibbs.registry import RELATIONSHIPS, Keys, Registry


class Format(Section):
    """The form of a file, for what cannot be told from the file itself."""

    encoding: str | None = None
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    columns: list[str] | None = None
    sheet: str | None = None
    widths: Annotated[list[Count], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.widths and self.separator:
            raise ValueError("give `widths` for columns of fixed width or a `separator`, not both")
        return self


class Selection(Section):
    """The values of one column that a subset of the records keeps."""

    min: float | None = None
    max: float | None = None
    values: Codes | None = None


DATA_ROLES = ("records", "pedigree", "genotypes")
"""The keys under `data` that name a file."""

AnimalSireDam = Annotated[list[str | Position], Field(min_length=3, max_length=3)]


class Data(Section):
    """Where the records, pedigree and genotypes are: paths, or in Python also data frames."""

    records: Any = None
    pedigree: Any = None
    genotypes: Any = None
    pedigree_columns: AnimalSireDam | None = None
    pedigree_rule: Literal["sire_dam", "sire_maternal_grandsire"] = "sire_dam"
    ignore_inbreeding: bool = False
    selfing: Column | None = None
    individual: Column | Literal[False] | None = None
    missing: Codes = []
    drop_incomplete: bool = False
    subset: dict[str, Selection] = {}
    records_format: Format = Format()
    pedigree_format: Format = Format()
    genotypes_format: Format = Format()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.selfing and (self.ignore_inbreeding or self.pedigree_rule != "sire_dam"):
            raise ValueError(
                "`selfing` needs a pedigree of sires and dams whose inbreeding is not ignored"
            )
        return self

    def sources(self) -> dict[str, Any]:
        """The records, the pedigree and the genotypes, as far as they are given."""
        sources = {role: getattr(self, role) for role in DATA_ROLES}
        return {role: source for role, source in sources.items() if source is not None}


def _as_rank(value: Any) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if value in ("auto", "full") or (is_number and 0 < value < 1):
        return value
    if is_number and value >= 1 and value % 1 == 0:
        return "full" if isinstance(value, float) and value == 1 else int(value)
    raise ValueError('give "auto", "full", a number of components, or a share such as 0.99')


class Genomic(Section):
    """The quality control of genotypes, and how their relationships join the pedigree's."""

    min_maf: Annotated[float, Field(ge=0, le=0.5)] = 0.05
    min_call_rate: Share = 0.9
    max_conflicts: Share = 0.01
    duplicate_correlation: Share = 0.9
    blend: Share = 0.05
    tune: bool = True
    missing: Codes = []
    coding: Literal["0/1/2", "0/1", "-1/0/1"] | None = None
    ploidy: Annotated[int, Field(ge=2, le=12)] = 2
    sex_chromosomes: Labels = []
    rank: Annotated[Literal["auto", "full"] | int | float, BeforeValidator(_as_rank)] = "auto"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ploidy > 2 and self.coding:
            raise ValueError("a polyploid's dosages count copies, so it takes no `coding`")
        return self


class RelationshipFile(ComponentSection):
    """How the levels of a term are related: by a `kind`, or by a matrix of the user's.

    The `file` and any `genotypes` are paths, or in Python also data frames.
    """

    registry: ClassVar[Registry] = RELATIONSHIPS
    file: Any = None
    genotypes: Any = None
    inverse: bool = False
    format: Format = Format()
    kind: Annotated[str, registered_in(RELATIONSHIPS)] | None = None
    column: Column | None = None
    autoregressive: Annotated[Names, Field(min_length=1, max_length=2)] | None = None
    within: Column | None = None
    field: str | None = None
    shared: bool = False
    correlations: Annotated[list[Correlation], BeforeValidator(as_list)] | None = None

    @property
    def source_key(self) -> str:
        """The key that names this table's file or frame, if it has one."""
        return "genotypes" if self.kind else "file"

    @model_validator(mode="before")
    @classmethod
    def _imply_kind(cls, table: Any) -> Any:
        if isinstance(table, dict) and table.get("autoregressive") and not table.get("kind"):
            return table | {"kind": "autoregressive"}
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind is None:
            self.check_keys(Keys(), "a matrix")
        elif self.file is not None or self.inverse:
            raise ValueError("give a `kind` or a `file`, not both")
        else:
            self.check_keys(RELATIONSHIPS[self.kind].keys, f"the kind {self.kind}")
        if self.shared and (not self.within or self.field):
            raise ValueError("`shared` goes with `within`, the column of the fields that share")
        if self.correlations and len(self.correlations) != len(self.autoregressive or ()):
            raise ValueError("`correlations` needs a value for each column of `autoregressive`")
        return self


class GeneticGroups(Section):
    """Unknown parents that are not all alike."""

    names: Labels = []
    by: Annotated[Names, Field(max_length=2)] = []
    breaks: Annotated[list[float], BeforeValidator(as_list)] = []
    by_sex: bool = False
    generation_interval: Positive | None = None
    random: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.by_sex and (not self.by or self.breaks):
            raise ValueError("`by_sex` goes with `by`, and without `breaks`")
        if not (self.names or self.by):
            raise ValueError(
                "give `names`, labels in the parents' columns, or `by`, a column of the pedigree"
            )
        if self.breaks and (not self.by or self.breaks != sorted(set(self.breaks))):
            raise ValueError("`breaks` go with `by`, and must rise")
        if self.generation_interval and not self.breaks:
            raise ValueError("`generation_interval` goes with `breaks`")
        return self
