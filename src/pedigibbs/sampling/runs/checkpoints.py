"""Checkpoints: NumPy .npz archives of plain arrays and one JSON text. docs/runs.md has more.

A checkpoint holds the chains' states. The draws made since the one before it go in a *piece*, a
file of their own that later checkpoints name too. So each draw is written once.
"""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pedigibbs.errors import InputError
from pedigibbs.numerics.trees import named_leaves, shapes_of
from pedigibbs.sampling.migrations import FORMAT
from pedigibbs.sampling.migrations import checkpoints as earlier
from pedigibbs.sampling.runs.engine import Engine
from pedigibbs.sampling.runs.files import write_arrays
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.traces import Arrays, under

_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile)
_NUMBER = "[0-9]" * 8


@dataclass(frozen=True)
class _Saved:
    """A checkpoint on disk, with the files of its `pieces`.

    Attributes:
        warm: Whether its trace is that of kept draws, or else of the warm-up.
        lengths: How much of each array of the trace the pieces hold.
    """

    path: Path
    pieces: list[Path]
    warm: bool
    lengths: dict[str, int]


class Checkpoints:
    """The checkpoints of one run. The newest is kept, and the last good one before it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "checkpoints"
        self._good: _Saved | None = None

    def _stored(self) -> list[Path]:
        return sorted(self.folder.glob(f"{_NUMBER}.npz"))

    def save(self, progress: Progress) -> None:
        """Write a new checkpoint, and only then remove older ones."""
        stored = self._stored()
        number = int(stored[-1].stem) + 1 if stored else 1
        self.folder.mkdir(parents=True, exist_ok=True)

        before = self._good if self._good and self._good.warm == progress.warm else None
        pieces, written = (before.pieces, before.lengths) if before else ([], {})
        trace = progress.trace()
        lengths = _lengths(trace)
        if lengths != written:
            pieces = [*pieces, self.folder / f"{number:08d}.draws.npz"]
            new = {name: rows[:, written.get(name, 0) :] for name, rows in trace.items()}
            write_arrays(pieces[-1], new)

        path = self.folder / f"{number:08d}.npz"
        numbers = progress.numbers() | {"pieces": [piece.name for piece in pieces]}
        arrays = progress.tuned | progress.states | named_leaves({"sums": progress.sums})
        write_arrays(path, arrays | {"progress": np.array(json.dumps(numbers))})

        kept = {path, *pieces, *([self._good.path, *self._good.pieces] if self._good else [])}
        for old in {*stored, *self.folder.glob(f"{_NUMBER}.draws.npz")} - kept:
            old.unlink()
        self._good = _Saved(path, pieces, progress.warm, lengths)

    def load(self, notes: list[str]) -> Progress | None:
        """The newest checkpoint that is whole, or None if none was ever written."""
        stored = self._stored()
        for path in reversed(stored):
            try:
                return self._read(path)
            except InputError:
                raise
            except _DAMAGE:
                notes.append(f"{path} is damaged, so the checkpoint before it is used.")
        if stored:
            raise InputError(
                f"{self.folder}: every checkpoint is damaged. "
                "Remove that folder to run again from the start."
            )
        return None

    def _read(self, path: Path) -> Progress:
        arrays = _read(path)
        numbers = json.loads(str(arrays["progress"]))
        if (found := numbers["format"]) > FORMAT:
            raise InputError(
                f"{path} has format {found}, from a later pedigibbs. Upgrade to resume it."
            )
        pieces = [self.folder / Path(name).name for name in numbers.pop("pieces", [])]
        inside = under(arrays, "traces/")  # Before format 3, each checkpoint held all draws.
        progress = Progress(
            **numbers,
            tuned={name: rows for name, rows in arrays.items() if name.startswith("tuned/")},
            states={name: rows for name, rows in arrays.items() if name.startswith("states/")},
            sums=under(arrays, "sums/"),
            traces=[inside] if inside else list(map(_read, pieces)),
        )
        lengths = _lengths(progress.trace() if pieces else {})
        self._good = _Saved(path, pieces, progress.warm, lengths)
        return progress


def _lengths(trace: Arrays) -> dict[str, int]:
    return {name: rows.shape[1] for name, rows in trace.items()}


def _read(path: Path) -> Arrays:
    with path.open("rb") as file, np.load(file) as archive:
        return dict(archive)


def fit_to_engine(progress: Progress, engine: Engine) -> None:
    """Bring a checkpoint up to today's format, and refuse one that is not of the engine's model."""
    chains = engine.settings.chains
    if progress.format == 1:
        model = engine.problem.model
        rounds = progress.warmup + progress.draws * engine.settings.thin
        progress.states = earlier.states(progress.states, model, rounds)
        progress.tuned = earlier.tuned(progress.tuned)
        progress.sums = earlier.sums(progress.sums, engine.empty_sums())
        progress.traces = [earlier.trace(piece, model, engine.effects) for piece in progress.traces]
    if progress.format < FORMAT:
        blank = named_leaves({"states": engine.blank(chains)})
        unpadded = shapes_of({"states": engine.unpadded_blank})
        progress.states = earlier.in_layout_of(blank, progress.states, unpadded)
        progress.format = FORMAT

    stored = shapes_of(progress.states)
    for path, (_, *shape) in shapes_of({"states": engine.blank(1)}).items():
        if stored.get(path) != (wanted := [chains, *shape]):
            found = f"has the shape {stored[path]}" if path in stored else "is missing"
            raise InputError(
                f"The checkpoint does not fit the model: {path} {found}, and the model needs "
                f"{wanted}. Resume with the config and the version of pedigibbs that wrote it, or "
                "fit again in a new folder."
            )
