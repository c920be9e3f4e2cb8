"""Parameter files of RENUMF90 and BLUPF90 as a config. What cannot be expressed is refused by name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pedigibbs.errors import InputError
from pedigibbs.exchange.keywords import Entry, read_entries
from pedigibbs.exchange.setups import Setup, fortran_number
from pedigibbs.inputs.config import Data
from pedigibbs.pedigrees.reading import read_pedigree

_UNSUPPORTED = {
    "UPG_TYPE": "genetic groups (unknown parent groups) are",
    "SNP_FILE": "genomic relationships are",
    "NESTED": "nested covariates are",
    "RANDOM_REGRESSION": "random regressions are",
    "RR_POSITION": "random regressions are",
    "SKIP_HEADER": "skipped header lines are",
}
_SOLVER_OPTIONS = """conv_crit maxrounds solv_method sol use_yams em-reml method se_covar_function msg alpha_size
max_string_readline max_field_readline origid blksize tol r_factor store_accuracy residual seed cont num_threads_pcg
""".split()  # noqa: SIM905
_GENOMIC = re.compile("snp|map|chr|geno|alphabeta|tauomega|tunedg|apy|saveg|maf|freq|callrate")


@dataclass
class _Effect:
    """One effect, with its field for each trait (0 where a trait lacks it), and the keywords that follow it."""

    entry: Entry
    fields: list[int]
    kind: str
    details: dict[str, Entry] = field(default_factory=dict)

    def detail(self, keyword: str) -> Entry:
        if keyword not in self.details:
            raise self.entry.fault(f"this effect needs {keyword}.")
        return self.details[keyword]


def read_blupf90(files: Sequence[Path]) -> Setup:
    """Translate one parameter file."""
    if len(files) != 1:
        raise InputError("Give one parameter file, of RENUMF90 or of BLUPF90.")
    entries = read_entries(files[0])
    _refuse_unsupported(entries)
    named = {entry.keyword: entry for entry in reversed(entries)}
    renumbered = "NUMBER_OF_TRAITS" in named
    traits, residual = ("OBSERVATION(S)", "RANDOM_RESIDUAL") if renumbered else ("TRAITS", "RESIDUAL_VARIANCE")
    for keyword in ("DATAFILE", traits, "EFFECTS" if renumbered else "EFFECT", residual):
        if keyword not in named:
            raise InputError(f"{files[0]}: the keyword {keyword} is missing.")
    translation = _Translation(named["DATAFILE"].file(), named[traits], entries)
    (translation.read_blupf90 if renumbered else translation.read_renumf90)(entries)
    return translation.finish(named[residual])


def _refuse_unsupported(entries: list[Entry]) -> None:
    """Name everything at once, so that the user need not find them one by one."""
    faults = []
    for entry in entries:
        what = _UNSUPPORTED.get(entry.keyword)
        if entry.keyword == "SKIP_HEADER" and entry.words == ["0"]:
            what = None
        elif entry.keyword == "WEIGHT(S)" and set(entry.words) - {"0"}:
            what = "weights on records are"
        elif entry.keyword == "INBREEDING" and not entry.word().startswith(("ped", "no")):
            what = "inbreeding coefficients other than those of the pedigree are"
        elif entry.keyword == "OPTION" and entry.word() not in ("missing", *_SOLVER_OPTIONS):
            what = f"the {'genomic ' if _GENOMIC.search(entry.word()) else ''}option {entry.words[0]} is"
        if what:
            faults.append(str(entry.fault(f"{what} not supported. Remove this only if the analysis can do without.")))
    if faults:
        raise InputError("\n".join(faults))


class _Translation:
    """Builds the config, effect by effect. A field is named after its first use, or else its position."""

    def __init__(self, records: str, traits: Entry, entries: list[Entry]) -> None:
        self.setup = Setup({"data": {"records": records}, "traits": {}, "priors": {}})
        self.data, self.notes = self.setup.tables["data"], self.setup.notes
        self.names = {position: f"trait_{number}" for number, position in enumerate(traits.integers(), 1)}
        if len(self.names) < len(traits.words) or 0 in self.names:
            raise traits.fault("each trait needs a field of its own.")
        self.traits: dict[str, dict[str, Any]] = {name: {} for name in self.names.values()}
        combined = (entry.integers(least=2) for entry in entries if entry.keyword == "COMBINE")
        self.combined = {target: parts for target, *parts in combined}
        self.missing = 0.0
        for entry in (entry for entry in entries if entry.keyword == "OPTION"):
            if entry.word() != "missing":
                self.notes.append(
                    f"OPTION {' '.join(entry.words)} steers BLUPF90's own solver or output, and has no counterpart."
                )
            elif (code := fortran_number(entry.words[-1])) is None:
                raise entry.fault("expected the missing value.")
            else:
                self.missing = code

    def _column(self, position: int, name: str | None = None) -> str:
        if position in self.combined:
            return ":".join(map(self._column, self.combined[position]))
        return self.names.setdefault(
            position, name if name and name not in self.names.values() else f"field_{position}"
        )

    def _add(self, key: str, effect: _Effect, name: str | None = None, column: str | None = None) -> list[str]:
        """Give an effect to the traits that have it, and return those."""
        having = []
        for (trait, table), position in zip(self.traits.items(), effect.fields, strict=True):
            if position:
                found = column or self._column(position, name)
                table[key] = [*table.get(key, []), found] if key in ("fixed", "covariates", "random") else found
                having.append(trait)
        return having

    def _prior(self, entry: Entry, rows: Sequence[str | None]) -> dict[str, Any]:
        """The weakest inverse Wishart that has the given mean. `rows` has None for an effect that is absent."""
        kept, names = [index for index, row in enumerate(rows) if row], np.array([row for row in rows if row])
        matrix = entry.matrix(len(rows))[np.ix_(kept, kept)]
        count, group = connected_components(matrix != 0)
        table = {"family": "inverse_wishart", "df": int(np.bincount(group).max()) + 2, "mean": matrix.tolist()}
        if count > 1:
            table["groups"] = [names[group == label].tolist() for label in range(count)]
        if (matrix[group[:, None] == group] == 0).any():
            self.notes.append(
                f"{entry.keyword} on line {entry.line} has zeros that BLUPF90 may hold. "
                "Here those covariances are estimated."
            )
        return table

    def _unrelated(self, effect: _Effect, covariances: Entry, column: str | None = None) -> None:
        if len(set(effect.fields) - {0}) > 1:
            raise effect.entry.fault("a random effect with different fields for different traits is not supported.")
        having = self._add("random", effect, column=column)
        rows = [trait if trait in having else None for trait in self.traits]
        name = self.traits[having[0]]["random"][-1]
        self.setup.tables["priors"].setdefault("random", {})[name] = self._prior(covariances, rows)

    def _genetic(self, effect: _Effect, by_sire: bool, maternal: _Effect | None, column: str | None = None) -> None:
        if "pedigree" in self.data:
            raise effect.entry.fault("a second effect with a pedigree of its own is not supported.")
        self.data |= {
            "pedigree": effect.detail("FILE").file(),
            "pedigree_columns": [1, 2, 3],
            "pedigree_format": {"header": False},
        }
        self.data |= {"pedigree_rule": "sire_maternal_grandsire"} if by_sire else {}
        own, name = ("sire", "sire") if by_sire else ("direct", "animal")
        having = {own: self._add(own, effect, name)}
        if maternal:
            having["maternal"] = self._add("maternal", maternal, "dam", column)
        rows = [
            f"{role}.{trait}" if trait in traits else None for role, traits in having.items() for trait in self.traits
        ]
        self.setup.tables["priors"]["genetic"] = self._prior(effect.detail("(CO)VARIANCES"), rows)

    def _effect(self, entry: Entry, words: list[str], extra: int) -> _Effect:
        count = len(self.traits)
        kind = words[count + extra].lower() if len(words) > count + extra else ""
        if not kind.startswith(("cross", "cov")):
            raise entry.fault(
                f"expected {count} position{'s' * (count > 1)}{', a number of levels' * extra}, then cross or cov."
            )
        if not any(fields := entry.integers(words[:count])):
            raise entry.fault("no trait has this effect.")
        if kind.startswith("cov") and any(word.isdigit() for word in words[count + extra + 1 :]):
            raise entry.fault("nested covariates are not supported.")
        return _Effect(entry, fields, "covariates" if kind.startswith("cov") else "fixed")

    def read_renumf90(self, entries: list[Entry]) -> None:
        effects: list[_Effect] = []
        for entry in entries:
            if entry.keyword == "EFFECT":
                effects.append(self._effect(entry, entry.words, 0))
            elif effects:
                effects[-1].details[entry.keyword] = entry
        for effect in effects:
            kind = effect.detail("RANDOM").word() if "RANDOM" in effect.details else None
            if kind is None:
                self._add(effect.kind, effect)
            elif effect.kind == "covariates":
                raise effect.entry.fault("random regressions are not supported.")
            elif kind.startswith("diag"):
                self._unrelated(effect, effect.detail("(CO)VARIANCES"))
            elif kind in ("animal", "sire"):
                self._renumbered_animal(effect, kind == "sire")
            else:
                raise effect.detail("RANDOM").fault(f"the type {kind} is not supported.")

    def _renumbered_animal(self, effect: _Effect, by_sire: bool) -> None:
        details = effect.details
        wishes = {word.lower() for word in details["OPTIONAL"].words} if "OPTIONAL" in details else set()
        if stray := wishes - ({"pe"} if by_sire else {"pe", "mat", "mpe"}):
            raise details["OPTIONAL"].fault(f"{stray.pop()} is not supported.")
        self._genetic(effect, by_sire, effect if "mat" in wishes else None, "dam")
        if "pe" in wishes:
            self._unrelated(effect, effect.detail("(CO)VARIANCES_PE"))
        if "mpe" in wishes:
            self._unrelated(effect, effect.detail("(CO)VARIANCES_MPE"), "dam")
        if wishes & {"mat", "mpe"}:
            self.notes.append(
                "A record whose dam is unknown gets a stand-in dam here. BLUPF90 gives it no maternal effect."
            )
        if "FILE_POS" in details:
            positions = details["FILE_POS"].integers(least=3)
            if any(positions[3:4]) or not all(positions[:3]):
                raise details["FILE_POS"].fault(
                    "an alternate dam, or a pedigree without both parents' fields, is not supported."
                )
            self.data["pedigree_columns"] = positions[:3]
        if depth := details["PED_DEPTH"].integers()[0] if "PED_DEPTH" in details else 3:
            self.notes.append(
                f"RENUMF90 keeps {depth} generations behind the recorded animals (PED_DEPTH). "
                "Here the whole pedigree is used."
            )
        if "INBREEDING" not in details or details["INBREEDING"].word().startswith("no"):
            self.notes.append(
                "A⁻¹ allows for inbreeding here. RENUMF90 ignores it when told to, and by default in older versions."
            )
        self.notes += [
            f"{keyword} only guides RENUMF90's own checks, and was not used."
            for keyword in ("GEN_INT", "REC_SEX")
            if keyword in details
        ]

    def read_blupf90(self, entries: list[Entry]) -> None:
        listed = next(entry for entry in entries if entry.keyword == "EFFECTS")
        effects = {number: self._effect(listed, words, 1) for number, words in enumerate(listed.rows, 1)}
        groups: list[list[_Effect]] = []
        for entry in entries:
            if entry.keyword == "RANDOM_GROUP":
                if not set(numbers := entry.integers()) <= effects.keys() or len(set(numbers)) < len(numbers):
                    raise entry.fault("this names an effect that is not listed, or is random already.")
                groups.append([effects.pop(number) for number in numbers])
                groups[-1][0].entry = entry
            elif groups:
                groups[-1][0].details[entry.keyword] = entry
        for effect in effects.values():
            self._add(effect.kind, effect)
        # Genetic effects come first, so that their fields are named "animal" and "dam".
        for first, *others in sorted(
            groups, key=lambda group: group[0].detail("RANDOM_TYPE").word().startswith("diag")
        ):
            kind = first.detail("RANDOM_TYPE").word()
            if any(effect.kind == "covariates" for effect in (first, *others)):
                raise first.entry.fault("random regressions are not supported.")
            if kind.startswith("diag") and not others:
                self._unrelated(first, first.detail("(CO)VARIANCES"))
            elif kind in ("add_animal", "add_sire", "add_an_upg", "add_an_upginb") and len(others) < 2:
                self._genetic(first, kind == "add_sire", others[0] if others else None)
                self._check_groups(first.detail("RANDOM_TYPE"))
            else:
                raise first.detail("RANDOM_TYPE").fault(
                    f"{kind} for {1 + len(others)} correlated effects is not supported."
                )
        self.notes.append(
            "BLUPF90 reads a level of 0 as no effect. Here 0 is a level like any other, or an unknown animal."
        )

    def _check_groups(self, entry: Entry) -> None:
        """In a renumbered pedigree, a parent without a row of its own is a genetic group."""
        if "upg" in entry.word():
            file = read_pedigree(Data.model_validate(self.data), [])
            if len(file.pedigree) > len(set(file.animals)):
                raise entry.fault("genetic groups (unknown parent groups) are not supported.")
        if entry.word() != "add_an_upginb":
            self.notes.append(f"A⁻¹ allows for inbreeding here. BLUPF90's {entry.word()} ignores it.")

    def finish(self, residual: Entry) -> Setup:
        tables = self.setup.tables
        tables["priors"]["residual"] = self._prior(residual, list(self.traits))
        tables["traits"] = {name: table | {"missing": [self.missing]} for name, table in self.traits.items()}
        columns = [self.names.get(position, f"field_{position}") for position in range(1, max(self.names) + 1)]
        self.data["records_format"] = {"header": False, "separator": " ", "columns": columns}
        self.notes.append(
            f"As in BLUPF90, a record of {self.missing:g} is missing. "
            "Remove `missing` from a trait where it is a value."
        )
        self.notes.append(
            "The given covariances are the means of weak priors: `solve` uses them as they are, "
            "and `fit` estimates them."
        )
        self.notes += [
            f"{name} has no fixed factor, and so no mean in BLUPF90. Here it has an intercept."
            for name, table in self.traits.items()
            if "fixed" not in table
        ]
        return self.setup
