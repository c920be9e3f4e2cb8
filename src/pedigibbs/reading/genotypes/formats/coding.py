"""Which numbers a table uses for the three genotypes, and how they become copies of an allele."""

from dataclasses import replace

import numpy as np

from pedigibbs.errors import InputError, listing
from pedigibbs.messages import Note
from pedigibbs.reading.genotypes.calls import Calls, LocatedValue, Values
from pedigibbs.reading.genotypes.formats.number_calls import out_of_range

_HOMOZYGOTES = {"0/1/2": (0, 2), "0/1": (0, 1), "-1/0/1": (-1, 1)}
"""For each coding, the numbers that stand for no copy and for two copies."""
_TOO_MANY_TO_MISS = 3
"""If random mating would give this many homozygotes, 19 files in 20 have at least one."""


def in_copies(calls: Calls, coding: str) -> Calls:
    """Convert calls to dosages from 0 to 2."""
    lowest, highest = _HOMOZYGOTES[coding]
    copies_a_unit = 2 // (highest - lowest)

    def rescaled(samples: np.ndarray, markers: np.ndarray) -> np.ndarray:
        return (calls.read(samples, markers) - lowest) * copies_a_unit

    read = calls.read if coding == "0/1/2" else rescaled
    return replace(calls, read=read, values=None, coding=coding)


def as_polyploid(calls: Calls, notes: list[str]) -> Calls:
    """Convert a polyploid's copies of an allele to dosages from 0 to 2, which all checks take."""
    samples, markers = np.arange(len(calls.ids)), np.arange(len(calls.markers))
    blocks = calls.blocks(samples, markers, "Checking the ploidy")
    if (most := max(np.nan_to_num(copies).max() for _, copies in blocks)) < calls.ploidy - 0.5:
        notes.append(
            f"{calls.name}: no call has over {most:g} copies of an allele, and genomic.ploidy is "
            f"{calls.ploidy}. Check that these are counts of copies, at that ploidy."
        )

    def rescaled(samples: np.ndarray, markers: np.ndarray) -> np.ndarray:
        return calls.read(samples, markers) * np.float32(2 / calls.ploidy)

    return replace(calls, read=rescaled, values=None)


def coding_of_run(calls: Calls, given: str | None, notes: list[str]) -> str:
    """The coding of the genotypes of an analysis."""
    if coding := _evident_coding(calls, given, notes):
        return coding
    if _expected_homozygotes(calls, counted=True) < _TOO_MANY_TO_MISS:
        notes.append(
            f"{calls.name}: no dosage exceeds 1, and each was read as a number of copies. "
            'For inbred lines in which 1 is a homozygote, set genomic.coding = "0/1".'
        )
        return "0/1/2"
    notes.append(
        f"{calls.name}: no dosage exceeds 1, so 1 was read as a homozygote, as in inbred lines. "
        'Set genomic.coding = "0/1" if that is right, or "0/1/2" if 1 is a heterozygote, '
        "as in a backcross."
    )
    return "0/1"


def coding_of_new_animals(
    calls: Calls, given: str | None, run_coding: str, run_frequencies: np.ndarray, notes: list[str]
) -> str:
    """The coding of genotypes to predict from. Where their values leave it open, the run's."""
    if coding := _evident_coding(calls, given, notes):
        if given and coding != "0/1" and calls.within_zero_and_one:
            notes.append(_read_as(calls, coding))
        return coding
    if run_coding == "0/1":
        return run_coding
    unseen_allele = run_frequencies if run_coding == "0/1/2" else 1 - run_frequencies
    if len(calls.ids) * (unseen_allele**2).sum() >= _TOO_MANY_TO_MISS:
        raise InputError(
            f"{calls.name}: all values lie from 0 to 1, unlike the run's. Set genomic.coding to "
            '"0/1" if 1 is a homozygote, as in inbred lines, or else to "0/1/2" or "-1/0/1".'
        )
    notes.append(_read_as(calls, run_coding))
    return run_coding


def _read_as(calls: Calls, coding: str) -> str:
    return (
        f"{calls.name}: all values lie from 0 to 1, and were read in the coding {coding}. "
        'If 0 and 1 are the two homozygotes, set genomic.coding = "0/1".'
    )


