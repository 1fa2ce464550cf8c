"""Ipopt through cyipopt's own class, for Windows, where cyipopt's module does not lead to Ipopt's C interface."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.nlp.solver.bulk_problem import EvaluationFailed
from pandapower_scopf.process import SharedSetting

EVALUATIONS = ("objective", "gradient", "constraints", "jacobian", "hessian")


class CyipoptProblem:
    """Does what `BulkProblem` does."""

    def __init__(self, n: int, m: int, model: Any, *bounds: Array) -> None:
        import cyipopt  # not installed where CasADi brings Ipopt

        callbacks = SimpleNamespace(
            jacobianstructure=model.jacobianstructure,
            hessianstructure=model.hessianstructure,
            intermediate=model.intermediate,
            **{name: _translate_failure(getattr(model, name), cyipopt.CyIpoptEvaluationError) for name in EVALUATIONS},
        )
        self._problem = cyipopt.Problem(n, m, callbacks, *bounds)

    def add_option(self, name: str, value: Any) -> None:
        self._problem.add_option(name, value)

    def solve(self, start: Array, **multipliers: Array) -> dict[str, Any]:
        # cyipopt 1.5 compares them with an empty list, which NumPy refuses for an array.
        as_lists = {name: values.tolist() for name, values in multipliers.items()}
        with _quiet_cyipopt():
            _, info = self._problem.solve(start, **as_lists)
        return info

    def close(self) -> None:
        self._problem.close()


def _translate_failure(evaluate: Callable[..., Any], failure: type[Exception]) -> Callable[..., Any]:
    """Return `evaluate`, raising the exception by which cyipopt knows that an evaluation has failed."""

    def callback(*arguments: Any) -> Any:
        try:
            return evaluate(*arguments)
        except EvaluationFailed:
            raise failure from None

    return callback


@SharedSetting
@contextmanager
def _quiet_cyipopt() -> Iterator[None]:
    """Drop what cyipopt logs at level INFO, which is every callback."""

    def is_serious(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    logging.getLogger("cyipopt").addFilter(is_serious)
    try:
        yield
    finally:
        logging.getLogger("cyipopt").removeFilter(is_serious)
