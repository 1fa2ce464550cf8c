"""The rows of a unit commitment, as in Rajan and Takriti (2005), and those of orders that have a least size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_scopf.decisions.commitment.fleet import Fleet
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.linear.links import add_soft_limits
from pandapower_scopf.linear.program import LinearProgram


class States(NamedTuple):
    """Variables by slot and committable unit."""

    on: Array
    was_on: Array
    starts: Array
    stops: Array


def add_states(program: LinearProgram, fleet: Fleet, on_range: tuple[Array, Array], is_whole: bool) -> States:
    """Add `on[t] - on[t - 1] = start[t] - stop[t]`, and keep a unit on after a start and off after a stop."""
    on = program.add_variables(*on_range, is_whole)
    was_on = np.vstack([program.add_variables(fleet.was_on, fleet.was_on), on[:-1]])
    starts, stops = (program.add_variables(np.zeros(on.shape), 1.0) for _ in range(2))
    for sign in (1.0, -1.0):
        program.add_rows(0.0, (sign, on), (-sign, was_on), (-sign, starts), (sign, stops))
    # A unit that is taken out of service has to stop, however recently it has started.
    stays_up = program.add_rows(np.where(fleet.is_available, 0.0, len(on)), (-1.0, on))
    stays_down = program.add_rows(1.0, (1.0, on))
    for rows, changes, minutes in (
        (stays_up, starts, fleet.min_up_time_min),
        (stays_down, stops, fleet.min_down_time_min),
    ):
        n_slots = fleet.count_slots(minutes)
        for ago in range(min(n_slots.max(initial=0), len(on))):
            program.add_terms(rows[ago:, n_slots > ago], 1.0, changes[: len(on) - ago, n_slots > ago])
    return States(on, was_on, starts, stops)


def add_ramps(program: LinearProgram, fleet: Fleet, states: States, p: Array, slots: Array, base_mva: Array) -> None:
    """Add `p[t] - p[t - 1] <= rise * on[t - 1] + jump * start[t]`, and the same for a fall and a stop.

    `p` are variables by period and committable unit, and `slots` and `base_mva` go by period.
    """
    earlier_p = fleet.earlier_p_mw / base_mva[:, None]
    earlier = program.add_variables(np.nan_to_num(earlier_p), np.nan_to_num(earlier_p))
    earlier[slots > 0] = p[np.flatnonzero(slots > 0) - 1]
    is_tied = ((slots > 0)[:, None] | ~np.isnan(earlier_p)) & fleet.is_available[slots]
    for sign, ramp_mw, running, jump_mw, changes in (
        (1.0, fleet.rise_mw, states.was_on, fleet.start_jump_mw, states.starts),
        (-1.0, fleet.fall_mw, states.on, fleet.stop_jump_mw, states.stops),
    ):
        ramp, jump = (each[slots] / base_mva[:, None] for each in (ramp_mw, jump_mw))
        most = np.where(is_tied & np.isfinite(ramp), 0.0, np.inf)
        add_soft_limits(program, most, (sign, p), (-sign, earlier), (-ramp, running[slots]), (-jump, changes[slots]))


def add_ranges(program: LinearProgram, on: Array, p_range: tuple[Array, Array], *parts: Array) -> None:
    """Add `min_p * on <= p <= max_p * on`, where `p` is the sum of the `parts`."""
    for sign, bound in zip((-1.0, 1.0), p_range, strict=True):
        program.add_rows(0.0, (-sign * bound, on), *((sign, part) for part in parts))


def add_ways(
    program: LinearProgram, p: Array, start: Array, p_range: tuple[Array, Array], least: float, is_whole: bool
) -> Array:
    """Let each P stay at its `start`, or move by at least `least`. Returns the variables of falling and of rising."""
    room_down, room_up = start - p_range[0], p_range[1] - start
    falls, rises = (program.add_variables(0.0, room >= least, is_whole) for room in (room_down, room_up))
    program.add_rows(1.0, (1.0, falls), (1.0, rises))
    add_soft_limits(program, start, (1.0, p), (-np.maximum(room_up, least), rises), (least, falls))
    add_soft_limits(program, -start, (-1.0, p), (-np.maximum(room_down, least), falls), (least, rises))
    return np.array([falls, rises])
