"""Ramps, stored energy and summed constraints, as rows between the intact grids of a schedule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.coupling import Coupling
from pandapower_scopf.grid.model import Point
from pandapower_scopf.nlp.base_state import BaseState
from pandapower_scopf.nlp.ipopt import Solution
from pandapower_scopf.nlp.program import OBJECTIVE, ONE, SLACK_PRICE, Program
from pandapower_scopf.nlp.soft_limits import Outputs, Rows

# On squared distances: of a voltage setpoint and a Q from rest, and of a tap or shunt from the time step before.
# They outweigh the barrier, but hardly any loss.
STAY, STEP_STAY = (1e-4, 1e-6), 1e-6
BARRIER_GAP = 4.0  # in barriers: what a lossy storage seems to lose in an hour beyond its true loss


class Link(NamedTuple):
    """A limit between time steps, in the user's terms and units."""

    step: int
    element: str
    row: int
    quantity: str
    value: float
    limit: float
    price: float  # of the scaled objective; 0 unless it binds
    excess: float  # in per unit


class _Block(NamedTuple):
    step: Array
    element: Array
    row: Array
    quantity: Array
    scale: Array  # negative for a lower limit
    bound: Array
    upper: Array
    rows: Array
    slack: Array


@dataclass(frozen=True)
class Linked:
    """What a solution does to the limits between its time steps."""

    links: Sequence[Link] = ()  # those that bind or are broken
    overfilled: float = 0.0  # the most by which a storage truly exceeds what the NLP allowed it
    slopes: Array | None = None  # see `Storage.slopes`


