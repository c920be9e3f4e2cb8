"""From TOML, dictionaries and `--set` overrides to checked configs, whose errors name the line."""

import copy
import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from pedigibbs.errors import InputError, SettingError, suggestion
from pedigibbs.reading.config import Config
from pedigibbs.reading.config.analysis import SOURCE_KEYS
from pedigibbs.reading.config.data import DATA_ROLES
from pedigibbs.reading.config.fields import Section
from pedigibbs.reading.config.priors import DEFAULT_FAMILY
from pedigibbs.reading.inputs.text import read_text

Schema = TypeVar("Schema", bound=Section)
Source = str | os.PathLike[str] | Mapping[str, Any] | BaseModel
Overrides = Mapping[str, Any] | Sequence[str]
"""Dotted keys with their values, or "dotted.key=value" texts."""


@contextmanager
def blaming(source: Source) -> Iterator[None]:
    """Put the config's file and line before the message of any `SettingError` raised inside."""
    try:
        yield
    except SettingError as error:
        raise InputError(f"{_place(source, error.key)}{error}") from None


def load_config(
    source: Source,
    set: Overrides = (),
    records: Any = None,
    pedigree: Any = None,
    genotypes: Any = None,
) -> Config:
    """Read and check an analysis.

    Args:
        source: A TOML file, a dictionary of the same shape, or a `Config`.
        set: Overrides, such as `{"sampler.seed": 2}`.
        records, pedigree, genotypes: Data frames or paths that replace those of the config.
    """
    table = read_settings(source)
    if isinstance(source, str | os.PathLike):
        resolve_paths(table, source)
    config = validate(Config, override(table, set), source)
    given = {"records": records, "pedigree": pedigree, "genotypes": genotypes}
    return config.with_data(**{role: value for role, value in given.items() if value is not None})


def resolve_paths(table: dict[str, Any], source: Source) -> None:
    """Put the config's folder before the paths in its unchecked tables."""
    places = [(table.get("data"), role) for role in DATA_ROLES]
    places += [(table.get("priors"), "from_run"), (table, "design")]
    if isinstance(matrices := table.get("relationships"), dict):
        places += [(matrix, key) for matrix in matrices.values() for key in ("file", "genotypes")]
    for inner, key in places:
        if isinstance(inner, dict) and isinstance(inner.get(key), str):
            inner[key] = beside(source, inner[key])


def beside(source: Source, path: str) -> str:
    """Resolve a path that is written in a config, perhaps with Windows' backslashes."""
    folder = Path(source).parent if isinstance(source, str | os.PathLike) else Path()
    written = folder / Path(path).expanduser()
    return str(written if written.exists() else folder / Path(path.replace("\\", "/")).expanduser())


def read_settings(source: Source) -> dict[str, Any]:
    """The unchecked tables of a config."""
    if isinstance(source, BaseModel):
        table = source.model_dump(exclude_none=True, exclude=SOURCE_KEYS)
        if isinstance(source, Config):
            table["data"] |= source.data.sources()
            # A key that is unset has a default for each kind of device.
            table["sampler"] = source.sampler.model_dump(exclude_none=True, exclude_unset=True)
            for name, matrix in source.relationships.items():
                table["relationships"][name][matrix.source_key] = getattr(matrix, matrix.source_key)
        return table
    if isinstance(source, Mapping):
        return _copy_tables(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A config is a TOML file, a dictionary or a Config, not {type(source).__name__}."
        )
    text = read_text(Path(source))
    try:
        return tomllib.loads(re.sub(r"(?m)^[ \t\xa0]+|[ \t\xa0]+$|\xa0(?==)|(?<==)\xa0", " ", text))
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        advice = ""
        if re.search("[“”‘’]", line):
            advice = ' Use straight quotation marks (").'
        elif "\\" in line:
            advice = " Write paths with forward slashes, or between single quotes."
        cause = re.sub(r" \(at .*\)", "", str(error))
        raise InputError(
            f"{source}{f', line {found[1]}' if found else ''}: not valid TOML ({cause}).{advice}"
        ) from None


