"""Split lines into tokens, and group those into statements."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pandapower_scopf.formats.messages import error_at

TOKEN = re.compile(
    r"""(?P<space>\s*)(?:
    (?P<comment>[%\#].*)
    |(?P<continuation>\.\.\..*)
    |(?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
    |(?P<name>[A-Za-z]\w*+(?>(?:\.[A-Za-z]\w*+)*))
    |(?P<transpose>(?<=[\w)\]}'.])'|\.')
    |(?P<text>'(?>(?:[^']++|'')*)'|"(?>(?:[^"]++|"")*)")
    |(?P<symbol>\.[*/^]|[=~!<>]=|&&|\|\||\S))""",
    re.VERBOSE,
)
PLAIN_ROW = re.compile(r"[-+0-9.eEInf\s,]+;?")
CLOSING = {"[": "]", "{": "}", "(": ")"}
LINE_BREAK = "\n"


class Token(NamedTuple):
    line: int
    kind: str
    text: str
    follows_space: bool = True
    numbers: array[float] | None = None  # of the kind "row": a whole line of a matrix


def split_statements(path: Path, lines: list[str]) -> Iterator[list[Token]]:
    """Yield each statement as its tokens. Outside brackets, one ends at a semicolon, a comma or a line break."""
    statement: list[Token] = []
    brackets: list[Token] = []
    is_continued = False
    for number, line in _skip_block_comments(path, lines):
        if brackets and brackets[-1].text == "[" and not is_continued and (row := _read_plain_row(path, number, line)):
            statement.append(row)
            continue
        for token in _split_tokens(path, number, line):
            if is_continued := token.kind == "continuation":
                break
            _track_brackets(path, brackets, token)
            if brackets or token.text not in (";", ",", LINE_BREAK):
                statement.append(token)
            elif statement:
                yield statement
                statement = []
    if brackets:
        raise _never_closed(path, brackets[0])
    if statement:
        yield statement


def _track_brackets(path: Path, brackets: list[Token], token: Token) -> None:
    """Update the list of open brackets. An assignment within them shows that one was never closed."""
    if token.text in CLOSING:
        brackets.append(token)
    elif brackets and token.text == CLOSING[brackets[-1].text]:
        brackets.pop()
    elif brackets and token.text == "=":
        raise _never_closed(path, brackets[0])


def _never_closed(path: Path, bracket: Token) -> Exception:
    return error_at(path, bracket.line, f"this {bracket.text} is never closed. Is the file cut short?")


def _skip_block_comments(path: Path, lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the lines outside `%{ ... %}`, each after its number."""
    open_comments: list[int] = []
    for number, line in enumerate(map(str.strip, lines), 1):
        if line == "%{":
            open_comments.append(number)
        elif open_comments and line == "%}":
            open_comments.pop()
        elif not open_comments:
            yield number, line
    if open_comments:
        raise error_at(path, open_comments[0], "this comment block has no closing %}.")


def _read_plain_row(path: Path, number: int, line: str) -> Token | None:
    """Return a line of plain numbers as one token, or None for any other line.

    Nearly every line of a case is such a row, which is read twenty times faster as a whole.
    """
    code = line.partition("%")[0].rstrip()
    if not PLAIN_ROW.fullmatch(code):
        return None
    _refuse_decimal_comma(path, number, code)
    try:
        return Token(number, "row", "", numbers=array("d", map(float, code.rstrip(";").replace(",", " ").split())))
    except ValueError:
        return None


def _split_tokens(path: Path, number: int, line: str) -> Iterator[Token]:
    """Yield the tokens of one line without its comment, and then a line break."""
    if "(" not in line and "'" not in line:
        _refuse_decimal_comma(path, number, line.partition("%")[0].partition("...")[0])
    for found in TOKEN.finditer(line):
        if (kind := str(found.lastgroup)) != "comment":
            yield Token(number, kind, found[kind], bool(found["space"]) or not found.start())
    yield Token(number, "symbol", LINE_BREAK)


def _refuse_decimal_comma(path: Path, number: int, code: str) -> None:
    if "," in code and re.search(r"\d,\d", code) and re.search(r"\d\s+-?\d", code):
        raise error_at(path, number, "a comma between digits may be a decimal comma. Write decimals with a point.")
