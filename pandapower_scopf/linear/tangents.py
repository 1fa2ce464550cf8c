"""Collect the tangents to one period's balance and limits, at one dispatch after another.

A *setting* is a control of `Dispatch.controls`, or after those the Q of a unit.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.grid.levers import Levers
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Dispatch, Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.injections import InjectionSensitivity
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.progress import Progress
from pandapower_scopf.security.analysis import analyse
from pandapower_scopf.security.cuts import Cut, find_balance_slopes, find_tangents
from pandapower_scopf.security.losses import find_lost_power
from pandapower_scopf.security.measure import Violations, measure, violations
from pandapower_scopf.security.verdict import Request, Setting, Verdict
from pandapower_scopf.tuning import decisions as tuning


class State(NamedTuple):
    """The intact grid, or an outage in one stage."""

    name: str
    stage: Stage


INTACT = State(BASE_CASE, Stage.NORMAL)


class Survey(NamedTuple):
    """The power flows of one dispatch, in which nobody acts."""

    power_flow: PowerFlow
    violated: dict[State, Violations]
    lost: frozenset[str]  # the outages that diverge or are blackouts

    def measure_violation(self, state: State) -> float:
        """Return the weighted size of the state's largest violation."""
        found = self.violated[state]
        return float((found.excess * self.power_flow.grid.limits.weight_of(found.limit)).max())


def survey_dispatch(grid: Grid, point: Point, outages: Mapping[str, Outage]) -> Survey | None:
    """Run the power flows of a balanced dispatch. Returns None if the intact grid has none."""
    power_flow = PowerFlow(grid, point)
    if not power_flow.solve():
        return None
    passive = Setting(replace(grid, reach=np.zeros_like(grid.reach)), point)
    requests = [Request(outage) for outage in outages.values()]
    verdicts: list[Verdict] = analyse(Workers(1, Progress(False)), passive, requests) if requests else []
    violated = {INTACT: violations(grid, Stage.NORMAL, measure(grid, power_flow.before))}
    for name, verdict in zip(outages, verdicts, strict=True):
        violated[State(name, Stage.OUTAGE)] = verdict.untouched.violations
        violated[State(name, Stage.SHORT_TERM)] = verdict.short_term.violations
    is_blackout = find_lost_power(grid, point.dispatch, list(outages.values()), grid.levers.max_lost_load_mw).blackout
    is_lost = is_blackout | np.array([not verdict.converged for verdict in verdicts], bool)
    lost = frozenset(name for name, is_own_lost in zip(outages, is_lost, strict=True) if is_own_lost)
    return Survey(power_flow, {state: found for state, found in violated.items() if len(found)}, lost)


def list_settings(dispatch: Dispatch) -> Array:
    return np.concatenate([dispatch.controls(), dispatch.q])


def find_q_setting_units(grid: Grid) -> Array:
    """Return the units whose Q is a setpoint that the optimiser may move."""
    units = grid.units
    return np.flatnonzero(units.controllable & ~units.regulates & grid.intact.unit_on & (units.q_min < units.q_max))


def find_balance_tangents(power_flow: PowerFlow) -> list[Cut]:
    """Return for each slack the tangent along which the grid stays in balance, with its losses. Its value is zero."""
    grid, balancing = power_flow.grid, power_flow.intact.response.balancing
    limits = 2 * (grid.limits.starts[Kind.P] + (balancing[:1] if grid.distributed_slack else balancing))
    if grid.levers.enforce_p_lims:  # a unit at its limit would show nothing of an imbalance
        power_flow = PowerFlow(replace(grid, levers=Levers()), power_flow.point)
    slopes, controls = find_balance_slopes(power_flow, limits), power_flow.point.dispatch.controls()
    slopes /= power_flow.intact.response.group_share[: len(limits), None]
    slopes[:, grid.links.receiver] = 0.0  # its sender's slope includes it
    kept = [np.flatnonzero(slope) for slope in slopes]
    return [
        Cut(limit, own, slope[own], -slope[own] @ controls[own])
        for limit, own, slope in zip(limits, kept, slopes, strict=True)
    ]


def cut_state(power_flow: PowerFlow, state: State, outages: Mapping[str, Outage]) -> list[Cut]:
    """Return the tangents to a state's worst violations, and to the limits that it comes nearest to."""
    flow = power_flow.before if state == INTACT else power_flow.solve(outages[state.name])
    if flow is None:
        return []
    grid = flow.equations.outage.apply_waivers(power_flow.grid)
    limits, reach = grid.limits, grid.limits.tolerance.copy()
    reach[Kind.LOADING] = -tuning.NEAR_LOADING
    if state == INTACT:
        reach[Kind.P] = np.inf  # those limits are the bounds of variables
    else:
        reach[Kind.VM] = -tuning.NEAR_VOLTAGE_PU
    found = violations(grid, state.stage, measure(grid, flow), reach)
    # Both ends of a branch carry nearly the same flow, so the worse one stands for it.
    ranked = found.worst(limits, len(found))
    element = np.where(limits.kind(ranked) == Kind.LOADING, ranked // 4 * 4, ranked)
    chosen = ranked[np.sort(np.unique(element, return_index=True)[1])]
    chosen = chosen[: tuning.INTACT_CUTS if state == INTACT else tuning.CUTS_PER_OUTAGE]
    if not len(chosen):
        return []
    return _add_q_slopes(power_flow, flow, find_tangents(power_flow, flow, state.stage, chosen))


def _add_q_slopes(power_flow: PowerFlow, flow: Flow, cuts: list[Cut]) -> list[Cut]:
    """Extend the tangents by the Q of the units that set it."""
    grid, units = power_flow.grid, find_q_setting_units(power_flow.grid)
    if not len(units := units[flow.network.unit_on[units]]):
        return cuts
    by_node = InjectionSensitivity(grid, flow).of_injections(np.array([cut.limit for cut in cuts]))
    slopes, q = by_node.imag[:, flow.network.wiring.unit_node[units]], power_flow.point.dispatch.q[units]
    return [
        Cut(cut.limit, np.append(cut.control, len(grid.reach) + units), np.append(cut.slope, own), cut.offset - own @ q)
        for cut, own in zip(cuts, slopes, strict=True)
    ]


def choose_states(survey: Survey, known: Collection[State]) -> list[State]:
    """Return the intact grid and the worst of the violated states. Those that have no tangents yet come first."""
    states = [state for state in survey.violated if state != INTACT and state.name not in survey.lost]
    sizes = np.array([min(survey.measure_violation(state), 1.0) + (state not in known) for state in states])
    return [INTACT, *(states[k] for k in largest(sizes, tuning.STATES_PER_PASS))]
