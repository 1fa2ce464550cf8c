"""Check the input columns that vary from one period to the next, and write them into a net."""

from __future__ import annotations

import copy
import difflib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.controllers import read_controllers
from pandapower_scopf.adapter.default_limits import DEFAULT_LIMITS, Column, find_default_limits
from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.adapter.time_axis import (
    as_axis,
    check_spacing,
    check_time_steps,
    choose_rows,
    spell_out_time_steps,
)
from pandapower_scopf.errors import InputError, NotConverged
from pandapower_scopf.grid.arrays import Array

RANGES = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "ramp_mw_per_min", "ramp_down_mw_per_min")
LOADINGS = ("max_loading_percent", "max_loading_percent_nminus1", "max_loading_percent_short_term")
VOLTAGES = ("min_vm_pu", "max_vm_pu", "min_vm_nminus1_pu", "max_vm_nminus1_pu", "max_vm_drop_pu", "max_vm_rise_pu")
# A profile may add these to a table that lacks them. None of them changes the grid's admittances or its topology.
OPTIONAL_COLUMNS = {
    **dict.fromkeys(("gen", "sgen", "load", "storage", "ext_grid"), RANGES),
    **dict.fromkeys(("line", "trafo", "trafo3w", "impedance"), LOADINGS),
    "bus": VOLTAGES,
    "poly_cost": ("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"),
}
FLAGS = ("in_service", "closed", "controllable", "slack", "switchable", "sheddable", "va_controllable")
IDENTITIES = ("name", "bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus", "element", "et", "element_index")
DECIDING = (  # what is decided for all periods at once
    *("switchable_preventive", "splittable", "construction_cost", "replaces", "committable", "startup_eur"),
    *("shutdown_eur", "initially_on", "initial_p_mw", "min_up_time_min", "min_down_time_min"),
)
AT_THE_ENDS = ("soc_percent", "final_soc_percent", "summed")


@dataclass(frozen=True)
class Profiles:
    """The checked profiles of a schedule, or the checked scenarios."""

    labels: pd.Index  # the user's, by period. Its name is "time_step" or "scenario"
    columns: Mapping[Column, tuple[pd.Index, Array]]  # the table's rows, and their values by period and row

    @classmethod
    def of_one_period(cls) -> Profiles:
        """Return the profiles of a study of just the net itself."""
        return cls(pd.RangeIndex(1, name="time_step"), {})

    @contextmanager
    def naming(self, period: int) -> Iterator[None]:
        """Say which period an error in the enclosed work is about."""
        try:
            yield
        except (InputError, NotConverged) as error:
            error.args = (f"In {name_period(self.labels)} {self.labels[period]}: {error}",)
            raise

    def at(self, net: pandapowerNet, period: int) -> pandapowerNet:
        """Return `net` as it is in this period. It shares the tables that do not vary."""
        own = copy.copy(net)
        for name in {name for name, _ in self.columns}:
            own[name] = net[name].copy()
        self.write(own, period)
        return own

    def rows_of(self, name: str, column: str) -> pd.Index:
        """Return the rows of a table in which this column varies."""
        return self.columns[name, column][0] if (name, column) in self.columns else pd.Index([], np.int64)

    def write(self, net: pandapowerNet, period: int) -> None:
        """Write this period's values into the net. The rows beside a varying limit keep the default that they had."""
        defaults = find_default_limits(net) if self.columns.keys() & DEFAULT_LIMITS.keys() else {}
        for (name, column), (rows, values) in self.columns.items():
            if (name, column) in defaults:
                net[name][column] = defaults[name, column]
            whole = net[name].get(column, pd.Series(np.nan, net[name].index))
            is_kept = whole.dtype == bool or values.dtype == float
            whole = whole.to_numpy(values.dtype if is_kept else object, copy=True)
            whole[net[name].index.get_indexer(rows)] = values[period]
            net[name][column] = whole

    def ever_in_service(self, net: pandapowerNet) -> pandapowerNet:
        """Return `net` with each element in service, or closed, that is so in some period."""
        ever_on = {
            (name, column): (rows, np.any(values, axis=0, keepdims=True))
            for (name, column), (rows, values) in self.columns.items()
            if column in ("in_service", "closed")
        }
        return Profiles(self.labels[:1], ever_on).at(net, 0)


def name_period(labels: pd.Index) -> str:
    """Return "time step" or "scenario"."""
    return str(labels.name).replace("_", " ")


def read_profiles(net: pandapowerNet, given: Any, time_steps: Any, step_min: float | None) -> Profiles:
    """Check the profiles that are `given`, or else those of the net's controllers, and pick the periods.

    Without `step_min`, they need not be evenly spaced.
    """
    time_steps = check_time_steps(time_steps)
    if given is None and (given := read_controllers(net, time_steps)):
        time_steps = None  # they are picked already
    frames = list_frames(given, "profiles")
    if not frames and time_steps is None:
        raise InputError("There are no profiles, nor ConstControls with a data source. Give some, or time_steps.")
    first = next(iter(frames), None)
    subject = name_profile(first) if first else "time_steps"
    axis = as_axis(frames[first].index if first else pd.Index(spell_out_time_steps(time_steps)), subject)
    if not len(axis):
        raise InputError(f"{subject} has no rows.")
    rows = choose_rows(axis, time_steps, subject)
    for key, frame in frames.items():
        check_column(net, key, frame, IDENTITIES + DECIDING + AT_THE_ENDS)
        _check_same_rows(as_axis(frame.index, name_profile(key)), axis, name_profile(key), subject)
    axis = axis[rows].rename("time_step")
    if step_min:
        check_spacing(axis, step_min, subject)
    return Profiles(
        axis, {key: (frame.columns, read_values(key, frame.iloc[rows], axis)) for key, frame in frames.items()}
    )


