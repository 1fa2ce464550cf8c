"""Split PSS/E's free format: lines into fields, and fields into columns that remember their lines."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import error_at, listing, quoted, warn
from pandapower_scopf.formats.text import decode_lines, read_bytes, tidy
from pandapower_scopf.wording import plural

# A name may hold an apostrophe, so a quote only closes it before a separator.
FIELD = re.compile(
    r"""\s*+(?:(?P<comment>/.*|@!.*|$)|(?:
    '(?P<text>[^']*+(?='\s*+(?:[,/]|$))|[^']*+'[^',]*+(?='\s*+,)|.*?(?='(?:[\s,/]|$)))'
    |"(?P<other_text>[^"]*+)"
    |(?P<word>[^\s,/'"][^\s,/]*+|(?=,))
    )\s*+,?)""",
    re.VERBOSE,
)
# An atomic group, as Python before 3.11.5 mismatches a possessive one.
PLAIN_LINE = re.compile(r"""(?>(?: *+(?:'[^',]*+'|[^\s,/'"@]*+) *+,)*) *+(?:'[^',]*+'|[^\s,/'"@]*+) *+""")
TEXT_FIELDS = ("NAME", "ID")
LARGEST_NUMBER, SMALLEST_NUMBER = 1e20, 1e-20


class Line(NamedTuple):
    """A line of a file, split into fields."""

    number: int
    fields: list[str]
    comment: str

    @property
    def ends_section(self) -> bool:
        return self.fields[0] == "0" and all(parse_number(text) is None for text in self.fields[1:])

    @property
    def ends_file(self) -> bool:
        return self.fields[0] in ("Q", "q") and not any(self.fields[1:])


class Lines:
    """The lines of a file that hold data."""

    def __init__(self, path: Path, encoding: str | None, limit_mb: int) -> None:
        self.path = path
        self._texts = decode_lines(path, read_bytes(path, limit_mb), encoding, comment="/")
        self._at = 0
        self.closing_line = Line(0, [], "")  # of the last section

    def peek(self) -> Line | None:
        """Return the next line with data, and stay before it."""
        at = self._at
        line = self.take()
        self._at = at
        return line

    def take(self) -> Line | None:
        """Return the next line with data, or None at the end of the file."""
        while self._at < len(self._texts):
            self._at += 1
            line = self._split(self._at, self._texts[self._at - 1])
            if any(line.fields):
                return line
        return None

    def skip_titles(self, count: int) -> list[str]:
        self._at += count
        return self._texts[self._at - count : self._at]

    def split_after_label(self, line: Line) -> list[str]:
        """Return the fields after the second, a label that may hold blanks without quotes, as in `1, LINEAR 1, 10`."""
        text = self._texts[line.number - 1]
        cells = text.partition("/")[0].split(",", 2)
        is_bare = len(cells) == 3 and len(cells[0].split()) == 1 and not re.search("['\"]", text)
        return self._split(line.number, cells[2]).fields if is_bare else line.fields[2:]

    def take_continuation(self, first: Line, kind: str) -> Line:
        """Take a further line of the record that starts with `first`."""
        line = self.take()
        if line is None or line.ends_file:
            raise error_at(self.path, first.number, f"this {kind} lacks its last lines. Is the file cut short?")
        return line

    def take_section(self, kind: str, is_optional: bool = False) -> Iterator[Line]:
        """Yield the lines up to the next line `0`. After a line `Q`, every section is empty."""
        is_empty, self.closing_line = True, Line(0, [], "")
        while line := self.take():
            if line.ends_file:
                self._at = line.number - 1
            if line.ends_file or line.ends_section:
                self.closing_line = line
                return
            is_empty = False
            yield line
        if not (is_optional and is_empty):
            problem = f"the file ends before its {kind} data does. Is it cut short? If not, end it with a line Q."
            raise error_at(self.path, len(self._texts), problem)

    def _split(self, number: int, text: str) -> Line:
        """Split a line into its fields and its comment."""
        if PLAIN_LINE.fullmatch(text):  # as PSS/E writes them, and far quicker to split
            return Line(number, [field.strip(" '") for field in text.split(",")], "")
        fields: list[str] = []
        at = 0
        while found := FIELD.match(text, at):
            if found.lastgroup == "comment":
                return Line(number, fields, found["comment"])
            fields.append(found[str(found.lastgroup)].strip())
            at = found.end()
        raise error_at(self.path, number, f"the quote of {quoted(text[at:].strip())} is never closed.")


@dataclass(frozen=True)
class Records:
    """The records of one kind, as a column for each field, with the line of each record."""

    path: Path
    kind: str
    lines: np.ndarray
    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def where(self, chosen: np.ndarray) -> Records:
        columns = {name: values[chosen] for name, values in self.columns.items()}
        return Records(self.path, self.kind, self.lines[chosen], columns)

    def given(self, name: str, otherwise: np.ndarray | float) -> np.ndarray:
        """Return a field, with `otherwise` where the file leaves it out."""
        return np.where(np.isnan(self[name]), otherwise, self[name])

    def code(self, name: str, *allowed: int) -> np.ndarray:
        """Return a field that must be one of the `allowed` whole numbers."""
        self.refuse(~np.isin(self[name], allowed), f"needs one of {', '.join(map(str, allowed))} as its {name}.")
        return self[name].astype(np.int64)

    def error(self, row: int, problem: str) -> InputError:
        return error_at(self.path, self.lines[row], f"this {self.kind} {problem}")

    def refuse(self, is_faulty: np.ndarray, problem: str) -> None:
        if is_faulty.any():
            raise self.error(int(np.argmax(is_faulty)), problem)


class RecordList:
    """A collector of lines with one layout, such as `I ID=1 _ PL=0`.

    A field without a default is required, and `_` is not read. Fields after a `|` are not in this revision of the
    format, and always have their default.
    """

    def __init__(self, path: Path, kind: str, layout: str) -> None:
        self._path, self._kind = path, kind
        present, _, absent = layout.partition("|")
        self._fields = [(at, *word.partition("=")) for at, word in enumerate(present.split()) if word != "_"]
        self._absent = [word.partition("=") for word in absent.split()]
        self._lines: list[int] = []
        self._rows: list[list[float | str]] = []

    def add(self, line: Line) -> None:
        """Add a line's fields as one record, with defaults for the empty ones."""
        texts, row = line.fields, []
        for at, name, has_default, default in self._fields:
            text = texts[at] if at < len(texts) else ""
            if not text and not has_default:
                raise error_at(self._path, line.number, f"this {self._kind} lacks its {name}, field {at + 1}.")
            row.append(self._parse_value(line.number, name, text) if text else _parse_default(name, default))
        self._lines.append(line.number)
        self._rows.append(row + [_parse_default(name, default) for name, _, default in self._absent])

    def records(self) -> Records:
        """Return the collected records as columns."""
        names = [name for _, name, _, _ in self._fields] + [name for name, _, _ in self._absent]
        columns = {
            name: np.array([row[at] for row in self._rows], object if name in TEXT_FIELDS else float)
            for at, name in enumerate(names)
        }
        return Records(self._path, self._kind, np.array(self._lines, np.int64), columns)

    def _parse_value(self, line: int, name: str, text: str) -> float | str:
        if name in TEXT_FIELDS:
            return tidy(text).upper() if name == "ID" else tidy(text)
        if (value := parse_number(text)) is None:
            raise error_at(self._path, line, f"this {self._kind} needs a number as its {name}, not {quoted(text)}.")
        return value


