"""Tell which cells state a period, and which of a table's first columns do so together."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from pandapower_scopf.formats.profiles.spans import is_span
from pandapower_scopf.formats.profiles.time_text import DATE, DURATION, TIME_AND_OFFSET, TIMESTAMP, is_serial_day
from pandapower_scopf.formats.tables.rows import Row, Unreadable

UNIT_OF_TITLE = {
    **dict.fromkeys(("year", "jahr"), "year"),
    **dict.fromkeys(("month", "monat"), "month"),
    **dict.fromkeys(("day", "tag"), "day"),
    **dict.fromkeys(("hour", "hr", "he", "hourending", "stunde"), "hour"),
    **dict.fromkeys(("minute", "min"), "minute"),
    **dict.fromkeys(("period", "settlementperiod", "tradingperiod", "interval"), "period"),
}
CALENDAR = {"year", "month", "day"}
UNITS_WITHIN_DAY: tuple[set[str], ...] = (set(), {"period"}, {"hour"}, {"hour", "minute"})
BEGINS_LIKE_TIME = re.compile(rf"-?\d{TIME_AND_OFFSET}", re.IGNORECASE)
BEGINS_WITH_DATE = re.compile(DATE, re.IGNORECASE)
BEGINS_WITH_CLOCK = re.compile(r"\d\d?:\d\d")
# ENTSO-E adds (CET/CEST) to every row, or (CET) to the few around a change of the clocks.
ZONE_LABEL = re.compile(r" ?\([A-Z]{3,4}(?:/[A-Z]{3,4})?\)")
# A time of 24:00 or more is a date to openpyxl. By year: the day 0 of the two calendars that workbooks use.
DAY_ZERO = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}


@dataclass(frozen=True)
class TimeColumns:
    """The columns by what they hold. Of two dates or two times of day, the second is the end of the time step."""

    dates: list[int] = field(default_factory=list)
    clocks: list[int] = field(default_factory=list)
    numbers: dict[str, int] = field(default_factory=dict)  # by unit, such as "month"
    single: int | None = None  # a column that states the time steps alone

    def list_all(self) -> list[int]:
        if self.single is not None:
            return [self.single]
        return sorted([*self.dates, *self.clocks, *self.numbers.values()])


def clean_time_text(text: str) -> str:
    """Remove a zone's name, and the apostrophe that keeps Excel from converting a cell."""
    return ZONE_LABEL.sub("", text.removeprefix("'"))


def is_time_step(cell: Any) -> bool:
    """Tell by its looks whether a cell can begin a row of values. A formula without a result may be anything."""
    if not isinstance(cell, str) or isinstance(cell, Unreadable):
        return True
    text = clean_time_text(cell)
    return any(pattern.fullmatch(text) for pattern in (BEGINS_LIKE_TIME, TIMESTAMP, DURATION)) or is_span(text)


def find_time_columns(header: Row, first_row: Row) -> TimeColumns:
    """Tell dates and times of day by the first row's cells, and numbers like the month by their titles."""
    first_column = min(first_row.cells)
    found = TimeColumns()
    for column in count(first_column):
        cell = first_row.cells.get(column)
        unit = UNIT_OF_TITLE.get(re.sub(r"[\W_]", "", str(header.cells.get(column, "")).casefold()))
        if _is_clock(cell):
            found.clocks.append(column)
        elif _is_date(cell) or (column == first_column and is_serial_day(str(cell))):
            found.dates.append(column)
        elif unit and unit not in found.numbers:
            found.numbers[unit] = column
        else:
            break
    return found if _fit_together(found) else TimeColumns(single=first_column)


def _fit_together(found: TimeColumns) -> bool:
    """Tell whether the columns state one time, or one start and one end, with nothing missing or doubled."""
    if not found.numbers:
        return len(found.list_all()) > 1 and len(found.dates) <= 2 and len(found.clocks) <= 2
    calendar_units = found.numbers.keys() & CALENDAR
    has_one_date = (calendar_units == CALENDAR and not found.dates) or (not calendar_units and len(found.dates) == 1)
    units_within_day = found.numbers.keys() - CALENDAR
    if found.clocks:
        return has_one_date and not units_within_day and len(found.clocks) <= 2
    return has_one_date and units_within_day in UNITS_WITHIN_DAY


def _is_clock(cell: Any) -> bool:
    """Tell whether a cell is a time of day, or a span of two, without a date."""
    if isinstance(cell, str):
        text = clean_time_text(cell)
        return bool(BEGINS_WITH_CLOCK.match(text)) or (is_span(text) and not _is_date(text))
    if isinstance(cell, datetime.datetime):
        return cell.year in DAY_ZERO
    return isinstance(cell, datetime.time | datetime.timedelta)


def _is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(BEGINS_WITH_DATE.match(clean_time_text(cell)))
    return isinstance(cell, datetime.date)
