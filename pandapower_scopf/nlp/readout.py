"""Reading Ipopt's solution of an assembled program as an `Optimum`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.nlp.assembly import Assembled, Model
from pandapower_scopf.nlp.model.coupling import LinkReport
from pandapower_scopf.nlp.problem import BaseOptimum, Optimum, Problem
from pandapower_scopf.nlp.program import SLACK_PRICE
from pandapower_scopf.nlp.solver.derivatives import Derivatives
from pandapower_scopf.nlp.solver.ipopt import NlpSolution
from pandapower_scopf.security.measure import near_base_limits
from pandapower_scopf.tuning.nlp import BASE_TOLERANCE, NEAR_LIMIT


def read_optimum(model: Model, problem: Problem, assembled: Assembled, solution: NlpSolution) -> Optimum:
    """Read the dispatches and forecasts. The optimum's own problem has the limits that the next solve must add."""
    is_solved, gradient = solution.solved or solution.unfinished, _find_gradient(problem, assembled, solution)
    bases = [_read_base(model, assembled, period, solution, gradient) for period in range(len(model.grids))]
    links, rows = LinkReport(), assembled.coupling_rows
    if rows:
        links = rows.report(solution, [base.point for base in bases])

    following, overload = replace(problem, rough=problem.rough or solution.unfinished), 0.0
    if is_solved:
        following, overload = _add_near_flow_limits(model, following, bases)
        if problem.coupling_tangent is None and links.hidden_excess > BASE_TOLERANCE:
            following, overload = replace(following, coupling_tangent=links.tangent), max(overload, links.hidden_excess)

    overloads = {case: variables.read(solution.x) for case, variables in assembled.overloads.items()}
    paid = {case: own for case, own in overloads.items() if len(own.branch)}
    overload_mva = sum(
        model.get_weight(case.period) * own.sum_mva(model.grids[case.period]) for case, own in paid.items()
    )
    overload_cost = (model.overload_price or 0.0) * overload_mva
    objective = sum(model.get_weight(period) * base.objective for period, base in enumerate(bases)) + overload_cost
    slacks = np.concatenate(
        [assembled.program.slack_data["x"], *(state.sources for state in assembled.states.values())]
    )
    return Optimum(
        problem=following,
        solved=is_solved,
        message=solution.message,
        bases=bases,
        states={key: state.read_optimum(solution) for key, state in assembled.states.items()},
        links=links,
        paid_overloads=paid,
        overload_cost=overload_cost,
        objective=objective,
        merit=objective / model.scale + SLACK_PRICE * solution.x[slacks].sum(),
        mismatch=solution.infeasibility,
        overload=overload,
        n_variables=solution.n_variables,
        n_rows=assembled.program.row_data.size - 1,
        iterations=solution.iterations,
        primal_dual=solution.primal_dual,
    )


def _find_gradient(problem: Problem, assembled: Assembled, solution: NlpSolution) -> Array:
    """Return the Lagrangian's gradient by variable. Only the round-off and the message of infeasibility need it."""
    if problem.cost_weight and np.isnan(problem.fixed_taps).all():
        return np.zeros(len(solution.x))
    controls = np.concatenate([base.variables.controls for base in assembled.bases])
    return Derivatives(assembled.program, controls).lagrangian_gradient(solution.x, solution.row_multipliers)


def _read_base(model: Model, assembled: Assembled, period: int, solution: NlpSolution, gradient: Array) -> BaseOptimum:
    """Read one intact grid's dispatch, limits and nodal prices from the solution."""
    base, objective = assembled.bases[period], model.objectives[period]
    point = base.read_point(solution.x)
    multiplier = np.append(solution.row_multipliers, 0.0)  # the last entry serves `NO_ROW`
    of_losses = model.get_weight(period) * objective.loss_price / objective.scale
    prices = multiplier[base.p_row] + 1j * multiplier[base.q_row] - of_losses
    # A load also enters the balance of every exact state. In a compressed one it cancels.
    for key, state in assembled.states.items():
        if key.period == period:
            prices[state.nodes] += multiplier[state.p_row] + 1j * multiplier[state.q_row]
    return BaseOptimum(
        point=point,
        objective=objective.evaluate(base.grid, point),
        rows=base.soft.read_forecast(solution),
        bounds=base.read_binding_bounds(solution),
        prices=prices,
        gradient=gradient[base.variables.controls],
        tap_gradient=gradient[base.variables.tap_pos],
    )


def _add_near_flow_limits(model: Model, problem: Problem, bases: Sequence[BaseOptimum]) -> tuple[Problem, float]:
    """Return the problem with the flow limits that are near, and the largest overload among those that are new."""
    flow_limits, overload = [], 0.0
    for grid, base, known in zip(model.grids, bases, problem.flow_limits, strict=True):
        near = near_base_limits(grid, base.point, NEAR_LIMIT)
        new = near.only(~np.isin(near.limit, known))
        flow_limits.append(np.union1d(known, new.limit))
        overload = max(overload, (new.excess - BASE_TOLERANCE).max(initial=0.0))
    return replace(problem, flow_limits=flow_limits), overload
