"""Solve a single power flow, or a batch of them, by Newton's method with a Jacobian that is renewed only in part.

Each step solves `J step = mismatch` with the exact mismatch. A step with an old Jacobian is a *chord step*. It is
cheap, and rows are renewed only where the mismatch falls too slowly. Every decision that changes a number is a lane's
own, so no result depends on which power flows share a batch. `simd` explains values and sets of lanes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_scopf.compiled import inner_kernel, kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.response import PV, REFERENCE
from pandapower_scopf.powerflow import block_lu
from pandapower_scopf.powerflow.block_lu import Factors, Pattern
from pandapower_scopf.powerflow.jacobian import mark_stale_rows, renew_rows
from pandapower_scopf.powerflow.lane_arrays import load, store, translate, uniform
from pandapower_scopf.powerflow.reactive_limits import find_switching_lanes, reschedule_slack, switch_to_pq
from pandapower_scopf.powerflow.simd import LaneSet, Value, choose, count_lanes, smaller
from pandapower_scopf.powerflow.system import (
    Nodes,
    System,
    advance_voltages,
    compute_mismatches,
    compute_powers,
    predict_p_change,
)
from pandapower_scopf.tuning import power_flow as tuning

EVERY_ROW = -1.0  # a threshold that every mismatch is above


class Policy(NamedTuple):
    """When an iteration renews its Jacobian, and when it ends. Steps count from the last switch to PQ."""

    max_steps: float
    min_steps: float = 0.0
    max_growth: float = np.inf  # of the mismatch in one step, once the first steps are over
    max_setbacks: float = np.inf  # steps that leave the mismatch above its least so far
    renews_every_step: bool = False


CHORD = Policy(float(tuning.MAX_CHORD_STEPS), max_growth=tuning.MAX_CHORD_GROWTH)
FULL_NEWTON = Policy(float(tuning.MAX_NEWTON_STEPS), max_setbacks=float(tuning.MAX_SETBACKS), renews_every_step=True)
# A lane that fails is solved again alone, so a batch gives up early. It takes one step at least, since the start may
# already meet a rough tolerance and yet tells nothing of the outage.
BATCH = Policy(float(tuning.MAX_BATCH_STEPS), min_steps=1.0, max_growth=1.0)


class Accuracy(NamedTuple):
    """What counts as a solution."""

    tolerance: float  # the largest mismatch
    q_leeway: float  # how far a gen may be beyond a reactive limit; infinite where those are not enforced


class Scratch(NamedTuple):
    """The arrays that an iteration works in."""

    step: Array  # by node: the mismatch of P and Q, which a solve turns into the change of angle and log magnitude
    slack_step: Array  # the same for one more unit of distributed imbalance; empty without a distributed slack
    pv_slots: Array


def single_scratch(nodes: Nodes) -> Scratch:
    size = len(nodes.kind)
    return Scratch(np.empty((size, 2)), np.empty((len(nodes.weight), 2)), np.empty(size, np.uint32))


class Progress(NamedTuple):
    """How the largest mismatch has fared since the last switch to PQ."""

    n_steps: Value
    previous: Value  # before the last step
    least: Value
    n_setbacks: Value


@kernel
def iterate(
    pattern: Pattern,
    factors: Factors,
    system: System,
    stale: Array,
    lanes: LaneSet,
    policy: Policy,
    accuracy: Accuracy,
    scratch: Scratch,
) -> LaneSet:
    """Solve `system` in place in a set of `lanes`, and return the set that has converged.

    `stale` has, for each row of the Jacobian, the set of lanes in which `factors` do not fit `system`.
    """
    step, slack_step = scratch.step, scratch.slack_step
    is_distributed = len(slack_step) > 0
    n_pv_slots, reference_slot = _survey_slots(system.nodes.kind, scratch.pv_slots)
    pv_slots = scratch.pv_slots[: n_pv_slots if accuracy.q_leeway < np.inf else 0]
    zero, infinite = uniform(0.0, system.voltage), uniform(np.inf, system.voltage)
    progress = Progress(zero, infinite, infinite, zero)
    imbalance, slack_change = zero, zero
    solved, with_stale_rows = 0, lanes
    while True:
        largest_shared = compute_powers(pattern, system, step)
        mismatch = compute_mismatches(system, imbalance, largest_shared, step)

        switching = lanes & find_switching_lanes(
            system, pv_slots, mismatch.largest, accuracy.tolerance, accuracy.q_leeway
        )
        if switching:
            if is_distributed and len(system.nodes.zip_shares):
                reschedule_slack(system, switching)
                imbalance = choose(switching, zero, imbalance)
            switch_to_pq(system, pv_slots, switching, accuracy.q_leeway, stale)
            mismatch = compute_mismatches(system, imbalance, largest_shared, step)
            progress = _restart(progress, switching)
            with_stale_rows |= switching

        solved |= lanes & (mismatch.largest < accuracy.tolerance) & (progress.n_steps >= policy.min_steps)
        lanes &= ~solved & ~_find_failed_lanes(progress, mismatch.largest, policy)
        if not lanes:
            return solved

        moving = _find_moving_lanes(progress, lanes)
        with_stale_rows |= _mark_slow_rows(progress, mismatch.largest, policy, moving, step, stale)
        progress = _count_step(progress, mismatch.largest, moving)
        if with_stale_rows & moving:
            renew_rows(pattern, factors, system, stale, moving)
            with_stale_rows &= ~moving
            if is_distributed:
                _solve_slack_step(pattern, factors, system, slack_step)

        block_lu.solve(pattern, factors, step)
        if is_distributed:
            needed = _balance_reference(pattern, system, scratch, reference_slot, mismatch.at_reference)
            slack_change = choose(moving, needed, zero)
            imbalance = imbalance + slack_change
        advance_voltages(system.voltage, step, slack_step, slack_change, moving)


@inner_kernel
def _survey_slots(kind: Array, pv_slots: Array) -> tuple[int, int]:
    """Write the slots that are PV in some lane into `pv_slots`. Return their number, and the slot of a reference."""
    count, reference_slot = 0, 0
    for slot in range(len(kind)):
        if load(kind, slot) == PV:
            store(pv_slots, count, slot)
            count += 1
        elif load(kind, slot) == REFERENCE:
            reference_slot = slot
    return count, reference_slot


@inner_kernel
def _restart(progress: Progress, lanes: LaneSet) -> Progress:
    """Return the progress with that of some lanes forgotten."""
    return Progress(
        n_steps=choose(lanes, 0.0, progress.n_steps),
        previous=choose(lanes, np.inf, progress.previous),
        least=choose(lanes, np.inf, progress.least),
        n_setbacks=choose(lanes, 0.0, progress.n_setbacks),
    )


@inner_kernel
def _find_failed_lanes(progress: Progress, mismatch: Value, policy: Policy) -> LaneSet:
    """Return the lanes that have diverged or have run out of steps."""
    has_grown = (progress.n_steps > tuning.SETTLING_STEPS) & (mismatch > policy.max_growth * progress.previous)
    is_lost = (mismatch > progress.least) & (progress.n_setbacks >= policy.max_setbacks)
    return (mismatch == np.inf) | (progress.n_steps >= policy.max_steps) | has_grown | is_lost


@inner_kernel
def _find_moving_lanes(progress: Progress, lanes: LaneSet) -> LaneSet:
    """Return the lanes that take a step now.

    Factoring costs hardly more for all lanes than for one. So those that have just switched wait for a majority.
    """
    under_way = lanes & (progress.n_steps > 0.0)
    waiting = lanes & ~under_way
    return lanes if count_lanes(waiting) > count_lanes(under_way) else under_way


@inner_kernel
def _mark_slow_rows(
    progress: Progress, mismatch: Value, policy: Policy, moving: LaneSet, mismatches: Array, stale: Array
) -> LaneSet:
    """Mark the rows to renew in the lanes whose last step gained too little, and return those lanes."""
    slow = moving & (mismatch > tuning.SLOW_RATIO * progress.previous)
    stalled = slow & (mismatch > tuning.STALLED_RATIO * progress.previous) & (progress.n_steps >= tuning.SETTLING_STEPS)
    if policy.renews_every_step:
        slow = stalled = moving
    if slow:
        threshold = choose(stalled, EVERY_ROW, tuning.STALE_SHARE * mismatch)
        mark_stale_rows(mismatches, choose(slow, threshold, np.inf), stale)
    return slow


@inner_kernel
def _count_step(progress: Progress, mismatch: Value, moving: LaneSet) -> Progress:
    """Return the progress once the `moving` lanes have taken a step from this `mismatch`."""
    # A start can have a small mismatch and yet be far from the solution, so it does not count as the least.
    under_way = moving & (progress.n_steps > 0.0)
    return Progress(
        n_steps=choose(moving, progress.n_steps + 1.0, progress.n_steps),
        previous=choose(moving, mismatch, progress.previous),
        least=choose(under_way, smaller(mismatch, progress.least), progress.least),
        n_setbacks=choose(under_way & (mismatch > progress.least), progress.n_setbacks + 1.0, progress.n_setbacks),
    )


@inner_kernel
def _solve_slack_step(pattern: Pattern, factors: Factors, system: System, slack_step: Array) -> None:
    """Fill `slack_step` with the change of the voltages when the distributed slack gives one more unit of power."""
    nodes = system.nodes
    for i in range(len(slack_step)):
        store(slack_step, i, (0.0, 0.0))
    for slot in range(len(nodes.weight)):
        share = choose(load(nodes.kind, slot) < REFERENCE, load(nodes.weight, slot), 0.0)
        store(slack_step, translate(system.slot_node, slot), (share, 0.0))
    block_lu.solve(pattern, factors, slack_step)


@inner_kernel
def _balance_reference(
    pattern: Pattern, system: System, scratch: Scratch, reference_slot: int, at_reference: Value
) -> Value:
    """Return the change of the distributed imbalance with which the step also balances P at the reference node."""
    reference = translate(system.slot_node, reference_slot)
    own_share = load(system.nodes.weight, reference_slot)
    slope = predict_p_change(pattern, system, reference, scratch.slack_step) - own_share
    return (at_reference - predict_p_change(pattern, system, reference, scratch.step)) / slope
