"""Ramps, stored energy and summed constraints, as rows between the intact grids of a schedule.

Arrays with two axes go by period first. A storage's energy is concave in its P, so its lower limits are convex and its
upper ones are not. At first the NLP may waste energy, which it does only where that pays, as at a negative price. The
upper limits are then put on a tangent, which is never below the true energy.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Point
from pandapower_scopf.grid.time_limits import TimeLimits
from pandapower_scopf.nlp.model.base_state import BaseState
from pandapower_scopf.nlp.model.coupling import CouplingRows, CouplingTerms, LinkReport
from pandapower_scopf.nlp.model.link_rows import LinkNames, LinkRows, add_link_rows
from pandapower_scopf.nlp.model.ramp_rows import add_ramp_rows, drop_idle_ramps, find_series_variables, pull_together
from pandapower_scopf.nlp.model.soft_limits import Outputs, Rows
from pandapower_scopf.nlp.program import ONE, Program
from pandapower_scopf.nlp.solver.ipopt import NlpSolution
from pandapower_scopf.tuning import nlp as tuning


class _Energy(NamedTuple):
    """The energy at the end of each period, and the rows that balance its changes."""

    variables: Array
    rows: Array


class ChainRows(CouplingRows):
    def __init__(self, program: Program, limits: TimeLimits, bases: Sequence[BaseState], terms: CouplingTerms) -> None:
        self._program, self._limits, self._bases, self._terms = program.scope("time"), limits, bases, terms
        self._links, self._paces = list[LinkRows](), list[LinkRows]()
        self._pace = limits.pace if terms.cost_weight else None
        self._add_totals()
        for base in bases:
            self._add_pull_towards_rest(base)
        self._add_ramps()
        self._add_storage()

    def report(self, solution: NlpSolution, points: Sequence[Point]) -> LinkReport:
        """Read the links, and measure how far the true energy overfills a storage beyond what the NLP saw."""
        links = [link for rows in self._links for link in rows.read(solution)]
        paces = [link for rows in self._paces for link in rows.read(solution)]
        # A pace is no limit of the user's, so it is never broken. It only binds, or is missed at a price.
        links += [pace._replace(excess=0.0) for pace in paces if pace.price and pace.excess <= tuning.OFF_PACE]
        storage = self._limits.storage
        p = np.array([point.dispatch.p[storage.units] for point in points])
        overfilled = (storage.find_energy(p, self._limits.hours) - storage.highest).max(initial=0.0)
        admitted = max((link.excess for link in links if link.quantity == "e_mwh"), default=0.0)
        return LinkReport(
            links=links,
            pays_penalty=any(pace.excess > tuning.OFF_PACE for pace in paces),
            hidden_excess=overfilled - max(admitted, 0.0),
            tangent=storage.find_slopes(p),
        )

    def _add_storage(self) -> None:
        """Add `e[t] = e[t - 1] + hours * gain[t]`, where the gain is at most `-slope * p` for either efficiency."""
        program, storage, hours, tangent = self._program, self._limits.storage, self._limits.hours, self._terms.tangent
        p = np.array([base.variables.p[storage.units] for base in self._bases])
        is_lossy = storage.charging != storage.discharging
        ids, start_p = np.arange(p.size).reshape(p.shape), program.variable_data["start"][p]
        gain = program.variables("gain", ids[is_lossy], (-storage.find_slopes(start_p) * start_p)[is_lossy])
        for name, slope in (("charging", storage.charging), ("discharging", storage.discharging)):
            rows = program.rows(name, ids[is_lossy], -np.inf, 0.0)
            program.linear(rows, gain, 1.0)
            program.linear(rows, p[is_lossy], slope[is_lossy])
        least = most = self._add_energy("least", start_p)
        program.linear(least.rows[is_lossy], gain, -hours)
        program.linear(least.rows, p, np.where(is_lossy, 0.0, hours))

        backoff: Array | float = 0.0
        if tangent is None:  # the barrier makes a lossy storage seem to lose energy, which must not let it overfill
            unseen = tuning.STORAGE_BARRIER_GAP * self._terms.barrier * hours * np.cumsum(is_lossy, axis=0)
            backoff = np.minimum(unseen, (storage.highest - storage.lowest) / 2)
        else:
            most = self._add_energy("most", start_p)
            program.linear(most.rows, p, hours * tangent)
        names = LinkNames("storage", storage.index, "e_mwh", np.full(len(storage.index), self._bases[0].grid.base_mva))
        upper = self._add_limit(("e", 1), names, storage.highest, backoff)
        program.linear(upper.rows, most.variables[upper.is_limited], 1.0)
        lower = self._add_limit(("e", -1), names.negate(), -storage.lowest)
        program.linear(lower.rows, least.variables[lower.is_limited], -1.0)
        if self._pace:
            pace = self._add_pace("e_pace", names.negate(), -self._pace.energy)
            program.linear(pace.rows, least.variables[pace.is_limited], -1.0)

    def _add_energy(self, name: str, start_p: Array) -> _Energy:
        """Add a variable for each period's energy, and the row `e[t] - e[t - 1]` that the caller completes."""
        program, storage, ids = self._program, self._limits.storage, np.arange(start_p.size)
        start = storage.find_energy(start_p, self._limits.hours).ravel()
        energy = program.variables(name, ids, start).reshape(start_p.shape)
        rows = program.rows(name, ids).reshape(start_p.shape)
        program.tie(np.arange(len(start_p))[:, None], energy)
        program.linear(rows, energy, 1.0)
        program.linear(rows, np.vstack([program.constants(storage.start), energy[:-1]]), -1.0)
        return _Energy(energy, rows)

    def _add_ramps(self) -> None:
        """Add `|control[t] - control[t - 1]| <= ramp[t]`, and a slight pull of each tap towards its last position."""
        program, series = self._program, self._limits.series
        now = find_series_variables(series, self._bases)
        earlier, is_given = np.vstack([np.full(now.shape[1], -1), now[:-1]]), ~np.isnan(series.given_before)
        earlier[is_given] = program.constants(series.given_before[is_given])
        ramps = drop_idle_ramps(program, series, now, earlier)
        is_tied = np.isfinite(ramps).any(axis=0)
        period = np.nonzero(is_tied)[0]
        program.tie([period, period - 1], [now[is_tied], earlier[is_tied]])
        self._links += add_ramp_rows(program, series, ramps, now, earlier, self._terms.penalty)
        is_pulled = (now >= 0) & (earlier >= 0) & series.is_tap
        pull_together(program, now[is_pulled], earlier[is_pulled], self._terms.cost_weight * tuning.SCHEDULE_TAP_REST)

    def _add_totals(self) -> None:
        """Add `lower <= sum(hours * value[t]) <= upper` for each summed constraint."""
        totals, hours = self._limits.totals, self._limits.hours
        values = np.array([self._add_constraint_values(period) for period in range(len(self._bases))])
        scale = hours * totals.scale.max(axis=0, initial=0.0)
        names, factor = LinkNames("constraint", totals.index, "value", scale), hours * totals.scale / scale

        def add_sum(limit: LinkRows, sign: int) -> None:
            chosen = limit.is_limited[-1]
            self._program.linear(limit.rows, values[:, chosen], sign * factor[:, chosen])

        add_sum(self._add_limit(("total", 1), names, self._hold_at_end(totals.upper / scale)), 1)
        add_sum(self._add_limit(("total", -1), names.negate(), self._hold_at_end(-totals.lower / scale)), -1)
        if self._pace:
            add_sum(self._add_pace(("pace", 1), names, self._pace.upper / scale), 1)
            add_sum(self._add_pace(("pace", -1), names.negate(), -self._pace.lower / scale), -1)

    def _add_constraint_values(self, period: int) -> Array:
        """Return a variable for each summed constraint's value in this period, or `ONE` where it is out of service."""
        program, base, limits = self._program, self._bases[period], self._limits.totals.limit[period]
        values, own = np.full(len(limits), ONE), np.flatnonzero(limits >= 0)
        rows = program.rows(("value", period), own)
        values[own] = program.variables(("value", period), own, 0.0)
        program.tie(period, values[own])
        program.linear(rows, values[own], -1.0)
        for kind, _, position in base.grid.limits.by_kind(limits[own]):
            where = program, base.grid, period, base.variables, base.variables, Outputs()
            kind.add_rows(Rows(*where, at=rows, limit=limits[own], position=position, bound=np.zeros(len(own))))
        return values

    def _add_pull_towards_rest(self, base: BaseState) -> None:
        """Pull voltage setpoints and Q to one value in all periods. That keeps them together without tying periods."""
        grid, limits, weight = base.grid, self._limits, self._terms.cost_weight
        regulating = np.flatnonzero(grid.units.regulates & grid.intact.unit_on)
        vm = base.variables.vm[grid.intact.wiring.unit_node[regulating]]
        self._program.pull(vm, limits.resting_vm[regulating], weight * tuning.SCHEDULE_VM_REST)
        sets_q = grid.units.controllable & ~grid.units.regulates & grid.intact.unit_on
        self._program.pull(base.variables.q[sets_q], limits.resting_q[sets_q], weight * tuning.SCHEDULE_Q_REST)

    def _hold_at_end(self, bound: Array) -> Array:
        """Return bounds by period, of which only the last period's hold."""
        return np.vstack([np.full((len(self._bases) - 1, len(bound)), np.inf), bound])

    def _add_limit(self, key: Hashable, names: LinkNames, bound: Array, backoff: Array | float = 0.0) -> LinkRows:
        self._links.append(add_link_rows(self._program, key, names, bound, self._terms.penalty, backoff))
        return self._links[-1]

    def _add_pace(self, key: Hashable, names: LinkNames, bound_at_end: Array) -> LinkRows:
        penalty = tuning.PACE_PENALTY * self._terms.cost_weight
        self._paces.append(add_link_rows(self._program, key, names, self._hold_at_end(bound_at_end), penalty))
        return self._paces[-1]
