"""The ids in a header, where PLINK joins family and animal, and R changes punctuation."""

from pedigibbs.messages import Note
from pedigibbs.reading.genotypes.calls import ReadOptions
from pedigibbs.reading.inputs.r_names import before_r


def header_ids(
    name: str, headings: list[str], options: ReadOptions, *, joined: bool = False
) -> list[str]:
    """The animals behind the headings of the file of that `name`.

    Args:
        joined: Whether each heading is sure to be a family and an animal, as in PLINK's .traw.
    """
    ids = likeliest_ids(headings, options, joined=joined)
    for heading, animal in zip(headings, ids, strict=True):
        if heading != animal:
            text = f"{name}: read headings such as {heading!r} as the id {animal!r}."
            options.notes.append(Note(text))
            break
    return ids


def likeliest_ids(headings: list[str], options: ReadOptions, *, joined: bool = False) -> list[str]:
    """Of the ways to read some headings, the first that names the most known animals."""
    known_as_typed = options.count_known_ids(headings)
    if known_as_typed == len(headings):
        return headings
    readings = [headings, before_r(headings, options.known_ids)]
    if all("_" in heading for heading in headings):
        halves = list(filter(None, map(_second_half, headings)))
        if joined and len(halves) == len(headings):
            return headings if known_as_typed > options.count_known_ids(halves) else halves
        # A new animal `lamb_7` must not be taken for the run's animal 7.
        if joined or not (known_as_typed or options.are_new):
            readings.append([_known_ending(heading, options) for heading in headings])
    return max(readings, key=options.count_known_ids)


def _second_half(heading: str) -> str | None:
    """The animal in `cow_1_cow_1`, `0_cow_1` or `herd_cow1`, and None if there is a choice."""
    middle = len(heading) // 2
    if heading[middle] == "_" and heading[:middle] == heading[middle + 1 :]:
        return heading[:middle]
    family, _, animal = heading.partition("_")
    return animal if family == "0" or "_" not in animal else None


def _known_ending(heading: str, options: ReadOptions) -> str:
    """The longest known id that follows an underscore, or else the heading."""
    parts = heading.split("_")
    endings = ("_".join(parts[start:]) for start in range(1, len(parts)))
    return next((ending for ending in endings if options.count_known_ids([ending])), heading)
