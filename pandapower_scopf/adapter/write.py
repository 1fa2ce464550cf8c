"""Write a dispatch, an outage and its actions into pandapower's tables."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.curves import follows_curve
from pandapower_scopf.adapter.facts import select_devices
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.adapter.taps import set_positions
from pandapower_scopf.adapter.units import SCHEDULE_COLUMN, by_unit
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.infeeds import find_slack_settings, schedules_ext_grids, turning_slacks
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.network import Network
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.saturation import outputs

OTHER_END = {"from_bus": "to_bus", "to_bus": "from_bus"}
RUNPP_TOLERANCE = 1e-8
ZIP_ITERATIONS = 100


def write_dispatch(net: pandapowerNet, grid: Grid, dispatch: Dispatch) -> None:
    """Set the input columns so that runpp gives this dispatch."""
    units, node = grid.units, grid.intact.wiring.unit_node
    p_mw, q_mvar = (power * units.sign * grid.base_mva for power in (dispatch.p, dispatch.q))
    write = partial(_write, net, grid)
    write("ext_grid", ~units.holds_vm, vm_pu=dispatch.vm[node])
    if dispatch.va is not None:
        # Under a distributed slack they hold no angle, but runpp starts their buses there, whatever its `init`.
        started = (node != node[np.argmax(grid.intact.slack)]) & grid.distributed_slack
        write("ext_grid", turning_slacks(grid) | started, va_degree=np.degrees(dispatch.va[node]))
    write("gen", units.controllable, vm_pu=dispatch.vm[node], p_mw=p_mw, scaling=1.0)
    if grid.distributed_slack:  # a gen that a redispatch leaves off has lost its weight
        own_weight = by_unit(net, units, "gen", Table(net, "gen").number("slack_weight"))
        write("gen", own_weight != units.slack_weight, slack_weight=units.slack_weight)
    write("gen", mask_of(unweighted_slack_gens(net, grid), len(node)), slack_weight=1.0)
    for name in ("sgen", "load", "storage"):
        write(name, units.controllable, p_mw=p_mw, q_mvar=q_mvar, scaling=1.0)
    is_from, sends = units.sign < 0, mask_of(grid.links.sending_ends(dispatch.p), len(node))
    # runpp takes a p_mw of zero for the backward direction, which would move the fixed loss to the other end.
    write("dcline", sends, p_mw=np.where(is_from, np.maximum(p_mw, 1e-12), np.minimum(p_mw, 0)))
    write("dcline", is_from, vm_from_pu=dispatch.vm[node])
    write("dcline", ~is_from, vm_to_pu=dispatch.vm[node])
    set_positions(net, grid.taps.element, grid.taps.index, dispatch.tap_pos)
    # A redispatch holds a weighted gen at its output in the net's own power flow, which is not its setpoint.
    takes_share = (grid.intact.slack_weight > 0) | _is_slack_gen_on_shared_bus(grid)
    moved = (np.abs(dispatch.p - grid.setpoints.p) > 1e-9) & takes_share & ~grid.moves_p
    if moved.any() or setpoint_shift(grid, dispatch).any() or schedules_ext_grids(grid):
        _write_balance(net, grid, grid.intact, dispatch.p)
    _write_schedule(net, grid, grid.intact, dispatch.p)
    _write_options(net, grid)


def write_real_outputs(net: pandapowerNet, grid: Grid, dispatch: Dispatch) -> None:
    """Undo what `write_dispatch` does for runpp's distributed slack, so that each `p_mw` is the unit's output.

    runpp then reaches the dispatch with a plain slack. The ext_grids' outputs go where later studies find them.
    """
    units, write = grid.units, partial(_write, net, grid)
    p_mw, shares = dispatch.p * units.sign * grid.base_mva, units.slack_weight != 0
    write("gen", shares, p_mw=p_mw, scaling=1.0)
    write("xward", shares, ps_mw=p_mw)
    write("ext_grid", grid.intact.unit_on, slack_weight=units.slack_weight, **{SCHEDULE_COLUMN: p_mw})
    net.user_pf_options.pop("distributed_slack")


def write_outputs(net: pandapowerNet, grid: Grid, flow: Flow) -> None:
    """Make runpp's distributed slack end on this flow's outputs. Outages need that where `schedules_ext_grids`."""
    p = outputs(flow, at_voltage=True)
    _write_balance(net, grid, flow.network, p)
    _write_schedule(net, grid, flow.network, p)


def setpoint_shift(grid: Grid, dispatch: Dispatch) -> Array:
    """Return what runpp's distributed slack adds to each unit's setpoint."""
    return find_slack_settings(grid, grid.intact, dispatch.p).shift


def unweighted_slack_gens(net: pandapowerNet, grid: Grid) -> Array:
    """Return the slack gens without a weight that share a bus. runpp gives those equal outputs, whatever their P."""
    gens = np.flatnonzero(_is_slack_gen_on_shared_bus(grid))
    return gens[~(Table(net, "gen").number("slack_weight")[net.gen.index.get_indexer(grid.units.index[gens])] > 0)]


def _is_slack_gen_on_shared_bus(grid: Grid) -> Array:
    """Tell by unit whether it is a slack gen that shares its node with another."""
    is_slack_gen, node = grid.intact.slack & (grid.units.element == "gen"), grid.intact.wiring.unit_node
    return is_slack_gen & (np.bincount(node, is_slack_gen)[node] > 1)


def _write(net: pandapowerNet, grid: Grid, name: str, chosen: Array, **columns: Any) -> None:
    """Write columns of one table for the chosen units that run. Each column's values are by unit, or one number."""
    if len(rows := np.flatnonzero(chosen & grid.intact.unit_on & (grid.units.element == name))):
        for column, values in columns.items():
            net[name][column] = net[name][column].astype(float) if column in net[name] else np.nan
            net[name].loc[grid.units.index[rows], column] = values[rows] if np.ndim(values) else values


