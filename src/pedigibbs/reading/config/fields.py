"""The kinds of value and of table that configs are made of."""

import os
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from pedigibbs.registry import Keys, Registry


def as_list(value: Any) -> Any:
    """One value stands for a list of one."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple) else [value]


def _as_texts(value: Any) -> list[str]:
    return [str(item) for item in as_list(value)]


def _as_path_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_rows(value: Any) -> Any:
    """A matrix from a number, a list of diagonal entries or a list of rows."""
    value = as_list(value)
    if any(isinstance(row, list | tuple) for row in value):
        return value
    return [[entry if i == j else 0 for j in range(len(value))] for i, entry in enumerate(value)]


def _rectangular(rows: list[list[float]]) -> list[list[float]]:
    if len({len(row) for row in rows}) != 1:
        raise ValueError("the rows of a matrix must be equally long")
    return rows


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise ValueError("a name is listed twice")
    return names


def registered_in(registry: Registry) -> AfterValidator:
    """The check that a text names a component."""

    def check(name: str) -> str:
        if name not in registry:
            raise ValueError(f"{name!r} is not one of the choices. {registry.advice(name)}")
        return name

    return AfterValidator(check)


Column = Annotated[str, Field(min_length=1)]
Folder = Annotated[str, Field(min_length=1), BeforeValidator(_as_path_text)]
Names = Annotated[list[Column], BeforeValidator(as_list), AfterValidator(_distinct)]
Codes = Annotated[list[int | float | str], BeforeValidator(as_list)]
Labels = Annotated[list[Column], BeforeValidator(_as_texts), AfterValidator(_distinct)]
Matrix = Annotated[list[list[float]], BeforeValidator(_as_rows), AfterValidator(_rectangular)]
Positive = Annotated[float, Field(gt=0)]
Positives = Annotated[list[Positive], BeforeValidator(as_list)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Correlation = Annotated[float, Field(gt=-1, lt=1)]
Count = Annotated[int, Field(gt=0)]
Position = Annotated[int, Field(ge=0)]
Seed = Annotated[int, Field(ge=0, lt=2**31)]


class Section(BaseModel):
    """A table of a config. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def known_keys(cls) -> list[str]:
        """Every key that such a table can have."""
        return list(cls.model_fields)


class ComponentSection(Section):
    """A table that names a component. That may bring keys which have no field here."""

    model_config = ConfigDict(extra="allow")
    registry: ClassVar[Registry]
    keys_attribute: ClassVar[str] = "keys"

    @classmethod
    def component_keys(cls) -> set[str]:
        """The keys that some component takes."""
        each = (getattr(component, cls.keys_attribute) for component in cls.registry.values())
        return {key for keys in each for key in keys.all}

    @classmethod
    def known_keys(cls) -> list[str]:
        return [*cls.model_fields, *sorted(cls.component_keys() - set(cls.model_fields))]

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        faults: list[Any] = [
            {"type": "extra_forbidden", "loc": (key,), "input": value}
            for key, value in table.items()
            if key not in cls.known_keys()
        ]
        if faults:
            raise ValidationError.from_exception_data(cls.__name__, faults)
        return table

    def check_keys(self, keys: Keys, subject: str) -> None:
        """Refuse keys that a component lacks or does not take. A message calls it `subject`."""
        given = {key for key, value in self if not _is_unset(value)} & self.component_keys()
        if stray := sorted(given - set(keys.all)):
            raise ValueError(f"{subject} does not take `{stray[0]}`; it takes {_listed(keys.all)}")
        if absent := [key for key in keys.required if key not in given]:
            raise ValueError(f"{subject} needs `{absent[0]}`")
        if keys.one_of and len(given & set(keys.one_of)) != 1:
            raise ValueError(f"{subject} needs exactly one of {_listed(keys.one_of)}")


def _is_unset(value: Any) -> bool:
    return value is None or value is False or (isinstance(value, list) and not value)


def _listed(keys: Iterable[str]) -> str:
    return ", ".join(keys) or "no keys"
