"""Numbers as people write them: with either decimal mark, groups of thousands, or wide digits."""

import math
import re
from collections.abc import Collection

NUMBER = re.compile(r"[+-]?(\d++\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
"""A number with a decimal point and no groups."""

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '])(\d{3}\1)*\d{3}(\.\d*)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_SWAP_MARKS = str.maketrans(",.", ".,")
_FULL_WIDTH_SHIFT = 0xFEE0
"""Unicode has a full-width form of each printable ASCII character, this much higher."""
_FROM_FULL_WIDTH = {_FULL_WIDTH_SHIFT + code: code for code in range(ord("!"), ord("~") + 1)}
_TO_ASCII = str.maketrans("−’\u2009\u202f", "-'  ") | _FROM_FULL_WIDTH
_LARGE = 100
"""Among smaller numbers, a lone 1,234 is more likely a slip of the mark than a thousand."""


def parse_number(text: str, decimal: str) -> float:
    """The value of a text under one decimal mark, or NaN if it is no number."""
    text = _ascii(text)
    if decimal == ",":
        text = text.translate(_SWAP_MARKS)
    if NUMBER.fullmatch(text):
        return float(text.lower().replace("d", "e"))
    grouped = _GROUPED.fullmatch(text)
    return float(text.replace(grouped[1], "")) if grouped else math.nan


def numbers_among(codes: Collection[str | float]) -> list[float]:
    return [float(code) for code in codes if NUMBER.fullmatch(str(code))]


def decimal_mark(texts: Collection[str], usual: str) -> tuple[str, str | None]:
    """The decimal mark of a column, and any text such as `1,234` whose meaning stays open.

    Args:
        texts: The column's distinct values.
        usual: The mark that files of this kind have.
    """
    plain = list(map(_ascii, texts))
    if usual == "." and not any("," in text or text.count(".") > 1 for text in plain):
        return ".", None
    open_texts = [text for text in texts if _EITHER_WAY.fullmatch(_ascii(text))]
    clear = [text for text in plain if not _EITHER_WAY.fullmatch(text)]
    sizes = {mark: _sizes(clear, mark) for mark in ".,"}
    mark = usual
    if len(sizes["."]) != len(sizes[","]):
        mark = max(sizes, key=lambda mark: len(sizes[mark]))
        if max(sizes[mark]) >= _LARGE:
            return mark, None
    return mark, min((text for text in open_texts if mark not in _ascii(text)), default=None)


def _sizes(texts: list[str], mark: str) -> list[float]:
    """The absolute values of those texts that are numbers under a decimal mark."""
    values = [parse_number(text, mark) for text in texts]
    return [abs(value) for value in values if not math.isnan(value)]


def _ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TO_ASCII)