def _write_balance(net: pandapowerNet, grid: Grid, network: Network, p: Array) -> None:
    """Write the setpoints and weights from which runpp's distributed slack arrives at the outputs `p`."""
    shift, weight = find_slack_settings(grid, network, p)
    p_mw = (p - shift) * grid.units.sign * grid.base_mva
    shares = (weight != 0) | _is_slack_gen_on_shared_bus(grid)
    if schedules_ext_grids(grid):
        _write(net, grid, "ext_grid", network.unit_on, slack_weight=weight)
    _write(net, grid, "xward", shares, ps_mw=p_mw)
    # runpp reads a capability curve at p_mw before scaling, so such a gen is shifted by its scaling.
    gen = Table(net, "gen")
    on_curve = by_unit(net, grid.units, "gen", follows_curve(gen), 0.0) > 0
    own_mw = by_unit(net, grid.units, "gen", gen.number("p_mw"))
    own_mw[own_mw == 0] = 1e-9
    _write(net, grid, "gen", shares & on_curve, p_mw=own_mw, scaling=p_mw / own_mw)
    _write(net, grid, "gen", shares & ~on_curve, p_mw=p_mw, scaling=1.0)


def _write_schedule(net: pandapowerNet, grid: Grid, network: Network, p: Array) -> None:
    """Write the ext_grids' outputs as their scheduled P, unless the other units' shifted setpoints stand for them."""
    if SCHEDULE_COLUMN in net.ext_grid:
        is_shifted = grid.distributed_slack and network.slack_weight[grid.units.element != "ext_grid"].any()
        _write(net, grid, "ext_grid", network.unit_on, **{SCHEDULE_COLUMN: 0.0 if is_shifted else p * grid.base_mva})


def _write_options(net: pandapowerNet, grid: Grid) -> None:
    """Put into `user_pf_options` what runpp needs to reproduce the study, and overrule what contradicts it."""
    own = net.get("user_pf_options") or {}
    present = {"enforce_q_lims": grid.enforce_q_lims, "distributed_slack": False, "check_connectivity": True}
    needed: dict[str, Any] = {option: value for option, value in present.items() if option in own}
    if grid.distributed_slack:
        needed |= {"distributed_slack": True, "lightsim2grid": False}  # which distributes a slack differently
    if estimate_rounding_error(net, grid) > own.get("tolerance_mva", RUNPP_TOLERANCE):
        needed["tolerance_mva"] = estimate_rounding_error(net, grid)
    if needed := needed | allow_enough_iterations(net, grid):
        net["user_pf_options"] = own | needed


def allow_enough_iterations(net: pandapowerNet, grid: Grid) -> dict[str, int]:
    """Return the option that gives runpp more iterations, if the grid needs them.

    runpp's Jacobian leaves out how loads follow the voltage, so with ZIP loads it converges only linearly.
    """
    own = (net.get("user_pf_options") or {}).get("max_iteration")
    is_enough = not grid.has_zip_loads or (isinstance(own, Real) and float(own) >= ZIP_ITERATIONS)
    return {} if is_enough else {"max_iteration": ZIP_ITERATIONS}


