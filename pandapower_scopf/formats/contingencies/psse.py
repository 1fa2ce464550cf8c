"""The blocks of PSS/E contingency description files."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.automatic import AutomaticOutages
from pandapower_scopf.formats.contingencies.outages import Outages, check_entry_count
from pandapower_scopf.formats.contingencies.psse_changes import change_by
from pandapower_scopf.formats.contingencies.psse_events import lost_by, skipped_by
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.contingencies.psse_text import LABEL, label_of, record_of
from pandapower_scopf.formats.contingencies.subsystems import Subsystems
from pandapower_scopf.formats.messages import quoted

RECORDS_PER_ENTRY = 3  # with its CONTINGENCY and END
WITHOUT_EFFECT = re.compile(r"busnumbers?|busnames?|branchnames?|```\w*", re.IGNORECASE)
SKIP = re.compile(r"skip(?: branch(?:es)?| lines?)?", re.IGNORECASE)
HAS_OWN_END = re.compile(rf"{SKIP.pattern}|default dispatch.*|load throwover|.* (dispatch|except)", re.IGNORECASE)
AUTOMATIC = re.compile(r"(single|double|parallel|busdouble|include) ", re.IGNORECASE)


class Record(NamedTuple):
    line: int
    text: str


class Block(NamedTuple):
    """A contingency, or another statement with the records up to its END, if it has one."""

    line: int
    title: str
    is_contingency: bool
    records: list[Record]

    def __str__(self) -> str:
        return f"{'contingency ' * self.is_contingency}{quoted(self.title)}"


def has_con_blocks(lines: list[str]) -> bool:
    return any(LABEL.match(line) or AUTOMATIC.match(line.lstrip()) for line in lines) and any(
        re.match(r"\s*+end\s*+(/|$)", line, re.IGNORECASE) for line in lines
    )


def read_con(lines: list[str], outages: Outages, sub_file: Path | None, encoding: str | None) -> None:
    check_entry_count(outages.origin, sum(1 for line in lines if line.lstrip()[:1].isalnum()) // RECORDS_PER_ENTRY)
    blocks = list(_blocks(lines, outages))
    check_entry_count(outages.origin, sum(len(block.records) or 1 for block in blocks))
    lookup = PsseLookup(outages.net)
    has_automatic = any(AUTOMATIC.match(block.title) for block in blocks if not block.is_contingency)
    subsystems = Subsystems(sub_file if has_automatic else None, encoding, lookup)
    automatic = AutomaticOutages(lookup, subsystems, {block.title for block in blocks if block.is_contingency})
    for block in blocks:
        if block.is_contingency:
            _read_contingency(block, outages, lookup)
        elif SKIP.fullmatch(block.title):
            if has_automatic:  # SKIP concerns nothing else
                _read_skip(block, outages, lookup, automatic)
        else:
            with outages.modelling(block.line, block.title, is_contingency=False):
                for name, elements in automatic.expand(block.title):
                    outages.add(name, elements, block.line)


def _read_skip(block: Block, outages: Outages, lookup: PsseLookup, automatic: AutomaticOutages) -> None:
    """Leave the block's branches out of the automatic lines that follow it."""
    for line, text in block.records:
        with outages.modelling(line, f"SKIP {text}", is_contingency=False):
            found = skipped_by(text, lookup)
            automatic.skipped.update(found.elements)
            outages.note(line, found.doubt)


def _read_contingency(block: Block, outages: Outages, lookup: PsseLookup) -> None:
    if not block.records:
        outages.pass_over(block.line, block.title, "it is empty.")
    for line, text in block.records:
        with outages.modelling(line, block.title):
            if changed := change_by(text, lookup):
                outages.change(block.title, changed[0], line)
                outages.note(line, changed[1])
            else:
                found = lost_by(text, lookup)
                outages.add(block.title, found.elements, line)
                outages.note(line, found.doubt)


def _blocks(lines: list[str], outages: Outages) -> Iterator[Block]:
    unclosed: list[Block] = []  # a record of a contingency may open a list of its own
    label_lines: dict[str, int] = {}
    final_end: int | None = None
    for number, line in enumerate(lines, 1):
        if not line:
            continue
        with outages.reading(number):
            record = record_of(line)
            if not record or WITHOUT_EFFECT.fullmatch(record):
                continue
            if record.lower() == "end":
                final_end = final_end or (None if unclosed else number)
                del unclosed[-1:]
            elif LABEL.match(line):
                earlier, ended, final_end = unclosed, final_end, None
                unclosed = [Block(number, record, True, [])]  # even if its name is refused
                unclosed = [Block(number, label_of(line) or "", True, [])]
                _check_start(earlier, ended)
                _check_name(unclosed[0], label_lines)
                yield unclosed[0]
            elif unclosed:
                unclosed[-1].records.append(Record(number, record))
                if HAS_OWN_END.fullmatch(record):
                    unclosed.append(Block(number, record, False, []))
            elif AUTOMATIC.match(record) or HAS_OWN_END.fullmatch(record):
                block, ended, final_end = Block(number, record, False, []), final_end, None
                unclosed = [block] if HAS_OWN_END.fullmatch(record) else []
                _check_start([], ended)
                yield block
            else:
                raise InputError(
                    f"{quoted(record)} stands outside CONTINGENCY name ... END. If it is a note, put COM before it."
                )
    if unclosed:
        with outages.reading(unclosed[-1].line):
            raise InputError(f"{unclosed[-1]} has no END. Is the file cut short?")


def _check_start(unclosed: list[Block], final_end: int | None) -> None:
    if unclosed:
        raise InputError(f"{unclosed[-1]} needs an END before the next contingency begins.")
    if final_end:
        raise InputError(f"PSS/E stops at the END on line {final_end}. Remove that END, or everything after it.")


def _check_name(block: Block, label_lines: dict[str, int]) -> None:
    if not block.title:
        raise InputError("the contingency needs a name.")
    if (first_line := label_lines.setdefault(block.title, block.line)) != block.line:
        raise InputError(f"the name {quoted(block.title)} is already used on line {first_line}.")
