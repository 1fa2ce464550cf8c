"""From a path to lines of text, whatever program saved the file."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from pathlib import Path
from typing import Any, Literal

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import error_at, quoted, warn

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Python's surrogateescape keeps a byte that is not UTF-8 as the code point 0xDC00 + byte.
WINDOWS_1252_OF_STRAY_BYTE = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
DOS_END_OF_FILE = "\x1a"
INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x1f]")
LINE_END = re.compile(r"\r{0,2}\n|\r")


def as_path(given: Any, expected: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"Give {expected}, not a {type(given).__name__}.")
    return Path(given).expanduser()


def find_companion(file: Path, given: str | os.PathLike[str] | Literal[False] | None, suffix: str) -> Path | None:
    """Return the file that goes with `file`: the given one, none for False, or by default the one of the same stem."""
    if given is False:
        return None
    if given is not None:
        return as_path(given, f"the path of a {suffix} file")
    candidates = [file.with_suffix(spelling) for spelling in (suffix, suffix.upper(), suffix.title())]
    return next((path for path in candidates if os.path.isfile(path)), None)


def read_bytes(path: Path, limit_mb: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit_mb * 10**6 + 1)
    except OSError as error:
        raise InputError(f"Cannot read {quoted(str(path))}: {error.strerror}.") from error
    if len(content) > limit_mb * 10**6:
        raise InputError(f"{path.name} is larger than the limit of {limit_mb} MB.")
    if not content.strip():
        raise InputError(f"{path.name} is empty.")
    return content


def decode_lines(path: Path, content: bytes, encoding: str | None, comment: str | None = None) -> list[str]:
    """The file's lines. A code page has to be guessed; that is said unless only `comment`s depend on it."""
    marked = _marked_encoding(content)
    try:
        return _split(path, content.decode(marked or encoding or "utf-8"))
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Give a Python codec name, such as 'cp1250'.") from error
    except UnicodeDecodeError as error:
        if marked or encoding:
            number = content.count(b"\n", 0, error.start) + 1
            raise error_at(path, number, f"this is not {marked or encoding} text. Save the file as UTF-8.") from error
    # Byte by byte, so that a name reads alike in the two halves of a file that two programs have written.
    escaped = _split(path, content.decode("utf-8", "surrogateescape"))
    lines = [line.translate(WINDOWS_1252_OF_STRAY_BYTE) for line in escaped]
    for number, line in enumerate(escaped, 1):
        if re.search("[\udc80-\udc9f\udca1-\udcff]", line.partition(comment)[0] if comment else line):
            warn(
                f"{path.name} is not UTF-8, so it was read as Windows-1252. If line {number} should not read "
                f"{quoted(lines[number - 1].strip())}, pass the file's code page, such as encoding='cp1250'."
            )
            break
    return lines


def tidy(value: object) -> str:
    """A cell or a name without the differences that nobody sees, and 3.0 as 3."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else " ".join(unicodedata.normalize("NFC", INVISIBLE.sub("", str(value))).split())


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    start = content[:4096]
    even_zeros, odd_zeros = start[::2].count(0), start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) / 4 > 10 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _split(path: Path, text: str) -> list[str]:
    text = INVISIBLE.sub("", text).rstrip(DOS_END_OF_FILE + "\0\r\n")
    if control := CONTROL_CHARACTER.search(text):
        line = len(LINE_END.findall(text, 0, control.start())) + 1
        raise error_at(path, line, f"the control character {control[0]!r} is not text. Save the file as plain UTF-8.")
    return LINE_END.split(text)
