"""Write switchings, shed load and saturated units into pandapower's tables."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.levers import STATE_COLUMN
from pandapower_scopf.adapter.write import write_outputs
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.infeeds import schedules_ext_grids
from pandapower_scopf.grid.model import Actions, Dispatch, Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.switching import toggles_of
from pandapower_scopf.powerflow.flow import Flow


class Switching(NamedTuple):
    """The cell of the net that a switching changes, and its new value."""

    element: str
    row: int  # the index in the element's table
    column: str
    closes: bool


def switchings(grid: Grid, outage: Outage | None) -> list[Switching]:
    """Return the switchings that follow an outage, with the openings first, so that no loop is closed meanwhile."""
    if (marked := grid.levers.switchable) is None:
        return []
    found = []
    for toggle in sorted(toggles_of(outage), key=lambda toggle: not marked.closed[toggle]):
        element = str(marked.element[toggle])
        found.append(Switching(element, int(marked.index[toggle]), STATE_COLUMN[element], not marked.closed[toggle]))
    return found


def write_switchings(net: pandapowerNet, grid: Grid, outage: Outage) -> None:
    for switching in switchings(grid, outage):
        net[switching.element].at[switching.row, switching.column] = switching.closes


def write_shed_load(net: pandapowerNet, grid: Grid, actions: Actions, after: Dispatch) -> None:
    """Write the P and Q that are left of each load that the actions shed."""
    units = actions.control[actions.control < grid.first_vm_control]
    if actions.q_change is None or not len(units := units[grid.units.element[units] == "load"]):
        return
    net["load"] = net.load.astype(dict.fromkeys(("p_mw", "q_mvar", "scaling"), float))
    values = np.column_stack([-after.p[units] * grid.base_mva, -after.q[units] * grid.base_mva, np.ones(len(units))])
    net.load.loc[grid.units.index[units], ["p_mw", "q_mvar", "scaling"]] = values + 0.0


def write_response(net: pandapowerNet, grid: Grid, outage: Outage, scheduled: Dispatch, flow: Flow) -> None:
    """Make runpp's distributed slack, which knows no P limits, end on the outputs of `flow`.

    A saturated ext_grid has no P setpoint to hold, so it keeps its weight, and the others leave it its limit.
    """
    weight, is_gen = outage.network(grid.intact).slack_weight, grid.units.element == "gen"
    saturated = (weight > 0) & ((flow.network.slack_weight == 0) | (flow.equations.dispatch.p != scheduled.p))
    held = saturated & is_gen & (flow.network.slack_weight == 0)
    if (gens := saturated & is_gen).any():  # runpp reads a capability curve at `p_mw`, which is the limit now
        _set_gens(net, grid.units.index[gens], p_mw=flow.equations.dispatch.p[gens] * grid.base_mva, scaling=1.0)
    if saturated.any() or schedules_ext_grids(grid):
        network = replace(flow.network, slack_weight=np.where(held, 0.0, weight))
        write_outputs(net, grid, replace(flow, equations=replace(flow.equations, network=network)))
    if held.any():
        _set_gens(net, grid.units.index[held], slack_weight=0.0)


def write_revived_voltages(net: pandapowerNet, flow: Flow) -> None:
    """Give the buses that a closing brings to life a voltage in `res_bus`, for a runpp that starts from there."""
    node = flow.network.wiring.bus_node[: len(net.bus)]
    revived = net.res_bus.vm_pu.isna().to_numpy() & flow.network.live[node]
    voltage = flow.voltage[node[revived]]
    net.res_bus.loc[revived, ["vm_pu", "va_degree"]] = np.column_stack([np.abs(voltage), np.angle(voltage, deg=True)])


def _set_gens(net: pandapowerNet, index: Array, **columns: Array | float) -> None:
    for column, values in columns.items():
        net.gen[column] = net.gen[column].astype(float)
        net.gen.loc[index, column] = values
