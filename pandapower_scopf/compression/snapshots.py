"""Take the snapshot of each selected state at one dispatch: its power flow, its monitored limits and its equivalent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compression import region
from pandapower_scopf.compression.diversion import can_divert, fit_diversion, move_diversion
from pandapower_scopf.compression.losses import fit_extra_losses
from pandapower_scopf.compression.monitoring import count_near_limits, find_balancing_limits, find_near_limits
from pandapower_scopf.compression.reactive import ReactiveLimits, find_helpful_limits, find_reactive_benefit
from pandapower_scopf.compression.region import Thresholds
from pandapower_scopf.compression.rei import Reduction
from pandapower_scopf.compression.snapshot import Compression, Snapshot
from pandapower_scopf.compression.tangent import build_outer_model
from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest, look_up
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Actions, Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.overloads import is_loading
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.lanes import batched_flows
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.powerflow.saturation import Reserves, find_reserves
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.analysis import power_flow_seconds
from pandapower_scopf.security.few_actions import cap_controls
from pandapower_scopf.security.measure import measure
from pandapower_scopf.tuning import compression as tuning
from pandapower_scopf.tuning.compression import EXACT_LEVEL


class Order(NamedTuple):
    """The loop's request for the snapshot of one state."""

    outage: Outage
    stage: Stage
    restore: bool  # its power flow diverges, so the NLP first has to make it solvable
    limits: Array  # those that must be monitored
    prices: Array  # their last shadow prices
    actions: Actions
    level: int  # of the region's size
    may_divert: bool = False  # it does without a region if it only overloads
    earlier: Snapshot | None = None  # a diversion of just these limits, with their excess at this dispatch


@dataclass(frozen=True)
class Anchor:
    """The dispatch at which snapshots are taken."""

    grid: Grid
    point: Point
    thresholds: Thresholds
    whole_taps: bool


class _State(NamedTuple):
    """An ordered state, solved at the anchor."""

    order: Order
    grid: Grid  # with the outage's waivers
    flow: Flow
    values: Array  # of every limited quantity

    def prices_of(self, limits: Array) -> Array:
        return look_up(self.order.limits, self.order.prices, limits, 0.0)


class _Region(NamedTuple):
    kept: Array  # a mask of the intact grid's nodes
    inner_controls: Array  # movable ones whose nodes are kept
    outer_controls: Array  # movable ones that act through their sensitivities
    outer_gradient: Array  # (limit, outer control)


def take_snapshots(workers: Workers, anchor: Anchor, orders: Sequence[Order]) -> list[Snapshot | None]:
    """Return the snapshot of each ordered state, or None where no power flow can be found."""
    seconds = tuning.POWER_FLOWS_PER_SNAPSHOT * power_flow_seconds(anchor.grid)
    return workers.map("compression", _take_chunk, anchor, orders, seconds)


def _take_chunk(anchor: Anchor, orders: Sequence[Order]) -> list[Snapshot | None]:
    power_flow = PowerFlow(anchor.grid, anchor.point)
    before = power_flow.solve()
    if before is None:
        return [None] * len(orders)
    builder = _SnapshotBuilder(anchor, power_flow, before)
    batched = batched_flows(
        power_flow, [None if len(order.actions) or order.earlier else order.outage for order in orders]
    )
    return [builder.build(order, solved) for order, solved in zip(orders, batched, strict=True)]


