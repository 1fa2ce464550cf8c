"""Make pandapower's result tables for a dispatch. They come from `runpp` itself, which also checks our model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged, pandapowerNet
from pandapower.results import get_relevant_elements, init_results
from pandapower.run import runpp

from pandapower_scopf.adapter.admittances import working_copy
from pandapower_scopf.adapter.agreement import correct_sgen_results, describe_first_difference, read_reported_point
from pandapower_scopf.adapter.facts import FACTS_TABLES, announce_svcs_beyond_range
from pandapower_scopf.adapter.taps import POSITION_COLUMN
from pandapower_scopf.adapter.write import (
    RUNPP_TOLERANCE,
    allow_enough_iterations,
    estimate_rounding_error,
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
    """The result tables of the intact grid."""

    tables: dict[str, pd.DataFrame]
    needs_start: bool  # runpp finds this solution only from these results, or the net asks it to start there
    point: Point  # with the units' powers as the tables have them


def base_results(net: pandapowerNet, grid: Grid, point: Point, prices: Array) -> BaseResults:
    """Return runpp's tables for this dispatch, with the prices, tap positions, interfaces and constraints added.

    `prices` are by node, per MW and, in the imaginary part, per Mvar.
    """
    flow = PowerFlow(grid, point).solve()
    solved, needs_start = _reproduce(net, grid, point, flow)
    announce_svcs_beyond_range(solved)
    tables = {f"res_{name}": solved[f"res_{name}"] for name in get_relevant_elements("pf") if f"res_{name}" in solved}
    node = grid.intact.wiring.bus_node[: len(net.bus)]
    prices = np.where(grid.intact.live[node], prices[node], complex(np.nan, np.nan))
    tables["res_bus"]["lam_p"] = prices.real
    tables["res_bus"]["lam_q"] = prices.imag
    for name, column in POSITION_COLUMN.items():
        tables[f"res_{name}"][column] = pd.to_numeric(solved[name][column]).astype(float)
    for name in ("gen", "sgen") if "committable" in net.gen or "committable" in net.sgen else ():
        tables[f"res_{name}"]["on"] = grid.intact.unit_on[grid.units.element == name]
    tables |= _tabulate_sums(net, grid, flow)
    starts_there = needs_start or (net.get("user_pf_options") or {}).get("init") == "results"
    return BaseResults(tables, starts_there, read_reported_point(solved, grid, point))


def _reproduce(net: pandapowerNet, grid: Grid, point: Point, flow: Flow | None) -> tuple[pandapowerNet, bool]:
    """Return a copy of the net that runpp has solved to `flow`, and whether it had to start from our voltages.

    Either start can fail, so both are tried. Shifted setpoints mislead runpp's DC start, and with FACTS it starts
    flat, which many outages do not survive. A line's end on a bus out of service misleads its start from results.
    """
    has_facts = any(net[name].in_service.any() for name in FACTS_TABLES)
    is_misled = has_facts or bool(setpoint_shift(grid, point.dispatch).any())
    differences = {}
    for from_our_voltages in (is_misled, not is_misled):
        solved = working_copy(net)
        write_dispatch(solved, grid, point.dispatch)
        if from_our_voltages:
            write_voltages(solved, grid, point.voltage)
            start_from_results(solved)
        difference = _run_and_compare(solved, grid, point, flow)
        if difference is None:
            return solved, from_our_voltages
        differences["ours" if from_our_voltages else "runpp's"] = difference
    raise NotConverged(
        "pandapower's power flow does not reproduce the dispatch that was found, so it is withheld: "
        f"{differences['ours']}. The net may use a feature that this package models differently; please report it."
    )


def _tabulate_sums(net: pandapowerNet, grid: Grid, flow: Flow | None) -> dict[str, pd.DataFrame]:
    """Return `res_interface` and `res_constraint`, with NaN for a row out of service."""
    names = {name: column for name, column in (("interface", "p_mw"), ("constraint", "value")) if name in net}
    tables = {f"res_{name}": pd.DataFrame({column: np.nan}, net[name].index) for name, column in names.items()}
    for number, kind in enumerate(grid.limits.kinds):
        if flow and isinstance(kind, Interface | Constraint):
            values = measure(grid, flow)[grid.limits.quantities(number)]
            label = kind.names(grid, np.arange(len(kind.index)))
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
    regulates = ~grid.branches.in_service[grid.branches.element == "ssc"]
    write("ssc", "_internal", np.where(regulates, *ends("ssc").T))


def run_power_flow(net: pandapowerNet, enforce_q_lims: bool, distributed_slack: bool) -> bool:
    """Run runpp, and tell whether it converged. It goes without numba, which would compile anew in each process."""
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


def _run_and_compare(net: pandapowerNet, grid: Grid, point: Point, flow: Flow | None) -> str | None:
    """Solve the net with runpp, and say how that differs from `flow`. Return None if it does not."""
    own = {key: value for key, value in (net.get("user_pf_options") or {}).items() if key not in SOLVER_CHOICES}
    net["user_pf_options"] = own | {"tolerance_mva": max(RUNPP_TOLERANCE, estimate_rounding_error(net, grid))}
    net.user_pf_options.update(allow_enough_iterations(net, grid))
    try:
        if flow is None or not run_power_flow(net, grid.enforce_q_lims, grid.distributed_slack):
            return "it does not converge"
    except (UserWarning, ValueError, LookupError, ArithmeticError, NotImplementedError) as error:
        return f"it raises {error!r}"
    correct_sgen_results(net, grid, point)
    return describe_first_difference(net, grid, point, flow)
