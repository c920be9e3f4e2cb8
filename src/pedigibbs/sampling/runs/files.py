"""Writing files so that a crash or a full disk leaves the old version whole."""

import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.errors import RunError

_FORMULA = re.compile(r"(?!-\d+(?:\.\d+)?$)'*[=+\-@\t\r]")
"""Text that starts as a spreadsheet's formula does, other than a negative number."""
_ESCAPED_FORMULA = r"^'('*[=+\-@\t\r])"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path to write to. It takes the place of `path` only once it is safely on disk."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise RunError(
            f"{path}: cannot be written ({error.strerror or error}). "
            "What was saved before is intact."
        ) from None
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """Write a NumPy .npz archive, without pickles."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def write_json(path: Path, table: dict[str, Any]) -> None:
    """Write strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    write_text(path, json.dumps(strict(table), indent=2, ensure_ascii=False) + "\n")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def write_table(path: Path, frame: pd.DataFrame, digits: int = 10) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    frame = frame.copy()
    is_text = [not pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]
    for name in frame.columns[is_text]:
        texts = (cell for cell in frame[name].unique() if isinstance(cell, str))
        escaped = {text: f"'{text}" for text in texts if _FORMULA.match(text)}
        if escaped:
            frame[name] = [escaped.get(text, text) for text in frame[name]]
    with replacing(path) as scratch:
        frame.to_csv(scratch, index=False, float_format=f"%.{digits}g", lineterminator="\n")


def read_written(path: Path, texts: list[str]) -> pd.DataFrame:
    """Read a table that `write_table` wrote, given the columns that hold text."""
    types = dict.fromkeys(texts, str)
    frame = pd.read_csv(path, dtype=types, keep_default_na=False, na_values=[""])
    for name in set(texts) & set(frame.columns):
        frame[name] = frame[name].fillna("").str.replace(_ESCAPED_FORMULA, r"\1", regex=True)
    return frame
