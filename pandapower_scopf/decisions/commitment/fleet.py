"""The committable units of one study, and the orders that a pattern of on and off means.

A *slot* is a stretch of time with one commitment: a time step, or the one hour that all scenarios share.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.availability import NO_POWER_MW
from pandapower_scopf.adapter.committable import (
    LENGTH_OF_ONE_PERIOD_MIN,
    find_committable,
    read_by_unit,
    read_initial_states,
    read_ramps_mw,
)
from pandapower_scopf.adapter.costs import read_fixed_costs
from pandapower_scopf.adapter.orders import COMMITTED_TABLES, Commitment, Orders, Unit, UnitState
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.units import unit_rows
from pandapower_scopf.decisions.outcome import Posed
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.model import Grid


class Pattern(NamedTuple):
    on: Array  # by slot and committable unit
    ways: Array  # by period and unit of `Fleet.redispatched`: -1, 0 or 1


@dataclass(frozen=True)
class Fleet:
    """Arrays go by committable unit, and those with two axes first by slot."""

    posed: Posed
    units: tuple[Unit, ...]
    redispatched: Array  # the positions of the units whose orders have a least size
    startup_eur: Array
    shutdown_eur: Array
    min_up_time_min: Array
    min_down_time_min: Array
    before: list[UnitState]
    is_available: Array
    rise_mw: Array  # from the slot before
    fall_mw: Array
    min_p_mw: Array
    fixed_eur: Array  # by period: what the unit costs per hour while it is on, whatever its power
    market_on: Array  # it has a further slot in front, for the state before

    @property
    def positions(self) -> Array:
        return np.array([unit.position for unit in self.units], np.int64)

    @property
    def slot_min(self) -> float:
        return self.posed.step_min or LENGTH_OF_ONE_PERIOD_MIN

    @property
    def slots(self) -> Array:
        """By period: its slot."""
        return np.arange(len(self.posed.rows)) * bool(self.posed.step_min)

    @property
    def was_on(self) -> Array:
        return np.array([state.is_on for state in self.before], bool)

    @property
    def earlier_p_mw(self) -> Array:
        return np.array([state.p_mw for state in self.before], float)

    @property
    def start_jump_mw(self) -> Array:
        return np.maximum(self.rise_mw, self.min_p_mw)

    @property
    def stop_jump_mw(self) -> Array:
        """The most that a unit may give in the slot before a stop."""
        return np.maximum(self.fall_mw, np.vstack([self.min_p_mw[:1], self.min_p_mw[:-1]]))

    def find_bound_slots(self) -> Array:
        """Tell by slot whether the unit has to stay in the state that it had before the first."""
        lasted_min = np.array([state.lasted_min for state in self.before], float)
        left_min = np.where(self.was_on, self.min_up_time_min, self.min_down_time_min) - lasted_min
        is_bound = self.slot_min * np.arange(len(self.is_available))[:, None] < left_min - 1e-9
        is_bound[0] |= self.was_on & (self.earlier_p_mw > self.stop_jump_mw[0] + 1e-4)
        return is_bound & (~self.was_on | np.logical_and.accumulate(self.is_available))

    def count_slots(self, minutes: Array) -> Array:
        return np.maximum(np.ceil(minutes / self.slot_min - 1e-9), 1).astype(np.int64)

    def price_changes(self, on: Array) -> Array:
        """Return the cost of each start and stop of a sequence that has the state before in front."""
        return self.startup_eur * (on[1:] & ~on[:-1]) + self.shutdown_eur * (on[:-1] & ~on[1:])

    def make_commitment(self, pattern: Pattern) -> Commitment:
        sequence, objective = np.vstack([self.was_on, pattern.on]), self.posed.reader.options.objective
        prices, caps_mw = self.price_changes(sequence), self._find_caps_mw(sequence)
        objective_eur = prices.sum(axis=1) * (objective != "losses")
        if objective == "redispatch":
            objective_eur -= self.price_changes(self.market_on).sum(axis=1)
        lasted_min, by_slot = np.array([state.lasted_min for state in self.before], float), []
        for slot, (was_on, is_on) in enumerate(zip(sequence[:-1], sequence[1:], strict=True)):
            lasted_min = np.where(is_on == was_on, lasted_min, 0.0) + self.slot_min
            orders = Orders(
                states=tuple(zip(self.units, is_on.tolist(), lasted_min.tolist(), strict=True)),
                changes=tuple(
                    (self.units[k], bool(is_on[k]), float(prices[slot, k])) for k in np.flatnonzero(is_on != was_on)
                ),
                objective_eur=float(objective_eur[slot]),
                caps=tuple(
                    (self.units[k].position, float(caps_mw[slot, k]))
                    for k in np.flatnonzero(np.isfinite(caps_mw[slot]))
                ),
            )
            by_slot.append(orders)
        by_row = [
            (row, self._fit_to_period(by_slot[slot], period, ways))
            for period, (row, slot, ways) in enumerate(zip(self.posed.rows, self.slots, pattern.ways, strict=True))
        ]
        return Commitment(tuple(by_row), hours=self.slot_min / 60)

    def _fit_to_period(self, orders: Orders, period: int, ways: Array) -> Orders:
        """Add the period's ways. A unit that is out of service in one scenario is off there in any case."""
        in_service = self.posed.periods[period].grid.units.in_service
        states = tuple(
            (unit, is_on and bool(in_service[unit.position]), lasted) for unit, is_on, lasted in orders.states
        )
        return orders._replace(states=states, ways=tuple(zip(self.redispatched.tolist(), ways.tolist(), strict=False)))

    def _find_caps_mw(self, sequence: Array) -> Array:
        """Return the most that each unit may give in each slot, if it has just started or is about to stop."""
        starts, stops = sequence[1:] & ~sequence[:-1], sequence[:-1] & ~sequence[1:]
        starts[0] &= ~np.isnan(self.earlier_p_mw)
        caps_mw = np.where(starts, self.start_jump_mw, np.inf)
        is_planned = stops[1:] & self.is_available[1:]
        caps_mw[:-1] = np.minimum(caps_mw[:-1], np.where(is_planned, self.stop_jump_mw[1:], np.inf))
        return caps_mw


