"""A sweep that was begun in an earlier format. Its results and checkpoints are kept."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pedigibbs.sampling.migrations import FORMAT


def forget_shapes(folder: Path, info: Mapping[str, Any]) -> None:
    """Remove the shapes of an earlier format's arrays, so that today's are measured."""
    if info["format"] < FORMAT:
        for path in (folder / "rooms.json", *folder.glob("tasks/*/*.shapes.json")):
            path.unlink(missing_ok=True)
