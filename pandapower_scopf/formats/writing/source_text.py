"""Change single numbers in a text file, and keep every other byte."""

from __future__ import annotations

import codecs
import math
import re
from pathlib import Path

from pandapower_scopf.formats.text import LINE_END, find_unicode_form

DECIMALS = 10  # enough that the written case has the same power flow beside the shortest branch
SAME_WITHIN = 1e-9


class SourceText:
    """A file's lines, counted from 1 as the readers count them.

    Numbers are ASCII in every code page, so the other bytes need no decoding unless the file is UTF-16 or UTF-32.
    """

    def __init__(self, path: Path, content: bytes) -> None:
        self.path, codec = path, (find_unicode_form(content) or "utf-8").removesuffix("-sig")
        if codec in ("utf-16", "utf-32"):  # a codec that names its byte order keeps the mark as a character
            codec += "-le" if content.startswith(codecs.BOM_LE) else "-be"
        self._codec = codec
        self._pieces = re.split(f"({LINE_END.pattern})", content.decode(codec, "surrogateescape"))

    def get_line(self, number: int) -> str:
        return self._pieces[2 * (number - 1)]

    def set_line(self, number: int, text: str) -> None:
        self._pieces[2 * (number - 1)] = text

    def replace_number(self, number: int, span: tuple[int, int], value: float) -> None:
        """Write the value in place of the characters of this span, with as many of them as it can."""
        line, (start, end) = self.get_line(number), span
        text = f"{value:z.{DECIMALS}f}".rstrip("0")
        text = text + "0" if text.endswith(".") and "." in line[start:end] else text.removesuffix(".")
        self.set_line(number, line[:start] + text.rjust(end - start) + line[end:])

    def encode(self) -> bytes:
        return "".join(self._pieces).encode(self._codec, "surrogateescape")


def is_new(value: float, old: float) -> bool:
    """Tell whether a field has to be written. NaN stands for a value that the net does not have."""
    return not math.isnan(value) and abs(value - old) > SAME_WITHIN
