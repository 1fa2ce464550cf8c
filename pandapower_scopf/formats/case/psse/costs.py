"""Give each machine its cost, from its tables in a .rop file."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.cost_rows import CostRows
from pandapower_scopf.formats.case.psse.machines import Machines
from pandapower_scopf.formats.case.psse.records import Remarks
from pandapower_scopf.formats.case.psse.rop import PIECEWISE_LINEAR, POLYNOMIAL, CostTable, read_rop
from pandapower_scopf.formats.messages import error_at

PIECES_PER_PARABOLA = 10


def add_costs(net: pandapowerNet, path: Path, encoding: str | None, machines: Machines, remarks: Remarks) -> None:
    """Follow each machine to its dispatch table and cost table, and create its cost times the fuel price."""
    rop, costs = read_rop(path, encoding, remarks), CostRows()
    dispatch, tables = rop.dispatch, rop.dispatch_tables
    row_of_table = {number: row for row, number in enumerate(tables["TBL"])}
    tables.refuse(
        np.array([row_of_table[n] != row for row, n in enumerate(tables["TBL"])]), "has a later one's number."
    )
    has_cost, approximated = np.zeros(len(machines.records), bool), []
    for row, machine in machines.match_records(dispatch, remarks):
        if (at := row_of_table.get(dispatch["DSPTBL"][row])) is None:
            raise dispatch.error(row, f"names dispatch table {dispatch['DSPTBL'][row]:g}, which the file lacks.")
        kind, number = tables["CTYP"][at], tables["CTBL"][at]
        if (table := rop.cost_tables.get((kind, number))) is None:
            raise tables.error(at, f"names cost table {number:g} of type {kind:g}, which the file lacks.")
        element, fuel_cost = machines.element(machine), tables["FUELCOST"][at]
        if kind == POLYNOMIAL:
            costs.add_polynomial(element, fuel_cost * _read_coefficients(path, table))
        else:
            power, price = _read_points(path, table) if kind == PIECEWISE_LINEAR else _integrate(path, table)
            costs.add_curve(element, power, fuel_cost * price)
            if kind != PIECEWISE_LINEAR:
                approximated.append(table.line)
        has_cost[machine] = True
    costs.write(net)
    remarks.add(path, approximated, f"each parabola of this cost is {PIECES_PER_PARABOLA} straight pieces.")
    remark = "the fraction DISP is not used: the machine has its table's whole cost curve."
    remarks.about(dispatch, ~np.isin(dispatch["DISP"], (0, 1)), remark)
    _hold_machines_without_cost(net, path, machines, has_cost, remarks)


def _hold_machines_without_cost(
    net: pandapowerNet, path: Path, machines: Machines, has_cost: np.ndarray, remarks: Remarks
) -> None:
    """Make the machines without a cost not controllable, since their power would be free."""
    records = machines.records
    lacks_cost = ~has_cost & (records["PT"] > records["PB"])
    for table in ("gen", "sgen"):
        net[table].loc[machines.index[lacks_cost & (machines.table == table)], "controllable"] = False
    is_slack = machines.table == "ext_grid"
    remark = f"{path.name} has no cost for this machine, so it is not controllable."
    remarks.about(records, lacks_cost & machines.in_service & ~is_slack, remark)
    remarks.about(records, lacks_cost & is_slack, f"{path.name} has no cost for this slack, so its power is free.")


def _read_coefficients(path: Path, table: CostTable) -> np.ndarray:
    """Return a polynomial cost's constant, linear and quadratic terms."""
    constant, linear, quadratic, factor, exponent = [*table.numbers, *[0.0] * 5][:5]
    if factor and exponent:
        raise error_at(path, table.line, "this cost has an exponential term. Give it as a piecewise linear table.")
    return np.array([constant + factor, linear, quadratic])


def _read_points(path: Path, table: CostTable) -> tuple[np.ndarray, np.ndarray]:
    """Return the powers and the costs of a table's points, without repeated ones."""
    points = table.points
    if not len(points):
        raise error_at(path, table.line, "this cost table has no points.")
    power, price = points[np.append(True, np.diff(points, axis=0).any(axis=1))].T
    if (np.diff(power) <= 0).any():
        raise error_at(path, table.line, "this cost table needs its points in order of rising power.")
    # One point is the cost of a machine that has only one output.
    return (power, price) if len(power) > 1 else (power + [0, 1], price + [0, 0])


def _integrate(path: Path, table: CostTable) -> tuple[np.ndarray, np.ndarray]:
    """Return points on a piecewise quadratic cost, by the trapezoidal rule.

    The table's points are incremental costs, and its constant is the cost at the first of them.
    """
    corners, slopes = _read_points(path, table)
    power = np.append(np.linspace(corners[:-1], corners[1:], PIECES_PER_PARABOLA, endpoint=False).T, corners[-1])
    slope = np.interp(power, corners, slopes)
    return power, table.numbers[0] + np.append(0, np.cumsum(np.diff(power) * (slope[1:] + slope[:-1]) / 2))
