"""Read a file into lines of text, whatever program saved it."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from pathlib import Path
from typing import Any, Literal

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import error_at, quoted, warn
from pandapower_scopf.run_record import note_file

# Python's surrogateescape keeps a byte that is not UTF-8 as the code point 0xDC00 + byte.
WINDOWS_1252_OF_STRAY_BYTE = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# All such bytes but 0xA0, the no-break space, which is the same in every Windows code page.
DOUBTFUL_BYTE = re.compile("[\udc80-\udc9f\udca1-\udcff]")
DOS_END_OF_FILE = "\x1a"
INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x1f]")
LINE_END = re.compile(r"\r{0,2}\n|\r")


def as_path(given: Any, expected: str) -> Path:
    """Return the argument as a path, or raise an error that names what was `expected`."""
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
    """Return the content of a file that is neither empty nor larger than the limit."""
    try:
        with path.open("rb") as file:
            content = file.read(limit_mb * 10**6 + 1)
    except OSError as error:
        raise InputError(f"Cannot read {quoted(str(path))}: {error.strerror}.") from error
    if len(content) > limit_mb * 10**6:
        raise InputError(f"{path.name} is larger than the limit of {limit_mb} MB.")
    if not content.strip():
        raise InputError(f"{path.name} is empty.")
    note_file(path.name)
    return content


def decode_lines(path: Path, content: bytes, encoding: str | None, comment: str | None = None) -> list[str]:
    """Return the lines of a text file. `encoding` is the code page of a file that does not show its Unicode form.

    Without one, the file is UTF-8, and each byte that is not valid there is Windows-1252. A name then reads alike in
    both halves of a file that two programs have written. Such bytes give a warning, unless they follow a `comment`.
    """
    codec = find_unicode_form(content) or encoding
    try:
        text = content.decode(codec) if codec else content.decode("utf-8", "surrogateescape")
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Give a Python codec name, such as 'cp1250'.") from error
    except UnicodeDecodeError as error:
        number = content.count(b"\n", 0, error.start) + 1
        raise error_at(path, number, f"this is not {codec} text. Save the file as UTF-8.") from error
    lines = _split(path, text)
    if codec or text.isascii():
        return lines
    _warn_of_code_page(path, lines, comment)
    return [line if line.isascii() else line.translate(WINDOWS_1252_OF_STRAY_BYTE) for line in lines]


def tidy(value: object) -> str:
    """Return a cell or a name as text without the differences that nobody sees, and 3.0 as 3."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else " ".join(unicodedata.normalize("NFC", INVISIBLE.sub("", str(value))).split())


def find_unicode_form(content: bytes) -> str | None:
    """Return the codec that a byte order mark or the zero bytes of UTF-16 show, or None if there are neither."""
    # The library needs a mark or an ASCII character to go by. The first line's end serves where the text has a
    # letter of another script in front.
    line_end = content.find(b"\n") // 2 * 2
    for sample in (content, content[line_end : line_end + 2]):
        if (codec := json.detect_encoding(sample)) != "utf-8":
            return codec
    return None


def _warn_of_code_page(path: Path, escaped_lines: list[str], comment: str | None) -> None:
    """Show the first line whose meaning depends on the code page that was assumed."""
    for number, line in enumerate(escaped_lines, 1):
        if not line.isascii() and DOUBTFUL_BYTE.search(line.partition(comment)[0] if comment else line):
            as_read = line.translate(WINDOWS_1252_OF_STRAY_BYTE).strip()
            warn(
                f"{path.name} is not UTF-8, so it was read as Windows-1252. If line {number} should not read "
                f"{quoted(as_read)}, pass the file's code page, such as encoding='cp1250'."
            )
            return


def _split(path: Path, text: str) -> list[str]:
    """Split the text at any kind of line end, and refuse control characters."""
    text = INVISIBLE.sub("", text).rstrip(DOS_END_OF_FILE + "\0\r\n")
    if control := CONTROL_CHARACTER.search(text):
        line = len(LINE_END.findall(text, 0, control.start())) + 1
        raise error_at(path, line, f"the control character {control[0]!r} is not text. Save the file as plain UTF-8.")
    return LINE_END.split(text)
