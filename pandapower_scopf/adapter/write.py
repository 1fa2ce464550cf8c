"""A dispatch, an outage and its actions, written into pandapower tables."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.steps import set_positions
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.response import response_of

OTHER_END = {"from_bus": "to_bus", "to_bus": "from_bus"}


def write_dispatch(net: pandapowerNet, grid: Grid, dispatch: Dispatch) -> None:
    """Set the input columns so that runpp gives this dispatch."""
    units, on = grid.units, grid.intact.unit_on
    shift = setpoint_shift(grid, dispatch)
    p_mw = (dispatch.p - shift) * units.sign * grid.base_mva
    q_mvar = dispatch.q * units.sign * grid.base_mva
    vm_pu = dispatch.vm[grid.intact.wiring.unit_node]

    def write(name: str, chosen: Array, **columns: Any) -> None:
        if len(rows := np.flatnonzero(chosen & on & (units.element == name))):
            for column, values in columns.items():
                net[name][column] = net[name][column].astype(float)
                net[name].loc[units.index[rows], column] = values[rows] if np.ndim(values) else values

    write("ext_grid", ~units.holds_vm, vm_pu=vm_pu)
    write("gen", units.controllable, vm_pu=vm_pu)
    write("gen", units.controllable | (shift != 0), p_mw=p_mw, scaling=1.0)
    write("xward", shift != 0, ps_mw=p_mw)
    for name in ("sgen", "load", "storage"):
        write(name, units.controllable, p_mw=p_mw, q_mvar=q_mvar, scaling=1.0)
    is_from, sends = units.sign < 0, np.isin(np.arange(len(on)), grid.links.sender)
    # runpp takes a p_mw of zero for the backward direction, which would move the fixed loss to the other end.
    write("dcline", sends, p_mw=np.where(is_from, np.maximum(p_mw, 1e-12), np.minimum(p_mw, 0)))
    write("dcline", is_from, vm_from_pu=vm_pu)
    write("dcline", ~is_from, vm_to_pu=vm_pu)
    set_positions(net, grid.steps.element, grid.steps.index, dispatch.step)
    own = net.get("user_pf_options") or {}
    for option, value in (("enforce_q_lims", grid.enforce_q_lims), ("distributed_slack", grid.distributed_slack)):
        if option in own or (option == "distributed_slack" and value):
            net["user_pf_options"] = own = own | {option: value}
    if "check_connectivity" in own:
        own["check_connectivity"] = True


def setpoint_shift(grid: Grid, dispatch: Dispatch) -> Array:
    """What runpp's distributed slack adds to each unit's setpoint.

    An ext_grid has no P setpoint. It reaches its dispatch only if the others' setpoints leave it that imbalance.
    """
    shift = np.zeros(len(dispatch.p))
    response = response_of(grid, grid.intact)
    is_ext_grid = grid.units.element[response.balancing] == "ext_grid"
    if grid.distributed_slack and is_ext_grid.any():
        imbalance = dispatch.p[response.balancing[is_ext_grid]].sum() / response.group_share[is_ext_grid].sum()
        shift[response.balancing] = imbalance * response.group_share
    return shift


def start_from_results(net: pandapowerNet) -> None:
    """Make runpp start from the net's result tables."""
    own = {key: value for key, value in (net.get("user_pf_options") or {}).items() if not key.startswith("init")}
    net["user_pf_options"] = own | {"init": "results"}


def write_outage(net: pandapowerNet, grid: Grid, contingency: Contingency, outage: Outage) -> None:
    for name, rows in contingency.elements.items():
        table = net[name]
        if contingency.one_circuit and name in ("line", "trafo"):
            several = [row for row in rows if table.at[row, "parallel"] > 1]
            table.loc[several, "parallel"] -= 1
            rows = [row for row in rows if row not in several]
        table.loc[rows, "closed" if name == "switch" else "in_service"] = False
    units = grid.units
    # runpp would keep a tripped slack's island alive and one end of a dcline running without the other,
    # and its distributed slack fails on an xward whose bus is gone.
    lost = outage.units
    for unit in lost[units.slack[lost] | np.isin(units.element[lost], ("dcline", "xward"))]:
        _switch_off(net, units.element[unit], units.index[[unit]])
    network = outage.network(grid.intact)
    if "bus" in contingency.elements:
        # runpp's search for islands would pass through the lost bus along these branches.
        for name in ("trafo", "trafo3w", "impedance"):
            index, own = grid.branches.index, grid.branches.element == name
            was_on, is_on = (index[own & (state.branch_share > 0)] for state in (grid.intact, network))
            _switch_off(net, name, np.setdiff1d(was_on, is_on))
    for line, column in misstarted_line_ends(net, net.bus.index[~net.bus.in_service.astype(bool)]):
        _give_own_bus(net, line, column)
    for unit in outage.new_slacks:
        net.gen.at[units.index[unit], "slack"] = True
    if grid.distributed_slack and not (grid.intact.slack_weight * network.unit_on).any():
        for unit in np.flatnonzero(network.slack):
            net[units.element[unit]].at[units.index[unit], "slack_weight"] = 1.0


def misstarted_line_ends(net: pandapowerNet, lost_buses: Collection[int]) -> list[tuple[int, str]]:
    """The lines, and their bus columns, that runpp could turn into short circuits.

    Starting from results, it still starts a line's end on a lost bus at zero degrees, and may then find zero volts.
    """
    if (net.get("user_pf_options") or {}).get("init") != "results":
        return []
    lines, live = net.line[net.line.in_service], net.res_bus.index[net.res_bus.vm_pu.notna()]
    return [
        (line, column)
        for column, other in OTHER_END.items()
        for line in lines.index[lines[column].isin(lost_buses) & lines[other].isin(live.difference(lost_buses))]
    ]


def _give_own_bus(net: pandapowerNet, line: int, column: str) -> None:
    lost, own = net.line.at[line, column], net.bus.index.max() + 1
    limits = dict.fromkeys(net.bus.filter(regex="^m(in|ax)_vm").columns, np.nan)
    copied = net.bus.loc[[lost]].assign(name=f"loose end of line {line}", in_service=True, **limits)
    net["bus"] = pd.concat([net.bus, copied.set_axis([own])])
    net.res_bus.loc[own] = net.res_bus.loc[net.line.at[line, OTHER_END[column]]]
    net.line.at[line, column] = own
    net.switch.loc[(net.switch.et == "l") & (net.switch.element == line) & (net.switch.bus == lost), "bus"] = own


def _switch_off(net: pandapowerNet, name: str, rows: Array) -> None:
    """An equivalent net may lack some of the rows."""
    net[name].loc[net[name].index.isin(rows), "in_service"] = False
