"""Read periods that are written with their start and their end, such as 08:00-09:00."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from pandapower_scopf.formats.profiles.time_text import DATE, Moment, parse_moment

CLOCK = r"\d\d?(?:[:.]?\d\d)?(?::\d\d)?(?: ?[AP]M)?"
CLOCK_PARTS = re.compile(r"(?P<hour>\d\d??)(?:[:.]?(?P<minute>\d\d))?(?P<rest>(?::\d\d)?(?: ?[AP]M)?)", re.IGNORECASE)
# 08:00-09:00, perhaps after a date. Only then may an offset follow, or the date 17-02-2026 would be a span.
SHORT_SPAN = re.compile(
    rf"(?:(?P<date>{DATE})[ T,]+)?(?P<start>{CLOCK})(?P<dash> ?[-–—] ?| to )(?P<end>{CLOCK})"
    r"(?(date)(?P<offset> ?(?:Z|UTC|[-+]\d\d:?\d\d))?)",
    re.IGNORECASE,
)
# 01.01.2024 00:00 - 01.01.2024 01:00
LONG_SPAN = re.compile(rf"(?P<start>{DATE}.{{0,30}}?) ?(?:[-–—/]|to) ?(?P<end>{DATE}.{{0,30}})", re.IGNORECASE)
OFFSET = re.compile(r"\d\d?(?::?\d\d)?")
LARGEST_WESTERN_OFFSET = pd.Timedelta(hours=12)
CLOCK_CHANGE = pd.Timedelta(hours=1)
# A span may end on its last minute or second, as in 08:00-08:59.
LARGEST_SHORTFALL = pd.Timedelta(minutes=1)


class Span(NamedTuple):
    start: Moment
    end: Moment | None = None  # None for a time step that states no end


def is_span(text: str) -> bool:
    return bool(SHORT_SPAN.fullmatch(text) or LONG_SPAN.fullmatch(text))


def holds_spans(texts: list[str]) -> bool:
    """Tell whether a column has time spans, and not timestamps with a UTC offset, as 2026-02-17 08:00-05:00 is.

    One cell cannot tell, but a column can: an offset stays the same, except that it moves by an hour when the clocks
    change, while each span has another end.
    """
    if any(is_span(text) and not _could_have_offset(text) for text in texts):
        return True
    matches = [found for text in texts if (found := SHORT_SPAN.fullmatch(text))]
    if len(matches) < len(texts):
        return False
    times = [_parse_clocks(found) for found in matches]
    ends = {time.end for time in times}
    if len(ends) == 1:
        return False
    follow_each_other = all(before.end <= after.start < after.end for before, after in pairwise(times))
    return follow_each_other or len(ends) > 2 or max(ends) - min(ends) != CLOCK_CHANGE


def is_span_or_offset(text: str) -> bool:
    """Tell whether a cell that stands alone could be either. Programs write an offset after seconds or with a T."""
    found = SHORT_SPAN.fullmatch(text)
    if not found or not _could_have_offset(text) or found["start"].count(":") == 2 or "T" in text[found.end("date") :]:
        return False
    time = _parse_clocks(found)
    return time.start < time.end


def parse_span(text: str, day_first: bool) -> Span | None:
    """Return the start and the end, or None if the text is no span."""
    if found := LONG_SPAN.fullmatch(text):
        start, end = (parse_moment(found[side].strip(), day_first) for side in ("start", "end"))
    elif found := SHORT_SPAN.fullmatch(text):
        start, end = (parse_moment(_spell_side(found, side), day_first) for side in ("start", "end"))
    else:
        return None
    if start is None or end is None or _has_offset(start) != _has_offset(end):
        return None
    if found.re is SHORT_SPAN and end <= start:  # as in 23:00-00:00
        end += pd.Timedelta(days=1)
    return Span(start, end)


def find_misfit(starts: pd.Index, ends: pd.Index) -> int | None:
    """Return the first row whose span does not last until the next, since a schedule would give it another length."""
    lengths = ends - starts
    usual_length = lengths[0] if len(starts) == 1 else pd.Series(starts[1:] - starts[:-1]).mode()[0]
    shortfalls = usual_length - lengths
    fits = (lengths > pd.Timedelta(0)) & (shortfalls >= pd.Timedelta(0)) & (shortfalls <= LARGEST_SHORTFALL)
    # Where the clocks change, a span reads longer or shorter. The schedule checks such jumps for all time steps.
    fits[:-1] |= ends[:-1] == starts[1:]
    return None if fits.all() else int(np.argmin(fits))


class _Clocks(NamedTuple):
    start: pd.Timedelta
    end: pd.Timedelta


def _could_have_offset(text: str) -> bool:
    """Tell whether the end of a span could as well be a UTC offset west of Greenwich."""
    found = SHORT_SPAN.fullmatch(text)
    if not found or not found["date"] or found["offset"] or found["dash"].lstrip() != "-":
        return False
    return bool(OFFSET.fullmatch(found["end"])) and _parse_clocks(found).end <= LARGEST_WESTERN_OFFSET


def _parse_clocks(found: re.Match[str]) -> _Clocks:
    """Return a span's two times of day. NaT stands for a time that no clock shows."""
    start, end = (parse_moment(_spell_clock(found[side]), day_first=True) for side in ("start", "end"))
    return _Clocks(pd.Timedelta(start), pd.Timedelta(end))


def _spell_side(found: re.Match[str], side: str) -> str:
    clock = _spell_clock(found[side]) + (found["offset"] or "")
    return f"{found['date']} {clock}" if found["date"] else clock


def _spell_clock(clock: str) -> str:
    """Write 8, 0800 and 8.00 as 8:00."""
    parts = CLOCK_PARTS.fullmatch(clock)
    return f"{parts['hour']}:{parts['minute'] or '00'}{parts['rest']}" if parts else clock


def _has_offset(moment: Moment) -> bool:
    return isinstance(moment, pd.Timestamp) and moment.tz is not None
