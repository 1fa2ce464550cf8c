"""Measure the limited quantities of a solved power flow, and find the limits that they break.

Quantity `k` has two limits: number `2k` is its upper limit, and `2k + 1` is its lower one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest
from pandapower_scopf.grid.limits import Kind, Limits, Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.network import Network
from pandapower_scopf.powerflow.power_flow import Flow


@dataclass(frozen=True, slots=True)
class Violations:
    """Some limits, and how far each is exceeded."""

    limit: Array  # ascending
    excess: Array

    def __len__(self) -> int:
        return len(self.limit)

    def worst(self, limits: Limits, count: int) -> Array:
        """Return the `count` limits with the largest weighted excess."""
        return self.limit[largest(self.excess * limits.weight_of(self.limit), count)]

    def only(self, chosen: Array) -> Violations:
        return Violations(self.limit[chosen], self.excess[chosen])


NO_VIOLATIONS = Violations(NO_INDICES, np.zeros(0))


class Extremes(NamedTuple):
    """The extreme values of one power flow. A value is not finite where no element has one."""

    max_loading: float = np.nan  # as a share of the rating
    min_vm_pu: float = np.nan
    max_vm_pu: float = np.nan


def measure(grid: Grid, flow: Flow) -> Array:
    """Return every quantity of `grid.limits`. It is NaN where no limit applies, as on a dead bus."""
    limits = grid.limits
    values = np.full(limits.starts[-1], np.nan)
    for kind, first, end in zip(limits.kinds, limits.starts, limits.starts[1:], strict=False):
        if end > first:
            kind.measure(grid, flow, values[first:end])
    return values


def measured_slack_q(grid: Grid, flow: Flow) -> Array:
    """Return the slacks' Q. With a capability curve, it is shifted to exceed the fixed limit as it does the curve."""
    q, slacks = flow.slack_q(), flow.equations.response.slacks
    if len(grid.curves):
        lower, upper = (limit[slacks] for limit in grid.q_limits(flow.equations.dispatch))
        with np.errstate(invalid="ignore"):
            moved = np.where(upper - q < q - lower, grid.units.q_max[slacks] - upper, grid.units.q_min[slacks] - lower)
        q += np.nan_to_num(moved)
    return q


def near_base_limits(grid: Grid, point: Point, share: float) -> Violations:
    """Return the intact grid's limits that bound no variable and whose quantity is `share` of the way to them."""
    limits = grid.limits
    values = np.full(limits.starts[-1], np.nan)
    for number, kind in enumerate(limits.kinds):
        kind.measure_intact(grid, point, values[limits.quantities(number)])
    bounds = limits.bounds[Stage.NORMAL]
    near = np.minimum(share * bounds, bounds / share)
    found = _find_exceeded(values, near, limits.starts, np.zeros_like(limits.tolerance))
    return Violations(found, limits.excess(Stage.NORMAL, found, values))


def loadings(grid: Grid, network: Network, y: Array, voltage: Array) -> Array:
    """Return the loading of each branch end, and NaN where it is not rated or not energised."""
    out = np.full(grid.branches.rating.size, np.nan)
    fill_loadings(grid, network, y, voltage, out)
    return out


def fill_loadings(grid: Grid, network: Network, y: Array, voltage: Array, out: Array) -> None:
    """Write the loading of each rated and energised branch end into `out`."""
    ends, branches = network.wiring.branch_nodes, grid.branches
    _fill_loadings(ends, y, network.branch_share, branches.rating, branches.rated_by_power, voltage, out)


def violations(grid: Grid, stage: Stage, values: Array, tolerance: Array | None = None) -> Violations:
    """Return the limits exceeded by more than their kind's tolerance. A negative one finds near ones too."""
    limits = grid.limits
    tolerance = limits.tolerance if tolerance is None else tolerance
    found = _find_exceeded(values, limits.bounds[stage], limits.starts, tolerance)
    return Violations(found, limits.excess(stage, found, values))