def _evident_coding(calls: Calls, given: str | None, notes: list[str]) -> str | None:
    """The coding that the format, the config or the values settle, or None."""
    values = calls.values
    if values is None:
        if given not in (None, "0/1/2"):
            text = f"{calls.name}: this format has one coding, whatever genomic.coding is."
            notes.append(Note(text))
        return "0/1/2"
    _warn_of_shared_codes(calls.name, values, notes)
    if given:
        _refuse_values_outside(given, values)
        return given
    if values.above_one:
        if values.negative:
            raise out_of_range(values.negative)
        if not values.below_one:
            _warn_of_absent_zeros(calls, notes)
        return "0/1/2"
    if -1 in values.shared_codes:
        raise InputError(
            f"{calls.name}: the values are -1, 0 and 1, and data.missing lists -1. Set "
            'genomic.coding = "-1/0/1" if -1 is a homozygote here, or "0/1" if it is missing.'
        )
    if values.negative:
        _refuse_rare_minus_one(calls, values.negative)
        notes.append(Note(f"{calls.name}: read -1, 0 and 1 as 0, 1 and 2 copies."))
        return "-1/0/1"
    if values.halves and not values.fractions:
        notes.append(Note(f"{calls.name}: read 0, 0.5 and 1 as 0, 1 and 2 copies."))
        return "0/1"
    return None


def _warn_of_absent_zeros(calls: Calls, notes: list[str]) -> None:
    """Values from 1 to 2 may be a coding of their own, if random mating would give some 0."""
    if _expected_homozygotes(calls, counted=False) >= _TOO_MANY_TO_MISS:
        notes.append(
            f"{calls.name}: no dosage is under 1, and 1 was read as a heterozygote. If 1 and 2 "
            'are the homozygotes, subtract 1. If not, set genomic.coding = "0/1/2".'
        )


def _warn_of_shared_codes(name: str, values: Values, notes: list[str]) -> None:
    """A code such as 9 is also a likely record or id."""
    if codes := [f"{code:g}" for code in sorted(values.shared_codes) if code > 0]:
        notes.append(
            f"{name}: data.missing makes {listing(codes)} a missing call, but also a missing "
            "record and an unknown animal. If it is meant for calls, move it to genomic.missing."
        )


def _refuse_values_outside(coding: str, values: Values) -> None:
    lowest, highest = _HOMOZYGOTES[coding]
    for found in (values.negative, values.above_one):
        if found and not lowest <= found.value <= highest:
            raise InputError(
                f'{found.place}: {found.value:g} does not fit genomic.coding = "{coding}" '
                f"({found.whose}). Set the file's own coding, or add the value to "
                "genomic.missing if it marks a missing call."
            )


def _refuse_rare_minus_one(calls: Calls, first: LocatedValue) -> None:
    """Refuse a −1 that is too rare for a homozygote. Lines coded 0/1 may mark gaps with it."""
    samples = np.arange(len(calls.ids))
    markers = np.arange(len(calls.markers))
    blocks = calls.blocks(samples, markers, "Checking the coding")
    count = sum(int((dosages < 0).sum()) for _, dosages in blocks)
    expected = _expected_homozygotes(in_copies(calls, "-1/0/1"), counted=False)
    if count < max(2, expected / 2):
        raise InputError(
            f"{first.place}: the dosage {first.value:g} is outside 0 to 2 ({first.whose}), and is "
            'rare for a homozygote. If it is one, set genomic.coding = "-1/0/1". '
            "If it marks a missing call, set genomic.missing = [-1]."
        )


def _expected_homozygotes(calls: Calls, counted: bool) -> float:
    """The homozygotes of the counted or the other allele, if the file's alleles paired at random.

    Of c copies among 2n, each of the c(c − 1) / 2 pairs shares an animal with chance 1 / (2n − 1).
    """
    called, copies = calls.totals(np.arange(len(calls.ids)), np.arange(len(calls.markers)))
    copies = copies if counted else 2 * called - copies
    pairs = np.maximum(copies * (copies - 1) / 2, 0)
    return float((pairs / np.maximum(2 * called - 1, 1)).sum())
