"""Solving a `Program` with Ipopt, from the multipliers of an earlier one where there are any."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array, look_up
from pandapower_scopf.nlp.program import SLACK_PRICE, Block, Program
from pandapower_scopf.nlp.solver.ipopt_call import Callbacks, run_ipopt
from pandapower_scopf.nlp.solver.ipopt_status import INVALID_OPTION, SOLVED, describe_status
from pandapower_scopf.nlp.solver.patience import Patience


def barrier_floor(mu: float) -> dict[str, Any]:
    return {"mu_target": mu, "mu_min": mu, "compl_inf_tol": 2 * mu}


DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # an ipopt.opt in the working directory would beat every option given here
    "tol": 1e-7,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 5,
    "max_iter": 500,
    "bound_relax_factor": 0.0,  # moving a voltage back within its bounds would unbalance short branches
    "mumps_pivot_order": 2,  # AMF: up to twice as fast as AMD beside dense equivalents
    "mumps_permuting_scaling": 0,
    "mumps_pivtolmax": 1e-4,  # a stricter pivot threshold makes the factors of a large grid dense
    "mumps_mem_percent": 50,
}
# Where states are approximate, the last digits of the barrier cost half the iterations and buy nothing.
APPROXIMATE: dict[str, Any] = {"mu_strategy": "adaptive", "tol": 1e-3, "constr_viol_tol": 1e-7}
APPROXIMATE |= {"min_refinement_steps": 0, "residual_ratio_max": 1e-7}
# The next solve begins well inside the bounds, so it could not use a smaller barrier.
ROUGH = APPROXIMATE | barrier_floor(1e-2) | {"tol": 1.0, "constr_viol_tol": 0.1, "max_iter": 100}
ROUGH |= {"mu_strategy": "monotone"}
EXACT = {"compl_inf_tol": 1e-8}
# Which limits bind and which stay violated is known long before the barrier is gone. Among large penalties the
# adaptive barrier goes astray, and Ipopt can take very long over a last small mismatch.
ROUGH_MISMATCH = 5e-3
VIOLATIONS_ONLY = APPROXIMATE | barrier_floor(1e-3) | {"tol": 0.1, "mu_strategy": "monotone", "barrier_tol_factor": 1e3}
VIOLATIONS_ONLY |= {"acceptable_tol": 1e10, "acceptable_iter": 4, "acceptable_obj_change_tol": 3e-3}
VIOLATIONS_ONLY |= {"acceptable_constr_viol_tol": ROUGH_MISMATCH, "acceptable_compl_inf_tol": 3e-3}
ADAPTIVE = {"mu_strategy": "adaptive"}
PIVOTING = {"linear_solver": "mumps"}

Keyed = dict[Hashable, tuple[Array, Array]]


@dataclass(frozen=True)
class PrimalDual:
    """Variables and multipliers, as ids and values by block."""

    x: Keyed = field(default_factory=dict)
    rows: Keyed = field(default_factory=dict)
    lower: Keyed = field(default_factory=dict)
    upper: Keyed = field(default_factory=dict)


@dataclass(frozen=True)
class NlpSolution:
    solved: bool
    unfinished: bool  # not solved, but good enough to go on from
    message: str
    infeasibility: float
    iterations: int
    n_variables: int
    x: Array
    values: Array  # by row, counted from the anchor where the row has one
    row_multipliers: Array
    bound_multipliers: Array  # by variable: positive at an upper bound, negative at a lower
    primal_dual: PrimalDual


def solve(
    program: Program,
    options: Mapping[str, Any],
    earlier: PrimalDual | None = None,
    resume: bool = False,
    patience: Patience | None = None,
) -> NlpSolution:
    """With `resume`, the variables too start from `earlier` rather than from the program's anchor."""
    callbacks = Callbacks(program, patience or Patience())
    free, variables, rows, slacks = callbacks.free, program.variable_data, program.row_data, program.slack_data
    anchor = np.where(rows["anchored"], callbacks.values(variables["start"]), 0.0)
    lower, upper = rows["lower"] + anchor, rows["upper"] + anchor
    start = callbacks.start.copy()
    if earlier and resume:
        resumed = _carried(program.variable_blocks, earlier.x, variables.size, np.nan)
        start = np.clip(np.where(np.isnan(resumed), start, resumed), variables["lower"], variables["upper"])
        start[slacks["x"]] = 0.0
    penalties = np.maximum(callbacks.values(start) - upper, 0)[slacks["row"]] * slacks["penalty"]
    start[slacks["x"]] = penalties / SLACK_PRICE

    bounds = variables["lower"][free], variables["upper"][free], lower[1:], upper[1:]
    chosen = DEFAULTS | (_warm_start(penalties.sum(), bool(earlier.rows)) if earlier else {}) | dict(options)
    guess = {}
    if earlier:
        at_lower = _carried(program.variable_blocks, earlier.lower, variables.size, np.nan)
        at_lower[slacks["x"]] = np.nan_to_num(at_lower[slacks["x"]], nan=SLACK_PRICE)
        guess = {
            "lagrange": _carried(program.row_blocks, earlier.rows, rows.size, 0.0)[1:],
            "zl": np.nan_to_num(at_lower)[free],
            "zu": _carried(program.variable_blocks, earlier.upper, variables.size, 0.0)[free],
        }
    info = run_ipopt(callbacks, bounds, chosen, start[free], guess)
    if info["status"] == INVALID_OPTION:
        raise InputError(f"Ipopt refused ipopt_options={dict(options)}. Is the linear solver installed?")

    x = callbacks.full(info["x"])
    at_lower, at_upper = np.zeros((2, variables.size))
    at_lower[free], at_upper[free] = info["mult_x_L"], info["mult_x_U"]
    row_multipliers = np.concatenate([[1.0], info["mult_g"]])
    values = callbacks.values(x)
    solved = info["status"] in SOLVED
    return NlpSolution(
        solved=solved,
        unfinished=not solved and callbacks.patience.has_run_out,
        message=describe_status(info["status"]),
        infeasibility=float(np.maximum(values - upper, lower - values).max()),
        iterations=callbacks.iterations,
        n_variables=len(free),
        x=x,
        values=values - anchor,
        row_multipliers=row_multipliers,
        bound_multipliers=at_upper - at_lower,
        primal_dual=PrimalDual(
            _keyed(program.variable_blocks, x),
            _keyed(program.row_blocks, row_multipliers),
            _keyed(program.variable_blocks, at_lower),
            _keyed(program.variable_blocks, at_upper),
        ),
    )


def _warm_start(penalties: float, has_multipliers: bool) -> dict[str, Any]:
    """The more the start violates, the further the optimum has moved, and the deeper inside the bounds to begin."""
    barrier = float(np.clip(penalties * 1e-4, 1e-4 if has_multipliers else 0.1, 0.1))
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
    return {f"warm_start_{name}": min(barrier, 1e-2) for name in pushes} | {
        "warm_start_init_point": "yes",
        "warm_start_mult_bound_push": 10 * barrier,
        "mu_init": barrier,
    }


def _keyed(blocks: Mapping[Hashable, Block], values: Array) -> Keyed:
    return {key: (block.ids, values[block.at]) for key, block in blocks.items()}


def _carried(blocks: Mapping[Hashable, Block], earlier: Keyed, size: int, default: float) -> Array:
    values = np.full(size, default)
    for key, block in blocks.items():
        if key in earlier:
            ids, known = earlier[key]
            is_same = len(ids) == len(block.ids) and (ids == block.ids).all()
            values[block.at] = known if is_same else look_up(ids, known, block.ids, default)
    return values
