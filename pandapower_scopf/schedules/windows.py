"""A schedule's time steps, one window after another, and what each window hands on to the next."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from pandapower_scopf.adapter.orders import Orders, UnitState
from pandapower_scopf.adapter.time_limits import Label, as_series, read_final_energy
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import POWER_TOLERANCE
from pandapower_scopf.grid.model import Dispatch, Point
from pandapower_scopf.grid.time_limits import Pace, Storage, TimeLimits, Totals
from pandapower_scopf.schedules.chain import TimeChain
from pandapower_scopf.schedules.periods import Step

Stacked = TypeVar("Stacked", Storage, Totals)


@dataclass(frozen=True)
class Past:
    """Where the time steps that are settled have left things."""

    energy: Array  # by storage
    totals: Array  # by summed constraint
    resting_vm: Array
    resting_q: Array
    controls: dict[Label, float] = field(default_factory=dict)
    unit_states: dict[Label, UnitState] = field(default_factory=dict)  # of the committable units

    @classmethod
    def at_start(cls, first: Step, initial_mw: dict[Label, float]) -> Past:
        grid = first.period.grid
        controls = {label: p_mw / grid.base_mva for label, p_mw in initial_mw.items()}
        return cls(first.storage.start, np.zeros(len(first.totals.index)), *_resting(first, grid.setpoints), controls)

    def after(self, step: Step, point: Point, values: Array, hours: float, orders: Orders) -> Past:
        """Return the past with one more time step, in which the summed constraints have these `values`."""
        p, controls = point.dispatch.p[step.storage.units], point.dispatch.controls()
        energy = replace(step.storage, start=self.energy).find_energy(p[None], hours)[0]
        own = {label: controls[ramp.control] if ramp.control >= 0 else ramp.fixed for label, ramp in step.ramps.items()}
        p_mw = point.dispatch.p * step.period.grid.base_mva
        states = {
            unit.label: UnitState(is_on, lasted_min, p_mw[unit.position]) for unit, is_on, lasted_min in orders.states
        }
        return Past(energy, self.totals + hours * np.nan_to_num(values), *_resting(step, point.dispatch), own, states)


def windows(count: int, horizon: int | None, overlap: int) -> list[tuple[range, int]]:
    """List each window's time steps, and how many of them it settles."""
    size = horizon or count
    firsts = range(0, max(count - overlap, 1), size - overlap)
    return [(range(k, min(k + size, count)), count - k if k == firsts[-1] else size - overlap) for k in firsts]


