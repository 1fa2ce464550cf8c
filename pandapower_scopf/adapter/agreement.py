"""Check runpp's result tables against our own power flow of the same dispatch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.curves import follows_curve
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.reported import reported_powers
from pandapower_scopf.security.measure import loadings

AGREEMENT_PU = 1e-4
ROUNDING_MVA = 1e-6  # what runpp's stand-in for a missing reactive limit leaves
BRANCH_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "impedance": ("from", "to"), "tcsc": ("from", "to")}
# A ward's results include its impedance, so it is checked through the flows around it.
UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "motor", "asymmetric_load", "asymmetric_sgen")


class Column(NamedTuple):
    """The values that we expect in some rows of a result table."""

    table: str
    name: str
    rows: Array
    values: Array
    tolerance: Array | float

    def read_from(self, solved: pandapowerNet) -> Array:
        return solved[f"res_{self.table}"][self.name].reindex(self.rows).to_numpy(float)


class _UnitColumn(NamedTuple):
    """A column of a result table that reports the P or the Q of some units."""

    power: str  # "p" or "q"
    table: str
    name: str
    units: Array
    scale: Array  # from their injections to the column's values


class BranchSide(NamedTuple):
    """One side of all branches of a table, such as the hv side of the trafos."""

    table: str
    name: str  # as in the result's columns
    branches: Array
    end: int  # which of those branches' two ends it is


def describe_first_difference(solved: pandapowerNet, grid: Grid, point: Point, flow: Flow) -> str | None:
    """Say where runpp's tables differ from `flow`, or `flow` from the dispatch of `point`. Return None if all agree."""
    for column in _list_expected_columns(solved, grid, point, flow):
        found = column.read_from(solved)
        agrees = np.abs(found - column.values) <= column.tolerance
        if not agrees.all():
            at = np.argmin(agrees)
            where = f"res_{column.table}.{column.name} at index {column.rows[at]}"
            return f"{where} is {found[at]:.6g}, not {column.values[at]:.6g}"
    balancing = flow.equations.response.balancing
    ours = flow.balancing_p(at_voltage=grid.distributed_slack)
    dispatched = point.dispatch.p[balancing]
    differs = np.abs(ours - dispatched) > 10 * AGREEMENT_PU * np.maximum(np.abs(ours), 1)
    if differs.any():
        at = np.argmax(differs)
        unit = f"{grid.units.element[balancing[at]]} {grid.units.index[balancing[at]]}"
        return f"{unit} gives {ours[at] * grid.base_mva:.6g} MW, not {dispatched[at] * grid.base_mva:.6g}"
    return None


def read_reported_point(solved: pandapowerNet, grid: Grid, point: Point) -> Point:
    """Return `point` with the units' powers as the result tables have them."""
    powers = {"p": point.dispatch.p.copy(), "q": point.dispatch.q.copy()}
    for column in _list_unit_columns(grid):
        reported = solved[f"res_{column.table}"][column.name].reindex(grid.units.index[column.units])
        powers[column.power][column.units] = reported.to_numpy(float) / column.scale
    return replace(point, dispatch=replace(point.dispatch, p=powers["p"], q=powers["q"]))


def correct_sgen_results(solved: pandapowerNet, grid: Grid, point: Point) -> None:
    """Write the true Q of the sgens on capability curves. runpp computes with the curve, but reports Q without it."""
    units = np.flatnonzero(grid.units.element == "sgen")
    chosen = follows_curve(Table(solved, "sgen")) & grid.intact.unit_on[units]
    solved.res_sgen.loc[chosen, "q_mvar"] = point.dispatch.q[units[chosen]] * grid.base_mva


def _list_expected_columns(net: pandapowerNet, grid: Grid, point: Point, flow: Flow) -> Iterator[Column]:
    """Yield the voltages, branch flows, loadings and units' powers that the result tables should hold."""

    def of_power(table: str, name: str, rows: Array, values: Array) -> Column:
        tolerance = AGREEMENT_PU * np.maximum(np.abs(values), grid.base_mva) + ROUNDING_MVA
        return Column(table, name, rows, values, tolerance)

    network, branches = grid.intact, grid.branches
    node = network.wiring.bus_node[: len(net.bus)]
    live = network.live[node]
    yield Column("bus", "vm_pu", net.bus.index.to_numpy()[live], point.vm[node[live]], AGREEMENT_PU)

    voltage, y = flow.voltage[network.wiring.branch_nodes], flow.equations.branch_y
    s_mva = voltage * np.conj((y * voltage[:, None, :]).sum(axis=2)) * grid.base_mva
    for side in list_branch_sides(grid):
        rows = side.branches[network.branch_share[side.branches] > 0]
        yield of_power(side.table, f"p_{side.name}_mw", branches.index[rows], s_mva[rows, side.end].real)
        yield of_power(side.table, f"q_{side.name}_mvar", branches.index[rows], s_mva[rows, side.end].imag)
    loading = 100 * loadings(grid, network, y, flow.voltage).reshape(-1, 2).max(axis=1)
    for table in ("line", "trafo"):
        rows = np.flatnonzero((branches.element == table) & ~branches.rated_by_power & np.isfinite(loading))
        tolerance = 100 * AGREEMENT_PU * np.maximum(1 / branches.rating[rows].min(axis=1), 1 + loading[rows] / 100)
        yield Column(table, "loading_percent", branches.index[rows], loading[rows], tolerance)

    powers = dict(zip("pq", reported_powers(grid, flow), strict=True))
    for column in _list_unit_columns(grid):
        values = powers[column.power][column.units] * column.scale
        yield of_power(column.table, column.name, grid.units.index[column.units], values)


def list_branch_sides(grid: Grid) -> Iterator[BranchSide]:
    """Yield each side of a branch table that has results."""
    for table, sides in BRANCH_SIDES.items():
        for end, side in enumerate(sides):
            yield BranchSide(table, side, np.flatnonzero(grid.branches.element == table), end)
    windings = np.flatnonzero((grid.branches.element == "trafo3w") & (grid.branches.rating.max(axis=1) > 0))
    # The hv winding runs to the star point, and the two others from it.
    for side, rows in zip(("hv", "mv", "lv"), np.split(windings, 3), strict=True):
        yield BranchSide("trafo3w", side, rows, end=0 if side == "hv" else 1)


def _list_unit_columns(grid: Grid) -> Iterator[_UnitColumn]:
    """Yield each column of the result tables that reports running units."""
    units, on = grid.units, grid.intact.unit_on
    for power, unit in (("p", "mw"), ("q", "mvar")):
        for table in UNIT_TABLES:
            rows = np.flatnonzero(on & (units.element == table))
            yield _UnitColumn(power, table, f"{power}_{unit}", rows, units.sign[rows] * grid.base_mva)
        for side, sign in (("from", -1), ("to", 1)):
            rows = np.flatnonzero(on & (units.element == "dcline") & (units.sign == sign))
            yield _UnitColumn(power, "dcline", f"{power}_{side}_{unit}", rows, np.full(len(rows), -grid.base_mva))
    for table in ("svc", "ssc"):
        rows = np.flatnonzero(on & (units.element == table) & (grid.buses.index[units.bus] >= 0))
        yield _UnitColumn("q", table, "q_mvar", rows, np.full(len(rows), -grid.base_mva))
