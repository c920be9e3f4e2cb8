"""The genotypes of a parameter file with preGSf90's options, and the user's own matrices."""

from pathlib import Path
from typing import Any

from pedigibbs.answering.exchange.blupf90_effects import RandomGroup
from pedigibbs.answering.exchange.keywords import Entry
from pedigibbs.answering.exchange.setups import Setup, data_file, fortran_number
from pedigibbs.messages import Note
from pedigibbs.reading.inputs.text import read_legacy_text

_LIMITS = {
    "minfreq": "min_maf",
    "callrate": "min_call_rate",
    "threshold_duplicate_samples": "duplicate_correlation",
}
_DEFAULTS = {
    "tauomega": [1, 1],
    "whichg": [1],
    "whichfreq": [2],
    "whichfreqscale": [2],
    "whichscale": [1],
}
"""Options that are taken only at these values, which are what is done here anyway."""
_SWITCHES = (
    "alphabeta",
    "tunedg",
    "callrateanim",
    "no_quality_control",
    "verify_parentage",
    "exclusion_threshold",
)
OPTIONS = ("snp_file", *_LIMITS, *_DEFAULTS, *_SWITCHES)
_ROUNDING = 1e-9
_DEFAULT_CALL_RATE = 0.9
_REMOVES_CONFLICTS = 3
"""Under a lower value of verify_parentage, no animal is dropped for a conflict with a parent."""


def add_genotypes(entries: list[Entry], setup: Setup) -> None:
    """Add `data.genotypes` and the `genomic` table, if the file names genotypes."""
    options = {
        entry.word(): entry
        for entry in entries
        if entry.keyword == "OPTION" and entry.word() in OPTIONS
    }
    keyword = next((entry for entry in entries if entry.keyword == "SNP_FILE"), None)
    if not (keyword or "snp_file" in options):
        setup.notes += [
            Note(f"OPTION {option.words[0]} needs genotypes, and was not used.")
            for option in options.values()
        ]
        return
    path = keyword.file() if keyword else _renumbered_genotypes(options["snp_file"])
    setup.tables["data"]["genotypes"] = path
    genomic = _settings(options, setup.notes)
    if genomic:
        setup.tables["genomic"] = genomic
    if genomic.get("tune", True):
        if "pedigree" in setup.tables["data"]:
            fact = "G is tuned to the pedigree and then blended. Older preGSf90 blends first."
        else:
            fact = "Without a pedigree G is not tuned here, as under OPTION tunedG 0."
        setup.notes.append(Note(fact))


def _renumbered_genotypes(option: Entry) -> str:
    """The file under OPTION SNP_file, whose ids must be those of the renumbered records."""
    if len(option.words) < 2:
        raise option.fault("SNP_file needs the name of a file.")
    path = data_file(option.words[1], option.path, option.line)
    references = Path(f"{path}_XrefID")
    if len(option.words) > 2:
        references = Path(path).with_name(option.words[2])
    lines = read_legacy_text(references).split("\n") if references.is_file() else []
    if any(len(set(line.split())) > 1 for line in lines):
        raise option.fault(
            "the genotypes have other ids than the renumbered records, "
            f"as {references.name} shows. "
            "Import the parameter file of RENUMF90 instead, which has the original ids throughout."
        )
    return path


def _numbers(option: Entry, count: int) -> list[float]:
    """The values of an option, which must be `count` numbers."""
    name, *words = option.words
    numbers = [number for number in map(fortran_number, words) if number is not None]
    if len(numbers) != count or len(words) != count:
        needed = "a number" if count == 1 else f"{count} numbers"
        raise option.fault(f"{name} needs {needed}.")
    return numbers


def _number(option: Entry) -> float:
    return _numbers(option, 1)[0]


def _settings(options: dict[str, Entry], notes: list[str]) -> dict[str, Any]:
    """The config's `genomic` table, from preGSf90's options."""
    found: dict[str, Any] = {
        key: _number(options[word]) for word, key in _LIMITS.items() if word in options
    }
    for word, values in _DEFAULTS.items():
        if word in options and _numbers(options[word], len(values)) != values:
            raise options[word].fault(
                f"only {options[word].words[0]} {' '.join(map(str, values))} is supported."
            )
    if option := options.get("alphabeta"):
        alpha, beta = _numbers(option, 2)
        if abs(alpha + beta - 1) > _ROUNDING:
            raise option.fault("the two numbers of AlphaBeta must add up to 1.")
        found["blend"] = beta
    if option := options.get("tunedg"):
        method = _number(option)
        if method not in (0, 2):
            raise option.fault("only tunedG 0 and 2 are supported.")
        found["tune"] = method == 2
    if option := options.get("exclusion_threshold"):
        found["max_conflicts"] = _number(option) / 100
    if "verify_parentage" in options and _number(options["verify_parentage"]) < _REMOVES_CONFLICTS:
        found["max_conflicts"] = 1
    if "no_quality_control" in options:
        return found | {"min_maf": 0, "min_call_rate": 0, "max_conflicts": 1}

    of_markers = found.get("min_call_rate", _DEFAULT_CALL_RATE)
    of_animals = _DEFAULT_CALL_RATE
    if option := options.get("callrateanim"):
        of_animals = _number(option)
    if of_animals != of_markers:
        notes.append(
            f"Animals need the call rate of markers here, {of_markers:g}, and not {of_animals:g}. "
            "Set genomic.min_call_rate to the one that matters more."
        )
    return found


def add_matrix(group: RandomGroup, term: str, setup: Setup) -> None:
    """Add a term's matrix. In BLUPF90, user_file is the inverse, and user_file_inv is not."""
    inverse = group.section.details["RANDOM_TYPE"].word() == "user_file"
    table = {
        "file": group.section.detail("FILE").file(),
        "inverse": inverse,
        "format": {"header": False},
    }
    setup.tables.setdefault("relationships", {})[term] = table
