"""A file of answers to a Fortran program's questions, read one answer at a time."""

import re
from pathlib import Path

import numpy as np

from pedigibbs.answering.exchange.setups import fortran_number
from pedigibbs.errors import InputError
from pedigibbs.reading.inputs.text import read_legacy_text

_END_OF_ENTRIES = 0
_SHOW_ENTRIES = -1
_CORRECT = 1
_SHOW_AGAIN = 2
"""Verifying a matrix, one may also answer 0 to go on entering it."""


class Answers:
    """A file's answers, each at the start of a line. The rest, and blank lines, are skipped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.line = 0
        lines = map(str.strip, read_legacy_text(path).split("\n"))
        self._left = [(number, text) for number, text in enumerate(lines, 1) if text]

    def fault(self, cause: str) -> InputError:
        """An error at the answer last read."""
        return InputError(f"{self.path}, line {self.line}: {cause}")

    def text(self, question: str) -> str:
        """Read a name, which ends at a tab or at two blanks."""
        return re.split(r"\t|\s{2,}", self._next(question))[0]

    def _next(self, question: str) -> str:
        if not self._left:
            raise self.fault(f"the file ends before {question}.")
        self.line, text = self._left.pop(0)
        return text

    def skip_description(self) -> None:
        """Pass over the free text that ends with a * in the first column."""
        while not self._next("the * that ends the description").startswith("*"):
            pass

    def skip_prompt(self) -> None:
        """Pass over the answer to "press enter", which is blank or a comment."""
        while self._left and not _leading_numbers(self._left[0][1]):
            self._next("")

    def numbers(self, question: str) -> list[float]:
        """The numbers that start the next line."""
        text = self._next(question)
        found = _leading_numbers(text)
        if not found:
            raise self.fault(
                f"expected {question}, but found {text!r}. Is an earlier answer missing?"
            )
        return found

    def integer(self, question: str, least: int = 0, most: float = np.inf) -> int:
        """Read a whole number from `least` to `most`."""
        value = self.numbers(question)[0]
        if value != int(value) or not least <= value <= most:
            limits = f"from {least} to {most}" if np.isfinite(most) else f"of at least {least}"
            raise self.fault(f"{question} should be a whole number {limits}, not {value:g}.")
        return int(value)

    def flag(self, question: str) -> bool:
        """Read an answer that is 1 for yes and 0 for no."""
        return bool(self.integer(question, 0, 1))

    def remaining(self) -> int:
        """The number of lines left that start with a number."""
        return sum(bool(_leading_numbers(text)) for _, text in self._left)

    def matrix(self, what: str, size: int) -> list[list[float]]:
        """A symmetric matrix, which is given as entries and then verified.

        An entry is a position, counted down the columns of the lower triangle, and a value.
        """
        matrix = np.zeros((size, size))
        columns, rows = np.triu_indices(size)
        while True:
            position, *value = self.numbers(f"a position and a value for {what}")
            if position == _END_OF_ENTRIES:
                if self._is_verified(what):
                    return matrix.tolist()
            elif position != _SHOW_ENTRIES:
                if not value or position not in range(1, len(rows) + 1):
                    raise self.fault(
                        f"expected a position from 1 to {len(rows)} and a value for {what}."
                    )
                row = rows[int(position) - 1]
                column = columns[int(position) - 1]
                matrix[row, column] = matrix[column, row] = value[0]

    def _is_verified(self, what: str) -> bool:
        answer = _SHOW_AGAIN
        while answer == _SHOW_AGAIN:
            answer = self.integer(f"the verification of {what}", most=_SHOW_AGAIN)
        return answer == _CORRECT


def _leading_numbers(text: str) -> list[float]:
    found = []
    for word in re.split(r"[\s,]+", text):
        value = fortran_number(word)
        if value is None:
            break
        found.append(value)
    return found
