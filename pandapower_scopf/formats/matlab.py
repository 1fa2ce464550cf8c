"""The literal assignments of a MATLAB file, with their line numbers. Nothing is ever evaluated.

matpowercaseframes picks matrices out with patterns, so it passes over code that changes them, reads `1,5` as 1.5
and knows no line numbers. Here every statement is either understood or refused.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pandapower_scopf.formats.messages import error_at, quoted

TOKEN = re.compile(r"""'(?:[^']|'')*'|"[^"]*"|[%#].*|\.\.\..*|(?:[^\s\[\]{};,=%#'".]+|\.(?!\.\.))+|\S""")
VARIABLE = re.compile(r"[A-Za-z]\w*(\.[A-Za-z]\w*)*")
WITHOUT_EFFECT = re.compile(r"define_constants|clc|(\[[\w ,~]*\]|\w+) = idx_(bus|brch|gen|cost|dcline|ct)")
FUNCTION = re.compile(r"function (?:(?P<outputs>\w+|\[[\w ,]*\]) = )?[\w.-]+ ?(\([\w ,]*\))?")
ENDINGS = ("end", "endfunction", "return")
CLOSING = {"[": "]", "{": "}"}
LINE_BREAK = "\n"


class Token(NamedTuple):
    line: int
    text: str


@dataclass(frozen=True)
class Literal:
    """A matrix, a cell array, or a scalar as one row of one token."""

    line: int
    rows: list[list[Token]]


@dataclass(frozen=True)
class Script:
    outputs: list[str]
    variables: dict[str, Literal]


def read_script(path: Path, lines: list[str]) -> Script:
    outputs: list[str] | None = None
    variables: dict[str, Literal] = {}
    ended = False
    for statement in _statements(path, lines):
        line, name = statement[0]
        rows = _assigned_rows(statement)
        code = " ".join(token.text for token in statement if token.text != LINE_BREAK) if rows is None else ""
        if rows is not None and not ended:
            if name in variables:
                raise error_at(path, line, f"{name} was already set on line {variables[name].line}. Keep one of them.")
            _check_rectangular(path, name, rows)
            variables[name] = Literal(line, rows)
        elif (function := FUNCTION.fullmatch(code)) and outputs is None:
            outputs = re.findall(r"\w+", function["outputs"] or "")
        elif code in ENDINGS:
            ended = True
        elif not WITHOUT_EFFECT.fullmatch(code):
            raise error_at(
                path,
                line,
                f"{quoted(lines[line - 1].strip())} is not plain data, and a file is never executed. If it is a note, "
                "put % before it. If it is code, run the file in MATLAB or Octave and save the result (savecase).",
            )
    return Script(outputs or [], variables)


def unquote(text: str) -> str:
    return text[1:-1].replace("''", "'") if _is_string(text) else text


def _is_string(text: str) -> bool:
    return len(text) > 1 and text[0] in "'\""


def _tokens(path: Path, lines: list[str]) -> Iterator[Token]:
    open_comments: list[int] = []
    for number, line in enumerate(lines, 1):
        if line.strip() == "%{":
            open_comments.append(number)
        elif open_comments and line.strip() == "%}":
            open_comments.pop()
        elif not open_comments:
            texts = TOKEN.findall(line)
            continued = bool(texts) and texts[-1].startswith("...")
            if continued or (texts and texts[-1][0] in "%#"):
                line = line.removesuffix(texts.pop())
            if "," in texts and re.search(r"\d,\d", line) and re.search(r"\d\s+-?\d", line) and "'" not in line:
                raise error_at(
                    path, number, "a comma between digits may be a decimal comma. Write decimals with a point."
                )
            yield from (Token(number, text) for text in texts)
            if not continued:
                yield Token(number, LINE_BREAK)
    if open_comments:
        raise error_at(path, open_comments[0], "this comment block has no closing %}.")


def _statements(path: Path, lines: list[str]) -> Iterator[list[Token]]:
    statement: list[Token] = []
    brackets: list[Token] = []
    for token in _tokens(path, lines):
        if token.text in CLOSING:
            brackets.append(token)
        elif brackets and token.text == CLOSING[brackets[-1].text]:
            brackets.pop()
        elif brackets and token.text == "=":
            break
        if brackets or token.text not in (";", ",", LINE_BREAK):
            statement.append(token)
        elif statement:
            yield statement
            statement = []
    if brackets:
        raise error_at(path, brackets[0].line, f"this {brackets[0].text} is never closed. Is the file cut short?")
    if statement:
        yield statement


def _assigned_rows(statement: list[Token]) -> list[list[Token]] | None:
    """The rows of `name = literal`, or None for any other statement."""
    if len(statement) < 3 or statement[1].text != "=" or not VARIABLE.fullmatch(statement[0].text):
        return None
    value = statement[2:]
    if len(value) == 1:
        is_literal = _is_string(value[0].text) or re.fullmatch(r"[-+]?([\d.]+([eEdD][-+]?\d+)?|[Ii]nf)", value[0].text)
        return [value] if is_literal else None
    if CLOSING.get(value[0].text) != value[-1].text:
        return None
    rows: list[list[Token]] = [[]]
    for token in value[1:-1]:
        if token.text in (";", LINE_BREAK):
            rows.append([])
        elif token.text != ",":
            rows[-1].append(token)
    return [row for row in rows if row]


def _check_rectangular(path: Path, name: str, rows: list[list[Token]]) -> None:
    widths = Counter(len(row) for row in rows)
    if len(widths) > 1:
        usual = widths.most_common(1)[0][0]
        odd = next(row for row in rows if len(row) != usual)
        raise error_at(path, odd[0].line, f"this row of {name} has {len(odd)} values, where others have {usual}.")
