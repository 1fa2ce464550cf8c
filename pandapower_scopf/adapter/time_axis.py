"""Check and choose the periods of profiles, which are evenly spaced numbers or timestamps."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pandapower_scopf.adapter.table import warn
from pandapower_scopf.errors import InputError

# One for each rule by which clocks change, as far as its hour on the wall clock goes.
CLOCK_RULES = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney")
MAX_TIME_STEPS = 35_136  # a leap year of quarter-hours


def check_time_steps(time_steps: Any) -> list[Any] | tuple[Any, Any] | None:
    """Return the argument `time_steps` as a list, or as the pair of the first and the last, as pandapower takes it."""
    if time_steps is None or _is_pair(time_steps):
        return time_steps
    is_listing = isinstance(time_steps, Iterable) and not isinstance(time_steps, str)
    if not is_listing or not (listed := list(islice(time_steps, MAX_TIME_STEPS + 1))):
        raise InputError(f"time_steps must list some rows of the profiles, such as range(24), not {time_steps!r}.")
    check_count(len(listed), "time_steps")
    return listed


def spell_out_time_steps(time_steps: Any) -> list[Any]:
    """List the periods where there are no rows to choose them from."""
    if _is_pair(time_steps):
        first, last = time_steps
        if not (isinstance(first, Integral) and isinstance(last, Integral) and int(first) <= int(last)):
            raise InputError(f"time_steps={time_steps!r} must be the first and the last of some whole numbers.")
        time_steps = range(first, int(last) + 1)
    return list(check_time_steps(time_steps) or ())


def check_count(n_periods: int, subject: str) -> None:
    if n_periods > MAX_TIME_STEPS:
        raise InputError(
            f"{subject} has more than {MAX_TIME_STEPS:,} time steps, which is the most that a schedule takes. "
            "Solve the period in parts, with time_steps."
        )


def _is_pair(time_steps: Any) -> bool:
    return isinstance(time_steps, tuple) and len(time_steps) == 2


def as_axis(index: pd.Index, subject: str) -> pd.Index:
    """Return the rows as numbers, timestamps or durations. Text must be ISO timestamps."""
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"{subject} names each row by {index.nlevels} values. Give each one number or timestamp.")
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if (missing := pd.isna(index)).any():
        raise InputError(f"{subject}: row number {np.argmax(missing)} has no time step.")
    index = index.infer_objects()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or pd.api.types.is_numeric_dtype(index):
        return index
    try:
        times = [
            datetime.fromisoformat(each.strip()) if isinstance(each, str) else each + pd.Timedelta(0) for each in index
        ]
        if len({time.tzinfo is None for time in times}) == 1:
            return pd.to_datetime(times, utc=len({time.utcoffset() for time in times}) > 1)
    except (ValueError, TypeError, AttributeError):
        pass
    raise InputError(
        f"{subject}: rows such as {index[0]!r} are neither numbers nor timestamps written like 2026-03-29 14:00. "
        "Convert them with pandas.to_datetime, and its format."
    )


def choose_rows(axis: pd.Index, time_steps: Any, subject: str) -> np.ndarray:
    """Return the positions of `time_steps` on the axis. Beside timestamps, whole numbers count the rows."""
    if time_steps is None:
        positions = np.arange(len(axis))
    else:
        labels = as_axis(pd.Index(time_steps), "time_steps")
        if pd.api.types.is_integer_dtype(labels) and not pd.api.types.is_numeric_dtype(axis):
            axis = pd.RangeIndex(len(axis))
        if (missing := ~labels.isin(axis)).any():
            raise InputError(f"{subject} has no row for the time step {labels[missing][0]}.")
        positions = axis.get_indexer(labels) if axis.is_unique else np.flatnonzero(axis.isin(labels))
    if _is_pair(time_steps):
        if positions[0] > positions[-1]:
            raise InputError(f"time_steps={time_steps!r} names the first and the last step, but they are reversed.")
        positions = np.arange(positions[0], positions[-1] + 1)
    check_count(len(positions), subject)
    return positions


def check_spacing(axis: pd.Index, step_min: float, subject: str) -> None:
    """Refuse periods that are not evenly spaced. Times must lie `step_min` apart, except where the clocks change."""
    if pd.api.types.is_numeric_dtype(axis):
        _check_even_numbers(axis, subject)
        return
    if not len(wrong := _find_wrong_spacings(axis, step_min)):
        return
    hint = "Correct the rows, or step_min."
    if isinstance(axis, pd.DatetimeIndex) and axis.tz is None:
        for zone in CLOCK_RULES:
            local = axis.tz_localize(zone, ambiguous=~axis.duplicated(), nonexistent="NaT")
            if not len(_find_wrong_spacings(local, step_min)):
                warn(f"{subject}: the jump after {axis[wrong[0]]} is taken for a change of daylight saving time.")
                return
        hint += " Where clocks change, give the rows their time zone with tz_localize."
    before, after = axis[wrong[0]], axis[wrong[0] + 1]
    minutes = (after - before) / pd.Timedelta(minutes=1)
    raise InputError(
        f"{subject}: time step {after} is {minutes:g} minutes after {before}, but step_min is {step_min:g}. {hint}"
    )


def _check_even_numbers(axis: pd.Index, subject: str) -> None:
    """Refuse numbers that do not all rise by the same amount."""
    gaps = np.diff(axis.to_numpy(float))
    smallest_gap = gaps[gaps > 0].min(initial=np.inf)
    is_wrong = (gaps <= 0) | ~np.isclose(gaps, smallest_gap, rtol=1e-3)
    if is_wrong.any():
        at = np.argmax(is_wrong)
        problem = "a gap" if gaps[at] > 0 else "rows that repeat or are out of order"
        raise InputError(f"{subject} has {problem}: time step {axis[at + 1]} follows {axis[at]}.")


def _find_wrong_spacings(axis: pd.Index, step_min: float) -> np.ndarray:
    """Return the positions of the times whose successor does not follow `step_min` later."""
    return np.flatnonzero(~np.isclose((axis[1:] - axis[:-1]) / pd.Timedelta(minutes=1), step_min, rtol=0, atol=0.02))
