"""Read hours and periods that are numbered within each day, beside a date."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import warn
from pandapower_scopf.formats.profiles.sheets import Sheet
from pandapower_scopf.formats.profiles.time_cells import read_whole_numbers
from pandapower_scopf.grid.arrays import Array

PERIOD = "period"  # also the name of an axis of periods whose length is unknown
MINUTES_PER_DAY = 1440
HOURS_PER_DAY = 24
PERIODS_PER_DAY = (24, 48, 96, 144, 288, 1440)


def read_minutes_of_day(sheet: Sheet, dates: list[str]) -> Array | None:
    """Return when each row begins, in minutes after midnight, or None if the periods' length is unknown."""
    units = sheet.time_columns.numbers
    if PERIOD in units:
        return _convert_periods(sheet, dates)
    if "hour" not in units:
        return np.zeros(len(dates), int)
    hours = np.array(read_whole_numbers(sheet, "hour"))
    _check_at_most(sheet, "hour", hours, HOURS_PER_DAY)
    if "minute" in units:
        minutes = np.array(read_whole_numbers(sheet, "minute"))
        _check_at_most(sheet, "minute", minutes, 60)
        return 60 * hours + minutes
    counts_from_one = hours.max() == HOURS_PER_DAY and hours.min() > 0
    return 60 * (hours - 1) if counts_from_one else 60 * hours


def number_periods(sheet: Sheet) -> pd.Index:
    """Return the periods' own numbers, for a table that has only a part of one day."""
    warn(
        f"{sheet.source} has no whole day, which would show how long a period is. Its time steps are the periods' "
        "numbers, and last step_min each."
    )
    return pd.Index(read_whole_numbers(sheet, PERIOD), name=PERIOD)


def _convert_periods(sheet: Sheet, dates: list[str]) -> Array | None:
    """Return when each numbered period begins, in minutes after midnight, or None if their length is unknown.

    The last period of a day shows how many a day has. Periods count from 1, unless there is a period 0.
    """
    periods = np.array(read_whole_numbers(sheet, PERIOD))
    first_period = min(periods.min(), 1)
    periods_before = periods - first_period
    counts_by_day = pd.Series(periods_before + 1).groupby(np.array(dates), sort=False).max()
    if len(counts_by_day) == 1:
        n_periods = counts_by_day.iloc[0]
        if n_periods not in PERIODS_PER_DAY or len(periods) != n_periods:
            return None
    else:
        n_periods = counts_by_day.iloc[:-1].mode().max()  # the last day may be cut short
        if n_periods not in PERIODS_PER_DAY:
            raise InputError(
                f"{sheet.source}: a day ends after {n_periods} periods, so their length is not clear. "
                "Give whole days, or a column with the time of day."
            )
    _check_at_most(sheet, PERIOD, periods, n_periods - 1 + first_period)
    return periods_before * (MINUTES_PER_DAY // n_periods)


def _check_at_most(sheet: Sheet, unit: str, numbers: Array, largest: int) -> None:
    """Refuse an hour, a minute or a period whose number lies beyond the day's last."""
    if numbers.max() > largest:
        period = int(np.argmax(numbers > largest))
        raise sheet.error(
            sheet.rows[period],
            f"the {unit} {numbers[period]} is beyond the last, {largest}. "
            "Where the clocks change, give timestamps, or number all rows through in one column.",
        )
