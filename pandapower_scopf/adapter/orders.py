"""The operator's orders to the units in each period: which are off, and which way each one moves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.grid.arrays import mask_of
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.study import Period

COMMITTED_TABLES = ("gen", "sgen")


class Unit(NamedTuple):
    element: str
    row: int  # the index in the element's table
    position: int  # among the grid's units, which no decision changes

    @property
    def label(self) -> tuple[str, int]:
        return self.element, self.row


class UnitState(NamedTuple):
    """A committable unit at the end of a period."""

    is_on: bool
    lasted_min: float = np.inf  # in that state
    p_mw: float = np.nan  # where that is known


class Orders(NamedTuple):
    """Those of one period. Amounts of money are paid once, and not per hour."""

    states: tuple[tuple[Unit, bool, float], ...] = ()  # of the committable units: on or off, and for how many minutes
    changes: tuple[tuple[Unit, bool, float], ...] = ()  # each start or stop, with its cost
    objective_eur: float = 0.0  # what those add to the objective
    caps: tuple[tuple[int, float], ...] = ()  # by position: the most MW right after a start or before a stop
    ways: tuple[tuple[int, int], ...] = ()  # by position: whether its injection rises (1), falls (-1) or stays (0)

    @property
    def stopped(self) -> tuple[Unit, ...]:
        return tuple(unit for unit, is_on, _ in self.states if not is_on)

    @property
    def cost_eur(self) -> float:
        return sum(cost for *_, cost in self.changes)

    def write(self, net: pandapowerNet) -> None:
        """Take the stopped units out of service, and put the others in. The net gets new tables for that."""
        for name in COMMITTED_TABLES:
            if own := {unit.row: is_on for unit, is_on, _ in self.states if unit.element == name}:
                net[name] = net[name].copy()
                net[name].loc[list(own), "in_service"] = list(own.values())

    def narrow(self, period: Period, least_move_mw: float) -> Period:
        """Return the period with each unit's P in the intact grid limited to what these orders allow."""
        grid, costs = period.grid, period.costs
        lower, upper = np.full(len(grid.units.bus), -np.inf), np.full(len(grid.units.bus), np.inf)
        for position, most_mw in self.caps:
            upper[position] = most_mw / grid.base_mva
        if market := costs.redispatch:
            down, held, up = (
                mask_of(np.array([at for at, own in self.ways if own == way], np.int64), len(lower))
                for way in (-1, 0, 1)
            )
            lower[up] = market.start.p[up] + least_move_mw / grid.base_mva
            upper[down] = np.minimum(upper, market.start.p - least_move_mw / grid.base_mva)[down]
            costs = replace(costs, redispatch=replace(market, holds=(market.holds | held) & grid.intact.unit_on))
        return replace(period, grid=grid.narrow_p(lower, upper), costs=costs)


NO_ORDERS = Orders()


@dataclass(frozen=True)
class Commitment:
    by_row: tuple[tuple[int, Orders], ...] = ()
    hours: float = 1.0  # of each period
    relaxed: tuple[Unit, ...] = ()  # these may have any P from 0, in the study that the search starts from

    def get_orders(self, row: int) -> Orders:
        return self._orders.get(row, NO_ORDERS)

    def list_free_to_run(self, row: int) -> list[Unit]:
        """List the committable units that run in this period, even if the market has left them off."""
        return [*self.relaxed, *(unit for unit, is_on, _ in self.get_orders(row).states if is_on)]

    def relax(self, period: Period) -> Period:
        """Return the period in which the `relaxed` units may go down to 0, and after an outage even beyond."""
        grid, at = period.grid, [unit.position for unit in self.relaxed]
        p_min, p_max, bounds = grid.units.p_min.copy(), grid.units.p_max.copy(), grid.limits.bounds.copy()
        p_min[at], p_max[at] = np.minimum(p_min[at], 0.0), np.maximum(p_max[at], 0.0)
        pairs = bounds.reshape(len(Stage), -1, 2)[:, grid.limits.quantities(Kind.P)]
        pairs[Stage.NORMAL, at] = np.column_stack([p_max[at], -p_min[at]])
        pairs[Stage.OUTAGE, at, 1] = np.inf  # a unit that is off takes no share of an imbalance
        units = replace(grid.units, p_min=p_min, p_max=p_max)
        return replace(period, grid=replace(grid, units=units, limits=replace(grid.limits, bounds=bounds)))

    @cached_property
    def _orders(self) -> dict[int, Orders]:
        return dict(self.by_row)


NO_COMMITMENT = Commitment()