class Timeline:
    """All time steps of a schedule, and what each window has to leave for those after it."""

    def __init__(self, steps: Sequence[Step], hours: float) -> None:
        self.steps, self.labels, self.hours = steps, [step.label for step in steps], hours
        first, last = steps[0], steps[-1]
        self._storage = _stack([step.storage for step in steps], "lowest", "highest", "charging", "discharging")
        self._totals = _stack([step.totals for step in steps], "lower", "upper", "limit", "scale", "least", "most")
        self._final_energy = read_final_energy(last.net, last.period.grid, first.storage.start)
        grids, units = [step.period.grid for step in steps], first.storage.units
        self._is_dispatched = np.any([grid.moves_p[units] for grid in grids], axis=0)
        # By time step and storage: the injection that charges it fastest.
        self._fastest = np.array(
            [np.where(g.moves_p, g.units.p_min, np.where(g.intact.unit_on, g.setpoints.p, 0.0))[units] for g in grids]
        )

    def drop(self, positions: Collection[int]) -> Timeline:
        """Return the timeline without these steps. No ramp holds across the gap, and a storage rests in it."""
        kept = ((position, step) for position, step in enumerate(self.steps) if position not in positions)
        return Timeline(
            [step.after_gap() if position - 1 in positions else step for position, step in kept], self.hours
        )

    def exchange(self, window: range, steps: Sequence[Step]) -> Timeline:
        """Return the timeline with these steps in place of the window's."""
        return Timeline([*self.steps[: window.start], *steps, *self.steps[window.stop :]], self.hours)

    def check_fixed_storage(self) -> None:
        """Refuse a storage that is never dispatched, and whose own `p_mw` runs it past empty or full."""
        storage, p, base_mva = self._storage, self._fastest, self.steps[0].period.grid.base_mva
        is_fixed = ~self._is_dispatched
        energy = storage.find_energy(np.where(is_fixed, p, 0.0), self.hours)
        runs_empty = is_fixed & (p > 0) & (energy < storage.lowest - POWER_TOLERANCE)
        runs_full = is_fixed & (p < 0) & (energy > storage.highest + POWER_TOLERANCE)
        for step, row in np.argwhere(runs_empty | runs_full)[:1]:
            limit = "below its min_e_mwh" if runs_empty[step, row] else "above its max_e_mwh"
            raise InputError(
                f"In time step {self.labels[step]}: the p_mw of storage {storage.index[row]} takes it to "
                f"{energy[step, row] * base_mva:.6g} MWh, {limit}. Correct its p_mw or soc_percent, make it "
                "controllable, or set soc_percent to NaN if its energy is not known."
            )

    def has_ties(self) -> bool:
        """Tell whether any ramp, tap, dispatched storage or summed constraint ties one time step to another."""
        stores_energy = bool((self._is_dispatched & np.isfinite(self._storage.highest).any(axis=0)).any())
        series = as_series([step.ramps for step in self.steps], self.steps[0].period.grid, {})
        return stores_energy or len(self._totals.index) > 0 or len(series.index) > 0

    def couple(self, window: range, past: Past) -> TimeChain:
        """Return the limits between the time steps of a window, and those that the later steps put on its end."""
        own = slice(window.start, window.stop)
        series = as_series([step.ramps for step in self.steps[own]], self.steps[0].period.grid, past.controls)
        storage, energy_pace = self._limit_storage(own, past)
        totals, lower_pace, upper_pace = self._limit_totals(own, past)
        pace = Pace(energy_pace, lower_pace, upper_pace) if window.stop < len(self.steps) else None
        limits = TimeLimits(self.hours, series, storage, totals, past.resting_vm, past.resting_q, pace)
        return TimeChain(labels=self.labels[own], weights=[1.0] * len(window), limits=limits)

    def _limit_storage(self, own: slice, past: Past) -> tuple[Storage, Array]:
        """Return a window's limits on stored energy, and its pace.

        It must end within reach of the final energy. Its pace is to end no lower than the schedule's start or end.
        """
        whole, later = self._storage, slice(own.stop, None)
        fastest = self._fastest[later]
        slope = np.where(fastest < 0, whole.charging[later], whole.discharging[later])
        reach = -self.hours * (slope * fastest).sum(axis=0)
        lowest, highest = whole.lowest[own].copy(), whole.highest[own]
        lowest[-1] = np.fmax(lowest[-1], self._final_energy - reach)
        pace = np.minimum(np.minimum(self._final_energy, whole.start), highest[-1])
        pace = np.where(pace > lowest[-1], pace, -np.inf)
        used = self._is_dispatched & np.isfinite(highest).any(axis=0)
        parts = whole.units, whole.index, past.energy, lowest, highest, whole.charging[own], whole.discharging[own]
        return Storage(*(part[..., used] for part in parts)), pace[used]

    def _limit_totals(self, own: slice, past: Past) -> tuple[Totals, Array, Array]:
        """Return a window's limits on the summed constraints, and its lower and upper pace.

        It must leave the later steps what they need at the least. Its pace is to use its share of the time.
        """
        whole, later, share = self._totals, slice(own.stop, None), own.stop / len(self.steps)
        lower, upper = whole.lower.max(axis=0), whole.upper.min(axis=0)
        least_now = lower - past.totals - self.hours * whole.most[later].sum(axis=0)
        most_now = upper - past.totals - self.hours * whole.least[later].sum(axis=0)
        used = (whole.limit[own] >= 0).any(axis=0)
        parts = whole.index, least_now, most_now, whole.limit[own], whole.scale[own], whole.least[own], whole.most[own]
        totals = Totals(*(part[..., used] for part in parts))
        return totals, (share * lower - past.totals)[used], (share * upper - past.totals)[used]


def _stack(by_step: Sequence[Stacked], *names: str) -> Stacked:
    """Return the first, with these fields by time step."""
    return replace(by_step[0], **{name: np.array([getattr(each, name) for each in by_step]) for name in names})


def _resting(step: Step, dispatch: Dispatch) -> tuple[Array, Array]:
    return dispatch.vm[step.period.grid.intact.wiring.unit_node], dispatch.q