class TimeLinks:
    """The stored energy is concave in P, so its lower limits are convex, and its upper ones are not.

    Without `slopes`, the NLP may waste energy, which it does only if it gains by that, as at a negative price. With
    them, the upper limits hold on a tangent, which is never below the true energy.
    """

    def __init__(
        self, program: Program, coupling: Coupling, bases: Sequence[BaseState], penalty: float, weight: float
    ) -> None:
        self._program, self._coupling, self._bases, self._penalty = program.scope("time"), coupling, bases, penalty
        self._blocks: list[_Block] = []
        self._add_totals()
        for base in bases:
            self._add_resting(base, weight)
        self._add_ramps(weight)

    def add_storage(self, slopes: Array | None, barrier: float) -> None:
        program, storage, hours = self._program, self._coupling.storage, self._coupling.hours
        p, is_lossy = self._by_step("p", storage.units), storage.charging != storage.discharging
        ids, now = np.arange(p.size).reshape(p.shape), program.variable_data["start"][p]
        gain = program.variables("gain", ids[is_lossy], (-storage.slopes(now) * now)[is_lossy])
        for name, slope in (("charging", storage.charging), ("discharging", storage.discharging)):
            rows = program.rows(name, ids[is_lossy], -np.inf, 0.0)
            program.linear(rows, gain, 1.0)
            program.linear(rows, p[is_lossy], slope[is_lossy])
        least, rows = self._energy("least", now)
        program.linear(rows[is_lossy], gain, -hours)
        program.linear(rows, p, hours * ~is_lossy)
        most, room = least, (storage.highest - storage.lowest) / 2
        margin = np.minimum(BARRIER_GAP * barrier * hours * np.cumsum(is_lossy, axis=0), room) * (slopes is None)
        if slopes is not None:
            most, rows = self._energy("most", now)
            program.linear(rows, p, hours * slopes)
        scale = np.full(len(storage.index), self._bases[0].grid.base_mva)
        for side, energy, bound, inside in ((1, most, storage.highest, margin), (-1, least, -storage.lowest, 0.0)):
            has, rows = self._limit(("e", side), "storage", storage.index, "e_mwh", side * scale, bound, inside)
            program.linear(rows, energy[has], side)

    def read(self, solution: Solution, points: Sequence[Point]) -> Linked:
        links, storage = list[Link](), self._coupling.storage
        for block in self._blocks:
            value = solution.values[block.rows] + solution.x[block.slack] * SLACK_PRICE / self._penalty
            multiplier, excess = solution.row_multipliers[block.rows], value - block.bound
            price = multiplier * ((multiplier > 1e-5) & (multiplier > block.upper - value)) / np.abs(block.scale)
            columns = (*block[:4], value * block.scale + 0.0, block.bound * block.scale + 0.0, price, excess)
            links += map(Link, *(column[(price > 0) | (excess > 0)].tolist() for column in columns))
        p = np.array([point.dispatch.p[storage.units] for point in points])
        beyond = (storage.energy(p, self._coupling.hours) - storage.highest).max(initial=0.0)
        conceded = max((link.excess for link in links if link.quantity == "e_mwh"), default=0.0)
        return Linked(links, beyond - max(conceded, 0.0), storage.slopes(p))

    def _energy(self, name: str, p: Array) -> tuple[Array, Array]:
        """Variables, and rows of their changes."""
        program, storage, ids = self._program, self._coupling.storage, np.arange(p.size)
        energy = program.variables(name, ids, storage.energy(p, self._coupling.hours).ravel()).reshape(p.shape)
        rows = program.rows(name, ids).reshape(p.shape)
        program.tie(np.arange(len(p))[:, None], energy)
        program.linear(rows, energy, 1.0)
        program.linear(rows, np.vstack([program.constants(storage.start), energy[:-1]]), -1.0)
        return energy, rows

    def _add_ramps(self, weight: float) -> None:
        program, series = self._program, self._coupling.series
        each = zip(self._bases, series.control, strict=True)
        now = np.array([np.where(control < 0, -1, base.variables.controls[control]) for base, control in each])
        before = np.where(np.isnan(series.before), -1, program.constants(np.nan_to_num(series.before)))
        earlier = np.vstack([before, now[:-1]])
        is_tied = (now >= 0) & (earlier >= 0)
        quantity, ramp = np.where(series.is_step, "ramp_steps", "ramp_mw"), np.where(is_tied, series.ramp, np.inf)
        step = np.nonzero(np.isfinite(ramp))[0]
        program.tie([step, step - 1], [now[np.isfinite(ramp)], earlier[np.isfinite(ramp)]])
        for side in (1, -1):
            has, rows = self._limit(("ramp", side), series.element, series.index, quantity, side * series.scale, ramp)
            program.linear(rows, now[has], side)
            program.linear(rows, earlier[has], -side)
        now, earlier = now[is_tied & series.is_step], earlier[is_tied & series.is_step]
        program.product(OBJECTIVE, weight * STEP_STAY, np.append(now, earlier), 2)
        program.product(OBJECTIVE, -2 * weight * STEP_STAY, now, 1, earlier, 1)

    def _add_totals(self) -> None:
        program, totals, hours = self._program, self._coupling.totals, self._coupling.hours
        values, scale = np.full(totals.limit.shape, ONE), hours * totals.scale.max(axis=0, initial=0.0)
        for step, base in enumerate(self._bases):
            own, grid, state = np.flatnonzero(totals.limit[step] >= 0), base.grid, base.variables
            limit, rows = totals.limit[step, own], program.rows(("value", step), own)
            values[step, own] = program.variables(("value", step), own, 0.0)
            program.tie(step, values[step, own])
            program.linear(rows, values[step, own], -1.0)
            for kind, _, position in grid.limits.by_kind(limit):
                kind.add_rows(Rows(program, grid, step, state, state, Outputs(), rows, limit, position, 0 * limit))
        for side, bound in ((1, totals.upper), (-1, -totals.lower)):
            at_end = np.vstack([np.full((len(values) - 1, len(bound)), np.inf), bound / scale])
            has, rows = self._limit(("total", side), "constraint", totals.index, "value", side * scale, at_end)
            program.linear(rows, values[:, has[-1]], (side * hours * totals.scale / scale)[:, has[-1]])

    def _add_resting(self, base: BaseState, weight: float) -> None:
        """Pulling all time steps to one value keeps them together, and adds no tie that the factors would feel."""
        grid, at = base.grid, base.variables
        regulating = np.flatnonzero(grid.units.regulates & grid.intact.unit_on)
        sets_q = grid.units.controllable & ~grid.units.regulates & grid.intact.unit_on
        vm = at.vm[grid.intact.wiring.unit_node[regulating]], self._coupling.resting_vm[regulating]
        for (variables, centre), stay in zip((vm, (at.q[sets_q], self._coupling.resting_q[sets_q])), STAY, strict=True):
            self._program.product(OBJECTIVE, weight * stay, variables, 2)
            self._program.linear(OBJECTIVE, variables, -2 * weight * stay * centre)

    def _by_step(self, name: str, rows: Array) -> Array:
        return np.array([getattr(base.variables, name)[rows] for base in self._bases])

    def _limit(
        self,
        key: tuple[str, int],
        element: Array | str,
        index: Array,
        quantity: Array | str,
        scale: Array,
        bound: Array,
        margin: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """Soft rows for each time step and element whose `bound` is finite, and a mask of those."""
        has, upper = np.isfinite(bound), bound - margin
        rows = self._program.rows(key, np.flatnonzero(has), -np.inf, upper[has])
        slack = self._program.soften((key, "slack"), np.flatnonzero(has), rows, self._penalty)
        step, *own = np.broadcast_arrays(np.arange(len(has))[:, None], element, index, quantity, scale, bound, upper)
        self._blocks.append(_Block._make([*(column[has] for column in (step, *own)), rows, slack]))
        return has, rows