class _SnapshotBuilder:
    """Takes snapshots at one anchor, where the intact grid's power flow is `before`."""

    def __init__(self, anchor: Anchor, power_flow: PowerFlow, before: Flow) -> None:
        self.anchor, self.power_flow, self.before = anchor, power_flow, before
        self.intact_values = measure(anchor.grid, before)

    def build(self, order: Order, solved: Flow | None) -> Snapshot | None:
        """Solve a state, choose its limits and controls, and compress it. `solved` is its flow from a batch."""
        grid = order.outage.apply_waivers(self.anchor.grid)
        if order.earlier:
            return self._move(grid, order.earlier)
        actions = order.actions if order.stage == Stage.OUTAGE and not order.restore else NO_ACTIONS
        after, support = self.power_flow.solve(order.outage, actions, solved=solved), 0.0
        if after is None and order.restore:
            after, support = _solve_with_least_support(self.power_flow, order.outage)
        if after is None:
            return None
        state = _State(order, grid, after, measure(grid, after))

        movable, limits = NO_INDICES, NO_INDICES
        if not order.restore:
            movable = self._list_movable(order)
            limits = self._choose_limits(state, has_actions=len(movable) > 0)
        acts = len(movable) > 0 or len(actions) > 0
        if order.may_divert and not acts and can_divert(grid, order.outage, order.limits):
            return self._divert(state, limits[is_loading(grid.limits, limits)])
        movable = cap_controls(grid, after, order.outage, actions, movable, limits, state.prices_of(limits))
        reactive = _assess_reactive_limits(state, limits)

        nodes = np.flatnonzero(after.network.live)
        compression = None
        if order.level < EXACT_LEVEL:
            active = self._find_active_region(state, limits, movable, reactive)
            if active.kept.sum() < tuning.MAX_KEPT_SHARE * grid.intact.live.sum():
                compression = self._compress(state, active)
                nodes = nodes[active.kept[after.network.wiring.parent[nodes]]]
                movable = np.union1d(active.inner_controls, active.outer_controls)

        extra_losses = None
        if compression and not acts:
            extra_losses = fit_extra_losses(self.power_flow, after, order.stage, limits)
        support_injections = np.zeros(0)
        if order.restore:
            support_injections = self.power_flow.support_injections(after.equations)[nodes]
        return Snapshot(
            outage=order.outage,
            stage=order.stage,
            nodes=nodes,
            voltage=after.voltage[nodes],
            switched=after.switched[nodes],
            regulated_q=after.regulated_q(nodes),
            q_side=reactive.side[nodes],
            q_room=reactive.room[nodes],
            support_injections=support_injections,
            support=support,
            limits=limits,
            excess=grid.limits.excess(order.stage, limits, state.values),
            actions=actions,
            movable=movable,
            compression=compression,
            extra_losses=extra_losses,
            reserves=self._find_reserves(state, actions),
        )

    def _divert(self, state: _State, limits: Array) -> Snapshot:
        outage, stage = state.order.outage, state.order.stage
        excess = state.grid.limits.excess(stage, limits, state.values)
        diversion = fit_diversion(state.grid, self.before, state.flow, limits)
        return Snapshot(outage, stage, limits, excess, diversion=diversion)

    def _move(self, grid: Grid, earlier: Snapshot) -> Snapshot:
        assert earlier.diversion
        loading = earlier.excess + grid.limits.bounds[earlier.stage, earlier.limits]
        moved = move_diversion(grid, self.before, earlier.diversion, earlier.limits, loading)
        return earlier._replace(diversion=moved)

    def _list_movable(self, order: Order) -> Array:
        """Return the controls whose actions the NLP may choose in this state."""
        grid = self.anchor.grid
        if order.stage == Stage.SHORT_TERM:
            return NO_INDICES
        movable = np.setdiff1d(np.flatnonzero(grid.reach > 0), order.outage.affected)
        # Once the tap positions are whole, the post-contingency OPF alone chooses their actions.
        return movable[movable < grid.first_tap_control] if self.anchor.whole_taps else movable

    def _choose_limits(self, state: _State, has_actions: bool) -> Array:
        """Return the ordered limits, those that the outage brings near, and those of the units that balance it."""
        order, limits = state.order, state.grid.limits
        ordered = order.limits[np.isfinite(limits.excess(order.stage, order.limits, state.values))]
        n_near = count_near_limits(order.level, has_actions)
        near = find_near_limits(state.grid, order.stage, state.values, self.intact_values, ordered, n_near)
        balancing = find_balancing_limits(limits, state.flow.equations.response, ordered, has_actions)
        monitored = np.unique(np.concatenate([ordered, near, balancing]))
        return monitored[np.isfinite(limits.bounds[order.stage, monitored])]

    def _find_active_region(self, state: _State, limits: Array, movable: Array, reactive: ReactiveLimits) -> _Region:
        """Return the direct and the indirect region (paper, section II.C), at the size of the state's level."""
        grid, before, after = self.anchor.grid, self.before, state.flow
        growth = tuning.GROWTH_PER_LEVEL**state.order.level
        thresholds = self.anchor.thresholds.scale(1 / growth)
        kept = region.find_essential_nodes(grid, state.order.outage, after, limits)
        impact = region.impact(grid, before, after, thresholds)
        kept[largest(np.where(kept, 0, impact), tuning.DIRECT_NODES * growth, above=1.0)] = True
        kept[region.find_responding_nodes(grid, before, after, tuning.RESPONDING_NODES * growth)] = True
        least_worth = tuning.SMALLEST_WORTH_SHARE * reactive.worth.max()
        supporting = largest(reactive.worth, tuning.SUPPORTING_NODES * growth, above=least_worth)
        kept[after.network.wiring.parent[supporting]] = True
        if not len(movable) or not len(limits):
            return _Region(kept, NO_INDICES, NO_INDICES, np.zeros((len(limits), 0)))

        gradient = Sensitivity(grid, after).of_limits(limits)[:, movable]
        # Every unit moves a balancing unit's P alike, so those limits tell nothing of which control to keep.
        ranking = (gradient * grid.limits.weight_of(limits)[:, None])[grid.limits.kind(limits) != Kind.P]
        is_power, span = movable < grid.first_vm_control, grid.reach[movable]
        n_inner = tuning.INDIRECT_CONTROLS * growth
        inner = region.influential_controls(ranking, span, is_power, thresholds.sensitivity, n_inner)
        kept[region.control_nodes(grid, movable[inner])] = True
        n_outer = tuning.OUTER_CONTROLS * min(growth, tuning.MAX_OUTER_GROWTH)
        helpful = region.influential_controls(ranking, span, is_power, tuning.SMALLEST_OUTER_EFFECT, n_outer)
        n_balancing = n_outer // tuning.OUTER_CONTROLS_PER_BALANCING_UNIT
        balancing = largest(np.where(is_power, span, 0.0), n_balancing, above=0.0)
        outer = np.setdiff1d(np.union1d(helpful, balancing), inner)
        return _Region(kept, movable[inner], movable[outer], gradient[:, outer])

    @cached_property
    def _reduction(self) -> Reduction:
        return Reduction(self.anchor.grid, self.before)

    def _compress(self, state: _State, active: _Region) -> Compression:
        equivalent = self._reduction.make_equivalent(active.kept)
        outer = build_outer_model(state.grid, self.before, state.flow, active.kept, equivalent)
        return Compression(np.flatnonzero(active.kept), outer, active.outer_controls, active.outer_gradient)

    def _find_reserves(self, state: _State, actions: Actions) -> Reserves | None:
        grid, outage = state.grid, state.order.outage
        if not grid.levers.enforce_p_lims:
            return None
        scheduled = outage.dispatch(grid, self.anchor.point.dispatch, actions)
        return find_reserves(grid, outage.network(grid.intact), scheduled, state.flow)


