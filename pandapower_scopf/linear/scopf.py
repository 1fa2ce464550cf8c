"""Estimate one period's SCOPF by a few linear programs, each with the tangents at the last one's dispatch."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pandapower_scopf.grid.model import Point
from pandapower_scopf.grid.study import Period
from pandapower_scopf.linear.period import Aim, Estimate, LinearPeriod
from pandapower_scopf.linear.program import LinearProgram
from pandapower_scopf.linear.tangents import State, Survey


class LinearScopf:
    def __init__(self, period: Period, start: Point, aim: Aim, binding: Collection[State] = ()) -> None:
        """`start` must be in balance. The `binding` states get tangents there even if they keep their limits."""
        self._model, self._binding, self._is_settled = LinearPeriod(period, start, aim), binding, False

    @property
    def estimate(self) -> Estimate:
        return self._model.estimate

    def advance(self) -> None:
        """Check the present dispatch by power flows. Unless they confirm the `estimate`, make the next one."""
        if not self._is_settled:
            survey = self._model.survey()
            self._is_settled = survey is None or self._model.has_foreseen(survey) or not self._step_from(survey)

    def _step_from(self, survey: Survey) -> bool:
        """Make the next estimate, and tell whether it has a new dispatch."""
        model = self._model
        if not self._has_choice() or not (survey.violated or model.aim.objective):
            shortfalls = {state.name: min(survey.measure_violation(state), 1.0) for state in survey.violated}
            model.estimate = Estimate(shortfalls | dict.fromkeys(survey.lost, 1.0), model.evaluate())
            return False
        model.add_tangents(survey, self._binding)
        self._binding, program = (), LinearProgram()
        block = model.add_to(program)
        x = program.minimise()
        return x is not None and model.take_solution(block, x)

    def _has_choice(self) -> bool:
        is_free = self._model.lower < self._model.upper
        is_free[np.flatnonzero(self._model.grid.intact.slack)] = False
        return bool(is_free.any()) or self._model.may_exceed_untouched
