"""The Variant Call Format: a line for each marker, and a column for each animal."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from pedigibbs.errors import InputError
from pedigibbs.reading.genotypes.calls import Calls, Marker, ReadOptions, position_of, ragged
from pedigibbs.reading.genotypes.checks.sex_linkage import NAMED, chromosome_key
from pedigibbs.reading.genotypes.formats.number_calls import NumberStore, whose_in_column
from pedigibbs.reading.genotypes.formats.sample_ids import header_ids
from pedigibbs.reading.inputs.numbers import NUMBER
from pedigibbs.reading.inputs.tables import MISSING

_FIRST_SAMPLE = 9
_POLYPLOID = math.inf
_OPPOSED = 1.5
"""A DS this far from its GT has the other homozygote. Imputation does not move a call so far."""


def is_vcf(top: list[str]) -> bool:
    """Whether a file's first lines are those of a VCF."""
    return any(line.lstrip().upper().startswith(("##FILEFORMAT=VCF", "#CHROM")) for line in top)


def read_vcf(
    name: str, lines: Iterable[str], options: ReadOptions, *, trust_ds: bool = False
) -> Calls:
    """Read the dosages of ALT: DS where a call has it, and else GT. A haploid call counts twice.

    Args:
        trust_ds: Take DS even at a marker where it contradicts GT.
    """
    store = NumberStore(options, any_coding=False, in_table=False, by_marker=True)
    samples: list[str] = []
    markers = []
    header_line = 0
    by_plink = False
    for number, line in enumerate(map(str.strip, lines), 1):
        place = f"{name}, line {number}"
        cells = line.split("\t" if "\t" in line else None)
        if line.upper().startswith("#CHROM"):
            named = [cell.strip() for cell in cells[_FIRST_SAMPLE:]]
            if samples and samples != named:
                raise InputError(
                    f"{place}: a second header has other samples. Merge the files with bcftools."
                )
            samples = named
            header_line = number
        elif line.startswith("##source=PLINK"):
            by_plink = True
        elif line and not line.startswith("#"):
            if not samples:
                raise InputError(
                    f"{place}: no line above it starts with #CHROM and names the samples."
                )
            width = _FIRST_SAMPLE + len(samples)
            if len(cells) != width:
                raise ragged(place, len(cells), width, "cell", name=" ".join(cells[:3]))
            marker, dosages = _read_marker(cells, samples, place, trust_ds, options.ploidy)
            markers.append(marker)
            store.add(dosages, place, whose_in_column(marker.name, samples))
    # PLINK may also be told to write animals alone, whose ids may have an underscore of their own.
    is_joined = by_plink and all(re.fullmatch(r"(.+)_\1|0_.+", sample) for sample in samples)
    ids = header_ids(name, samples, options, joined=is_joined) if options.known_ids else samples
    return store.calls(name, ids, [header_line] * len(ids), markers)


