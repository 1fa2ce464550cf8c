"""The limited quantities of a solved power flow, and the limits that they break."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest
from pandapower_scopf.grid.limits import KIND_WEIGHT, Kind, Limits, Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.network import Network
from pandapower_scopf.powerflow.power_flow import Flow


@dataclass(frozen=True, slots=True)
class Violations:
    limit: Array  # ascending
    excess: Array

    def __len__(self) -> int:
        return len(self.limit)

    def worst(self, limits: Limits, count: int) -> Array:
        return self.limit[largest(self.excess * KIND_WEIGHT[limits.kind(self.limit)], count)]

    def only(self, chosen: Array) -> Violations:
        return Violations(self.limit[chosen], self.excess[chosen])


NO_VIOLATIONS = Violations(NO_INDICES, np.zeros(0))


def measure(grid: Grid, flow: Flow) -> Array:
    """Every quantity of `grid.limits`; NaN where no limit applies, as on a dead bus or a unit that holds its P."""
    limits, network, response = grid.limits, flow.network, flow.equations.response
    values = np.full(limits.starts[-1], np.nan)
    _fill_loadings(grid, network, flow.equations.branch_y, flow.voltage, values)
    _voltages(network.wiring.bus_node, grid.buses.index, network.live, flow.voltage, values[limits.quantities(Kind.VM)])
    values[limits.starts[Kind.P] + response.balancing] = flow.balancing_p()
    if grid.enforce_q_lims:
        values[limits.starts[Kind.Q] + response.slacks] = measured_slack_q(grid, flow)
    if len(limits.angle_branches):
        values[limits.quantities(Kind.VA_DIFF)] = angle_differences(grid, flow.voltage)
    return values


def measured_slack_q(grid: Grid, flow: Flow) -> Array:
    """With a capability curve, moved outward so that it exceeds the grid's limit as it does the curve."""
    q, slacks = flow.slack_q(), flow.equations.response.slacks
    if len(grid.curves):
        lower, upper = (limit[slacks] for limit in grid.q_limits(flow.equations.dispatch))
        with np.errstate(invalid="ignore"):
            moved = np.where(upper - q < q - lower, grid.units.q_max[slacks] - upper, grid.units.q_min[slacks] - lower)
        q += np.nan_to_num(moved)
    return q


def angle_differences(grid: Grid, voltage: Array) -> Array:
    """Across `limits.angle_branches` of the intact grid."""
    ends = voltage[grid.intact.wiring.branch_nodes[grid.limits.angle_branches]]
    return np.angle(ends[:, 0] * np.conj(ends[:, 1]))


def near_base_limits(grid: Grid, point: Point, share: float) -> Violations:
    """The intact grid's limits on loadings and angles whose quantity is beyond `share` of the way to them."""
    limits, voltage = grid.limits, point.voltage
    values = np.full(limits.starts[-1], np.nan)
    _fill_loadings(grid, grid.intact, grid.admittances(point.dispatch.step), voltage, values)
    values[limits.quantities(Kind.VA_DIFF)] = angle_differences(grid, voltage)
    bounds = limits.bounds[Stage.NORMAL]
    near = np.minimum(share * bounds, bounds / share)
    found = _exceeded(values, near, limits.starts, np.zeros(len(Kind)))
    return Violations(found, limits.excess(Stage.NORMAL, found, values))


def loadings(grid: Grid, network: Network, y: Array, voltage: Array) -> Array:
    """By branch end; NaN where it is not rated or not energised."""
    out = np.full(grid.branches.rating.size, np.nan)
    _fill_loadings(grid, network, y, voltage, out)
    return out


def _fill_loadings(grid: Grid, network: Network, y: Array, voltage: Array, out: Array) -> None:
    ends, branches = network.wiring.branch_nodes, grid.branches
    _loadings(ends, y, network.branch_share, branches.rating, branches.rated_by_power, voltage, out)


def violations(grid: Grid, stage: Stage, values: Array, tolerance: Array | None = None) -> Violations:
    """The limits exceeded by more than the tolerance of their kind; a negative one also finds those nearly reached."""
    limits = grid.limits
    tolerance = limits.tolerance if tolerance is None else tolerance
    found = _exceeded(values, limits.bounds[stage], limits.starts, tolerance)
    return Violations(found, limits.excess(stage, found, values))


@kernel
def extremes(values: Array, bounds: Array, starts: Array) -> Array:
    """The highest loading, the lowest and highest voltage, then the largest excess of each kind."""
    found = np.full(7, -np.inf)
    for kind in range(4):
        highest, lowest, excess = -np.inf, np.inf, -np.inf
        part, limit = values[starts[kind] : starts[kind + 1]], bounds[2 * starts[kind] :]
        for i in range(len(part)):
            value = part[i]
            beyond = max(value - limit[2 * i], -value - limit[2 * i + 1])
            # A new extreme is rare, so this branch is cheaper than three running maxima. NaN never takes it.
            if (value > highest) | (value < lowest) | (beyond > excess):
                highest, lowest, excess = max(highest, value), min(lowest, value), max(excess, beyond)
        found[3 + kind] = excess
        if kind == 0:
            found[0] = highest
        elif kind == 1:
            found[1], found[2] = lowest, highest
    return found


@kernel
def _loadings(nodes: Array, y: Array, share: Array, rating: Array, by_power: Array, v: Array, out: Array) -> None:
    # Losing one of several circuits scales admittance and rating alike, so the share drops out.
    for branch in range(len(share)):
        if share[branch] > 0 and rating[branch, 0] + rating[branch, 1] > 0:
            start, end = v[np.uint64(nodes[branch, 0])], v[np.uint64(nodes[branch, 1])]
            for side in range(2):
                if rating[branch, side] > 0:
                    flow = y[branch, side, 0] * start + y[branch, side, 1] * end
                    if by_power[branch]:
                        flow *= end if side else start
                    out[2 * branch + side] = np.sqrt(flow.real**2 + flow.imag**2) / rating[branch, side]


@kernel
def _voltages(bus_node: Array, bus_index: Array, live: Array, v: Array, out: Array) -> None:
    for bus, node in enumerate(bus_node):
        if live[node] and bus_index[bus] >= 0:
            out[bus] = np.sqrt(v[node].real ** 2 + v[node].imag ** 2)


@kernel
def _exceeded(values: Array, bounds: Array, starts: Array, tolerance: Array) -> Array:
    found, count = np.empty(len(bounds), np.int64), 0
    for kind in range(len(tolerance)):
        first, allowed = starts[kind], tolerance[kind]
        part, limit = values[first : starts[kind + 1]], bounds[2 * first :]
        for i in range(len(part)):
            if part[i] - limit[2 * i] > allowed:
                found[count] = 2 * (first + i)
                count += 1
            if -part[i] - limit[2 * i + 1] > allowed:
                found[count] = 2 * (first + i) + 1
                count += 1
    return found[:count].copy()
