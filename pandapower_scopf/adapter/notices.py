"""Warn about nets that can be studied, but perhaps not as their user means them."""

from __future__ import annotations

import traceback

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table, some, unit_names, warn
from pandapower_scopf.grid.infeeds import find_slack_settings, schedules_ext_grids
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.options import Options
from pandapower_scopf.powerflow.power_flow import own_state
from pandapower_scopf.security.measure import loadings

CONTROL_LOOPS = ("pandapower.control.run_control", "pandapower.multinet.control.run_control_multinet")
COMMITMENT_COLUMNS = ["min_up_time_min", "min_down_time_min", "initially_on"]
STIFFEST = 1e7  # per unit; beside a larger admittance, rounding exceeds a power flow's tolerance


def announce(net: pandapowerNet, grid: Grid, optimise: bool) -> None:
    """Give all warnings about a net that has just been read."""
    own = net.get("user_pf_options") or {}
    for option in ("enforce_q_lims", "distributed_slack"):
        if option in own and own[option] != getattr(grid, option):
            warn(f"This study has {option}={getattr(grid, option)}, unlike net.user_pf_options. Pass it to agree.")
    if len(dead := np.flatnonzero(grid.units.in_service & ~grid.intact.unit_on)):
        names = unit_names(grid.units, dead)
        warn(f"Cut off from every slack and left out: {names} ({grid.unsupplied_load_mw:.6g} MW of load).")
    announce_controllers(net)
    _announce_tiny_impedances(grid)
    _announce_bases_as_ratings(net, grid)
    if optimise:
        _announce_tied_ext_grids(grid)
        _announce_idle_commitment_columns(net)


def _announce_idle_commitment_columns(net: pandapowerNet) -> None:
    """Warn of columns that seem to let a unit stop, and do not. Start-up costs alone come with many cases."""
    for name in ("ext_grid", "storage", "load"):
        if len(rows := net[name].index[Table(net, name).flag("committable", False)]):
            warn(f"{name} {some(rows)}: committable has no effect. Only a gen or an sgen can start and stop.")
    for name in ("gen", "sgen"):
        if "committable" not in net[name] and len(stated := net[name].columns.intersection(COMMITMENT_COLUMNS)):
            warn(f"net.{name} has {some(stated)}, which has no effect without the column committable.")


def announce_unused_weights(net: pandapowerNet, options: Options) -> None:
    """Warn if gens have participation factors, and neither the call nor the net says whether they count."""
    if options.distributed_slack is not None or "distributed_slack" in (net.get("user_pf_options") or {}):
        return
    gens = Table(net, "gen")
    if (
        is_unused := (gens.number("slack_weight") > 0) & gens.flag("in_service", True) & ~gens.flag("slack", False)
    ).any():
        warn(
            f"net.gen {some(gens.index[is_unused])} have a slack_weight, but the slack alone takes up each imbalance, "
            "as in runpp. Pass distributed_slack=True to share it by these weights, or False to keep it so. "
            "With enforce_p_lims=True too, no unit is pushed beyond its limits."
        )


def announce_rewritten_weights(grid: Grid, dispatch: Dispatch) -> None:
    """Warn if runpp reaches this dispatch only with new slack weights."""
    rewritten = find_slack_settings(grid, grid.intact, dispatch.p).weight != grid.intact.slack_weight
    if rewritten.any():
        warn(
            f"{unit_names(grid.units, np.flatnonzero(rewritten))} got a new slack_weight, the only way to their "
            "dispatch in runpp. This net now answers an outage differently from the study: check outages on "
            "result.net_after(name), or model the infeeds as gens with slack=True, which keep their weights."
        )


def announce_controllers(net: pandapowerNet) -> None:
    """Warn that the net's controllers are not run, unless pandapower's control loop is the caller."""
    running = net.controller[net.controller.in_service.astype(bool)]
    if len(running) and not _is_in_control_loop():
        kinds = some(sorted({type(controller).__name__ for controller in running.object}))
        warn(
            f"net.controller {some(running.index)} ({kinds}) are not run, before or after an outage: what they control "
            "keeps its present value unless it is controllable. Call run_control(net) first to start from their result."
        )


def _is_in_control_loop() -> bool:
    return any(frame.f_globals.get("__name__") in CONTROL_LOOPS for frame, _ in traceback.walk_stack(None))


def _announce_tiny_impedances(grid: Grid) -> None:
    """Warn of the branches whose admittance is so large that rounding disturbs a power flow."""
    branches = grid.branches
    if len(stiff := np.flatnonzero(np.abs(branches.y[:, 0, 1]) * grid.intact.branch_share > STIFFEST)):
        warn(
            f"{some([f'{branches.element[row]} {branches.index[row]}' for row in stiff])}: so small an impedance "
            "leaves power flows less exact, and they may fail. Replace it by a closed bus-bus switch."
        )


def _announce_bases_as_ratings(net: pandapowerNet, grid: Grid) -> None:
    """Warn of the impedances whose `sn_mva` serves as a limit, but seems not to be meant as one.

    Converters and `get_equivalent` give an impedance an `sn_mva` that is only the base of its per-unit values.
    """
    table, rows = Table(net, "impedance"), grid.branches.element == "impedance"
    implied = np.isnan(table.number("max_loading_percent")) & (grid.intact.branch_share[rows] > 0)
    doubtful = table.number("sn_mva") == net.sn_mva
    if (implied & ~doubtful).any() and (point := own_state(grid)):
        loading = loadings(grid, grid.intact, grid.admittances(point.dispatch.tap_pos), point.voltage)
        _, highest = grid.limits.range_of(Stage.NORMAL, Kind.LOADING)
        doubtful |= (loading > highest).reshape(-1, 2)[rows].any(axis=1)
    if (implied & doubtful).any():
        warn(
            f"net.impedance {some(table.index[implied & doubtful])}: sn_mva is the limit, as in runopp, but looks "
            "like a per-unit base. Set the column max_loading_percent: 0 for no limit, or 100 to keep this one."
        )


def _announce_tied_ext_grids(grid: Grid) -> None:
    """Warn of the ext_grids whose P no dispatch can choose: those without a weight, or on a shared bus."""
    ext_grids = np.flatnonzero(grid.intact.slack & (grid.units.element == "ext_grid"))
    if grid.distributed_slack:
        idle = ext_grids[(grid.intact.slack_weight[ext_grids] == 0) & (grid.setpoints.p[ext_grids] == 0)]
        if len(idle) and not schedules_ext_grids(grid):
            warn(f"{unit_names(grid.units, idle)} supplies no P, as in runpp, since its slack_weight is zero.")
        return
    node = grid.intact.wiring.unit_node[ext_grids]
    if len(tied := ext_grids[np.bincount(node)[node] > 1]):
        warn(
            f"{unit_names(grid.units, tied)} share a bus, so they supply equal powers, as in runpp, whatever their "
            "costs. To dispatch them apart, make all but one a gen."
        )
