"""The ways in which one id or level comes to be written differently."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

_ZERO_DECIMALS = re.compile(r"(-?\d+)[.,]0+")
_DECIMALS = re.compile(r"-?\d*[.,]\d+")
_EXPONENT = re.compile(r"\d([.,]\d+)?e\+?\d\d?", re.ASCII)
_PRINTED_FLOAT = re.compile(r"\d([.,]\d+)?[eE]\+\d\d", re.ASCII)
_LONGEST_EXACT = 11
"""Spreadsheets round numbers of more digits when they save them."""


def without_zero_decimals(text: str) -> str:
    """`12` for `12.0`, and any other text as it is."""
    match = _ZERO_DECIMALS.fullmatch(text)
    return match[1] if match else text


def whole_labels(texts: list[str]) -> list[str]:
    """Some labels, each `without_zero_decimals`."""
    return list(map(without_zero_decimals, texts)) if _has_marks(texts) else texts


def has_fractions(texts: list[str]) -> bool:
    """Whether there are labels such as `12.1`. The decimals of `12.0` are then part of a name."""
    return _has_marks(texts) and any(
        _DECIMALS.fullmatch(text) and not _ZERO_DECIMALS.fullmatch(text) for text in texts
    )


def _has_marks(texts: list[str]) -> bool:
    """One search of a whole column spares most columns a search of each label."""
    joined = "".join(texts)
    return "." in joined or "," in joined


def in_digits(text: str) -> str | None:
    """`100000` for `1e+05`, None for a number that may have lost digits, and else the text itself.

    R writes an exponent only where that is shorter than the digits, and then loses none.
    """
    if not _PRINTED_FLOAT.fullmatch(text):
        return text
    digits = _whole_number(text)
    return digits if digits and len(text) < len(digits) <= _LONGEST_EXACT else None


def _whole_number(text: str) -> str | None:
    value = Decimal(text.replace(",", "."))
    return str(int(value)) if value == int(value) else None


def match_key(text: str) -> str:
    """What is left of a label without differences of spelling.

    These are letter case, full-width forms, a final full stop and the form of a number.
    """
    if text.isascii() and text.isdigit():
        return text
    key = unicodedata.normalize("NFKC", text).casefold().removesuffix(".")
    if _EXPONENT.fullmatch(key):
        return _whole_number(key) or key
    if not key.isalnum() and _DECIMALS.fullmatch(key):
        return without_zero_decimals(key).replace(",", ".")
    return key


def lookalike_groups(doubtful: Iterable[str], others: Iterable[str] = ()) -> list[list[str]]:
    """Groups of labels with one `match_key`, leading zeros aside. A doubtful one starts each."""
    groups: dict[str, list[str]] = {}
    for label in filter(None, doubtful):
        groups.setdefault(match_key(label).lstrip("0"), []).append(label)
    if not groups:
        return []
    for label in filter(None, others):
        if group := groups.get(match_key(label).lstrip("0")):
            group.append(label)
    return [group for group in groups.values() if len(group) > 1]
