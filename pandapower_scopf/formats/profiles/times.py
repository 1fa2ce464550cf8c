"""Read the periods of a table of profiles, as an index of numbers, timestamps or durations."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from pandapower_scopf.adapter.time_axis import as_axis
from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.formats.profiles.periods import number_periods, read_minutes_of_day
from pandapower_scopf.formats.profiles.sheets import Sheet
from pandapower_scopf.formats.profiles.spans import Span, find_misfit, holds_spans, is_span_or_offset, parse_span
from pandapower_scopf.formats.profiles.time_cells import join_time_cells
from pandapower_scopf.formats.profiles.time_text import (
    FIRST_SERIAL_DAY,
    LAST_SERIAL_DAY,
    SERIAL_DAY_ZERO,
    has_open_order,
    parse_moment,
)
from pandapower_scopf.grid.arrays import Array


class Reading(NamedTuple):
    """The time steps, with the day or with the month taken to come first."""

    starts: pd.Index
    ends: pd.Index | None  # of spans

    def find_misfit(self) -> int | None:
        return None if self.ends is None else find_misfit(self.starts, self.ends)

    def is_even(self) -> bool:
        return (self.starts[1:] - self.starts[:-1]).nunique() <= 1 and self.find_misfit() is None


def read_time_steps(sheet: Sheet) -> pd.Index:
    """Return when each row begins."""
    texts = join_time_cells(sheet)
    minutes_of_day = read_minutes_of_day(sheet, texts)
    if minutes_of_day is None:
        return number_periods(sheet)
    if len(texts) == 1 and is_span_or_offset(texts[0]):
        problem = (
            "could be a time span or have a UTC offset. Put spaces around a span's dash, or seconds before an offset."
        )
        raise sheet.error(sheet.rows[0], f"{quoted(texts[0])} {problem}")
    reading = _choose_reading(sheet, texts, minutes_of_day)
    if (period := reading.find_misfit()) is not None:
        problem = "does not last from its row to the next. Spans must be of one length, and leave no gaps."
        raise sheet.error(sheet.rows[period], f"the time span {quoted(texts[period])} {problem}")
    if reading.ends is not None and len(texts) == 1:  # no second row shows the length
        return type(reading.starts)(reading.starts, freq=reading.ends[0] - reading.starts[0])
    return _convert_serial_days(reading.starts)


def _choose_reading(sheet: Sheet, texts: list[str], minutes_of_day: Array) -> Reading:
    """Parse the periods. Where day and month could be swapped, the order that spaces the rows evenly decides."""
    parse = parse_span if holds_spans(texts) else _parse_instant
    day_first = [parse(text, True) for text in texts]
    if not any(map(has_open_order, texts)):
        _check_kinds(sheet, texts, day_first)
        return _build_reading(sheet, day_first, minutes_of_day)
    month_first = [parse(text, False) for text in texts]
    _check_kinds(sheet, texts, [one or other for one, other in zip(day_first, month_first, strict=True)])
    readings = [_build_reading(sheet, spans, minutes_of_day) for spans in (day_first, month_first) if None not in spans]
    if len(readings) == 2 and readings[0].starts.equals(readings[1].starts):
        return min(readings, key=lambda reading: reading.find_misfit() is not None)
    if len(readings) == 2:
        readings = [reading for reading in readings if reading.is_even()]
    if len(readings) != 1:
        period = next(period for period in range(len(texts)) if day_first[period] != month_first[period])
        problem = "could have its day or its month first. Write dates like 2026-03-29."
        raise sheet.error(sheet.rows[period], f"{quoted(texts[period])} {problem}")
    return readings[0]


def _parse_instant(text: str, day_first: bool) -> Span | None:
    moment = parse_moment(text, day_first)
    return None if moment is None else Span(moment)


def _check_kinds(sheet: Sheet, texts: list[str], spans: list[Span | None]) -> None:
    """Demand that all rows have numbers, or all timestamps, or all durations."""
    if spans[0] is None:
        raise sheet.error(sheet.rows[0], f"{quoted(texts[0])} is no time step like 3 or 2026-03-29 14:00.")
    kind = int | float if isinstance(spans[0].start, int | float) else type(spans[0].start)
    for row, text, span in zip(sheet.rows, texts, spans, strict=True):
        if span is None or not isinstance(span.start, kind):
            raise sheet.error(row, f"{quoted(text)} is no time step like {quoted(texts[0])}.")


def _build_reading(sheet: Sheet, spans: list[Span | None], minutes_of_day: Array) -> Reading:
    starts = as_axis(pd.Index([span.start for span in spans if span]), sheet.source)
    if minutes_of_day.any():
        starts += pd.to_timedelta(minutes_of_day, unit="min")
    ends = [span.end for span in spans if span and span.end is not None]
    return Reading(starts, as_axis(pd.Index(ends), sheet.source) if ends else None)


def _convert_serial_days(axis: pd.Index) -> pd.Index:
    """Turn a spreadsheet's fractional days into timestamps. Whole numbers may as well count the time steps."""
    if axis.dtype != float or not FIRST_SERIAL_DAY <= axis.min() <= axis.max() <= LAST_SERIAL_DAY:
        return axis
    return pd.to_datetime(axis, unit="D", origin=SERIAL_DAY_ZERO).round("min")
