"""Measure the limited quantities of a whole batch of power flows, as `measure` does for one."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.lane_arrays import lane_array, load, load_block, load_pair, store, uniform
from pandapower_scopf.powerflow.lanes import Lanes
from pandapower_scopf.powerflow.simd import larger, smaller
from pandapower_scopf.security.measure import measure, measured_slack_q
from pandapower_scopf.security.strain import find_strain_per_change


class LaneMeter:
    """Holds the values of the last batch, with a row for each quantity that can have a value after an outage."""

    def __init__(self, grid: Grid, before: Flow, stages: Sequence[Stage]) -> None:
        self._grid, intact = grid, before.equations
        network, starts = grid.intact, grid.limits.starts
        ends = np.flatnonzero((grid.branches.rating > 0) & (network.branch_share > 0)[:, None])
        branch, side = np.divmod(ends, 2)
        nodes = network.wiring.branch_nodes[branch]
        power_node = np.where(grid.branches.rated_by_power[branch], nodes[np.arange(len(ends)), side], network.n_nodes)
        self._end_nodes = np.column_stack([nodes, power_node]).astype(np.uint32)
        self._end_y = (intact.branch_y[branch, side] / grid.branches.rating[branch, side, None]).view(float)
        self.buses = np.flatnonzero(network.live[network.wiring.bus_node] & (grid.buses.index >= 0))
        self._bus_nodes = network.wiring.bus_node[self.buses].astype(np.uint32)
        self._other_kinds = _list_other_kinds(grid)

        slacks = intact.response.slacks
        by_kind = [
            ends,
            starts[Kind.VM] + self.buses,
            starts[Kind.P] + np.union1d(intact.response.balancing, slacks),
            starts[Kind.Q] + slacks,
            *(np.arange(starts[kind], starts[kind + 1]) for kind in self._other_kinds),
        ]
        self._quantities = np.concatenate(by_kind)  # by row
        self._first_row = np.searchsorted(self._quantities, starts)  # by kind
        # All other quantities share one last row, which holds NaN.
        self._row = np.full(starts[-1], len(self._quantities))
        self._row[self._quantities] = np.arange(len(self._quantities))
        self._values = lane_array(len(self._quantities) + 1, 1)
        self._bounds = [grid.limits.bounds[stage].reshape(-1, 2)[self._quantities] for stage in stages]
        intact_values = measure(grid, before)
        self._intact_values = intact_values[self._quantities]
        self._strain_per_change = find_strain_per_change(grid, intact_values)[self._quantities]

    @property
    def vm(self) -> Array:
        """Return the voltages of `buses`, as (bus, lane)."""
        return self._values[self._first_row[Kind.VM] : self._first_row[Kind.P], 0]

    def values_of(self, quantities: Array) -> Array:
        """Return the values of some quantities, as (lane, quantity)."""
        return self._values[self._row[quantities], 0].T.copy()

    def measure(self, lanes: Lanes, outages: Sequence[Outage], solved: Array) -> None:
        """Measure the batch that `lanes` has just solved. A lane without a solution gets NaN."""
        _fill_loadings_and_voltages(lanes.voltage, self._end_nodes, self._end_y, self._bus_nodes, self._values)
        self._values[self._first_row[Kind.P] :] = np.nan
        for lane, outage in enumerate(outages):
            if solved[lane]:
                self._complete_lane(lanes, lane, outage)
            else:
                self._values[:, 0, lane] = np.nan

    def _complete_lane(self, lanes: Lanes, lane: int, outage: Outage) -> None:
        """Blank what the outage has lost, and measure the quantities that are neither loadings nor voltages."""
        grid, row, starts, values = self._grid, self._row, self._grid.limits.starts, self._values[:, 0, lane]
        unit_flow = lanes.unit_flow(lane)
        response = unit_flow.equations.response
        lost = outage.branches[outage.shares == 0]
        values[row[2 * lost]] = np.nan
        values[row[2 * lost + 1]] = np.nan
        if len(outage.dead_nodes):
            values[self._first_row[Kind.VM] + np.flatnonzero(~unit_flow.network.live[self._bus_nodes])] = np.nan
        values[row[starts[Kind.P] + response.balancing]] = unit_flow.balancing_p()
        if grid.enforce_q_lims:
            values[row[starts[Kind.Q] + response.slacks]] = measured_slack_q(grid, unit_flow)
        if self._other_kinds:
            flow = lanes.flow(lane)
            for kind in self._other_kinds:
                grid.limits.kinds[kind].measure(grid, flow, values[self._first_row[kind] : self._first_row[kind + 1]])

    def find_strains(self) -> Array:
        """Return each lane's strain."""
        strains = lane_array(1, 1)
        _fill_strains(self._values, self._intact_values, self._strain_per_change, strains)
        return strains[0, 0]

    def find_notable(self) -> Array:
        """Return the few quantities that can show in a reading: as a violation or as an extreme, in any lane."""
        is_notable = np.zeros(len(self._quantities), bool)
        for bounds in self._bounds:
            _mark_notable(self._values, bounds, self._first_row, is_notable)
        return self._quantities[is_notable]


