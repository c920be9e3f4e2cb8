"""Columns of dates, as days."""

import re

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError
from pedigibbs.reading.inputs.tables import Table

_DATE = re.compile(
    r"(?P<first>\d{4}|\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<third>\d{4}|\d\d?)"
    r"(?:[ T](?P<hours>\d\d?):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:\.\d+)?))?)?"
)
_FIELDS = ("first", "second", "third", "hours", "minutes", "seconds")
_MONTH_IN_WORDS = re.compile(r"\d\d?\.?[ -]?[^\W\d]{3,}\.?[ -]?\d{2,4}|[^\W\d]{3,}\.? \d\d?, \d{4}")
_EARLIEST_YEAR = 1000
_MONTHS = 12
_DAYS_IN_HOUR_MINUTE_SECOND = (1 / 24, 1 / 1440, 1 / 86_400)


def read_dates(table: Table, column: str, missing: set[str], notes: list[str]) -> np.ndarray | None:
    """Days since a column's earliest date, with NaN where one is missing.

    The result is None if the column does not hold dates.
    """
    codes, texts = table.distinct(column)
    present = [index for index, text in enumerate(texts) if text not in missing]
    if not present:
        return None
    example = texts[present[0]]
    if not (_DATE.fullmatch(example) or _MONTH_IN_WORDS.fullmatch(example)):
        return None

    def fault(position: int, cause: str) -> InputError:
        place = table.at(np.flatnonzero(codes == present[position]))
        return InputError(
            f"{place}: {texts[present[position]]!r} in column {column!r} {cause}. "
            "Write it as 2024-01-31."
        )

    fields = np.zeros((len(present), len(_FIELDS)))
    for position, index in enumerate(present):
        match = _DATE.fullmatch(texts[index])
        if not match or (len(match["first"]) == 4) == (len(match["third"]) == 4):
            raise fault(position, "is not a date in numbers, with a year of four digits")
        fields[position] = [match[name] or 0 for name in _FIELDS]
    calendar = fields[:, :3]
    clock = fields[:, 3:]

    # Where the year comes last, dots or a first number that is no month put the day first.
    year_last = calendar[:, 0] < _EARLIEST_YEAR
    day_first = "." in example[:3] or (calendar[year_last, 0] > _MONTHS).any()
    month_first = (calendar[year_last, 1] > _MONTHS).any()
    if year_last.any() and not day_first and not month_first:
        raise fault(int(np.argmax(year_last)), "could have the day or the month first")
    year_month_day = [2, 1, 0] if day_first else [2, 0, 1]
    calendar[year_last] = calendar[year_last][:, year_month_day]

    frame = pd.DataFrame(calendar, columns=["year", "month", "day"])
    dates = pd.to_datetime(frame, errors="coerce")
    if dates.isna().any():
        raise fault(int(np.argmax(dates.isna())), "is not a day of the calendar")
    earliest = dates.min()
    days = np.full(len(texts), np.nan)
    days[present] = (dates - earliest).dt.days + clock @ _DAYS_IN_HOUR_MINUTE_SECOND
    notes.append(f"{table.name}: {column!r} holds dates, and counts days from {earliest:%Y-%m-%d}.")
    return days[codes]
