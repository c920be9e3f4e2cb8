"""Parameter files of RENUMF90 and BLUPF90 as a config. What has no counterpart is refused."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pedigibbs.answering.exchange.blupf90_effects import (
    Effect,
    RandomGroup,
    blupf90_effects,
    renumf90_effects,
)
from pedigibbs.answering.exchange.blupf90_genomic import add_genotypes, add_matrix
from pedigibbs.answering.exchange.blupf90_options import Options, option_fault
from pedigibbs.answering.exchange.blupf90_pedigree import add_pedigree
from pedigibbs.answering.exchange.blupf90_residuals import (
    add_weights,
    class_covariances,
    class_field,
    read_residual,
)
from pedigibbs.answering.exchange.blupf90_terms import Terms
from pedigibbs.answering.exchange.covariances import Covariances
from pedigibbs.answering.exchange.keywords import Entry, read_entries
from pedigibbs.answering.exchange.setups import Setup
from pedigibbs.errors import InputError
from pedigibbs.messages import Note

_UNSUPPORTED = {"SKIP_HEADER": "skipped header lines"}


def read_blupf90(files: Sequence[Path]) -> Setup:
    """Translate one parameter file of RENUMF90 or BLUPF90 into the tables of a config."""
    if len(files) != 1:
        raise InputError("Give one parameter file, of RENUMF90 or of BLUPF90.")
    entries = read_entries(files[0])
    _refuse_unsupported(entries)
    named = {entry.keyword: entry for entry in reversed(entries)}
    renumbered = "NUMBER_OF_TRAITS" in named
    if renumbered:
        traits = "OBSERVATION(S)"
        effects = "EFFECTS"
        residual = "RANDOM_RESIDUAL"
    else:
        traits = "TRAITS"
        effects = "EFFECT"
        residual = "RESIDUAL_VARIANCE"
    for keyword in ("DATAFILE", traits, effects, residual):
        if keyword not in named:
            raise InputError(f"{files[0]}: the keyword {keyword} is missing.")

    setup = Setup({"data": {"records": named["DATAFILE"].file()}})
    tables = setup.tables
    notes = setup.notes
    options = Options.read([entry for entry in entries if entry.keyword == "OPTION"], notes)
    combined = (entry.integers(least=2) for entry in entries if entry.keyword == "COMBINE")
    terms = Terms(named[traits], {target: parts for target, *parts in combined}, notes)
    names = list(terms.traits)
    for table, family in zip(terms.traits.values(), options.families(len(names)), strict=True):
        table |= family
    read_effects = blupf90_effects if renumbered else renumf90_effects
    for effect in read_effects(entries, len(names)):
        if isinstance(effect, Effect):
            terms.add_fixed(effect)
        else:
            _add_random(effect, terms, setup)
    add_genotypes(entries, setup)
    if "WEIGHT(S)" in named:
        add_weights(named["WEIGHT(S)"], terms)
    by_class: dict[str, Covariances] = {}
    if options.classes:
        position = class_field(options.classes, entries, named, notes)
        tables["residuals"] = {"classes": terms.column(position)}
        by_class = class_covariances(options, tables["data"]["records"], position, names, notes)

    tables["traits"] = terms.traits
    covariances = read_residual(named[residual], names, notes)
    tables["priors"] = _priors(terms, covariances, by_class, known=options.known, notes=notes)
    if terms.members:
        tables["members"] = terms.members
    tables["data"]["records_format"] = {
        "header": False,
        "separator": " ",
        "columns": terms.columns(),
    }
    notes += _differences(terms, options, renumbered)
    return setup


def _add_random(group: RandomGroup, terms: Terms, setup: Setup) -> None:
    """Add correlated effects, with the pedigree or the matrix that relates their levels."""
    details = group.section.details
    only_genotypes = "SNP_FILE" in details and "FILE" not in details
    if group.kind != "diagonal" and not (group.has_matrix or only_genotypes):
        add_pedigree(group, setup)
    for term in terms.add_random(group):
        if group.has_matrix:
            add_matrix(group, term, setup)


def _refuse_unsupported(entries: list[Entry]) -> None:
    """Name everything at once, so that the user need not find them one by one."""
    faults = []
    for entry in entries:
        if entry.keyword in _UNSUPPORTED and entry.words != ["0"]:
            cause = (
                f"{_UNSUPPORTED[entry.keyword]} are not supported. "
                "Remove this only if the analysis can do without."
            )
            faults.append(entry.fault(cause))
        elif entry.keyword == "OPTION" and (fault := option_fault(entry)):
            faults.append(fault)
    if faults:
        raise InputError("\n".join(map(str, faults)))


def _priors(
    terms: Terms,
    residual: Covariances,
    by_class: dict[str, Covariances],
    known: bool,
    notes: list[str],
) -> dict[str, Any]:
    """The `priors` table. A categorical trait is rescaled to a residual variance of 1."""
    variances = np.nan_to_num(residual.matrix.diagonal(), nan=1)
    units = {}
    for (name, table), variance in zip(terms.traits.items(), variances, strict=True):
        if "family" in table:
            units[name] = float(variance)
    for name, variance in units.items():
        fact = f"{name} is categorical: its residual variance is 1, and its first threshold 0."
        if variance != 1:
            fact += f" Its (co)variances were rescaled from a residual variance of {variance:g}."
        notes.append(Note(fact))

    def prior(covariances: Covariances, what: str) -> dict[str, Any]:
        return covariances.in_units_of(units).prior(what, notes, known)

    priors: dict[str, Any] = {}
    for key, covariances in terms.finish().items():
        table = priors if key == "genetic" else priors.setdefault("random", {})
        table[key] = prior(covariances, key)
    if by_class:
        priors["residual"] = [
            prior(covariances, "residual") | {"classes": [level]}
            for level, covariances in by_class.items()
        ]
    else:
        priors["residual"] = prior(residual, "residual")
    return priors


def _differences(terms: Terms, options: Options, renumbered: bool) -> list[str]:
    """Notes on where BLUPF90 and pedigibbs would treat this model differently."""
    facts = []
    rows = [row for covariances in terms.covariances.values() for row in covariances.rows]
    if renumbered:
        facts.append(
            "BLUPF90 reads a level of 0 as no effect. "
            "Here 0 is a level like any other, or an unknown animal."
        )
    elif any(row.column == "dam" for row in rows):
        facts.append("An unknown dam gets an unrelated stand-in here, like RENUMF90's phantom dam.")
    facts.append(
        f"As in BLUPF90, a record of {options.missing:g} is missing. "
        "Remove `missing` from a trait where it is a value."
    )
    if not options.known:
        facts.append(
            "The given covariances are the means of weak priors: `solve` uses them as they are, "
            "and `fit` estimates them."
        )
    facts += [
        f"{name} has no fixed factor, and so no mean in BLUPF90. Here it has an intercept."
        for name, table in terms.traits.items()
        if "fixed" not in table
    ]
    return [Note(fact) for fact in facts]
