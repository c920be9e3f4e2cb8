"""The answer files of MTGSNRM, MTGSPREP and MTGSRUN (Van Tassell and Van Vleck 1995), imported."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pedigibbs.answering.exchange.answers import Answers
from pedigibbs.answering.exchange.mtgsam_run import read_run
from pedigibbs.answering.exchange.setups import (
    Setup,
    data_file,
    fortran_number,
    parents_without_rows,
)
from pedigibbs.errors import InputError
from pedigibbs.messages import Note
from pedigibbs.reading.inputs.text import read_legacy_text

_ANSWERS_WITH_INBREEDING = 6
"""So many answers follow the pedigree's name in a version that asks whether to write inbreeding."""
_RESERVED_NAMES = ("direct", "maternal", "genetic", "residual", "phenotypic", "intercept")


def read_mtgsam(files: Sequence[Path]) -> Setup:
    """Translate the answer files, given in any order. That of MTGSRUN may be left out."""
    by_program = {_program(path): Answers(path) for path in files}
    if len(by_program) < len(files) or not {"MTGSNRM", "MTGSPREP"} <= by_program.keys():
        found = ", ".join(f"{path.name} looks like {_program(path)}'s" for path in files)
        raise InputError(
            f"Give one answer file each for MTGSNRM, MTGSPREP and, if you have it, MTGSRUN. {found}"
        )
    setup = Setup(_pedigree(by_program["MTGSNRM"]))
    _Preparation(by_program["MTGSPREP"], setup).read()
    if "MTGSRUN" in by_program:
        read_run(by_program["MTGSRUN"], setup)
    else:
        fact = "There was no answer file for MTGSRUN, so the priors are the defaults."
        setup.notes.append(Note(fact))
    return setup


def _program(path: Path) -> str:
    """The program that a file answers. Two have a description, and MTGSPREP starts with a name."""
    lines = [line.strip() for line in read_legacy_text(path).split("\n") if line.strip()]
    if not any(line.startswith("*") for line in lines):
        return "MTGSNRM"
    return "MTGSPREP" if fortran_number(lines[0].split()[0]) is None else "MTGSRUN"


def _file(answers: Answers, question: str) -> str:
    name = answers.text(question).split()[0]
    return data_file(name, answers.path, answers.line)


def _pedigree(answers: Answers) -> dict[str, Any]:
    """The tables `data` and, if there are any, `genetic_groups`."""
    by_grandsire = answers.flag("the choice of rules")
    answers.integer("the largest id")
    answers.integer("the smallest id")
    path = _file(answers, "the pedigree file")
    if answers.remaining() == _ANSWERS_WITH_INBREEDING:
        answers.flag("whether to write inbreeding")
    fields = answers.integer("the number of integer fields", 1)
    columns = [
        answers.integer(f"the position of the {who}", 1, fields)
        for who in ("animal", "sire", "dam")
    ]
    data = {"pedigree": path, "pedigree_columns": columns, "pedigree_format": {"header": False}}
    if by_grandsire:
        data["pedigree_rule"] = "sire_maternal_grandsire"
    count = answers.integer("the number of genetic groups") if answers.remaining() else 0
    if not count:
        return {"data": data}
    names = parents_without_rows(data)
    if len(names) != count:
        raise answers.fault(
            f"the {count} genetic groups should be the parents that have no row in the pedigree, "
            f"but it has {len(names)} of those. Give each real parent a row, and each group none."
        )
    return {"data": data, "genetic_groups": {"names": names}}


class _Preparation:
    """Reads MTGSPREP's answers. A field keeps one name, however many the answers give it."""

    def __init__(self, answers: Answers, setup: Setup) -> None:
        self.answers = answers
        self.setup = setup
        self.names: dict[int, str] = {}
        self.animal = ""
        setup.tables["data"]["records"] = _file(answers, "the data file")
        answers.skip_description()
        self.integers = answers.integer("the number of integers", least=1)
        self.reals = answers.integer("the number of reals", least=1)

    def _field(self, what: str, name: str, real: bool = False) -> str:
        """Read a position, and give its field's name. A record has integers and then reals."""
        most = self.reals if real else self.integers
        position = self.answers.integer(f"the position of {what}", least=1, most=most)
        if real:
            position += self.integers
        name = re.sub(r"\W+", "_", name.lower()).strip("_") or "field"
        if name in _RESERVED_NAMES or name in self.names.values():
            name = f"{name}_{position}"
        return self.names.setdefault(position, name)

    def _named_field(self, what: str, real: bool = False) -> str:
        return self._field(what, self.answers.text(f"the name of {what}"), real)

    def _factors(self, what: str) -> list[str]:
        found = []
        for _ in range(self.answers.integer(f"the number of {what}s")):
            found.append(self._named_field(f"the {what}"))
            self.answers.flag("whether to write its levels")
        return found

    def _covariates(self) -> list[str]:
        found = []
        for _ in range(self.answers.integer("the number of covariates")):
            column = self._named_field("the covariate", real=True)
            highest = self.answers.integer("its highest power", least=1)
            found.append(column)
            found += [f"{column}^{power}" for power in range(2, highest + 1)]
        return found

    def _trait(self, name: str) -> dict[str, Any]:
        answers = self.answers
        role = "sire" if "pedigree_rule" in self.setup.tables["data"] else "direct"
        trait: dict[str, Any] = {"missing": answers.numbers("the missing value")[:1]}
        trait["covariates"] = self._covariates()
        trait["fixed"] = self._factors("fixed effect")
        if not self.animal:  # This is asked only for the first trait.
            self.animal = self._field("the animal", "sire" if role == "sire" else "animal")
            answers.integer("the number of animals", least=1)
        trait[role] = self.animal
        if answers.flag("whether there is a second animal effect"):
            answers.text("the name of the second animal effect")
            trait["maternal"] = self._field("the second animal", "dam")
        trait["random"] = self._factors("uncorrelated random effect")
        if not trait["fixed"]:
            fact = "MTGSAM then only subtracts its mean; here an intercept is fitted."
            self.setup.notes.append(Note(f"{name} has no fixed factor. {fact}"))
        return {key: value for key, value in trait.items() if value}

    def read(self) -> None:
        """Add the traits, and the names of the records' columns."""
        traits: dict[str, dict[str, Any]] = {}
        for _ in range(self.answers.integer("the number of traits", least=1)):
            name = self._named_field("the trait", real=True)
            if name in traits:
                raise self.answers.fault("two traits share this field.")
            traits[name] = self._trait(name)
        positions = range(1, self.integers + self.reals + 1)
        columns = [self.names.get(position, f"field_{position}") for position in positions]
        self.setup.tables["data"]["records_format"] = {"header": False, "columns": columns}
        self.setup.tables["traits"] = traits
