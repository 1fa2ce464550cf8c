"""pandapower's result tables for a dispatch. They come from `runpp` itself, which also checks our model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged, pandapowerNet
from pandapower.results import get_relevant_elements, init_results
from pandapower.run import runpp

from pandapower_scopf.adapter.admittances import working_copy
from pandapower_scopf.adapter.agreement import correct_sgen_results, first_difference, reported_point
from pandapower_scopf.adapter.facts import FACTS_TABLES, announce_svcs_beyond_range
from pandapower_scopf.adapter.taps import POSITION_COLUMN
from pandapower_scopf.adapter.write import (
    RUNPP_TOLERANCE,
    enough_iterations,
    rounding_error,
    setpoint_shift,
    start_from_results,
    write_dispatch,
)
from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.limits.constraint import Constraint
from pandapower_scopf.limits.interface import Interface
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.process import ignored_warnings
from pandapower_scopf.security.measure import measure

# These choose how runpp gets to a solution, and the check needs it exact and complete.
SOLVER_CHOICES = ("algorithm", "max_iteration", "recycle", "only_v_results")


@dataclass(frozen=True)
class BaseResults:
    tables: dict[str, pd.DataFrame]
    needs_start: bool  # runpp finds this solution only from these results, or the net asks it to start there
    point: Point  # with the units' powers as the tables have them


def base_results(net: pandapowerNet, grid: Grid, point: Point, prices: Array) -> BaseResults:
    """`prices` are by node, per MW and, in the imaginary part, per Mvar."""
    flow, differences = PowerFlow(grid, point).solve(), []
    # Shifted setpoints mislead runpp's DC start, and with FACTS it starts flat, which many outages do not survive.
    # A line's end on a bus out of service misleads its start from results.
    misled = setpoint_shift(grid, point.dispatch).any() or any(net[name].in_service.any() for name in FACTS_TABLES)
    for needs_start in (misled, not misled):
        solved = working_copy(net)
        write_dispatch(solved, grid, point.dispatch)
        if needs_start:
            write_voltages(solved, grid, point.voltage)
            start_from_results(solved)
        differences.append(_difference(solved, grid, point, flow))
        if differences[-1] is None:
            break
    else:
        raise NotConverged(
            "pandapower's power flow does not reproduce the dispatch that was found, so it is withheld: "
            f"{differences[not misled]}. The net may use a feature that this package models differently; please "
            "report it."
        )
    announce_svcs_beyond_range(solved)
    tables = {f"res_{name}": solved[f"res_{name}"] for name in get_relevant_elements("pf") if f"res_{name}" in solved}
    node = grid.intact.wiring.bus_node[: len(net.bus)]
    prices = np.where(grid.intact.live[node], prices[node], complex(np.nan, np.nan))
    tables["res_bus"]["lam_p"], tables["res_bus"]["lam_q"] = prices.real, prices.imag
    for name, column in POSITION_COLUMN.items():
        tables[f"res_{name}"][column] = pd.to_numeric(solved[name][column]).astype(float)
    tables |= _planned_results(net, grid, flow)
    starts_there = needs_start or (net.get("user_pf_options") or {}).get("init") == "results"
    return BaseResults(tables, bool(starts_there), reported_point(solved, grid, point))


def _planned_results(net: pandapowerNet, grid: Grid, flow: Flow | None) -> dict[str, pd.DataFrame]:
    """`res_interface` and `res_constraint`, with NaN for a row out of service."""
    names = {name: column for name, column in (("interface", "p_mw"), ("constraint", "value")) if name in net}
    tables = {f"res_{name}": pd.DataFrame({column: np.nan}, net[name].index) for name, column in names.items()}
    for number, kind in enumerate(grid.limits.kinds):
        if flow and isinstance(kind, Interface | Constraint):
            values, label = (
                measure(grid, flow)[grid.limits.quantities(number)],
                kind.names(grid, np.arange(len(kind.index))),
            )
            tables[f"res_{label.element}"].loc[label.row, kind.quantity] = values * label.scale
    return tables


def write_voltages(net: pandapowerNet, grid: Grid, voltage: Array) -> None:
    """Fill in the results that `runpp(init="results")` starts from."""
    init_results(net)
    wiring = grid.intact.wiring

    def write(name: str, where: str, nodes: Array) -> None:
        net[f"res_{name}"][f"vm{where}_pu"] = np.abs(voltage[nodes])
        net[f"res_{name}"][f"va{where}_degree"] = np.angle(voltage[nodes], deg=True)

    def ends(name: str) -> Array:
        return wiring.branch_nodes[grid.branches.element == name]

    write("bus", "", wiring.bus_node[: len(net.bus)])
    for name, sides in (("line", ("_from", "_to")), ("trafo", ("_hv", "_lv"))):
        for side, where in enumerate(sides):
            write(name, where, ends(name)[:, side])
    hv, mv, lv = np.split(ends("trafo3w")[: 3 * len(net.trafo3w)], 3)
    for where, nodes in (("_hv", hv[:, 0]), ("_internal", hv[:, 1]), ("_mv", mv[:, 1]), ("_lv", lv[:, 1])):
        write("trafo3w", where, nodes)
    write("xward", "_internal", ends("xward")[: len(net.xward), 1])
    regulates = grid.branches.in_service[grid.branches.element == "ssc"] == 0
    write("ssc", "_internal", np.where(regulates, *ends("ssc").T))


def run_power_flow(net: pandapowerNet, enforce_q_lims: bool, distributed_slack: bool) -> bool:
    """Without numba, since pandapower compiles its kernels anew in each process."""
    try:
        with ignored_warnings():
            runpp(
                net,
                enforce_q_lims=enforce_q_lims,
                distributed_slack=distributed_slack,
                numba=False,
                lightsim2grid=False,
            )
    except LoadflowNotConverged:
        return False
    return True


def _difference(net: pandapowerNet, grid: Grid, point: Point, flow: Flow | None) -> str | None:
    own = {key: value for key, value in (net.get("user_pf_options") or {}).items() if key not in SOLVER_CHOICES}
    net["user_pf_options"] = own | {"tolerance_mva": max(RUNPP_TOLERANCE, rounding_error(net, grid))}
    net.user_pf_options.update(enough_iterations(net, grid))
    try:
        if flow is None or not run_power_flow(net, grid.enforce_q_lims, grid.distributed_slack):
            return "it does not converge"
    except (UserWarning, ValueError, LookupError, ArithmeticError, NotImplementedError) as error:
        return f"it raises {error!r}"
    correct_sgen_results(net, grid, point)
    return first_difference(net, grid, point, flow)
