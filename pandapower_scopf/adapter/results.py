"""pandapower's result tables for a dispatch. They come from `runpp` itself, which also checks our model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged, pandapowerNet
from pandapower.results import get_relevant_elements, init_results
from pandapower.run import runpp

from pandapower_scopf.adapter.admittances import working_copy
from pandapower_scopf.adapter.steps import POSITION_COLUMN
from pandapower_scopf.adapter.write import setpoint_shift, start_from_results, write_dispatch
from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid, Point

AGREEMENT_PU = 1e-4


@dataclass(frozen=True)
class BaseResults:
    tables: dict[str, pd.DataFrame]
    needs_start: bool  # runpp finds this solution only from these results


def base_results(net: pandapowerNet, grid: Grid, point: Point, prices: Array) -> BaseResults:
    """`prices` are by node, per MW and, in the imaginary part, per Mvar."""
    # Shifted setpoints mislead runpp's DC start, and a line's end on a bus out of service its start from results.
    for needs_start in (True, False) if setpoint_shift(grid, point.dispatch).any() else (False, True):
        solved = working_copy(net)
        write_dispatch(solved, grid, point.dispatch)
        if needs_start:
            write_voltages(solved, grid, point.voltage)
            start_from_results(solved)
        if _reproduces(solved, grid, point):
            break
    else:
        raise NotConverged(
            "pandapower's power flow does not reproduce the dispatch that was found, so it is withheld. The net "
            "may use a feature that this package models differently; please report it."
        )
    tables = {f"res_{name}": solved[f"res_{name}"] for name in get_relevant_elements("pf") if f"res_{name}" in solved}
    node = grid.intact.wiring.bus_node[: len(net.bus)]
    prices = np.where(grid.intact.live[node], prices[node], complex(np.nan, np.nan))
    tables["res_bus"]["lam_p"], tables["res_bus"]["lam_q"] = prices.real, prices.imag
    for name, column in POSITION_COLUMN.items():
        tables[f"res_{name}"][column] = pd.to_numeric(solved[name][column]).astype(float)
    return BaseResults(tables, needs_start)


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


def run_power_flow(net: pandapowerNet, enforce_q_lims: bool, distributed_slack: bool) -> bool:
    """Without numba, since pandapower compiles its kernels anew in each process."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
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


def _reproduces(net: pandapowerNet, grid: Grid, point: Point) -> bool:
    if not run_power_flow(net, grid.enforce_q_lims, grid.distributed_slack):
        return False
    node = grid.intact.wiring.bus_node[: len(net.bus)]
    live = grid.intact.live[node]
    return bool(np.allclose(net.res_bus.vm_pu.to_numpy()[live], point.vm[node[live]], rtol=0, atol=AGREEMENT_PU))
