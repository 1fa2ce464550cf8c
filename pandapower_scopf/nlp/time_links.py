"""Ramps, stored energy and summed constraints, as rows between the intact grids of a schedule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.coupling import Coupling
from pandapower_scopf.grid.model import Point
from pandapower_scopf.nlp.model.base_state import BaseState
from pandapower_scopf.nlp.model.soft_limits import Outputs, Rows
from pandapower_scopf.nlp.program import OBJECTIVE, ONE, SLACK_PRICE, Program
from pandapower_scopf.nlp.solver.ipopt import NlpSolution

# On squared distances: of a voltage setpoint and a Q from rest, and of a tap or shunt from the time step before.
# They outweigh the barrier, but hardly any loss.
STAY, STEP_STAY = (1e-4, 1e-6), 1e-6
# In typical marginal costs: above what any unit asks, and below the mildest penalty on an outage's violation.
PACE_PENALTY = 30.0
OFF_PACE = 1e-4  # in per unit; the barrier leaves less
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
    penalty: float
    is_pace: bool


@dataclass(frozen=True)
class Linked:
    """What a solution does to the limits between its time steps."""

    links: Sequence[Link] = ()  # those that bind or are broken
    overfilled: float = 0.0  # the most by which a storage truly exceeds what the NLP allowed it
    slopes: Array | None = None  # see `Storage.slopes`
    is_off_pace: bool = False  # a window pays for leaving less to the later ones than its `Pace`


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
        self._pace, self._pace_penalty = coupling.pace if weight else None, PACE_PENALTY * weight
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
        if self._pace:
            has, rows = self._limit(
                ("e", 0), "storage", storage.index, "e_mwh", -scale, self._at_end(-self._pace.energy), is_pace=True
            )
            program.linear(rows, least[has], -1.0)

    def read(self, solution: NlpSolution, points: Sequence[Point]) -> Linked:
        """Return the limits that bind or are broken, and how well the storage's model held."""
        links, storage, is_off_pace = list[Link](), self._coupling.storage, False
        for block in self._blocks:
            value = solution.values[block.rows] + solution.x[block.slack] * SLACK_PRICE / block.penalty
            multiplier, excess = solution.row_multipliers[block.rows], value - block.bound
            binds = (multiplier > 1e-5) & (multiplier > block.upper - value)
            if block.is_pace:  # it is no limit of the user's, so it is never broken
                is_off_pace |= bool((excess > OFF_PACE).any())
                binds, excess = binds & (excess <= OFF_PACE), np.minimum(excess, 0.0)
            price = np.where(binds, multiplier, 0.0) / np.abs(block.scale)
            columns = (*block[:4], value * block.scale + 0.0, block.bound * block.scale + 0.0, price, excess)
            links += map(Link, *(column[(price > 0) | (excess > 0)].tolist() for column in columns))
        p = np.array([point.dispatch.p[storage.units] for point in points])
        beyond = (storage.energy(p, self._coupling.hours) - storage.highest).max(initial=0.0)
        conceded = max((link.excess for link in links if link.quantity == "e_mwh"), default=0.0)
        return Linked(links, beyond - max(conceded, 0.0), storage.slopes(p), is_off_pace)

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
        earlier, is_given = np.vstack([np.full(now.shape[1], -1), now[:-1]]), ~np.isnan(series.given_before)
        earlier[is_given] = program.constants(series.given_before[is_given])
        is_tied = (now >= 0) & (earlier >= 0)
        # A ramp that the control's own range keeps it within is no limit, and its row would get a false price.
        lower, upper = program.variable_data["lower"], program.variable_data["upper"]
        widest = np.maximum(upper[now] - lower[earlier], upper[earlier] - lower[now])
        ramp = np.where(is_tied & (widest > series.ramp), series.ramp, np.inf)
        quantity = np.where(series.is_step, "ramp_steps", "ramp_mw")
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
        bounds = [(1, totals.upper, False), (-1, -totals.lower, False)]
        bounds += [(1, self._pace.upper, True), (-1, -self._pace.lower, True)] if self._pace else []
        for side, bound, is_pace in bounds:
            key, at_end = ("pace" if is_pace else "total", side), self._at_end(bound / scale)
            has, rows = self._limit(key, "constraint", totals.index, "value", side * scale, at_end, is_pace=is_pace)
            program.linear(rows, values[:, has[-1]], (side * hours * totals.scale / scale)[:, has[-1]])

    def _at_end(self, bound: Array) -> Array:
        """Return bounds by time step, of which only the last step's hold."""
        return np.vstack([np.full((len(self._bases) - 1, len(bound)), np.inf), bound])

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
        is_pace: bool = False,
    ) -> tuple[Array, Array]:
        """Soft rows for each time step and element whose `bound` is finite, and a mask of those."""
        has, upper = np.isfinite(bound), bound - margin
        rows = self._program.rows(key, np.flatnonzero(has), -np.inf, upper[has])
        penalty = self._pace_penalty if is_pace else self._penalty
        slack = self._program.soften((key, "slack"), np.flatnonzero(has), rows, penalty)
        step, *own = np.broadcast_arrays(np.arange(len(has))[:, None], element, index, quantity, scale, bound, upper)
        self._blocks.append(_Block._make([*(column[has] for column in (step, *own)), rows, slack, penalty, is_pace]))
        return has, rows