def estimate_rounding_error(net: pandapowerNet, grid: Grid) -> float:
    """Return the mismatch that rounding alone leaves beside the shortest branch, in the units of runpp's tolerance."""
    return float(4e-15 * np.abs(grid.branches.y).max(initial=0.0) * grid.base_mva / net.sn_mva)


def start_from_results(net: pandapowerNet) -> None:
    """Make runpp start from the net's result tables."""
    own = {key: value for key, value in (net.get("user_pf_options") or {}).items() if not key.startswith("init")}
    net["user_pf_options"] = own | {"init": "results"}
    if (
        regulates := select_devices(net, "svc", controllable=True).in_service
    ).any():  # its column is where runpp starts it
        column = "thyristor_firing_angle_degree"
        net.svc[column] = net.res_svc[column].reindex(net.svc.index).where(regulates).fillna(net.svc[column])


def write_outage(net: pandapowerNet, grid: Grid, contingency: Contingency, outage: Outage) -> None:
    """Take the contingency's elements out of the net, with all else that runpp needs to find the same state."""
    units = grid.units
    network = outage.network(grid.intact)
    _switch_off_elements(net, contingency)
    # runpp would keep a tripped slack's island alive and one end of a dcline running without the other,
    # and its distributed slack fails on an xward whose bus is gone.
    lost = outage.units
    for unit in lost[units.slack[lost] | np.isin(units.element[lost], ("dcline", "xward"))]:
        _switch_off(net, units.element[unit], units.index[[unit]])
    if "bus" in contingency.elements:
        _switch_off_dead_branches(net, grid, network)
    for line, column in find_misstarted_line_ends(net, net.bus.index[~net.bus.in_service.astype(bool)]):
        _give_own_bus(net, line, column)
    _write_new_slacks(net, grid, outage, network)


def _switch_off_elements(net: pandapowerNet, contingency: Contingency) -> None:
    """Open the contingency's switches and take its other rows out of service, or one circuit of each."""
    for name, rows in contingency.elements.items():
        table = net[name]
        if contingency.one_circuit and name in ("line", "trafo"):
            several = [row for row in rows if table.at[row, "parallel"] > 1]
            table.loc[several, "parallel"] -= 1
            rows = [row for row in rows if row not in several]
        table.loc[rows, "closed" if name == "switch" else "in_service"] = False


def _switch_off_dead_branches(net: pandapowerNet, grid: Grid, network: Network) -> None:
    """Take out the branches along which runpp's search for islands would pass through a lost bus."""
    for name in ("trafo", "trafo3w", "impedance", "tcsc"):
        own = grid.branches.element == name
        were_on = grid.branches.index[own & (grid.intact.branch_share > 0)]
        are_on = grid.branches.index[own & (network.branch_share > 0)]
        _switch_off(net, name, np.setdiff1d(were_on, are_on))


def _write_new_slacks(net: pandapowerNet, grid: Grid, outage: Outage, network: Network) -> None:
    """Mark the gens that replace a lost slack, and give the slacks weights if no unit with one is left."""
    units = grid.units
    for unit in outage.new_slacks:
        net.gen.at[units.index[unit], "slack"] = True
        if np.isinf(units.p_max[unit]) and not units.slack_weight[unit]:
            net.gen.loc[units.index[unit], "max_p_mw"] = units.size[unit] * grid.base_mva
    if grid.distributed_slack and not grid.intact.slack_weight[network.unit_on].any():
        for unit in np.flatnonzero(network.slack):
            net[units.element[unit]].at[units.index[unit], "slack_weight"] = 1.0


def find_misstarted_line_ends(net: pandapowerNet, lost_buses: Collection[int]) -> list[tuple[int, str]]:
    """Return the lines, and their bus columns, that runpp could turn into short circuits.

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
    """Move a line's end from a lost bus to a new one, which starts at the voltage of the line's other end."""
    lost, own = net.line.at[line, column], net.bus.index.max() + 1
    limits = dict.fromkeys(net.bus.filter(regex="^m(in|ax)_vm").columns, np.nan)
    copied = net.bus.loc[[lost]].assign(name=f"loose end of line {line}", in_service=True, **limits)
    net["bus"] = pd.concat([net.bus, copied.set_axis([own])])
    net.res_bus.loc[own] = net.res_bus.loc[net.line.at[line, OTHER_END[column]]]
    net.line.at[line, column] = own
    net.switch.loc[(net.switch.et == "l") & (net.switch.element == line) & (net.switch.bus == lost), "bus"] = own


def _switch_off(net: pandapowerNet, name: str, rows: Array) -> None:
    """Take those of the rows out of service that the net has. An equivalent net may lack some."""
    net[name].loc[net[name].index.isin(rows), "in_service"] = False