def has_orders_to_choose(reader: PeriodReader) -> bool:
    """Tell whether some unit is committable, or orders have a least size. Refuses committable units that cannot be."""
    net = reader.profiles.ever_in_service(reader.net)
    has_committable = any([find_committable(net, name).any() for name in COMMITTED_TABLES])  # noqa: C419
    if has_committable and reader.options.objective == "deviation":
        raise InputError(
            "objective='deviation' cannot weigh a start or a stop. Choose another, or set committable to False."
        )
    return has_committable or reader.options.min_redispatch_mw > 0


def read_fleet(posed: Posed) -> Fleet:
    """Read the committable units of the user's own grid that are in service, and connected, in some period."""
    reader, grids = posed.reader, [period.grid for period in posed.periods]
    ever_in_service, units = reader.profiles.ever_in_service(reader.net), list[Unit]()
    for name in COMMITTED_TABLES:
        rows = ever_in_service[name].index[find_committable(ever_in_service, name)]
        units += map(Unit, [name] * len(rows), rows.tolist(), unit_rows(grids[0].units, name, rows).tolist())
    is_cut_off = np.all([grid.units.in_service & ~grid.intact.unit_on for grid in grids], axis=0)
    units = [unit for unit in units if not is_cut_off[unit.position]]
    at, n_slots = [unit.position for unit in units], len(grids) if posed.step_min else 1
    nets = [reader.profiles.at(reader.net, row) for row in posed.rows[:n_slots]]
    first = reader.profiles.at(reader.net, 0)
    initial = {name: read_initial_states(first, name) for name in COMMITTED_TABLES}
    before = [posed.earlier_states.get(unit.label, initial[unit.element][unit.row]) for unit in units]

    def read(net: pandapowerNet, column: str) -> Array:
        return read_by_unit(net, grids[0].units, column, 0.0)[at]

    ramps_mw = np.array(
        [read_ramps_mw(net, grids[0].units, posed.step_min or LENGTH_OF_ONE_PERIOD_MIN) for net in nets]
    )
    is_available = np.array([grid.intact.unit_on[at] for grid in grids])
    market_before = [state.is_on for state in before]
    if posed.earlier_states:
        market_before = _find_running(reader.profiles.at(reader.net, posed.rows[0] - 1), grids[0])[at].tolist()
    markets = [period.costs.redispatch for period in posed.periods if reader.options.min_redispatch_mw]
    return Fleet(
        posed=posed,
        units=tuple(units),
        redispatched=np.unique(np.concatenate([NO_INDICES, *(market.unit for market in markets if market)])),
        **{
            column: read(first, column)
            for column in ("startup_eur", "shutdown_eur", "min_up_time_min", "min_down_time_min")
        },
        before=before,
        is_available=is_available if posed.step_min else is_available.max(axis=0, keepdims=True),
        rise_mw=ramps_mw[:, 0, at],
        fall_mw=ramps_mw[:, 1, at],
        min_p_mw=np.array([read(net, "min_p_mw") for net in nets]),
        fixed_eur=np.array([read_fixed_costs(net, grid)[at] for net, grid in zip(posed.nets, grids, strict=True)]),
        market_on=np.array([market_before, *(_find_running(net, grids[0])[at] for net in nets)], bool),
    )


def _find_running(net: pandapowerNet, grid: Grid) -> Array:
    """Tell by unit whether the net's own setpoints have it running."""
    p_mw, scaling, in_service = (
        read_by_unit(net, grid.units, column, 0.0) for column in ("p_mw", "scaling", "in_service")
    )
    return np.abs(p_mw * scaling * in_service) > NO_POWER_MW
