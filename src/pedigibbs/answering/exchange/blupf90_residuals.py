"""The residuals of a parameter file: weights, classes, and their covariances."""

from collections.abc import Mapping
from pathlib import Path

from pedigibbs.answering.exchange.blupf90_effects import sections
from pedigibbs.answering.exchange.blupf90_options import Options
from pedigibbs.answering.exchange.blupf90_terms import Terms
from pedigibbs.answering.exchange.covariances import Covariances, Row
from pedigibbs.answering.exchange.keywords import Entry
from pedigibbs.answering.exchange.setups import data_file
from pedigibbs.errors import listing
from pedigibbs.reading.config import Format
from pedigibbs.reading.inputs.table_reading import read_table
from pedigibbs.reading.inputs.tables import sorted_levels
from pedigibbs.reading.inputs.text import read_legacy_text


def add_weights(entry: Entry, terms: Terms) -> None:
    """Give the traits their `weights`: one field for all of them, or one for each."""
    positions = entry.integers(least=0)
    count = len(terms.traits)
    if len(positions) not in (0, 1, count):
        raise entry.fault(f"expected one position, or one for each of the {count} traits.")
    if len(positions) == 1:
        positions *= count
    for (name, table), position in zip(terms.traits.items(), positions, strict=False):
        if not position:
            continue
        if "family" in table:
            raise entry.fault(f"{name} is categorical, and so cannot have weights.")
        table["weights"] = terms.column(position)


def read_residual(entry: Entry, traits: list[str], notes: list[str]) -> Covariances:
    """A residual matrix, in which every trait has a variance."""
    covariances = Covariances.read(entry, [Row("residual", "", trait) for trait in traits], notes)
    if len(covariances.rows) < len(traits):
        raise entry.fault(
            "every trait needs a residual variance. Give a positive one, or remove the trait."
        )
    return covariances


def class_field(
    option: Entry, entries: list[Entry], named: Mapping[str, Entry], notes: list[str]
) -> int:
    """The field of the residual classes. Under RENUMF90, the option counts its output's fields."""
    position = option.integers(option.words[1:], least=2)[0]
    if not position:
        raise option.fault("the position of the classes cannot be 0.")
    if "TRAITS" not in named:
        return position
    fields = _renumbered_fields(entries, named)
    if position > len(fields):
        raise option.fault(
            f"{position} counts the fields of RENUMF90's output, and which of yours that is "
            "cannot be told. Import renf90.par, or remove this and set residuals.classes in the "
            "config."
        )
    notes.append(
        f"hetres_int counts the fields of RENUMF90's output. Its field {position} was taken to be "
        f"field {fields[position - 1]} of your data: check that against renf90.fields."
    )
    return fields[position - 1]


def _renumbered_fields(entries: list[Entry], named: Mapping[str, Entry]) -> list[int]:
    """The user's field behind each field of RENUMF90's output, as far as that can be told."""
    traits = named["TRAITS"].integers()
    weights = [position for position in _integers(named.get("WEIGHT(S)")) if position]
    fields = traits + weights
    for section in sections(entries, "EFFECT"):
        positions = set(section.entry.integers(section.entry.words[: len(traits)])) - {0}
        if len(positions) > 1 or section.details.keys() & {"NESTED", "RR_POSITION", "OPTIONAL"}:
            return fields
        fields += positions
    return fields + _integers(named.get("FIELDS_PASSED"))


def _integers(entry: Entry | None) -> list[int]:
    return entry.integers(least=0) if entry else []


def class_covariances(
    options: Options, records: str, position: int, traits: list[str], notes: list[str]
) -> dict[str, Covariances]:
    """Check the number of classes, and give each one's matrix if an option names a file of them."""
    option = options.classes
    file = options.class_file
    assert option is not None
    count = int(option.words[2])
    form = Format(header=False, separator=" ")
    table = read_table(records, "records", form, header_words=[], notes=[])
    if str(position) not in table:
        raise option.fault(f"{table.name} has no field {position}.")
    _, levels = sorted_levels(table.labels(str(position)))
    numbers = [str(number) for number in range(1, count + 1)]
    if len(levels) > count or (file and not set(levels) <= set(numbers)):
        raise option.fault(
            f"expected the classes 1 to {count}, but field {position} has {listing(levels)}."
        )
    if file is None:
        return {}
    matrices = _read_matrices(file, count, traits, notes)
    by_number = dict(zip(numbers, matrices, strict=True))
    return {level: by_number[level] for level in levels}


def _read_matrices(
    option: Entry, count: int, traits: list[str], notes: list[str]
) -> list[Covariances]:
    """The `count` residual matrices in the file that an option names."""
    path = Path(data_file(option.words[1], option.path, option.line))
    words = []
    lines = []
    for line, text in enumerate(read_legacy_text(path).split("\n"), 1):
        for word in text.partition("#")[0].replace(",", " ").split():
            words.append(word)
            lines.append(line)
    size = len(traits) ** 2
    if len(words) != count * size:
        raise option.fault(
            f"{path.name} needs {count * size} numbers, a matrix for each class, "
            f"and has {len(words)}."
        )
    matrices = []
    for start in range(0, len(words), size):
        entry = Entry(path, lines[start], keyword=path.name, rows=[words[start : start + size]])
        matrices.append(read_residual(entry, traits, notes))
    return matrices
