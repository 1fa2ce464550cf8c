"""The objectives, scaled so that a typical marginal cost is about 1 per unit of power."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of, sum_by
from pandapower_scopf.grid.costs import Costs, Redispatch, Transfer
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.nlp.model.balance import StateVariables, add_injections
from pandapower_scopf.nlp.program import NO_ROW, OBJECTIVE, Program
from pandapower_scopf.security.dispatch_price import MovePrices
from pandapower_scopf.tuning import nlp as tuning

TYPICAL_MOVE = 0.1  # of a unit's range: its price is averaged over this
SLACK_ROOM = 1e-7  # a held slack that could not move at all would leave the NLP more equations than unknowns


@dataclass(frozen=True)
class Objective:
    """`(costs + loss_price * losses) / scale`, for one period."""

    costs: Costs
    loss_price: float  # per unit of network losses
    scale: float

    def add(self, program: Program, grid: Grid, base: StateVariables, weight: float) -> None:
        """Add the objective times its `weight`. A piecewise-linear cost is a variable above each of its segments."""
        costs, factor = self.costs, weight / self.scale
        power = np.concatenate([base.p, base.q])
        program.linear(OBJECTIVE, power, costs.linear * factor)
        program.product(OBJECTIVE, costs.quadratic * factor, power, 2)
        program.product(OBJECTIVE, costs.cubic * factor, power, 3)
        if len(costs.segment_curve) and weight:
            start = _evaluate_curves(costs, program.variable_data["start"][power])
            cost = program.variables("pwl", np.arange(len(start)), start / self.scale)
            rows = program.rows(
                "pwl", np.arange(len(costs.segment_curve)), costs.segment_intercept / self.scale, np.inf
            )
            program.linear(rows, cost[costs.segment_curve], 1.0)
            program.linear(rows, power[costs.segment_power], -costs.segment_slope / self.scale)
            program.linear(OBJECTIVE, cost, weight)
        if costs.redispatch:
            _hold_market_dispatch(program, grid, base, costs.redispatch, weight)
        if costs.transfer:
            _add_transfer(program, grid, base, costs.transfer)
        program.pull(base.tap_pos[grid.standby], grid.setpoints.tap_pos[grid.standby], tuning.STANDBY_TAP_REST)
        if self.loss_price:
            p_row, q_row = np.full(len(base.vm), OBJECTIVE), np.full(len(base.vm), NO_ROW)
            add_injections(
                program, grid, base, p_row, q_row, np.where(_counts_for_losses(grid), self.loss_price * factor, 0.0)
            )

    def evaluate(self, grid: Grid, point: Point) -> float:
        """Return the objective at this point, unscaled."""
        total = total_cost(self.costs, point)
        if self.loss_price:
            voltage = point.voltage
            y = grid.intact.admittance_matrix(grid.admittances(point.dispatch.tap_pos))
            dc_losses = -np.where(grid.intact.unit_on & ~_counts_for_losses(grid), point.dispatch.p, 0.0).sum()
            total += self.loss_price * ((voltage * np.conj(y @ voltage)).real.sum() + dc_losses)
        return float(total)

    def find_move_prices(self, grid: Grid, cheapest: Point, node_prices: Array) -> MovePrices:
        """Price each move from the OPF's dispatch. A move of P costs what the unit asks beyond its node's price."""
        units, links, p = grid.units, grid.links, cheapest.dispatch.p
        stride = np.clip(TYPICAL_MOVE * (units.p_max - units.p_min), 1e-6, 1.0)
        rise, fall = (
            (_evaluate_by_unit(self.costs, p + way * stride) - _evaluate_by_unit(self.costs, p)) / stride / self.scale
            for way in (1, -1)
        )
        at_node = node_prices.real[grid.intact.wiring.unit_node]
        at_node[links.sender] += links.gain * at_node[links.receiver]
        moves = grid.moves_p & ~mask_of(links.receiver, len(p))
        if self.costs.redispatch:
            moves &= ~self.costs.redispatch.holds
        if self.costs.transfer:
            moves &= ~self.costs.transfer.holds_p
        held = mask_of(grid.intact.wiring.unit_node[units.holds_vm & grid.intact.unit_on], grid.intact.n_nodes)
        free, centre = np.concatenate([moves, ~held, np.ones(len(grid.taps), bool)]), cheapest.dispatch.controls()
        ranges = grid.intact_p_range, grid.node_vm_limits(Stage.NORMAL), (grid.taps.lowest, grid.taps.highest)
        lowest, highest = (np.where(free, np.concatenate(bounds), centre) for bounds in zip(*ranges, strict=True))
        up, down = (np.pad(np.maximum(net, 0), (0, len(centre) - len(p))) for net in (rise - at_node, fall + at_node))
        return MovePrices(centre, lowest, highest, up, down)


def total_cost(costs: Costs, point: Point) -> float:
    """Return the polynomial and piecewise-linear costs of the point's dispatch."""
    power = np.concatenate([point.dispatch.p, point.dispatch.q])
    polynomial = costs.constant + costs.linear @ power + costs.quadratic @ power**2 + costs.cubic @ power**3
    return float(polynomial + _evaluate_curves(costs, power).sum())


