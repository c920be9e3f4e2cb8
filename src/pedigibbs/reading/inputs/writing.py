"""Configs as TOML that a person would write: a table a heading, and each list on one line."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

_TABLE = "[{}]"
_ONE_OF_SEVERAL_TABLES = "[[{}]]"


def to_toml(table: Mapping[str, Any], comments: Sequence[str] = ()) -> str:
    """The text of a config, under some lines of comment."""
    head = "".join(f"# {line}\n" for comment in comments for line in comment.splitlines())
    return "\n".join(filter(None, [head, *_sections(table, (), _TABLE)]))


def _sections(table: Mapping[str, Any], path: tuple[str, ...], heading: str) -> list[str]:
    """The text of a table's own keys, and then that of each table inside it."""
    inner = {key: value for key, value in table.items() if _holds_tables(value)}
    lines = [f"{_key(key)} = {_value(value)}\n" for key, value in table.items() if key not in inner]
    needs_heading = lines or not table or heading == _ONE_OF_SEVERAL_TABLES
    if path and needs_heading:
        lines.insert(0, heading.format(".".join(map(_key, path))) + "\n")
    sections = ["".join(lines)]
    for key, value in inner.items():
        tables = [value] if isinstance(value, Mapping) else value
        inner_heading = _ONE_OF_SEVERAL_TABLES if len(tables) > 1 else _TABLE
        for inner_table in tables:
            sections += _sections(inner_table, (*path, key), inner_heading)
    return sections


def _holds_tables(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and isinstance(value[0], Mapping)
    return isinstance(value, Mapping)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    """JSON's numbers, booleans, strings and lists are valid TOML."""
    return json.dumps(value, ensure_ascii=False, allow_nan=False).replace("\x7f", "\\u007f")
