"""Parse the label of one period: a number, a timestamp, a time of day or a duration.

The patterns only tell these apart and put a date's parts in order. pandas then makes the value, and checks it.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import TypeAlias

import pandas as pd

Moment: TypeAlias = "int | float | pd.Timestamp | pd.Timedelta"

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
DATE_SPELLINGS = (
    r"\d{4}(?:-\d\d?-|\.\d\d?\.|/\d\d?/)\d\d?",  # 2024-01-31
    r"\d\d?(?:-\d\d?-|\.\d\d?\.|/\d\d?/)(?:\d{4}|\d\d)",  # 31.01.2024, 1/31/24
    rf"(?:{WEEKDAY})?\d\d?\.?[-/ ]?{MONTH},?[-/ ]?(?:\d{{4}}|\d\d)(?!:)",  # 31 Jan 2024, 31-Jan-24
    rf"(?:{WEEKDAY})?{MONTH}[- ]\d\d?,?[- ]\d{{4}}",  # Jan 31, 2024
    rf"\d{{4}}[- ]{MONTH}[- ]\d\d?",  # 2024-Jan-31
)
DATE = rf"(?:{'|'.join(DATE_SPELLINGS)})(?!\d)"
# Loose, since pandas has the last word on it.
TIME_AND_OFFSET = r"[-+\d:.,/ TZ]*(?:[AP]M|UTC)?"

NUMBER = re.compile(r"-?\d+([.,]\d+)?")
TIMESTAMP = re.compile(rf"(?P<date>{DATE})(?P<time>{TIME_AND_OFFSET})", re.IGNORECASE)
YEAR_LAST = re.compile(r"(?P<first>\d\d?)(?P<mark>[-./])(?P<second>\d\d?)[-./](?P<year>\d+)")
YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-./](?P<month>\d+)[-./](?P<day>\d+)")
TIME_OF_DAY = re.compile(
    r"(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?(?: ?(?P<half>[AP])M)?", re.IGNORECASE
)
# As pandas, Python and ISO 8601 write one, or with a unit.
DURATION = re.compile(
    r"-?\d+ days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?|P(?:\d+D)?T(?:\d+[HMS])+|\d+(?:\.\d+)? ?(?:min|h)"
)
DECIMAL_COMMA = re.compile(r"(?<=:\d\d),(?=\d)")
END_OF_DAY = re.compile(r"(?<=[ T])24:00")

# A spreadsheet's date that has lost its format is a count of days. These are the years 1970 to 2100.
FIRST_SERIAL_DAY, LAST_SERIAL_DAY = 25_569, 73_051
SERIAL_DAY_ZERO = pd.Timestamp("1899-12-30")


def parse_moment(text: str, day_first: bool) -> Moment | None:
    """Return what the text stands for, or None if it is no time step. `day_first` settles a date like 01/02/2026."""
    try:
        if NUMBER.fullmatch(text):
            number = float(text.replace(",", "."))
            return int(number) if number.is_integer() else number
        if time := TIME_OF_DAY.fullmatch(text):
            return _parse_time_of_day(time)
        if DURATION.fullmatch(text):
            return pd.Timedelta(text)
        if timestamp := TIMESTAMP.fullmatch(text):
            return _parse_timestamp(_spell_date(timestamp["date"], day_first), timestamp["time"])
    except (ValueError, OverflowError):
        return None
    return None


def is_serial_day(text: str) -> bool:
    return len(text) == 5 and text.isdecimal() and FIRST_SERIAL_DAY <= int(text) <= LAST_SERIAL_DAY


def has_open_order(text: str) -> bool:
    """Tell whether the text begins with a date whose spelling leaves open if the day or the month comes first."""
    date = YEAR_LAST.match(text)
    return date is not None and date["mark"] != "."


def _parse_time_of_day(time: re.Match[str]) -> pd.Timedelta:
    """Return the time since the first midnight, since the hours may go on beyond 24."""
    hours = int(time["hour"])
    if time["half"]:
        hours %= 12
        if time["half"].upper() == "P":
            hours += 12
    return pd.Timedelta(hours=hours, minutes=int(time["minute"]), seconds=int(time["second"] or 0))


def _parse_timestamp(iso_date: str, time: str) -> pd.Timestamp:
    """Return the timestamp. pandas does not know 24:00, so that becomes 00:00 of the next day."""
    time, n_day_ends = END_OF_DAY.subn("00:00", time)
    timestamp = pd.Timestamp(iso_date + DECIMAL_COMMA.sub(".", time))
    return timestamp + pd.Timedelta(days=1) if n_day_ends else timestamp


@lru_cache(maxsize=4096)
def _spell_date(date: str, day_first: bool) -> str:
    """Write a date like 2024-01-31. Left to itself, pandas would swap a month of 13 with the day, row by row."""
    if parts := YEAR_FIRST.fullmatch(date):
        year, month, day = int(parts["year"]), int(parts["month"]), int(parts["day"])
    elif parts := YEAR_LAST.fullmatch(date):
        year = int(parts["year"]) if len(parts["year"]) == 4 else 2000 + int(parts["year"])
        day, month = int(parts["first"]), int(parts["second"])
        if has_open_order(date) and not day_first:
            day, month = month, day
    else:
        return pd.Timestamp(date).date().isoformat()
    return pd.Timestamp(year=year, month=month, day=day).date().isoformat()
