"""Parameter files of the BLUPF90 family: keywords in capitals, each over lines of values."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pedigibbs.answering.exchange.setups import data_file, fortran_number
from pedigibbs.errors import InputError, suggestion
from pedigibbs.reading.inputs.text import read_legacy_text

_WORDS = """
DATAFILE SKIP_HEADER TRAITS FIELDS_PASSED WEIGHT(S) RESIDUAL_VARIANCE COMBINE EFFECT NESTED RANDOM
OPTIONAL FILE FILE_POS SNP_FILE PED_DEPTH GEN_INT REC_SEX UPG_TYPE INBREEDING RANDOM_REGRESSION
RR_POSITION (CO)VARIANCES (CO)VARIANCES_PE (CO)VARIANCES_MPE OPTION NUMBER_OF_TRAITS
NUMBER_OF_EFFECTS OBSERVATION(S) EFFECTS RANDOM_RESIDUAL RANDOM_GROUP RANDOM_TYPE
FIXED_REGRESSION"""
_KEYWORDS = _WORDS.split()
_BEFORE_NAMES = ("DATAFILE", "FILE", "SNP_FILE", "INBREEDING")
"""The line under these holds a name, such as `file` or `DATA`, which may look like a keyword."""
_LIKE_A_KEYWORD = re.compile(r"[A-Z_()]{4,}")


@dataclass
class Entry:
    """A keyword with the words of each line under it."""

    path: Path
    line: int
    keyword: str
    rows: list[list[str]] = field(default_factory=list)
    row_lines: list[int] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row]

    def add_row(self, words: list[str], line: int) -> None:
        self.rows.append(words)
        self.row_lines.append(line)

    def by_row(self) -> list["Entry"]:
        """An entry for each line of values, whose errors name that line."""
        rows = zip(self.rows, self.row_lines, strict=True)
        return [Entry(self.path, line, self.keyword, [words], [line]) for words, line in rows]

    def fault(self, cause: str) -> InputError:
        """An error at this keyword."""
        return InputError(f"{self.path}, line {self.line}: {self.keyword}: {cause}")

    def word(self) -> str:
        """The first word under the keyword, in lower case."""
        if not self.words:
            raise self.fault("a value is missing.")
        return self.words[0].lower()

    def integers(self, words: list[str] | None = None, least: int = 1) -> list[int]:
        """The entry's words, or some `words`, as at least `least` whole numbers."""
        words = self.words if words is None else words
        if len(words) < least or not all(word.isascii() and word.isdigit() for word in words):
            raise self.fault(
                f"expected {least} or more whole numbers, but found {' '.join(words) or 'nothing'}."
            )
        return [int(word) for word in words]

    def matrix(self, size: int) -> np.ndarray:
        """The entry's numbers as a square matrix of `size` rows."""
        values = [fortran_number(word) for word in self.words]
        if len(values) != size**2 or None in values:
            raise self.fault(f"expected the {size**2} numbers of a {size} × {size} matrix.")
        return np.array(values).reshape(size, size)

    def file(self) -> str:
        """The path of the data file that the entry names."""
        if not self.words:
            raise self.fault("a value is missing.")
        return data_file(" ".join(self.rows[0]), self.path, self.row_lines[0])


def read_entries(path: Path) -> list[Entry]:
    """A parameter file's keywords, in order. Comments start with #."""
    entries: list[Entry] = []
    for number, text in enumerate(read_legacy_text(path).split("\n"), 1):
        uncommented = text.partition("#")[0]
        words = re.sub(r"(?<=\d),", " ", uncommented).split()
        if not words:
            continue
        keyword = words[0].upper().rstrip(":")
        needs_name = bool(entries) and not entries[-1].rows and entries[-1].keyword in _BEFORE_NAMES
        if keyword in _KEYWORDS and not (needs_name and words[0] != keyword):
            entries.append(Entry(path, number, keyword))
            if keyword in ("OPTION", "COMBINE"):
                entries[-1].add_row(words[1:], number)
        elif entries and (needs_name or not _LIKE_A_KEYWORD.fullmatch(words[0])):
            entries[-1].add_row(words, number)
        else:
            raise InputError(
                f"{path}, line {number}: {words[0]!r} is no known keyword. "
                f"{suggestion(words[0], _KEYWORDS)}"
            )
    return entries
