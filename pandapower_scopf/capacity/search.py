"""The largest secure amount in one direction, and the limit that stops it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.capacity.baseline import NOISE, Baseline, Breach, Worsening
from pandapower_scopf.capacity.setup import Setup
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.labels import label_limits
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.loop.iscopf import iscopf
from pandapower_scopf.loop.solution import PeriodSolution, Solution
from pandapower_scopf.progress import Progress
from pandapower_scopf.reports import ranking
from pandapower_scopf.results.tables import security as tables
from pandapower_scopf.security.losses import find_lost_power

UNBOUNDED = 1e4  # per unit
ACCURACY = 1e-4  # of the amount, where a step back has to find it
BARRIER_GAP = 1e-6  # per unit. The optimisation ends closer to a bound
MOST_ATTEMPTS = 25


class Capacity(NamedTuple):
    p_mw: float
    contingency: str = ""
    element: str = ""
    row: int = -1
    quantity: str = ""
    cause: str = "limit"


def find_largest_amount(
    setup: Setup, baseline: Baseline, direction: Array, bar: Progress, requested_mw: float = np.inf
) -> tuple[Capacity, Solution]:
    """Return the capacity in this direction, on top of what is connected, and the solution that has it.

    That takes one optimisation, as a rule. If it gives an outage up, as near a voltage collapse, or worsens an overload
    that was there before, a bisection caps the amount.
    """
    grid, deadline, best = setup.period.grid, setup.options.deadline(), baseline.solved.whole
    most, stop = find_first_cap(setup, baseline, direction, requested_mw)
    if most <= BARRIER_GAP:
        return stop, best
    collapses = baseline.find_collapses_near(direction, setup.connected)
    lapsed, warm, low, high = set[Breach](), best.warm_start.forget_failures(), 0.0, most
    for _ in range(MOST_ATTEMPTS):
        study = setup.study(direction, most, baseline.waive(setup.connected_amount + most, lapsed, collapses))
        try:
            solution = iscopf(replace(study, is_securable=not collapses), bar, deadline, warm)
        except NotConverged:
            return Capacity(low * grid.base_mva, cause="solver_failure"), best
        found, amount = solution.get_period(), max(-solution.objective / grid.base_mva, 0.0)
        worsenings = [] if found.failures else baseline.find_worsenings(found, setup.connected_amount + amount)
        obstacle = _find_obstacle(setup, found, direction, worsenings)
        if not obstacle:
            best, warm, low = solution, solution.warm_start, amount
        if solution.stopped_by != "converged":
            return Capacity(low * grid.base_mva, cause=solution.stopped_by), best
        if not low and (unmended := [name for name in collapses if name in found.failures]):
            return Capacity(0.0, unmended[0], cause="collapse"), best
        if turned := {each.breach for each in worsenings if each.is_reversed} - lapsed:
            lapsed |= turned
            continue
        if obstacle:
            high, stop = amount, obstacle
        elif most - amount > max(most * ACCURACY / 4, BARRIER_GAP):
            return _name_binding_limit(found)._replace(p_mw=amount * grid.base_mva), best
        if high - low <= ACCURACY * max(high, 1.0):
            break
        most = (low + high) / 2
    is_whole = stop.cause == "unbounded" or (stop.cause == "request" and most - low <= BARRIER_GAP)
    return stop if is_whole else stop._replace(p_mw=low * grid.base_mva), best


def find_first_cap(setup: Setup, baseline: Baseline, direction: Array, requested_mw: float) -> tuple[float, Capacity]:
    """Return the most that is worth asking the optimisation for, and the capacity if all of that proves secure."""
    grid = setup.period.grid
    if breach := baseline.find_worsening_at_once(direction):
        return 0.0, _name_breach(grid, breach)
    most, stop = _find_lost_load_cap(baseline, setup.connected, direction)
    if requested_mw / grid.base_mva <= most:
        return requested_mw / grid.base_mva, Capacity(requested_mw, cause="request")
    return most, stop


def _find_obstacle(
    setup: Setup, found: PeriodSolution, direction: Array, worsenings: list[Worsening]
) -> Capacity | None:
    """Name what makes the optimisation's amount too large, if anything does."""
    if found.failures:
        return _name_broken_limit(found)
    if worsenings:
        return _name_breach(found.grid, worsenings[0].breach)
    for name, verdict in found.verdicts.items() if setup.is_curtailable else ():
        # An action may move a unit either way, but to raise the new power is no curtailment.
        is_unit = verdict.actions.control < len(direction)
        if (verdict.actions.change[is_unit] * direction.real[verdict.actions.control[is_unit]] > BARRIER_GAP).any():
            return Capacity(0.0, name)
    return None


def _find_lost_load_cap(baseline: Baseline, connected: Array, direction: Array) -> tuple[float, Capacity]:
    """Return the amount at which some outage cuts off too much load, whatever the dispatch, and that outage.

    One that does so already allows nothing, unless its lost load gains only a negligible share of the new power.
    """
    solved = baseline.solved
    names = [name for name, outage in solved.period.outages.items() if len(outage.units)]
    outages, before = [solved.get_judged_outage(name) for name in names], solved.point.dispatch
    now, later = (
        find_lost_power(solved.grid, replace(before, p=before.p + added.real), outages, solved.options.max_lost_load_mw)
        for added in (connected, connected + ACCURACY * direction)
    )
    room_mw = now.allowed_mw - now.load_mw
    rise_mw = (room_mw - (later.allowed_mw - later.load_mw)) / ACCURACY
    most = np.where(rise_mw > 1e-6, room_mw / np.maximum(rise_mw, 1e-6), np.inf)
    lost_share = (later.load_mw - now.load_mw) / (ACCURACY * solved.grid.base_mva)
    most[now.blackout] = np.where(lost_share > baseline.negligible_share + NOISE, 0.0, np.inf)[now.blackout]
    if most.min(initial=np.inf) >= UNBOUNDED:
        return UNBOUNDED, Capacity(np.inf, cause="unbounded")
    return max(most.min() - 1e-7, 0.0), Capacity(0.0, names[np.argmin(most)], quantity="lost_load_mw")


def _name_breach(grid: Grid, breach: Breach) -> Capacity:
    labels = label_limits(grid, breach.stage, np.array([breach.limit]), np.zeros(1))
    return Capacity(0.0, breach.contingency, labels.element[0], labels.row[0], labels.quantity[0])


def _name_binding_limit(solved: PeriodSolution) -> Capacity:
    """Name the binding limit that gains most by giving way a little, or else a voltage collapse."""
    table = tables.tabulate_binding_limits(solved.grid.at(solved.point.dispatch), solved)
    gains = (table.shadow_price * ranking.scale_of(table)).to_numpy(float)
    noses = {state.contingency: state.collapse_price for state in solved.outage_states}
    noses[BASE_CASE] = -1e-3 * solved.objective  # where nothing has a price, the intact grid is at its own nose
    if gains.max(initial=0.0) <= max(noses.values()):
        return Capacity(0.0, max(noses, key=noses.__getitem__), cause="collapse")
    return Capacity(0.0, *table.iloc[np.argmax(gains), :4])


def _name_broken_limit(solved: PeriodSolution) -> Capacity:
    """Name the worst broken limit, or else the outage that collapses."""
    broken = ranking.worst_first(tables.tabulate_violations(solved.grid, solved.verdicts, solved.losses))
    if broken.empty:
        return Capacity(0.0, next(iter(solved.failures)), cause="collapse")
    return Capacity(0.0, *broken.iloc[0, :4])
