"""Read the profiles that a net's controllers would write into it under pandapower's `run_timeseries`."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ConstControl
from pandapower.control.controller.pq_control import PQController
from pandapower.timeseries import DFData

from pandapower_scopf.adapter.default_limits import Column
from pandapower_scopf.adapter.time_axis import as_axis, choose_rows, spell_out_time_steps
from pandapower_scopf.errors import InputError


def read_controllers(net: pandapowerNet, time_steps: Any) -> dict[Column, pd.DataFrame]:
    """Return each column's values in the chosen periods. Without `time_steps`, the first controller's data decide.

    Where several controllers write one value, the last by `level` and `order` wins.
    """
    controllers = _find_controllers_with_profiles(net)
    if time_steps is None and controllers:
        time_steps = _find_time_steps(*next(iter(controllers.items())))
    turn = {row: (np.max(net.controller.level[row]), net.controller.order[row]) for row in controllers}
    parts: dict[Column, list[pd.DataFrame]] = {}
    for row in sorted(controllers, key=turn.__getitem__):
        for column in _find_written_columns(controllers[row]):
            frame = _read_column(net, row, controllers[row], column, time_steps)
            parts.setdefault((controllers[row].element, column), []).append(frame)
    return {key: _join(key, frames) for key, frames in parts.items()}


def find_replaced_controllers(net: pandapowerNet) -> list[int]:
    """Return the rows of `net.controller` that do nothing but write the profiles which `read_controllers` gives."""
    running = net.controller.object[net.controller.in_service.astype(bool)]
    return [row for row, each in running.items() if type(each).control_step is ConstControl.control_step]


def _find_controllers_with_profiles(net: pandapowerNet) -> dict[int, ConstControl]:
    running = net.controller.object[net.controller.in_service.astype(bool)]
    return {
        row: each for row, each in running.items() if isinstance(each, ConstControl) and _find_written_columns(each)
    }


def _find_written_columns(controller: ConstControl) -> list[str]:
    """Return the columns that the controller gives a value in each period."""
    if isinstance(controller, PQController):
        profiles = {"p_mw": controller.p_profile, "q_mvar": controller.q_profile}
        return [column for column, name in profiles.items() if name is not None and controller.data_source is not None]
    has_values = controller.data_source is not None or type(controller).time_step is not ConstControl.time_step
    return [controller.variable] if has_values else []


def _find_time_steps(row: int, controller: ConstControl) -> Any:
    """Return the periods that the controller's data source has."""
    source = controller.data_source
    if isinstance(source, DFData):
        return as_axis(source.df.index, f"The data of net.controller {row}")
    if hasattr(source, "get_time_steps_len"):
        return range(source.get_time_steps_len())
    raise InputError(f"The data source of net.controller {row} does not tell its time steps. Pass time_steps.")


def _read_column(net: pandapowerNet, row: int, controller: ConstControl, column: str, time_steps: Any) -> pd.DataFrame:
    """Return the controller's values of one column, by period and element."""
    subject, source = f"The data of net.controller {row}", controller.data_source
    elements = np.atleast_1d(controller.element_index)
    if isinstance(source, DFData):
        positions = choose_rows(as_axis(source.df.index, subject), time_steps, subject)
        periods = source.df.index[positions]
    else:
        periods = pd.Index(spell_out_time_steps(time_steps))
    try:
        if type(source) is DFData and type(controller) is ConstControl:
            values = _read_at_once(source.df.iloc[positions], controller)
        else:
            values = _replay(net, controller, column, periods)
        return pd.DataFrame(np.broadcast_to(values, (len(periods), len(elements))), periods, elements)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{subject} do not give a {column} for each of its {len(elements)} elements and each time step: {error}"
        ) from error


def _read_at_once(data: pd.DataFrame, controller: ConstControl) -> np.ndarray:
    """Do for all periods what `DFData.get_time_step_value` does for one."""
    names = np.atleast_1d(np.array(controller.profile_name, object)).tolist()
    if missing := [name for name in names if name not in data]:
        raise LookupError(f"they have no column {missing[0]!r}")
    values = data[names].infer_objects().to_numpy()
    return values * np.asarray(controller.scale_factor) if np.issubdtype(values.dtype, np.number) else values


def _replay(net: pandapowerNet, controller: ConstControl, column: str, periods: pd.Index) -> np.ndarray:
    """Let a copy of the controller write each period into a copy of its table, and return what it wrote."""
    controller, scratch = copy.copy(controller), copy.copy(net)
    scratch[controller.element] = net[controller.element].copy()
    values = []
    for period in periods:
        controller.time_step(scratch, period)
        if isinstance(controller, PQController):  # it keeps its values until its control step
            controller.write_to_net(scratch)
        values.append(scratch[controller.element].loc[np.atleast_1d(controller.element_index), column].to_numpy())
    return np.array(values)


def _join(key: Column, frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the values of several controllers of one column. Of two for one element, the later stays."""
    if not all(frame.index.equals(frames[0].index) for frame in frames):
        table, column = key
        raise InputError(f"The controllers of {table}.{column} name their time steps differently. Give them one index.")
    whole = pd.concat(frames, axis=1)
    return whole.loc[:, ~whole.columns.duplicated(keep="last")]