def _list_other_kinds(grid: Grid) -> list[int]:
    """Return the kinds beyond loadings, voltages, P and Q that have some limit after an outage."""
    limits = grid.limits
    is_limited = np.isfinite(limits.bounds[Stage.OUTAGE :]).any(axis=0).reshape(-1, 2).any(axis=1)
    return [kind for kind in range(Kind.ANGLE, len(limits.starts) - 1) if is_limited[limits.quantities(kind)].any()]


@kernel
def _fill_loadings_and_voltages(v: Array, end_nodes: Array, end_y: Array, bus_nodes: Array, out: Array) -> None:
    """Write the loading of each branch end into `out`, and then the voltage of each bus.

    `end_y` is divided by the rating. An end has its branch's two nodes, and a third whose voltage turns its current
    into a power. That one is out of range where the rating is a current.
    """
    for k in range(np.uint64(len(end_nodes))):
        g_from, b_from, g_to, b_to = load_block(end_y, k)
        e, f = load_pair(v, end_nodes[k, 0])
        re, im = g_from * e - b_from * f, g_from * f + b_from * e
        e, f = load_pair(v, end_nodes[k, 1])
        re, im = re + (g_to * e - b_to * f), im + (g_to * f + b_to * e)
        squared = re * re + im * im
        if end_nodes[k, 2] < len(v):
            e, f = load_pair(v, end_nodes[k, 2])
            squared = squared * (e * e + f * f)
        store(out, k, math.sqrt(squared))
    for bus in range(len(bus_nodes)):
        e, f = load_pair(v, bus_nodes[bus])
        store(out, len(end_nodes) + bus, math.hypot(e, f))


@kernel
def _fill_strains(values: Array, intact: Array, per_change: Array, out: Array) -> None:
    most = uniform(0.0, values)
    for k in range(len(intact)):
        most = larger(abs(load(values, k) - intact[k]) * per_change[k], most)
    store(out, 0, most)


@kernel
def _mark_notable(values: Array, bounds: Array, starts: Array, notable: Array) -> None:
    """Mark the rows that in some lane break a limit, or are so far their kind's highest, lowest or nearest to one.

    Among the quantities that have no limit, the highest and the lowest so far count too.
    """
    for kind in range(len(starts) - 1):
        highest = highest_unlimited = nearest = uniform(-np.inf, values)
        lowest = lowest_unlimited = uniform(np.inf, values)
        for k in range(np.uint64(starts[kind]), np.uint64(starts[kind + 1])):
            value = load(values, k)
            if bounds[k, 0] == np.inf and value > highest_unlimited:
                notable[k], highest_unlimited = True, larger(value, highest_unlimited)
            if bounds[k, 1] == np.inf and value < lowest_unlimited:
                notable[k], lowest_unlimited = True, smaller(value, lowest_unlimited)
            excess = larger(value - bounds[k, 0], -value - bounds[k, 1])
            if (value > highest) | (value < lowest) | (excess > nearest):
                notable[k] = True
                highest, lowest = larger(value, highest), smaller(value, lowest)
                nearest = smaller(larger(excess, nearest), 0.0)