def _parse_default(name: str, text: str) -> float | str:
    return text if name in TEXT_FIELDS else float(text)


def parse_number(text: str) -> float | None:
    """Return the number in a field, which may have Fortran's exponent D, or None if there is no usable one."""
    try:
        value = float(text)
    except ValueError:
        return parse_number(text.lower().replace("d", "e")) if "d" in text.lower() else None
    if not abs(value) <= LARGEST_NUMBER or "_" in text:
        return None
    return value if abs(value) >= SMALLEST_NUMBER else 0.0


def parse_numbers(path: Path, line: Line) -> list[float]:
    """Return the filled fields of a line, which must all be numbers."""
    values = []
    for text in filter(None, line.fields):
        if (value := parse_number(text)) is None:
            raise error_at(path, line.number, f"{quoted(text)} is not a number.")
        values.append(value)
    return values


def parse_count(path: Path, line: Line, at: int, name: str) -> int:
    """Return a field that says how many fields or lines follow."""
    value = parse_number(line.fields[at]) if at < len(line.fields) else None
    if value is None or value < 0 or not value.is_integer():
        raise error_at(path, line.number, f"this record needs a whole number as its {name}.")
    return int(value)


class Remarks:
    """The places that are not read quite as the files have them, collected for one warning."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: dict[tuple[Path, str], list[int]] = {}

    def add(self, path: Path, lines: np.ndarray | list[int], remark: str) -> None:
        if len(lines):
            self._lines.setdefault((path, remark), []).extend(lines)

    def about(self, records: Records, is_affected: np.ndarray, remark: str) -> None:
        self.add(records.path, records.lines[is_affected], remark)

    def give(self) -> None:
        """Give the warning, if there is any remark."""
        texts = []
        for (path, remark), lines in self._lines.items():
            numbers = np.unique(lines)
            place = f"{plural('line', len(numbers))} {listing(numbers)}"
            if path != self._path:
                place = f"{path.name}, {place}"
            texts.append(f"{place}: {remark}")
        if texts:
            warn("\n- ".join([f"{self._path.name} is not read quite as PSS/E would:", *texts]))
