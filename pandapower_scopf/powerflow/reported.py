"""Compute the units' injections in the intact grid, as runpp reports them."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.response import reactive_split
from pandapower_scopf.powerflow.flow import Flow


def at_voltage(grid: Grid, dispatch: Dispatch, vm: Array) -> tuple[Array, Array]:
    """Return P and Q by unit, with each ZIP load following its own node's `vm`."""
    shares, vm = grid.units.zip_shares, vm[grid.intact.wiring.unit_node]
    p_current, p_impedance, q_current, q_impedance = shares.T
    p_scale = 1 + p_current * (vm - 1) + p_impedance * (vm**2 - 1)
    q_scale = 1 + q_current * (vm - 1) + q_impedance * (vm**2 - 1)
    return dispatch.p * p_scale, dispatch.q * q_scale


def reported_powers(grid: Grid, flow: Flow) -> tuple[Array, Array]:
    """Return P and Q by unit, with each node's imbalance and reactive power split among its units as runpp does."""
    units, network, dispatch = grid.units, grid.intact, flow.equations.dispatch
    node = network.wiring.unit_node
    p, q = at_voltage(grid, dispatch, np.abs(flow.voltage))
    p[flow.equations.response.balancing] = flow.balancing_p()

    rows = np.flatnonzero(units.regulates & network.unit_on)
    lower, upper = grid.q_limits(dispatch)
    share, offset = reactive_split(grid, rows, node[rows], lower, upper)
    is_compensator = np.isin(units.element[rows], ("svc", "ssc"))
    total = np.where(is_compensator, flow.compensator_q(node[rows]), flow.regulated_q(node[rows]))
    q[rows] = share * total + offset
    if grid.enforce_q_lims:
        # What the others cannot give falls to the slacks.
        others, slacks = rows[~network.slack[rows]], rows[network.slack[rows]]
        within = np.clip(q, lower - units.q_overshoot, upper + units.q_overshoot)[others]
        left = sum_by(node[others], q[others] - within, network.n_nodes)
        q[others] = within
        q[slacks] += flow.equations.response.q_share * left[node[slacks]]
    return p, q
