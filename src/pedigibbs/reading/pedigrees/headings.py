"""The words with which people head the columns of animals and their parents."""

from pedigibbs.reading.inputs.tables import simple_name


def _forms(words: str) -> tuple[str, ...]:
    """Each word alone, and as in `sire_id`, `ID sire` and `SireNo`. Likelier names come first."""
    patterns = (
        "{}",
        "{}id",
        "id{}",
        "{}no",
        "{}nr",
        "{}num",
        "{}number",
        "{}code",
        "{}tag",
        "{}name",
    )
    return tuple(pattern.format(word) for word in words.split() for pattern in patterns)


FATHERS = _forms("sire father dad bull ram vater padre pere père paternal maleparent pollenparent")
MOTHERS = _forms("dam mother mum mom ewe mutter madre mere mère maternal femaleparent seedparent")
ANIMALS = _forms("animal id iid individual indiv ind progeny offspring calf lamb tag tier")
SIRES = (*FATHERS, *_forms("fid sid pat parent1"))
DAMS = (*MOTHERS, *_forms("mid did mat parent2"))
GRANDSIRES = _forms("mgs maternalgrandsire grandsire damsire")

HEADER_WORDS = (*ANIMALS, *SIRES, *DAMS)
"""Names that mark a row as the header."""

# These count only where a header has none of the names above, since they have other uses.
FALLBACK_ANIMALS = _forms(
    "kid child anim self tree plant genotype accession line variety clone germplasm cow name"
)
FALLBACK_SIRES = _forms("pa p1 par1 male boar stallion")
FALLBACK_DAMS = _forms("ma p2 par2 female sow mare hen")

SEXES = ("sex", "gender", "sexe", "sexo", "geschlecht")


def headed(columns: list[str], words: tuple[str, ...]) -> list[str]:
    """The columns whose names are among some words, in the order of the words."""
    found = [column for column in dict.fromkeys(columns) if simple_name(column) in words]
    return sorted(found, key=lambda column: words.index(simple_name(column)))
