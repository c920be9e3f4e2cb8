"""Tables for standard output, and messages for standard error."""

import logging
import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def plain(text: str) -> str:
    """Text without the control characters that would steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def show(frame: "pd.DataFrame", title: str = "") -> None:
    """Print a table with text to the left and numbers to the right. Empty columns are left out."""
    frame = frame.dropna(axis=1, how="all")
    if frame.empty:
        return
    columns = []
    for name, values in frame.items():
        cells = [str(name), *(_cell(str(name), value) for value in values.tolist())]
        justify = str.rjust if values.dtype.kind in "iuf" else str.ljust
        width = max(map(len, cells))
        columns.append([justify(cell, width) for cell in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    print(plain("\n".join([title, *lines] if title else lines)), end="\n\n", flush=True)


class GrowingTable:
    """A table of numbers that is printed row by row. Each column is as wide as its name."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._has_begun = False

    def add(self, rows: "pd.DataFrame") -> None:
        if not self._has_begun:
            print(self._title, "  ".join(rows.columns), sep="\n")
            self._has_begun = True
        for row in rows.to_dict("records"):
            cells = (_cell(name, value).rjust(len(name)) for name, value in row.items())
            print("  ".join(cells), flush=True)


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if value != value:
        return ""
    if column == "rhat":
        return f"{value:.3f}"
    # Only the differences of these matter, however large they are.
    if column.startswith(("elpd", "log_evidence")):
        return f"{value:.2f}"
    is_whole = column.startswith("ess") or 1e4 <= abs(value) < 1e12
    return f"{value:.0f}" if is_whole else f"{value:.4g}"


class Messages(logging.Formatter):
    """Marks warnings, and leaves other messages bare."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return plain(prefix + record.getMessage())
