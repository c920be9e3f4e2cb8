"""Checkpoints: NumPy .npz archives of plain arrays and one JSON text. docs/runs.md gives the format."""

import json
import zipfile
from pathlib import Path

import numpy as np

from pedigibbs.errors import InputError
from pedigibbs.runs.files import replacing
from pedigibbs.runs.progress import Progress

FORMAT = 1


class Checkpoints:
    """The checkpoints of one run. The newest is kept, and the last good one before it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "checkpoints"
        self._good: Path | None = None

    def _stored(self) -> list[Path]:
        return sorted(self.folder.glob(f"{'[0-9]' * 8}.npz"))

    def save(self, progress: Progress) -> None:
        """Write a new checkpoint, and only then remove older ones."""
        stored = self._stored()
        path = self.folder / f"{int(stored[-1].stem) + 1 if stored else 1:08d}.npz"
        arrays = progress.tuned | progress.states | {f"sums/{name}": rows for name, rows in progress.sums.items()}
        arrays |= {f"traces/{name}": rows for name, rows in progress.trace().items()}
        arrays["progress"] = np.array(json.dumps({"format": FORMAT, **progress.numbers()}))
        self.folder.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        for old in set(stored) - {self._good}:
            old.unlink()
        self._good = path

    def load(self, notes: list[str]) -> Progress | None:
        """The newest checkpoint that is whole, or None if none was ever written."""
        stored = self._stored()
        for path in reversed(stored):
            try:
                with path.open("rb") as file, np.load(file) as archive:
                    arrays = dict(archive)
                numbers = json.loads(str(arrays["progress"]))
            except (OSError, ValueError, KeyError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile):
                notes.append(f"{path} is damaged, so the checkpoint before it is used.")
                continue
            if (found := numbers.pop("format")) > FORMAT:
                raise InputError(f"{path} has format {found}, from a later pedigibbs. Upgrade to resume it.")
            self._good = path
            return _progress(numbers, arrays)
        if stored:
            raise InputError(
                f"{self.folder}: every checkpoint is damaged. Remove that folder to run again from the start."
            )
        return None


def _progress(numbers: dict, arrays: dict[str, np.ndarray]) -> Progress:
    def under(prefix: str, drop: bool) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix * drop): rows for name, rows in arrays.items() if name.startswith(prefix)}

    traces = under("traces/", True)
    return Progress(
        **numbers,
        tuned=under("tuned/", False),
        states=under("states/", False),
        sums=under("sums/", True),
        traces=[traces] if traces else [],
    )
