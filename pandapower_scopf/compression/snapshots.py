"""One selected state at one dispatch: its power flow, its monitored limits and its equivalent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compression import region
from pandapower_scopf.compression.reactive import helpful_side, reactive_benefit
from pandapower_scopf.compression.region import Thresholds
from pandapower_scopf.compression.rei import rei_equivalent
from pandapower_scopf.compression.snapshot import Compression, Snapshot
from pandapower_scopf.compression.tangent import outer_model
from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest, look_up
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Actions, Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.lanes import batched_flows
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.powerflow.saturation import reserves_of
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.analysis import power_flow_seconds
from pandapower_scopf.security.few_actions import capped_controls
from pandapower_scopf.security.measure import measure, violations

# Sizes at level 0. Each level doubles them and halves the thresholds.
DIRECT_NODES = 4
RESPONDING_NODES = 3
SUPPORTING_NODES = 2
INDIRECT_CONTROLS = 3
OUTER_CONTROLS = 30
EXACT_LEVEL = 6
NEAR_LIMITS = 3
SEVERAL_UNITS = 10
BISECTIONS = 6


class Order(NamedTuple):
    outage: Outage
    stage: Stage
    restore: bool
    limits: Array
    prices: Array
    actions: Actions
    level: int


@dataclass(frozen=True)
class Anchor:
    grid: Grid
    point: Point
    thresholds: Thresholds
    whole_taps: bool


def take_snapshots(workers: Workers, anchor: Anchor, orders: Sequence[Order]) -> list[Snapshot | None]:
    """None where no power flow can be found."""
    return workers.map("compression", _take_chunk, anchor, orders, 12 * power_flow_seconds(anchor.grid))


def _take_chunk(anchor: Anchor, orders: Sequence[Order]) -> list[Snapshot | None]:
    power_flow = PowerFlow(anchor.grid, anchor.point)
    before = power_flow.solve()
    flows = batched_flows(power_flow, [None if len(order.actions) else order.outage for order in orders])
    if before is None:
        return [None] * len(orders)
    intact = measure(anchor.grid, before)
    return [_take(anchor, power_flow, before, intact, *each) for each in zip(orders, flows, strict=True)]


def _take(
    anchor: Anchor, power_flow: PowerFlow, before: Flow, intact: Array, order: Order, solved: Flow | None
) -> Snapshot | None:
    grid = order.outage.apply_waivers(anchor.grid)
    actions = order.actions if order.stage == Stage.OUTAGE and not order.restore else NO_ACTIONS
    after, support = power_flow.solve(order.outage, actions, solved=solved), 0.0
    if after is None and order.restore:
        after, support = _least_support(power_flow, order.outage)
    if after is None:
        return None
    values = measure(grid, after)
    movable = NO_INDICES if order.restore else _movable(anchor, order)
    limits = NO_INDICES if order.restore else _monitored(grid, order, values, intact, after, len(movable) > 0)
    movable = capped_controls(
        grid, after, order.outage, actions, movable, limits, look_up(order.limits, order.prices, limits, 0.0)
    )
    q_side, q_room, q_worth = np.zeros((3, after.network.n_nodes))
    if grid.enforce_q_lims:
        benefit = np.ones(len(q_side)) if order.restore else _reactive_benefit(grid, order, after, limits, values)
        q_side, q_room = helpful_side(after, benefit)
        q_worth = np.abs(benefit * q_side) / (1 + 5 * q_room) * (not order.restore)
    compression, nodes = None, np.flatnonzero(after.network.live)
    if order.level < EXACT_LEVEL:
        kept, inner, outer, gradient = _active_region(anchor, order, before, after, limits, movable)
        supporting = largest(q_worth, SUPPORTING_NODES * 2**order.level, above=0.05 * q_worth.max())
        kept[after.network.wiring.parent[supporting]] = True
        if kept.sum() < 0.6 * grid.intact.live.sum():
            model = outer_model(grid, before, after, kept, rei_equivalent(grid, before, kept))
            compression = Compression(np.flatnonzero(kept), model, outer, gradient)
            nodes, movable = nodes[kept[after.network.wiring.parent[nodes]]], np.union1d(inner, outer)
    return Snapshot(
        outage=order.outage,
        stage=order.stage,
        nodes=nodes,
        voltage=after.voltage[nodes],
        switched=after.switched[nodes],
        regulated_q=after.regulated_q(nodes),
        q_side=q_side[nodes],
        q_room=q_room[nodes],
        support_injections=power_flow.support_injections(after.equations)[nodes] if order.restore else np.zeros(0),
        support=support,
        limits=limits,
        excess=grid.limits.excess(order.stage, limits, values),
        actions=actions,
        movable=movable,
        compression=compression,
        reserves=reserves_of(
            grid, order.outage.network(grid.intact), order.outage.dispatch(grid, anchor.point.dispatch, actions), after
        )
        if grid.levers.enforce_p_lims
        else None,
    )


def _reactive_benefit(grid: Grid, order: Order, after: Flow, limits: Array, values: Array) -> Array:
    """Limits count by their last shadow price, and more if they are violated."""
    violated = grid.limits.excess(order.stage, limits, values) > 0
    weights = look_up(order.limits, order.prices, limits, 0.0) + grid.limits.weight_of(limits) * (0.01 + violated)
    leading = largest(weights, 8)
    return reactive_benefit(grid, after, limits[leading], weights[leading])


def _least_support(power_flow: PowerFlow, outage: Outage) -> tuple[Flow | None, float]:
    """The power flow with the smallest share of the outage undone that still solves, and a little more.

    Right at the nose of the curve, the NLP's first steps would be wild.
    """
    found, low, high = None, 0.0, 1.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if flow := power_flow.solve(outage, support=middle):
            found, high = flow, middle
        else:
            low = middle
    support = min(high + 0.1, 1.0)
    return found and power_flow.solve(outage, support=support), support


def _movable(anchor: Anchor, order: Order) -> Array:
    grid = anchor.grid
    movable = np.setdiff1d(np.flatnonzero(grid.reach > 0), order.outage.affected)
    if order.stage == Stage.SHORT_TERM:
        return movable[:0]
    # Once the steps are whole, the post-contingency OPF alone chooses theirs.
    return movable[movable < grid.first_tap_control] if anchor.whole_taps else movable


def _monitored(grid: Grid, order: Order, values: Array, intact: Array, after: Flow, acts: bool) -> Array:
    """The ordered limits, and those that the outage brings near."""
    limits = grid.limits
    ordered = order.limits[np.isfinite(limits.excess(order.stage, order.limits, values))]
    near = violations(grid, order.stage, values, -limits.near)
    band = limits.near[limits.kind(near.limit)]
    worsened = (band > 0) & (near.excess > limits.excess(order.stage, near.limit, intact) + band / 5)
    closeness = np.where(worsened & ~np.isin(near.limit, ordered), near.excess / np.maximum(band, 1e-9), -np.inf)
    count = NEAR_LIMITS * (12 if order.level >= EXACT_LEVEL else 4 if acts else 1)
    chosen = [ordered, near.limit[largest(closeness, count)]]
    balancing, of_units = after.equations.response.balancing, ordered[limits.kind(ordered) == Kind.P]
    # An imbalance that drives several units past their limit would drive any other that the NLP puts there.
    sides = [side for side in (0, 1) if (of_units % 2 == side).sum() >= SEVERAL_UNITS]
    chosen += [2 * (limits.starts[Kind.P] + balancing) + side for side in sides]
    if acts:
        # Any move upsets the balance, so the slack's range has to be in the model from the start.
        slacks = np.intersect1d(after.equations.response.slacks, balancing)
        chosen.append((2 * (limits.starts[Kind.P] + slacks)[:, None] + [0, 1]).ravel())
    monitored = np.unique(np.concatenate(chosen))
    return monitored[np.isfinite(limits.bounds[order.stage, monitored])]


def _active_region(
    anchor: Anchor, order: Order, before: Flow, after: Flow, limits: Array, movable: Array
) -> tuple[Array, Array, Array, Array]:
    """The kept nodes, the movable controls among them, and the outer ones with their effect on `limits`."""
    grid, growth = anchor.grid, 2**order.level
    thresholds = anchor.thresholds.scaled(1 / growth)
    kept = region.essential_nodes(grid, order.outage, after, limits)
    score = region.impact(grid, before, after, thresholds)
    kept[largest(np.where(kept, 0, score), DIRECT_NODES * growth, above=1.0)] = True
    kept[region.responding_nodes(grid, before, after, RESPONDING_NODES * growth)] = True
    if not len(movable) or not len(limits):
        return kept, NO_INDICES, NO_INDICES, np.zeros((len(limits), 0))

    is_unit_limit = grid.limits.kind(limits) == Kind.P
    gradient = Sensitivity(grid, after).of_limits(limits)[:, movable]
    ranking = (gradient * grid.limits.weight_of(limits)[:, None])[~is_unit_limit]
    is_power, span = movable < grid.first_vm_control, grid.reach[movable]
    inner = region.influential_controls(ranking, span, is_power, thresholds.sensitivity, INDIRECT_CONTROLS * growth)
    kept[region.control_nodes(grid, movable[inner])] = True
    n_outer = OUTER_CONTROLS * min(growth, 2)  # their effect is only linear, so more would add to the miss
    helpful = region.influential_controls(ranking, span, is_power, 1e-4, n_outer)
    # The largest units can balance what the others move.
    outer = np.setdiff1d(np.union1d(helpful, largest(span * is_power, n_outer // 3, above=0.0)), inner)
    return kept, movable[inner], movable[outer], gradient[:, outer]
