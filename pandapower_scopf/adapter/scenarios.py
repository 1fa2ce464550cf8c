"""Check the scenarios and their probabilities."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.members import is_number
from pandapower_scopf.adapter.profiles import (
    DECIDING,
    IDENTITIES,
    Profiles,
    check_column,
    list_frames,
    name_profile,
    read_values,
)
from pandapower_scopf.adapter.table import some
from pandapower_scopf.adapter.time_axis import as_axis
from pandapower_scopf.errors import InputError

MAX_SCENARIOS = 10_000
SUM_TOLERANCE = 1e-6  # of the probabilities


def read_scenarios(net: pandapowerNet, given: Any) -> Profiles:
    """Check the scenarios. They keep the order of the first frame, and the other frames are matched by name."""
    if not (frames := list_frames(given, "scenarios")):
        raise InputError("scenarios is empty. Give a DataFrame with a named row for each scenario.")
    first = next(iter(frames))
    for key, frame in frames.items():
        _check_names(frame.index, name_profile(key))
        _check_same_names(frame.index, frames[first].index, name_profile(key), name_profile(first))
        check_column(net, key, frame, IDENTITIES + DECIDING)
    names = pd.Index(frames[first].index.tolist(), name="scenario")
    columns = {key: (frame.columns, read_values(key, frame.reindex(names), names)) for key, frame in frames.items()}
    return Profiles(names, columns)


def has_named_rows(given: Any) -> bool:
    """Tell whether the rows of some profiles are names, as those of scenarios are, and no numbers or timestamps."""
    frames = list_frames(given, "profiles")
    rows = next(iter(frames.values())).index if frames else pd.Index([])
    if not len(rows) or not all(isinstance(row, str) for row in rows):
        return False
    try:
        as_axis(rows, "profiles")
    except InputError:
        return True
    return False


def check_same_forecast(given: Any) -> None:
    """Refuse frames that begin with different rows, since the first row is the forecast."""
    first_rows = list(dict.fromkeys(frame.index[0] for frame in list_frames(given, "scenarios").values()))
    if len(first_rows) > 1:
        raise InputError(
            f"The first row is the forecast, but one profile begins with {first_rows[0]!r} and another with "
            f"{first_rows[1]!r}. Put the forecast first in all of them."
        )


def read_probabilities(given: Any, names: pd.Index) -> pd.Series:
    """Return each scenario's probability. By default they are equal."""
    if given is None:
        return pd.Series(1 / len(names), names, name="probability")
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"probabilities must be a dict by scenario name, not {type(given).__name__}.")
    stated = pd.Index(list(given.keys()), dtype=object, tupleize_cols=False)
    if stated.has_duplicates:
        raise InputError(f"probabilities has the scenario {stated[stated.duplicated()][0]!r} twice.")
    if len(unknown := stated[~stated.isin(names)]):
        raise InputError(f"probabilities has the unknown scenario {unknown[0]!r}. There are {some(list(names), 10)}.")
    if len(missing := names[~names.isin(stated)]):
        raise InputError(f"probabilities lacks the scenario {some(list(missing))}. Give each one, if only as 0.")
    for name, value in given.items():
        if not (is_number(value) and 0 <= value <= 1):
            raise InputError(f"The probability of scenario {name!r} must be a number from 0 to 1, not {value!r}.")
    probabilities = pd.Series([given[name] for name in names], names, float, "probability")
    if abs(probabilities.sum() - 1) > SUM_TOLERANCE:
        raise InputError(f"The probabilities sum to {probabilities.sum():.8g}, and must sum to 1.")
    return probabilities


def _check_names(names: pd.Index, subject: str) -> None:
    if isinstance(names, pd.MultiIndex):
        raise InputError(f"{subject} names each row by {names.nlevels} values. Give each scenario one name.")
    if not len(names):
        raise InputError(f"{subject} has no rows.")
    if len(names) > MAX_SCENARIOS:
        raise InputError(f"{subject} has more than {MAX_SCENARIOS:,} scenarios, which is the most that a study takes.")
    if (is_missing := pd.isna(names)).any():
        raise InputError(f"{subject}: row number {np.argmax(is_missing)} has no name.")
    if names.has_duplicates:
        raise InputError(f"{subject} has the scenario {names[names.duplicated()].tolist()[0]!r} twice.")


def _check_same_names(own: pd.Index, names: pd.Index, subject: str, other: str) -> None:
    other = other[0].lower() + other[1:]
    if len(unknown := own[~own.isin(names)]):
        raise InputError(f"{subject} has the scenario {unknown.tolist()[0]!r}, which {other} lacks.")
    if len(missing := names[~names.isin(own)]):
        raise InputError(f"{subject} lacks the scenario {missing.tolist()[0]!r}, which {other} has.")
