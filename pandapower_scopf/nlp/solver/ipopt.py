"""Solving a `Program` with Ipopt, from the multipliers of an earlier one where there are any."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array, look_up
from pandapower_scopf.nlp.program import SLACK_PRICE, Block, Program
from pandapower_scopf.nlp.solver.accuracies import DEFAULTS
from pandapower_scopf.nlp.solver.ipopt_call import Callbacks, run_ipopt
from pandapower_scopf.nlp.solver.ipopt_status import INVALID_OPTION, SOLVED, describe_status
from pandapower_scopf.nlp.solver.patience import Patience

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
    """Solve the program, starting from the multipliers of an `earlier` solution.

    With `resume`, the variables too start from there, and not from the program's anchor.
    """
    callbacks = Callbacks(program, patience or Patience())
    free, variables, rows, slacks = callbacks.free, program.variable_data, program.row_data, program.slack_data
    anchor = np.where(rows["anchored"], callbacks.values(variables["start"]), 0.0)
    lower, upper = rows["lower"] + anchor, rows["upper"] + anchor
    start = callbacks.start.copy()
    if earlier and resume:
        resumed = _carry_over(program.variable_blocks, earlier.x, variables.size, np.nan)
        start = np.clip(np.where(np.isnan(resumed), start, resumed), variables["lower"], variables["upper"])
        start[slacks["x"]] = 0.0
    penalties = np.maximum(callbacks.values(start) - upper, 0)[slacks["row"]] * slacks["penalty"]
    start[slacks["x"]] = penalties / SLACK_PRICE

    bounds = variables["lower"][free], variables["upper"][free], lower[1:], upper[1:]
    chosen = DEFAULTS | (_choose_warm_start(penalties.sum(), bool(earlier.rows)) if earlier else {}) | dict(options)
    guess = {}
    if earlier:
        at_lower = _carry_over(program.variable_blocks, earlier.lower, variables.size, np.nan)
        at_lower[slacks["x"]] = np.nan_to_num(at_lower[slacks["x"]], nan=SLACK_PRICE)
        guess = {
            "lagrange": _carry_over(program.row_blocks, earlier.rows, rows.size, 0.0)[1:],
            "zl": np.nan_to_num(at_lower)[free],
            "zu": _carry_over(program.variable_blocks, earlier.upper, variables.size, 0.0)[free],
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
            _key_by_block(program.variable_blocks, x),
            _key_by_block(program.row_blocks, row_multipliers),
            _key_by_block(program.variable_blocks, at_lower),
            _key_by_block(program.variable_blocks, at_upper),
        ),
    )


def _choose_warm_start(penalties: float, has_multipliers: bool) -> dict[str, Any]:
    """Return Ipopt's options for a warm start.

    The more the start violates, the further the optimum has moved, and the deeper inside the bounds to begin.
    """
    barrier = float(np.clip(penalties * 1e-4, 1e-4 if has_multipliers else 0.1, 0.1))
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
    return {f"warm_start_{name}": min(barrier, 1e-2) for name in pushes} | {
        "warm_start_init_point": "yes",
        "warm_start_mult_bound_push": 10 * barrier,
        "mu_init": barrier,
    }


def _key_by_block(blocks: Mapping[Hashable, Block], values: Array) -> Keyed:
    return {key: (block.ids, values[block.at]) for key, block in blocks.items()}


def _carry_over(blocks: Mapping[Hashable, Block], earlier: Keyed, size: int, default: float) -> Array:
    """Return a value for each variable or row of a new program: the earlier one with its id, or else the default."""
    values = np.full(size, default)
    for key, block in blocks.items():
        if key in earlier:
            ids, known = earlier[key]
            is_same = len(ids) == len(block.ids) and (ids == block.ids).all()
            values[block.at] = known if is_same else look_up(ids, known, block.ids, default)
    return values