def _copy_tables(value: Any) -> Any:
    """A deep copy that shares only data frames."""
    if isinstance(value, BaseModel):
        value = {key: item for key, item in value if item is not None}
    if isinstance(value, Mapping):
        return {key: _copy_tables(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copy_tables(item) for item in value]
    return value if hasattr(value, "columns") else copy.copy(value)


def is_prior(dotted: str) -> bool:
    """Whether a key names a prior's table, whose other keys depend on its `family`."""
    return bool(re.search(r"(^|\.)priors\.(genetic|residual|random\.)", dotted))


def override(table: dict[str, Any], overrides: Overrides) -> dict[str, Any]:
    """A copy of the tables with dotted keys set. A new prior `family` drops the old keys."""
    table = _copy_tables(table)
    overrides = [overrides] if isinstance(overrides, str) else overrides
    pairs = overrides.items() if isinstance(overrides, Mapping) else map(_parse_override, overrides)
    for dotted, value in sorted(pairs, key=lambda pair: not pair[0].endswith(".family")):
        *parents, last = _key_parts(dotted)
        inner = table
        for part in parents:
            found = inner.setdefault(part, {})
            if found == []:
                found = inner[part] = {}
            inner = found[0] if isinstance(found, list) and len(found) == 1 else found
            if not isinstance(inner, dict):
                raise InputError(f"Cannot set {dotted}, because {part} is not one table.")
        sets_a_family = last == "family" and is_prior(".".join(parents))
        if sets_a_family and inner.get("family", DEFAULT_FAMILY) != value:
            for key in set(inner) - {"groups", "classes"}:
                del inner[key]
        inner[last] = _copy_tables(value)
    return table


def _parse_override(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write it as dotted.key=value.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def _key_parts(dotted: str) -> list[str]:
    parts = re.findall(r"""\s*"[^"]*"|\s*'[^']*'|[^.]+""", dotted)
    return [part.strip().strip("\"'") for part in parts] or [""]


def validate(schema: type[Schema], table: dict[str, Any], source: Source) -> Schema:
    """Check tables against a schema, and report every fault with its key and line."""
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            key, owner = _walk(schema, fault["loc"])
            cause = fault["msg"].removeprefix("Value error, ")
            cause += "" if cause.endswith((".", "?")) else "."
            if fault["type"] == "extra_forbidden":
                nearest = suggestion(key[-1], owner.known_keys())
                cause = f"unknown key. {nearest}{_dotted_name(key, fault['input'])}"
            elif fault["type"] == "missing":
                cause = "this key is required."
            elif fault["type"] == "literal_error":
                known = re.findall(r"'([^']*)'", fault["msg"])
                nearest = suggestion(str(fault["input"]), known)
                cause = f"{fault['input']!r} is not one of the choices. {nearest}"
            dotted = ".".join(key)
            faults.setdefault(dotted, f"{_place(source, key)}{dotted}{': ' * bool(key)}{cause}")
        raise InputError("\n".join(faults.values())) from None


def _dotted_name(key: list[str], value: Any) -> str:
    """Advice for a heading such as [traits.body.mass], where TOML takes the dot for a new table."""
    *table, start, rest = ["", *key]
    takes_names = table[-1:] in (["traits"], ["random"], ["subset"], ["relationships"], ["effects"])
    if not (takes_names and isinstance(value, dict)):
        return ""
    while len(value) == 1 and isinstance(inner := next(iter(value.values())), dict):
        rest, value = f"{rest}.{next(iter(value))}", inner
    return f' If the dot is part of a name, write [{".".join(table[1:])}."{start}.{rest}"].'


def _walk(
    schema: type[Section], location: tuple[int | str, ...]
) -> tuple[list[str], type[Section]]:
    """The key that an error's location names, and the schema of the table that holds it."""
    key: list[str] = []
    owner = schema
    annotation: Any = schema
    for part in (part for part in location if isinstance(part, str)):
        container = _container(annotation)
        if container is None:
            break
        key.append(part)
        if typing.get_origin(container) is dict:
            annotation = typing.get_args(container)[1]
        else:
            owner = container
            annotation = owner.model_fields[part].annotation if part in owner.model_fields else None
    return key, owner


def _container(annotation: Any) -> Any:
    """The schema or dictionary type inside lists, unions and annotations."""
    is_schema = isinstance(annotation, type) and issubclass(annotation, BaseModel)
    if is_schema or typing.get_origin(annotation) is dict:
        return annotation
    return next(filter(None, map(_container, typing.get_args(annotation))), None)


def _place(source: Source, key: Sequence[str]) -> str:
    """The file, and the line that sets the longest start of a key, as the start of a message."""
    if not isinstance(source, str | os.PathLike):
        return ""
    best, depth = "", 0
    table: list[str] = []
    for number, line in enumerate(read_text(Path(source)).split("\n"), 1):
        if heading := re.match(r"\s*\[\[?([^\d\[\]-][^\]]*)\]", line):
            parts = table = _key_parts(heading[1])
        elif setting := re.match(r"\s*([^#=]+)=", line):
            parts = table + _key_parts(setting[1])
        else:
            continue
        shared = min(len(parts), len(key))
        if parts[:shared] == list(key[:shared]) and shared > depth:
            best, depth = f", line {number}", shared
    return f"{source}{best}: "
