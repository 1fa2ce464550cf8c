"""Writing one round's problem as a program (paper, section II.A)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.study import Case, StateKey
from pandapower_scopf.nlp.model.base_state import BaseState, add_base_state
from pandapower_scopf.nlp.model.coupling import Coupling, CouplingRows, CouplingTerms
from pandapower_scopf.nlp.model.diverted_state import add_diverted_state
from pandapower_scopf.nlp.model.objective import Objective
from pandapower_scopf.nlp.model.outage_state import OutageState, OutageStateBuilder
from pandapower_scopf.nlp.model.priced_overloads import OverloadVariables, add_overloads
from pandapower_scopf.nlp.problem import Problem, StateInput
from pandapower_scopf.nlp.program import Program
from pandapower_scopf.tuning import nlp as tuning
from pandapower_scopf.tuning.loop import ProximalWeights


@dataclass(frozen=True, kw_only=True)
class Model:
    """What all problems of a study have in common."""

    grids: Sequence[Grid]  # by period
    objectives: Sequence[Objective]  # by period, all with one scale
    q_backoff: float  # of the gens from their reactive limits
    barrier_floor: float  # at which an approximate solve ends
    coupling: Coupling | None = None
    overload_price: float | None = None  # per MVA

    @property
    def scale(self) -> float:
        """What the NLP divides the objective by."""
        return self.objectives[0].scale

    def get_weight(self, period: int) -> float:
        return self.coupling.weights[period] if self.coupling else 1.0

    def scale_overload_price(self, period: int, cost_weight: float) -> float:
        """Return what one MVA of overload in this period adds to the NLP's objective, or 0 if it has no price."""
        return (self.overload_price or 0.0) * cost_weight * self.get_weight(period) / self.scale


class Assembled(NamedTuple):
    """A program, and where each part of the model is in it."""

    program: Program
    bases: list[BaseState]
    states: dict[StateKey, OutageState]
    overloads: dict[Case, OverloadVariables]
    coupling_rows: CouplingRows | None


def assemble(model: Model, problem: Problem, elastic: bool) -> Assembled:
    """Write each period's intact grid, objective, states and proximal term, and then the rows between the periods."""
    program, bases, states, overloads = Program(), [], {}, dict[Case, OverloadVariables]()
    over_outages = (tuning.BASE_OVER_OUTAGE_PENALTY * state.penalty for state in problem.states.values())
    base_penalty = max([problem.base_penalty, *over_outages])
    fixed_taps = np.split(problem.fixed_taps, np.cumsum([len(grid.taps) for grid in model.grids])[:-1])

    for period, (grid, anchor) in enumerate(zip(model.grids, problem.anchors, strict=True)):
        scope = program.scope(period)
        inputs = {key: state for key, state in problem.states.items() if key.period == period}
        is_idle = _find_idle_taps(grid, list(inputs.values())) & np.isnan(fixed_taps[period])
        base = add_base_state(
            scope,
            grid,
            start=anchor,
            flow_limits=problem.flow_limits[period],
            penalty=(problem.infeasible_penalty or base_penalty) if grid.is_infeasible else base_penalty,
            fixed_taps=np.where(is_idle, anchor.dispatch.tap_pos, fixed_taps[period]),
            q_backoff=model.q_backoff,
            elastic=elastic,
        )
        bases.append(base)
        model.objectives[period].add(scope, grid, base.variables, problem.cost_weight * model.get_weight(period))
        anchored = grid.at(anchor.dispatch)
        for key, state in inputs.items():
            limited = state.snapshot.outage.apply_waivers(anchored)
            if state.snapshot.diversion:
                states[key] = add_diverted_state(scope, limited, base.variables, key, state)
            else:
                states[key] = OutageStateBuilder(scope, limited, base.variables, key, state.snapshot).build(state)
        if model.overload_price:
            price = model.scale_overload_price(period, problem.cost_weight)
            overloads |= _price_overloads(scope, grid, inputs, states, price)
        if problem.proximal_weights:
            _add_proximal_term(program, base, [states[key] for key in inputs], problem.proximal_weights)

    terms = CouplingTerms(base_penalty, problem.cost_weight, model.barrier_floor, problem.coupling_tangent)
    coupling_rows = model.coupling.add_rows(program, bases, terms) if model.coupling else None
    return Assembled(program, bases, states, overloads, coupling_rows)


def _price_overloads(
    program: Program,
    grid: Grid,
    inputs: Mapping[StateKey, StateInput],
    states: Mapping[StateKey, OutageState],
    price_per_mva: float,
) -> dict[Case, OverloadVariables]:
    """Add the overloads of each outage, which its states before and after the corrective actions share."""
    by_case = defaultdict(list)
    for key, given in inputs.items():
        by_case[key.case].append((given.snapshot, states[key].soft))
    return {case: add_overloads(program, grid, case, own, price_per_mva) for case, own in by_case.items()}


def _find_idle_taps(grid: Grid, states: Sequence[StateInput]) -> Array:
    """Mark the devices that have no effect on the intact grid, and that no switching of these states energises."""
    changed_branches = np.hstack([NO_INDICES, *(state.snapshot.outage.branches for state in states)])
    is_woken = mask_of(grid.taps.device[np.isin(grid.taps.branch, changed_branches)], len(grid.taps))
    return grid.standby & ~is_woken


def _add_proximal_term(
    program: Program, base: BaseState, states: Sequence[OutageState], weights: ProximalWeights
) -> None:
    """Add `sum(weight / 2 * (control - anchor)**2)`, and a like term for each state's actions and reactive limits."""
    grid, intact = base.grid, base.grid.intact
    is_regulated = mask_of(intact.wiring.unit_node[grid.units.regulates & intact.unit_on], intact.n_nodes)
    by_control = np.concatenate(
        [
            np.full(len(grid.units.bus), weights.p),
            np.where(is_regulated, weights.vm, 0.0),
            np.full(len(grid.taps), weights.tap_pos),
        ]
    )
    variables, factors = [base.variables.controls], [by_control / 2]
    for state in states:
        variables += [state.moves.change, state.sag, state.room]
        factors.append(tuning.ACTION_PROXIMAL * by_control[state.moves.control])
        factors += [np.full(len(state.sag), tuning.SAG_PROXIMAL), np.full(len(state.room), tuning.ROOM_PROXIMAL)]
    program.squared_distance(np.concatenate(variables), np.concatenate(factors))