def find_extremes(limits: Limits, stage: Stage, values: Array) -> tuple[Extremes, Array]:
    """Return the extremes of all elements, and by kind of limit the largest excess, which is negative within them."""
    highest, lowest, excess = _scan(values, limits.bounds[stage], limits.starts)
    return Extremes(highest[Kind.LOADING], lowest[Kind.VM], highest[Kind.VM]), excess


def find_unlimited_extremes(limits: Limits, stage: Stage, values: Array) -> Extremes:
    """Return the extremes of the branches and buses that have no limit in this stage."""
    return Extremes(*_scan_unlimited(values, limits.bounds[stage], limits.starts[Kind.VM], limits.starts[Kind.P]))


@kernel
def _scan(values: Array, bounds: Array, starts: Array) -> tuple[Array, Array, Array]:
    """Return, by kind of limit, the highest value, the lowest, and the largest excess."""
    n_kinds = len(starts) - 1
    highests, lowests, excesses = np.empty(n_kinds), np.empty(n_kinds), np.empty(n_kinds)
    for kind in range(n_kinds):
        highest, lowest, excess = -np.inf, np.inf, -np.inf
        part, limit = values[starts[kind] : starts[kind + 1]], bounds[2 * starts[kind] :]
        for i in range(len(part)):
            value = part[i]
            beyond = max(value - limit[2 * i], -value - limit[2 * i + 1])
            # A new extreme is rare, so this branch is cheaper than three running maxima. NaN never takes it.
            if (value > highest) | (value < lowest) | (beyond > excess):
                highest, lowest, excess = max(highest, value), min(lowest, value), max(excess, beyond)
        highests[kind], lowests[kind], excesses[kind] = highest, lowest, excess
    return highests, lowests, excesses


@kernel
def _scan_unlimited(values: Array, bounds: Array, first_bus: int, end_of_buses: int) -> tuple[float, float, float]:
    """Return the fields of `Extremes` among the quantities without a limit."""
    max_loading, min_vm, max_vm = -np.inf, np.inf, -np.inf
    for end in range(first_bus):
        if bounds[2 * end] == np.inf and values[end] > max_loading:
            max_loading = values[end]
    for bus in range(first_bus, end_of_buses):
        if bounds[2 * bus] == np.inf and values[bus] > max_vm:
            max_vm = values[bus]
        if bounds[2 * bus + 1] == np.inf and values[bus] < min_vm:
            min_vm = values[bus]
    return max_loading, min_vm, max_vm


@kernel
def largest_steps(vm: Array, before: Array) -> Array:
    """Return the largest drop and the largest rise from `before`, for each column of `vm`. NaN counts as none."""
    found = np.zeros((2, vm.shape[1]))
    drop, rise = found[0], found[1]
    for bus in range(len(before)):
        for column in range(vm.shape[1]):
            step = vm[bus, column] - before[bus]
            drop[column] = -step if -step > drop[column] else drop[column]
            rise[column] = step if step > rise[column] else rise[column]
    return found.T


@kernel
def _fill_loadings(nodes: Array, y: Array, share: Array, rating: Array, by_power: Array, v: Array, out: Array) -> None:
    """Write `|I| / rating` for each branch end, or `|V I| / rating` where the rating is a power."""
    # Losing one of several circuits scales admittance and rating alike, so the share drops out.
    for branch in range(len(share)):
        if share[branch] > 0 and rating[branch, 0] + rating[branch, 1] > 0:
            start, end = v[np.uint64(nodes[branch, 0])], v[np.uint64(nodes[branch, 1])]
            for side in range(2):
                if rating[branch, side] > 0:
                    flow = y[branch, side, 0] * start + y[branch, side, 1] * end
                    if by_power[branch]:
                        flow *= start if side == 0 else end
                    out[2 * branch + side] = np.sqrt(flow.real**2 + flow.imag**2) / rating[branch, side]


@kernel
def _find_exceeded(values: Array, bounds: Array, starts: Array, tolerance: Array) -> Array:
    """Return the limits, in ascending order, that are exceeded by more than their kind's tolerance."""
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
