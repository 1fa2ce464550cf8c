"""Read the blocks of PSS/E contingency description files."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.automatic import AutomaticOutages
from pandapower_scopf.formats.contingencies.outages import Outages, check_entry_count
from pandapower_scopf.formats.contingencies.psse_changes import read_change
from pandapower_scopf.formats.contingencies.psse_events import find_lost, find_skipped
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.contingencies.psse_text import LABEL, clean_record, read_label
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
        return f"contingency {quoted(self.title)}" if self.is_contingency else quoted(self.title)


def has_con_blocks(lines: list[str]) -> bool:
    """Tell whether the lines hold a contingency or an automatic line, and an END."""
    return any(LABEL.match(line) or AUTOMATIC.match(line.lstrip()) for line in lines) and any(
        re.match(r"\s*+end\s*+(/|$)", line, re.IGNORECASE) for line in lines
    )


def read_con(lines: list[str], outages: Outages, sub_file: Path | None, encoding: str | None) -> None:
    """Add the file's contingencies, and those that its automatic lines stand for, to `outages`."""
    check_entry_count(outages.origin, sum(1 for line in lines if line.lstrip()[:1].isalnum()) // RECORDS_PER_ENTRY)
    blocks = list(_split_into_blocks(lines, outages))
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
            with outages.collect_unsupported(block.line, block.title, is_contingency=False):
                for name, elements in automatic.expand(block.title):
                    outages.add(name, elements, block.line)


def _read_skip(block: Block, outages: Outages, lookup: PsseLookup, automatic: AutomaticOutages) -> None:
    """Leave the block's branches out of the automatic lines that follow it."""
    for line, text in block.records:
        with outages.collect_unsupported(line, f"SKIP {text}", is_contingency=False):
            found = find_skipped(text, lookup)
            automatic.skipped.update(found.elements)
            outages.note(line, found.doubt)


def _read_contingency(block: Block, outages: Outages, lookup: PsseLookup) -> None:
    """Add each record of the block as a change of power, or as lost elements."""
    if not block.records:
        outages.pass_over(block.line, block.title, "it is empty.")
    for line, text in block.records:
        with outages.collect_unsupported(line, block.title):
            if changed := read_change(text, lookup):
                outages.change(block.title, changed.change, line)
                outages.note(line, changed.doubt)
            else:
                found = find_lost(text, lookup)
                outages.add(block.title, found.elements, line)
                outages.note(line, found.doubt)


def _split_into_blocks(lines: list[str], outages: Outages) -> Iterator[Block]:
    """Yield each block as it begins. Its records are filled in as the later lines are read."""
    unclosed: list[Block] = []  # a record of a contingency may open a list of its own
    label_lines: dict[str, int] = {}
    final_end: int | None = None
    for number, line in enumerate(lines, 1):
        if not line:
            continue
        with outages.collect_faults(number):
            record = clean_record(line)
            if not record or WITHOUT_EFFECT.fullmatch(record):
                continue
            if record.lower() == "end":
                final_end = final_end or (None if unclosed else number)
                del unclosed[-1:]
            elif LABEL.match(line):
                earlier, ended, final_end = unclosed, final_end, None
                unclosed = [Block(number, record, True, [])]  # even if its name is refused
                unclosed = [Block(number, read_label(line) or "", True, [])]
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
        with outages.collect_faults(unclosed[-1].line):
            raise InputError(f"{unclosed[-1]} has no END. Is the file cut short?")


def _check_start(unclosed: list[Block], final_end: int | None) -> None:
    """Refuse a block that begins within another, or after the END of the whole file."""
    if unclosed:
        raise InputError(f"{unclosed[-1]} needs an END before the next contingency begins.")
    if final_end:
        raise InputError(f"PSS/E stops at the END on line {final_end}. Remove that END, or everything after it.")


def _check_name(block: Block, label_lines: dict[str, int]) -> None:
    """Refuse an empty or a repeated name, and note the line of a new one."""
    if not block.title:
        raise InputError("the contingency needs a name.")
    if (first_line := label_lines.setdefault(block.title, block.line)) != block.line:
        raise InputError(f"the name {quoted(block.title)} is already used on line {first_line}.")
