"""One call of Ipopt: on the fast linear solver where that is sure of itself, and with no exception lost on the way."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.nlp.program import Program
from pandapower_scopf.nlp.solver import ma27_hook
from pandapower_scopf.nlp.solver.bulk_problem import BulkProblem, EvaluationFailed
from pandapower_scopf.nlp.solver.cyipopt_problem import CyipoptProblem
from pandapower_scopf.nlp.solver.derivatives import Derivatives
from pandapower_scopf.nlp.solver.ipopt_library import IPOPT, one_thread_in_own_openblas
from pandapower_scopf.nlp.solver.ipopt_status import ITERATION_CAP, SOLVED, STOPPED, TIME_CAPS, describe_status
from pandapower_scopf.nlp.solver.ldl import Unsure
from pandapower_scopf.nlp.solver.pairing import choose_pivots
from pandapower_scopf.nlp.solver.patience import Patience
from pandapower_scopf.process import held_interrupts, raise_lost_interrupt

UNBOUNDED = 2e19

Problem: Any = BulkProblem if hasattr(IPOPT.load(), "IpoptSolve") else CyipoptProblem

logger = logging.getLogger("pandapower_scopf")


def _guarded(name: str) -> Callable[..., Any]:
    """Return the callback `name`, which keeps what it raises for later. No exception can pass through Ipopt."""

    def callback(self: Callbacks, *arguments: Any) -> Any:
        if not self.errors:
            try:
                return getattr(Derivatives, name)(self, *arguments)
            except BaseException as error:
                self.errors.append(error)
        raise EvaluationFailed

    return callback


class Callbacks(Derivatives):
    def __init__(self, program: Program, patience: Patience) -> None:
        super().__init__(program)
        self.patience, self.iterations = patience, 0
        self.errors: list[BaseException] = []
        # Ipopt would crash if asking for these failed.
        self._structures = super().jacobianstructure(), super().hessianstructure()
        self.pivots = choose_pivots(program, self._column, self._structures[0])

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._structures[0]

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._structures[1]

    objective, gradient, constraints = _guarded("objective"), _guarded("gradient"), _guarded("constraints")
    jacobian, hessian = _guarded("jacobian"), _guarded("hessian")

    def intermediate(self, restoring: int, iteration: int, *figures: float) -> bool:
        self.iterations = iteration
        mismatch = np.inf if restoring else figures[1]  # that phase reports on a program of its own
        return not self.errors and self.patience.goes_on(iteration, mismatch)


def run_ipopt(
    callbacks: Callbacks, bounds: Sequence[Array], options: Mapping[str, Any], start: Array, guess: Mapping[str, Array]
) -> dict[str, Any]:
    """Solve, and return the status and the last iterate as `BulkProblem.solve` does.

    Whatever the fast solver does not end in an optimum or at a cap, MUMPS does over.
    """

    def attempt(chosen: Mapping[str, Any], solver: Callable[[], AbstractContextManager[Any]]) -> dict[str, Any]:
        """Solve once with these options, within the context that installs their linear solver."""
        limits = (np.clip(bound, -UNBOUNDED, UNBOUNDED) for bound in bounds)
        problem = Problem(len(start), callbacks.n_rows - 1, callbacks, *limits)
        try:
            _set_options(problem, chosen)
            with one_thread_in_own_openblas(), held_interrupts() as callbacks.errors, solver():
                raise_lost_interrupt()
                return problem.solve(start, **guess)
        finally:
            problem.close()
            callbacks.errors = []

    if "linear_solver" in options or options.get("option_file_name"):
        may_be_ma27 = options.get("option_file_name") or str(options["linear_solver"]).lower() == "ma27"
        return attempt(options, ma27_hook.installed.undone if may_be_ma27 else nullcontext)
    if ma27_hook.is_available():
        try:
            info = attempt(
                ma27_hook.OPTIONS | dict(options),
                lambda: ma27_hook.hooked(callbacks.pivots, callbacks.errors),
            )
            if info["status"] in (*SOLVED, STOPPED, ITERATION_CAP, *TIME_CAPS):
                return info
            reason = describe_status(info["status"])
        except Unsure as doubt:
            reason = str(doubt)
        logger.debug("MUMPS takes over from LDL after %d iterations: %s", callbacks.iterations, reason)
        return attempt({"linear_solver": "mumps"} | dict(options), nullcontext)
    return attempt(options, nullcontext)


def log_linear_solver(options: Mapping[str, Any]) -> None:
    """Log which Ipopt and which linear solver the run will use."""
    if options.get("option_file_name"):
        solver = f"the linear solver that {options['option_file_name']} or ipopt_options name, or else its default"
    elif "linear_solver" in options:
        solver = f"the linear solver {options['linear_solver']}, as ipopt_options ask"
    elif ma27_hook.is_available():
        solver = "the linear solver LDL, and MUMPS where that fails"
    else:
        solver = f"its default linear solver, not the faster LDL: {ma27_hook.obstacle()}"
    logger.info("Ipopt %s from %s uses %s.", IPOPT.version, IPOPT.package, solver)


def _set_options(problem: BulkProblem | CyipoptProblem, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        try:
            problem.add_option(name, value.item() if isinstance(value, np.generic) else value)
        except (TypeError, AttributeError, OverflowError) as error:
            raise InputError(
                f"Ipopt refused the option {name!r}={value!r}. Check its spelling, range and type (1.0 is not 1)."
            ) from error
