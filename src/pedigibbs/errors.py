"""The errors that users see, and the wording that their messages share."""

import difflib
from collections.abc import Iterable, Sequence

_LONGEST_TEXT = 100


class InputError(ValueError):
    """A file, config or argument is wrong. The message says where, and what to do."""


class SettingError(InputError):
    """A config key is wrong in a way that shows only beside the model or the data."""

    def __init__(self, key: Sequence[str], cause: str) -> None:
        super().__init__(f"{'.'.join(key)}: {cause}")
        self.key = tuple(key)


class RunError(RuntimeError):
    """A run could not go on, though its input was valid."""


class Stopped(RunError):
    """A signal stopped the run after it had saved a checkpoint."""


def suggestion(word: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """A sentence that offers the nearest known word, or else lists the known ones."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(shortened(word).lower(), by_lower_case, 1, likeness)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Known: {listing(by_lower_case.values(), 12) or 'none'}."


def shortened(text: str) -> str:
    """A user's text, or its start if it is too long to repeat in a message."""
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and a count of the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 animal" and "2,000 animals"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
