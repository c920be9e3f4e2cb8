"""The shapes to which a sweep's replicates are padded, so that they share a compilation."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pedigibbs.numerics.trees import Shapes, largest
from pedigibbs.sampling.runs.files import read_json, write_json

FILE = "rooms.json"
SAMPLE = 12
"""The most replicates that are measured. For a normal size, the margin then ends near 5 SD."""


def read_paddings(root: Path) -> list[dict[str, Any]]:
    """A sweep's paddings. Each has the `shapes` of all analyses, for its first `replicates`."""
    return read_json(root / FILE)["rooms"] if (root / FILE).exists() else []


def add_padding(
    root: Path, replicates: int, measured: Iterable[tuple[int, Mapping[str, Shapes]]], whole: bool
) -> None:
    """Settle shapes that hold all those `measured`: pairs of a cell and its analyses' shapes.

    Unless those are the `whole` of the replicates, the shapes leave room for larger ones.
    """
    by_key: dict[str, list[Shapes]] = {}
    for cell, analyses in measured:
        for name, shapes in analyses.items():
            by_key.setdefault(f"{cell + 1}/{name}", []).append(shapes)
    settled = {key: largest(each) if whole else with_margin(each) for key, each in by_key.items()}
    entry = {"replicates": replicates, "shapes": settled}
    write_json(root / FILE, {"rooms": [*read_paddings(root), entry]})


def with_margin(sample: Sequence[Shapes]) -> Shapes:
    """The largest shapes of a sample, plus their range. A larger replicate costs a compilation."""
    shapes = {}
    for path, most in largest(sample).items():
        if most:
            least = np.min([one[path] for one in sample if path in one], axis=0)
            shapes[path] = (2 * np.array(most, int) - least).tolist()
    return shapes


def padding_of(root: Path, cell: int, replicate: int, name: str) -> Shapes:
    """The shapes for one analysis of one replicate."""
    entry = next(entry for entry in read_paddings(root) if replicate < entry["replicates"])
    return entry["shapes"].get(f"{cell + 1}/{name}", {})