def _assess_reactive_limits(state: _State, limits: Array) -> ReactiveLimits:
    """Return which reactive limit of each gen matters. Monitored limits count by their price, and more if violated."""
    grid, n_nodes = state.grid, state.flow.network.n_nodes
    if not grid.enforce_q_lims:
        return ReactiveLimits(side=np.zeros(n_nodes), room=np.zeros(n_nodes), worth=np.zeros(n_nodes))
    if state.order.restore:
        # Against a voltage collapse, more reactive power helps everywhere alike.
        return find_helpful_limits(state.flow, benefit=np.ones(n_nodes))._replace(worth=np.zeros(n_nodes))
    is_violated = grid.limits.excess(state.order.stage, limits, state.values) > 0
    urgency = tuning.HOLDING_LIMIT_WEIGHT + np.where(is_violated, 1.0, 0.0)
    weights = state.prices_of(limits) + grid.limits.weight_of(limits) * urgency
    leading = largest(weights, tuning.BENEFIT_LIMITS)
    return find_helpful_limits(state.flow, find_reactive_benefit(grid, state.flow, limits[leading], weights[leading]))


def _solve_with_least_support(power_flow: PowerFlow, outage: Outage) -> tuple[Flow | None, float]:
    """Return a power flow in which a little more of the outage is undone than it takes to converge, and that share."""
    diverges_at, solves_at, has_solved = 0.0, 1.0, False
    for _ in range(tuning.SUPPORT_BISECTIONS):
        middle = (diverges_at + solves_at) / 2
        if power_flow.solve(outage, support=middle):
            solves_at, has_solved = middle, True
        else:
            diverges_at = middle
    support = min(solves_at + tuning.EXTRA_SUPPORT, 1.0)
    flow = power_flow.solve(outage, support=support) if has_solved else None
    return flow, support
