"""Whether a new file counts the same allele as a run, as far as the alleles' names tell."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pedigibbs.errors import InputError, listing
from pedigibbs.reading.genotypes.calls import Marker

_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_NUMBERED_BASES = {"1": "A", "2": "C", "3": "G", "4": "T"}
"""As `plink --allele1234` writes them."""
_STRAY_SHARE = 0.01
"""A file is on one strand if no more of its markers than this suggest the other."""
_MOST_PALINDROMES = 0.25
"""A/T and C/G are a sixth of a mammal's markers, and fewer on chips."""


class Basis(Enum):
    """What the match of a marker's alleles rests on."""

    NAMES = auto()
    """Their names settle it."""
    STRAND = auto()
    """Their names settle it, on the strand of the file's other markers."""
    ASSUMED = auto()
    """Nothing speaks against it, and nothing but frequencies can speak for it."""
    OPEN = auto()
    """It could be either way, and only a marker's own frequency can tell."""
    CLASH = auto()
    """The alleles are those of another marker."""


class _Alleles(NamedTuple):
    counted: str
    other: str

    def on_other_strand(self) -> "_Alleles":
        return _Alleles(*(_complement(allele) for allele in self))


@dataclass(frozen=True)
class AlleleMatch:
    """For each marker, whether the new file counts the other allele, and on what `basis`.

    Attributes:
        other_strand: How many markers are known to be on the other strand.
        unnamed: Whether neither file names any allele.
    """

    flipped: np.ndarray
    basis: np.ndarray
    other_strand: int = 0
    unnamed: bool = False


def match_alleles(run: Sequence[Marker], new: Sequence[Marker], name: str) -> AlleleMatch:
    """Compare each marker of a run with the same marker in the file of that `name`."""
    ours = _alleles(run)
    theirs = _alleles(new)
    if not _letters(ours) or not _letters(theirs):
        # A marker whose counted allele the file does not know has 0 copies in every animal.
        unknown = np.array([bool(pair.other) and not pair.counted for pair in theirs], bool)
        basis = np.where(unknown, np.array(Basis.OPEN), np.array(Basis.ASSUMED))
        return AlleleMatch(np.zeros(len(run), bool), basis, unnamed=not _letters([*ours, *theirs]))
    naming = _shared_naming(_letters(ours), _letters(theirs), name)

    # Whether each marker is flipped if the file is on the same strand, and if it is on the other.
    same = [_is_flipped(*pair) for pair in zip(ours, theirs, strict=True)]
    other = same
    if naming == "bases":
        other = [
            _is_flipped(our_pair, pair.on_other_strand())
            for our_pair, pair in zip(ours, theirs, strict=True)
        ]
    by_strand, strand_basis = _strand(ours, theirs, same, other)

    flipped = np.zeros(len(run), bool)
    basis = np.full(len(run), Basis.NAMES, object)
    for position, outcomes in enumerate(zip(same, other, strict=True)):
        possible = set(outcomes) - {None}
        if not any(theirs[position]) or not any(ours[position]):
            basis[position] = Basis.OPEN
        elif not possible:
            basis[position] = Basis.CLASH
        elif len(possible) == 2:
            flipped[position] = by_strand[position]
            basis[position] = strand_basis
        else:
            flipped[position] = possible.pop()
            # PLINK's 1 is the allele that is rarer in each file, and so no name.
            basis[position] = Basis.ASSUMED if naming == "1 and 2" else Basis.NAMES
    return AlleleMatch(flipped, basis, other_strand=_votes(same, other)["other"])


def _alleles(markers: Sequence[Marker]) -> list[_Alleles]:
    """The alleles of each marker in capitals, with letters in place of any numbered bases."""
    pairs = [_Alleles(marker.allele.upper(), marker.other_allele.upper()) for marker in markers]
    if _letters(pairs) & {"3", "4"}:
        return [
            _Alleles(*(_NUMBERED_BASES.get(allele, allele) for allele in pair)) for pair in pairs
        ]
    return pairs


def _letters(pairs: Sequence[_Alleles]) -> set[str]:
    return {allele for pair in pairs for allele in pair} - {""}


def _naming(letters: set[str]) -> str:
    if letters <= {"1", "2"}:
        return "1 and 2"
    return "A and B" if "B" in letters and letters <= {"A", "B"} else "bases"


def _shared_naming(ours: set[str], theirs: set[str], name: str) -> str:
    """How both files name alleles. Illumina's A is no base, though it looks like one."""
    naming = _naming(ours | theirs)
    if naming == "bases" and {_naming(ours), _naming(theirs)} != {"bases"}:
        raise InputError(
            f"{name}: its alleles are named {listing(sorted(theirs))}, and the run's "
            f"{listing(sorted(ours))}, so they cannot be matched. Write the genotypes again with "
            "the alleles of the run's markers.csv, as with plink --update-alleles."
        )
    return naming


def _complement(allele: str) -> str:
    return allele.translate(_COMPLEMENT)[::-1] if set(allele) <= set("ACGT") else allele


def _is_flipped(ours: _Alleles, theirs: _Alleles) -> bool | None:
    """On one strand, whether they count different alleles, or None if there are over two."""
    if len({*ours, *theirs} - {""}) > 2:
        return None
    for role, allele in enumerate(theirs):
        if allele and allele in ours:
            return ours.index(allele) != role
    # Each names one allele, and not the same.
    return bool(ours.counted) == bool(theirs.counted)


def _votes(same: list[bool | None], other: list[bool | None]) -> Counter[str]:
    """The markers that fit only the same strand, and those that fit only the other."""
    votes: Counter[str] = Counter()
    for on_same, on_other in zip(same, other, strict=True):
        if on_same is not None and on_other is None:
            votes["same"] += 1
        elif on_same is None and on_other is not None:
            votes["other"] += 1
    return votes


def _strand(
    ours: list[_Alleles], theirs: list[_Alleles], same: list[bool | None], other: list[bool | None]
) -> tuple[list[bool | None], Basis]:
    """The outcomes on the file's strand, and how well that is known. An A/T marker needs it."""
    votes = _votes(same, other)
    if votes:
        outcomes = same if votes["same"] >= votes["other"] else other
        is_mixed = min(votes["same"], votes["other"]) > _STRAY_SHARE * votes.total()
        return outcomes, Basis.OPEN if is_mixed else Basis.STRAND
    # Where each file names one allele, G against C is either a C/G marker or the other strand.
    lone = [
        (max(our_pair), max(pair))
        for our_pair, pair in zip(ours, theirs, strict=True)
        if not all(our_pair) and not all(pair)
    ]
    unlike = [(first, second) for first, second in lone if first and second and first != second]
    complements = sum(first == _complement(second) for first, second in unlike)
    return same, Basis.OPEN if complements > _MOST_PALINDROMES * len(unlike) else Basis.ASSUMED
