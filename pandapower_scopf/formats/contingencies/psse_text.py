"""Split the lines of PSS/E's `.con` and `.sub` files into words, with their quotes, comments and separators."""

from __future__ import annotations

import re

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.formats.text import tidy

LONGEST_RECORD = 1_000  # characters; PSS/E itself reads far fewer
STRAIGHT_QUOTES = str.maketrans("‘’“”", "''\"\"")
COMMENT_LINE = re.compile(r"[\s,;]*+(com(ment)?\b|[/#!])", re.IGNORECASE)
COMMENT = r"(?:/\*|//|\s[/!]).*"
# Tools write O'HARE into quotes as it is, so only a quote at the end of a word closes one.
QUOTED = r"""(?<!\w)(?:'.*?(?:'(?=[\s,;/!]|$)|$)|".*?(?:"(?=[\s,;/!]|$)|$))"""
QUOTED_OR_FILLER = re.compile(rf"({QUOTED})|{COMMENT}|[,;]")
VALUE = r"""(?>'.*?'(?= |$)|".*?"(?= |$)|[^\s'"]\S*)"""
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
LABEL = re.compile(r"""[\s,;]*+(?:conti[ng]+[ae]nc[ye]\b|cont\b)[\s,;]*+(.*)""", re.IGNORECASE)
# A frequency and a duration may follow the name. They serve reliability studies; here every contingency counts.
QUOTED_NAME = re.compile(rf"""(['"])(.*?)\1(?:[\s,;]++{NUMBER}){{0,2}}[\s,;]*+(?:[/!].*)?""")


def clean_record(line: str) -> str:
    """Return the line without its comment, and with single spaces between its words."""
    if COMMENT_LINE.match(line):
        return ""
    record = tidy(QUOTED_OR_FILLER.sub(lambda match: match[1] or " ", line.translate(STRAIGHT_QUOTES)))
    if len(record) > LONGEST_RECORD:
        raise InputError(f"{quoted(record)} is longer than the limit of {LONGEST_RECORD:,} characters.")
    return record


def strip_names_and_comment(line: str) -> str:
    """Return the line with its commas, but without its comment and whatever is in quotes."""
    return re.sub(rf"{QUOTED}|{COMMENT}", " ", line.translate(STRAIGHT_QUOTES))


def read_label(line: str) -> str | None:
    """Return the name if the line opens a contingency. The name takes the rest of the line, and may hold any quotes."""
    if not (label := LABEL.fullmatch(line.translate(STRAIGHT_QUOTES))):
        return None
    if not label[1].startswith(("'", '"')):
        return tidy(re.sub(COMMENT, "", f" {label[1]}")).rstrip(",; ")
    if name := QUOTED_NAME.fullmatch(label[1]):
        return tidy(name[2].replace(2 * name[1], name[1]))
    raise InputError(f"the name {quoted(label[1])} lacks its closing quote, or text follows it. Put / before a note.")


def split_words(record: str) -> list[str]:
    return re.findall(rf"{VALUE}|\S+", record)


def unquote(value: str) -> str:
    return (value[1:-1] if value[0] in "'\"" and value[1:].endswith(value[0]) else value).strip()
