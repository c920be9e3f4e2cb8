"""Which dosages of a new file must be turned round, by alleles' names and frequencies together."""

from dataclasses import dataclass, replace

import numpy as np

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.reading.genotypes.matching.alleles import AlleleMatch, Basis
from pedigibbs.reading.genotypes.matching.frequencies import Agreement, Frequencies

_DECISIVE = np.log(10_000)
"""The log odds at which one marker's frequency settles its allele, among thousands tested."""
_TELLING = np.log(300)
"""At these odds, about one marker in 300 points the wrong way by chance."""
_ODD_SHARE = 0.05
"""Chance, selection and poor assays may turn this share of the telling markers."""
_FEWEST_MIRRORED = 20
"""Fewer markers may be one rare haplotype, so their frequencies do not overrule alleles' names."""
_NAME_THE_ALLELES = (
    "Give a file that names both alleles on the run's strand, such as a .bed or a VCF. If the "
    "run's file names none, count the same alleles as it does, or fit again with all animals."
)


@dataclass(frozen=True)
class _Markers:
    """Some markers of the file of that `name`, with the log odds that each is matched rightly."""

    name: str
    markers: np.ndarray
    log_odds: np.ndarray
    agreement: Agreement

    @property
    def opposite(self) -> np.ndarray:
        """The markers whose frequency is surely that of the other allele."""
        return self.markers[self.log_odds < -_DECISIVE]

    @property
    def are_partly_turned(self) -> bool:
        """Whether more of the markers point to the other allele than chance explains."""
        against = (self.log_odds < -_TELLING).sum()
        telling = (np.abs(self.log_odds) > _TELLING).sum()
        more_than_strays = against > 2 or len(self.opposite) > 0
        return bool(more_than_strays and against > _ODD_SHARE * telling)

    def contrast(self) -> str:
        """A sentence on the markers that disagree most."""
        worst = self.markers[np.argsort(self.log_odds)[:3]]
        return f"Alleles with a low frequency in the run are common here, as at {listing(worst)}."

    def doubts(self) -> list[str]:
        """Warnings of frequencies that are odd, but leave the match as it is."""
        if self.are_partly_turned or self.agreement not in (Agreement.ALIKE, Agreement.UNCLEAR):
            return [
                f"{self.name}: its allele frequencies are far from the run's. Check that it counts "
                "the same alleles. Predictions for another population are weak."
            ]
        if len(self.opposite):
            return [
                f"{self.name}: at {counted(len(self.opposite), 'marker')}, the frequency is that "
                f"of the run's other allele: {listing(self.opposite)}. Check their alleles."
            ]
        return []


def orient(
    match: AlleleMatch, frequencies: Frequencies, markers: np.ndarray, name: str, notes: list[str]
) -> np.ndarray:
    """Whether each marker counts the other allele. Where the sources disagree, this stops.

    Args:
        frequencies: With those of the new animals as the file of that `name` has them.
        markers: The markers' names.
    """
    flipped = match.flipped.copy()
    frequencies = replace(frequencies, new=np.where(flipped, 1 - frequencies.new, frequencies.new))
    log_odds = frequencies.log_odds()
    for basis in Basis:
        chosen = match.basis == basis
        if not chosen.any():
            continue
        agreement = frequencies.of(chosen).agreement()
        group = _Markers(name, markers[chosen], log_odds[chosen], agreement)
        if basis is Basis.OPEN:
            flipped[chosen] ^= _settle_each(group)
        elif basis is Basis.ASSUMED:
            flipped[chosen] ^= _settle_together(group, match.unnamed, notes)
        else:
            notes += _check_named(group)
    if match.other_strand:
        count = counted(match.other_strand, "marker")
        notes.append(Note(f"{name}: matched {count} on the other strand."))
    if flipped.any():
        count = counted(flipped.sum(), "marker")
        notes.append(Note(f"{name}: turned round {count} that count the other allele."))
    return flipped


def _settle_each(group: _Markers) -> np.ndarray:
    """Which markers to turn round, if each could count either allele."""
    unsettled = group.markers[np.abs(group.log_odds) < _DECISIVE]
    if len(unsettled):
        raise InputError(
            f"{group.name}: it cannot be told which allele is counted at "
            f"{counted(len(unsettled), 'marker')} ({listing(unsettled, 3)}), whose alleles are not "
            f"both named or could be on either strand. {_NAME_THE_ALLELES} "
            "A few such markers may simply be removed from the file."
        )
    return group.log_odds < 0


def _settle_together(group: _Markers, unnamed: bool, notes: list[str]) -> bool:
    """Whether to turn round markers that only frequencies can speak for.

    A table of the commoner allele mirrors a run of ALT at most markers, but not at all. So the
    markers are turned round only if every one of them speaks for that.
    """
    name = group.name
    count = counted(len(group.markers), "marker")
    if group.agreement is Agreement.MIRRORED and (group.log_odds < 0).all():
        notes.append(
            f"{name}: at each of {count}, the frequency is that of the run's other allele, so that "
            "allele was taken to be counted. Check that it is."
        )
        return True
    if group.agreement is Agreement.MIRRORED:
        raise InputError(
            f"{name}: it seems to count the run's other allele at most markers. {group.contrast()} "
            f"If it does so at all of them, write 2 less each dosage. {_NAME_THE_ALLELES}"
        )
    # Two bare tables are mostly parts of one, so drift is the likelier cause of a weak sign.
    is_believed = len(group.opposite) > 0 or not unnamed
    if group.agreement is Agreement.MIXED or (group.are_partly_turned and is_believed):
        fault = f"{name}: it seems to count the run's other allele at some markers."
        raise InputError(f"{fault} {group.contrast()} {_NAME_THE_ALLELES}")
    assumption = f"{name}: {count} were taken to count the same allele as the run"
    if doubts := group.doubts():
        notes += doubts
    elif group.agreement is Agreement.UNCLEAR:
        notes.append(
            f"{assumption}, which neither names nor frequencies can show. Check that they do."
        )
    elif unnamed:
        notes.append(Note(f"{assumption}, and their frequencies agree."))
    else:
        notes.append(
            f"{assumption}. Their frequencies agree, but those near 0.5 can show nothing. "
            "Check that the two files were coded alike."
        )
    return False


def _check_named(group: _Markers) -> list[str]:
    """Judge markers whose alleles were matched by name. Another breed's frequencies may differ."""
    many_opposite = len(group.opposite) > _ODD_SHARE * len(group.markers)
    is_mirrored = group.agreement is Agreement.MIRRORED and len(group.markers) >= _FEWEST_MIRRORED
    if is_mirrored or many_opposite:
        raise InputError(
            f"{group.name}: the alleles that it names disagree with its calls. {group.contrast()} "
            "Check that its alleles are those of the run's markers.csv, and on one strand."
        )
    return group.doubts()