def _read_marker(
    cells: list[str], samples: list[str], place: str, trust_ds: bool, ploidy: int
) -> tuple[Marker, np.ndarray]:
    """The marker on a line, and its dosages. A marker with a fault has none."""
    described = map(str.strip, cells[:_FIRST_SAMPLE])
    chromosome, position, name, reference, alternative, _, filters, _, fields = described
    name = f"{chromosome}:{position}" if name in (".", "") else name
    marker = Marker(
        name,
        allele=alternative.strip("."),
        other_allele=reference,
        chromosome=chromosome,
        position=position_of(position),
    )
    keys = fields.split(":")
    no_calls = np.full(len(samples), np.nan)
    if "," in alternative:
        return marker._replace(fault="more than two alleles"), no_calls
    if filters.upper() not in ("PASS", ".", ""):
        return marker._replace(fault=f"failed the file's filter: {filters}"), no_calls
    if "GT" not in keys and "DS" not in keys:
        return marker._replace(fault="neither GT nor DS"), no_calls

    calls = cells[_FIRST_SAMPLE:]
    # A lone "." is a haploid call, but some programs write it for a diploid one too.
    has_haploids = keys[0] == "GT" and _may_be_haploid(set(calls), chromosome)
    dosage_of = {}
    genotype_of = {}
    for call in dict.fromkeys(calls):
        try:
            parts = dict(zip(keys, call.strip().split(":"), strict=False))
            dosage_of[call], genotype_of[call] = (
                _dosages(parts, has_haploids) if ploidy == 2 else _copies(parts, ploidy)
            )
        except ValueError as error:
            animal = samples[calls.index(call)]
            raise InputError(
                f"{place}: {error} Correct it (animal {animal}, marker {name})."
            ) from None
    dosages = np.fromiter((dosage_of[call] for call in calls), float, len(calls))
    if _POLYPLOID in dosages:
        return marker._replace(fault="more than two copies in a call"), no_calls
    if "DS" in keys and not trust_ds:
        called = np.fromiter((genotype_of[call] for call in calls), float, len(calls))
        _refuse_opposed_fields(2 * dosages / ploidy, 2 * called / ploidy, samples, place)
    return marker, dosages


def _may_be_haploid(calls: set[str], chromosome: str) -> bool:
    """Whether a marker has a haploid call, tells "./." from ".", or is on a sex chromosome."""
    genotypes = {call.partition(":")[0].strip() for call in calls}
    return bool(genotypes & {"0", "1", "./.", ".|."}) or chromosome_key(chromosome) in NAMED


def _refuse_opposed_fields(
    dosages: np.ndarray, called: np.ndarray, samples: list[str], place: str
) -> None:
    """Refuse a marker at which DS and GT are opposite for most homozygotes, and for several."""
    opposed = np.abs(dosages - called) > _OPPOSED
    homozygotes = np.isin(called, (0, 2)).sum()
    if opposed.sum() > max(2, homozygotes / 2):
        raise InputError(
            f"{place}: DS and GT count opposite alleles, as for {samples[opposed.argmax()]}. "
            "Remove the field that is wrong, as with bcftools annotate -x FORMAT/DS."
        )


def _dosages(call: dict[str, str], is_haploid: bool) -> tuple[float, float]:
    """A call's dosage, and what its GT alone would give. `is_haploid` counts if GT is "."."""
    copies, ploidy = _count(call.get("GT", "."))
    if ploidy > 2:
        return _POLYPLOID, _POLYPLOID
    called = copies * 2 / (ploidy or 2)
    text = call.get("DS", ".")
    if text in MISSING:
        return called, called
    if not NUMBER.fullmatch(text):
        raise ValueError(f"the dosage {text!r} is not a number.")
    ploidy = ploidy or (1 if is_haploid and float(text) <= 1 else 2)
    return float(text) * 2 / ploidy, called


def _copies(call: dict[str, str], ploidy: int) -> tuple[float, float]:
    """A polyploid call's dosage, and what its GT alone would give."""
    copies, found = _count(call.get("GT", "."))
    if found != ploidy and not math.isnan(copies):
        raise ValueError(f"{call['GT']!r} has {found} alleles, and genomic.ploidy is {ploidy}.")
    text = call.get("DS", ".")
    if text not in MISSING and not NUMBER.fullmatch(text):
        raise ValueError(f"the dosage {text!r} is not a number.")
    return copies if text in MISSING else float(text), copies


@lru_cache(maxsize=256)
def _count(genotype: str) -> tuple[float, int]:
    """The copies of the ALT allele in a GT field, and those of the chromosome, or 0 if unsaid."""
    if genotype in MISSING:
        return math.nan, 0
    alleles = re.split(r"[/|]", genotype.lstrip("/|"))
    if not set(alleles) <= {"0", "1", "."}:
        raise ValueError(f"{genotype!r} is no call of a marker with two alleles, as 0/1 or ./. is.")
    copies = math.nan if "." in alleles else alleles.count("1")
    return copies, len(alleles)