def list_frames(given: Any, argument: str) -> dict[Column, pd.DataFrame]:
    """Check the form of the argument, and return its frames that have columns. SimBench gives empty ones too."""
    if not isinstance(given, Mapping):
        raise InputError(
            f"{argument} must be a dict such as {{('load', 'p_mw'): DataFrame}}, not {type(given).__name__}."
        )
    for key, frame in given.items():
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            raise InputError(
                f"{argument} must map (table, column) to a DataFrame, not {key!r} to {type(frame).__name__}."
            )
    return {key: frame for key, frame in given.items() if len(frame.columns)}


def name_profile(key: Column) -> str:
    name, column = key
    return f"The profile of {name}.{column}"


def check_column(net: pandapowerNet, key: Column, frame: pd.DataFrame, fixed: Collection[str]) -> None:
    """Refuse a profile of a column that the net lacks or that is `fixed`, or of rows that the net lacks."""
    (name, column), subject = key, name_profile(key)
    if not isinstance(net.get(name), pd.DataFrame) or name.startswith(("res_", "_")):
        raise InputError(f"{subject}: the net has no input table {name!r}.")
    if column not in (known := [*map(str, net[name].columns), *OPTIONAL_COLUMNS.get(name, ())]):
        close = difflib.get_close_matches(str(column), known, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else "Add it to the table first."
        raise InputError(f"{subject}: net.{name} has no column {column!r}. {hint}")
    if column in fixed:
        raise InputError(f"{subject}: that column cannot vary from one row to the next. Set it in net.{name}.")
    if len(unknown := frame.columns[~frame.columns.isin(net[name].index)]):
        raise InputError(f"{subject}: net.{name} has no index {unknown.tolist()[0]!r}. Name each column by an index.")
    if frame.columns.has_duplicates:
        raise InputError(f"{subject} has index {frame.columns[frame.columns.duplicated()][0]} twice.")


def _check_same_rows(own: pd.Index, axis: pd.Index, subject: str, other: str) -> None:
    """Refuse a profile whose periods differ from `axis`, those of the `other` profile."""
    other = other[0].lower() + other[1:]
    if len(own) != len(axis):
        odd = [*axis[~axis.isin(own)], *own[~own.isin(axis)]]
        where = f" Only one of them has time step {odd[0]}." if odd else ""
        raise InputError(f"{subject} has {len(own)} rows, and {other} has {len(axis)}.{where}")
    if not own.equals(axis) and (differs := own.astype(object) != axis.astype(object)).any():
        raise InputError(f"{subject} has time step {own[differs][0]} where {other} has {axis[differs][0]}.")


def read_values(key: Column, frame: pd.DataFrame, axis: pd.Index) -> Array:
    """Return a profile's values by period and row: as flags, as floats, or for a cost's points as they are."""

    def refuse(is_wrong: Array, problem: str) -> None:
        if is_wrong.any():
            period, row = np.argwhere(is_wrong)[0]
            where = f"index {frame.columns[row]}, {name_period(axis)} {axis[period]}"
            raise InputError(f"{name_profile(key)}, {where}: the value {problem}.")

    _, column = key
    values = frame.to_numpy(object if column == "points" else None)
    refuse(pd.isna(values), "is missing (NaN)")
    if column == "points":
        return values
    if values.dtype.kind not in "biuf":
        is_text = frame.map(lambda value: isinstance(value, str)).to_numpy()
        values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float)
        refuse(is_text | np.isnan(values), "is text, and no number")
    values = values.astype(float)
    if column not in FLAGS:
        return values
    refuse(~np.isin(values, (0, 1)), "must be True or False")
    return values == 1


def find_sgens_bound_by_profile(profiles: Profiles) -> pd.Index:
    """Return the sgens whose `p_mw` or `scaling` varies, and whose `max_p_mw` does not."""
    varying = profiles.rows_of("sgen", "p_mw").union(profiles.rows_of("sgen", "scaling"))
    return varying.difference(profiles.rows_of("sgen", "max_p_mw"))


def announce_idle_profiles(net: pandapowerNet, profiles: Profiles) -> None:
    """Warn of setpoints that vary in vain, for an objective that does not count from the net's own setpoints."""
    for name in ("gen", "load", "storage"):
        table = Table(net, name)
        controllable = table.frame.index[table.flag("controllable", name == "gen")]
        for column in ("p_mw", "scaling"):
            varying = profiles.rows_of(name, column).intersection(controllable)
            idle = varying.difference(profiles.rows_of(name, "max_p_mw"))
            if len(idle):
                warn(f"net.{name} {some(idle)} are controllable, so their {column} is no limit. Vary max_p_mw.")