def make_objective(name: str, grid: Grid, costs: Costs, initial: Point) -> Objective:
    """Make the objective that the option `objective` names. `initial` is the power flow of the net's own setpoints."""
    if name == "cost":
        return Objective(costs, 0.0, grid.base_mva if costs.transfer else _find_typical_price(grid, costs))
    free = no_objective(grid).costs
    zeros = free.linear
    if name == "redispatch" and (market := costs.redispatch):
        curve, slope = np.tile(np.arange(len(market.unit)), 2), np.concatenate([market.up, -market.down])
        unit, slope = market.unit[curve], slope * market.scale[curve]
        kinks = Costs(0.0, zeros, zeros, zeros, curve, unit, slope, -slope * market.start.p[unit], market)
        return Objective(kinks, 0.0, _find_typical_price(grid, kinks))
    if name == "losses":
        return Objective(free, grid.base_mva, 0.1 * grid.base_mva)
    counts = grid.intact.unit_on & grid.units.controllable
    counts[grid.links.receiver] = False
    weight = np.concatenate([counts, np.zeros(len(counts))]) * grid.base_mva**2
    centre = np.concatenate([initial.dispatch.p, initial.dispatch.q])
    squares = replace(free, constant=weight @ centre**2, linear=-2 * weight * centre, quadratic=weight)
    return Objective(squares, 0.0, grid.base_mva**2)


def no_objective(grid: Grid) -> Objective:
    """Return an objective that is zero everywhere."""
    zeros, empty = np.zeros(2 * len(grid.units.bus)), np.zeros(0)
    return Objective(Costs(0.0, zeros, zeros, zeros, NO_INDICES, NO_INDICES, empty, empty), 0.0, 1.0)


def _hold_market_dispatch(
    program: Program, grid: Grid, base: StateVariables, market: Redispatch, weight: float
) -> None:
    """Hold the P of the units that take no part in a redispatch, and leave the free controls at rest."""
    units, start, room = grid.units, market.start, np.where(grid.intact.slack, SLACK_ROOM, 0.0)
    program.variable_data["lower"][base.p[market.holds]] = (start.p - room)[market.holds]
    program.variable_data["upper"][base.p[market.holds]] = (start.p + room)[market.holds]
    nodes = np.unique(grid.intact.wiring.unit_node[units.regulates & grid.intact.unit_on])
    sets_q = units.controllable & ~units.regulates & grid.intact.unit_on
    program.pull(base.vm[nodes], start.vm[nodes], weight * tuning.REDISPATCH_VM_REST)
    program.pull(base.q[sets_q], start.q[sets_q], weight * tuning.REDISPATCH_Q_REST)


def _add_transfer(program: Program, grid: Grid, base: StateVariables, transfer: Transfer) -> None:
    """Tie a capacity study's units to `setpoint + amounts @ directions + difference * weight`, and hold the rest."""
    data, own, tied = program.variable_data, grid.setpoints, np.flatnonzero(transfer.is_tied)
    ways = np.vstack([transfer.directions.real, transfer.weight]).T[tied]
    start = np.linalg.pinv(ways) @ (data["start"][base.p] - own.p)[tied]
    reach = np.inf if transfer.weight.any() else 0.0
    lowest, highest = np.append(np.zeros(len(transfer.most)), -reach), np.append(transfer.most, reach)
    amounts = program.variables("transfer", np.arange(len(start)), start, lowest, highest)
    rows = program.rows(("transfer", "p"), tied, own.p[tied], own.p[tied])
    program.linear(rows, base.p[tied], 1.0)
    row, way = np.nonzero(ways)
    program.linear(rows[row], amounts[way], -ways[row, way])
    follows = transfer.directions.imag.any(axis=0)
    rows = program.rows(("transfer", "q"), np.flatnonzero(follows), own.q[follows], own.q[follows])
    program.linear(rows, base.q[follows], 1.0)
    q_ways = transfer.directions.imag.T[follows]
    row, way = np.nonzero(q_ways)
    program.linear(rows[row], amounts[way], -q_ways[row, way])
    holds_q = transfer.holds_q & grid.intact.unit_on & ~follows
    moved = transfer.is_tied & (transfer.weight == 0)  # one that is beyond its range already may come back
    for bound, wider in ((data["lower"], np.minimum), (data["upper"], np.maximum)):
        bound[base.p[transfer.holds_p]], bound[base.q[holds_q]] = own.p[transfer.holds_p], own.q[holds_q]
        bound[base.p[moved]] = wider(bound[base.p[moved]], own.p[moved])


def _counts_for_losses(grid: Grid) -> Array:
    return grid.intact.unit_on & (grid.units.element != "dcline")


def _evaluate_by_unit(costs: Costs, p: Array) -> Array:
    """Return the cost of each unit's P."""
    power, first = np.pad(p, (0, len(p))), np.unique(costs.segment_curve, return_index=True)[1]
    curves = sum_by(costs.segment_power[first], _evaluate_curves(costs, power), len(power))
    return (costs.linear * power + costs.quadratic * power**2 + costs.cubic * power**3 + curves)[: len(p)]


def _evaluate_curves(costs: Costs, power: Array) -> Array:
    """Return each piecewise-linear cost, which is the highest of its segments' lines."""
    highest = np.full(costs.segment_curve.max(initial=-1) + 1, -np.inf)
    np.maximum.at(
        highest, costs.segment_curve, costs.segment_slope * power[costs.segment_power] + costs.segment_intercept
    )
    return highest


def _find_typical_price(grid: Grid, costs: Costs) -> float:
    """Return the median marginal cost per unit of power, which all penalties are multiples of."""
    marginal = np.abs(costs.linear) + 2 * np.abs(costs.quadratic) + 3 * np.abs(costs.cubic)
    np.maximum.at(marginal, costs.segment_power, np.abs(costs.segment_slope))
    if not marginal.any():
        return 1.0
    # One very dear unit, such as load shedding, must still be cheap beside the penalties.
    return float(max(np.median(marginal[marginal > 0]), marginal.max() / 10))
