"""From a user's file to text: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pedigibbs.errors import InputError

ZIP_MARK = b"PK\x03\x04"
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
"""The pattern with which a compressed file starts, and the module that reads it."""
_LONGEST_MARK = 10
_BYTES_TO_JUDGE = 2**20
_BYTES_TO_JUDGE_UTF16 = 400
_NON_ASCII_BYTES = bytes(range(0x80, 0x100))
_LATIN_LETTER_IN_UTF8 = rb"(?<![\x80-\xff])[\xc3-\xc5][\x80-\xbf](?![\x80-\xff])"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "gbk",
    "cp949",
    "mac_roman",
    "cp850",
)
"""Encodings that no mark announces, the commonest first. The last two can read any byte."""
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def read_bytes(path: Path) -> bytes:
    """A file's contents, unpacked if it is gzip, bzip2, xz or a zip archive of one file."""
    try:
        return _unpack(path.read_bytes())
    except _DAMAGE as error:
        raise _unreadable(path, error) from None


def _unpack(data: bytes) -> bytes:
    for mark, module in _COMPRESSIONS.items():
        if re.match(mark, data):
            return module.decompress(data)
    if data.startswith(ZIP_MARK):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
            if len(names) == 1:
                return archive.read(names[0])
    return data


def decode(
    data: bytes, name: str, encoding: str | None = None, remedy: str = "Save it as UTF-8."
) -> str:
    """Text with "\\n" as its line end.

    A byte-order mark wins, then `encoding`, then UTF-8. If the text is none of these, the error
    ends with `remedy`.
    """
    codec = _codec(data, encoding)
    try:
        text = data.decode(codec)
    except LookupError:
        raise _unknown_encoding(name, codec) from None
    except UnicodeDecodeError as error:
        line = len((data[: error.start] + b".").splitlines())
        raise InputError(
            f"{name}, line {line}: the byte {data[error.start]:#x} is not {codec}, "
            f"so the file's encoding is unclear. {remedy}"
        ) from None
    text = re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a\x00"))
    if "\x00" in text:
        raise _not_text(name)
    return text


def _codec(data: bytes, encoding: str | None) -> str:
    marked = (codec for mark, codec in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    return next(marked, None) or _unmarked_utf16(data) or encoding or "utf-8"


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file's contents, unpacked as by `read_bytes`."""
    try:
        with _open_unpacked(path) as file:
            return file.read(count)
    except _DAMAGE as error:
        raise _unreadable(path, error) from None


def stream_lines(path: Path, encoding: str | None, key: str, notes: list[str]) -> Iterator[str]:
    """The lines of a text that may be too large to hold, without their ends.

    The start of the text decides its encoding.
    """
    start = first_bytes(path, _BYTES_TO_JUDGE)
    if len(start) == _BYTES_TO_JUDGE:  # The last letter may be cut in two.
        start = start.rstrip(_NON_ASCII_BYTES)
    if not encoding:
        encoding = assumed_code_page(start)
        if encoding:
            notes.append(code_page_warning(str(path), encoding, key))
    codec = _codec(start, encoding)
    try:
        with _open_unpacked(path) as file, io.TextIOWrapper(file, codec, "replace") as text:
            for number, line in enumerate(text, 1):
                line = line.replace("\ufeff", "").rstrip("\n\x1a\x00")
                if "\x00" in line:
                    raise _not_text(str(path))
                if "\ufffd" in line:
                    raise InputError(
                        f"{path}, line {number}: this line is not {codec}, "
                        "so the file's encoding is unclear. "
                        f"Save it as UTF-8, or set {key}.encoding."
                    )
                yield line
    except InputError:
        raise
    except LookupError:
        raise _unknown_encoding(str(path), codec) from None
    except _DAMAGE as error:
        raise _unreadable(path, error) from None


def _open_unpacked(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(_LONGEST_MARK)
    for mark, module in _COMPRESSIONS.items():
        if re.match(mark, start):
            return module.open(path)
    if start.startswith(ZIP_MARK):
        return io.BytesIO(_unpack(path.read_bytes()))
    return path.open("rb")


def _unreadable(path: Path, error: Exception) -> InputError:
    if cause := getattr(error, "strerror", None):
        return InputError(f"{path}: cannot be read ({cause}). Check the path.")
    return InputError(f"{path}: the compressed file is damaged ({error}). Copy it again.")


def _unknown_encoding(name: str, codec: str) -> InputError:
    return InputError(f'{name}: {codec!r} is no known encoding. Try "cp1252" or "utf-8".')


def _not_text(name: str) -> InputError:
    return InputError(f"{name}: this is not a text file. Save it as CSV or as .xlsx.")


def code_page_warning(name: str, code_page: str, key: str) -> str:
    """The warning for a file whose encoding had to be assumed."""
    return (
        f"{name} is not UTF-8, and was read in the code page {code_page}. "
        f"If its letters come out wrong, set {key}.encoding."
    )


def assumed_code_page(data: bytes) -> str | None:
    """The first code page that can read a text. A text that is Unicode, even in part, has none."""
    if _codec(data, None) != "utf-8" or _reads_as(data, "utf-8"):
        return None
    if re.search(_LATIN_LETTER_IN_UTF8, data):
        return None
    return next(page for page in CODE_PAGES if _reads_as(data, page))


def _reads_as(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly Latin text in UTF-16 has a zero in every other byte."""
    start = data[:_BYTES_TO_JUDGE_UTF16]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    many_zeros = max(even, odd) > len(start) / 4
    on_one_side = min(even, odd) < max(even, odd) / 4
    if many_zeros and on_one_side:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_text(path: Path) -> str:
    """The text of a config, which may be packed and must be Unicode."""
    return decode(read_bytes(path), str(path))


def read_legacy_text(path: Path) -> str:
    """The text of another program's set-up.

    A code page can change only its comments and labels, so any will do.
    """
    data = read_bytes(path)
    return decode(data, str(path), None if _reads_as(data, "utf-8") else "latin-1")
