"""The coupling of scenarios: they form a star, in which each stays within reach of the first, the forecast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.time_limits import Series
from pandapower_scopf.linear.links import add_linear_ramps, find_series_settings
from pandapower_scopf.linear.program import LinearProgram
from pandapower_scopf.nlp.model.base_state import BaseState
from pandapower_scopf.nlp.model.coupling import Coupling, CouplingRows, CouplingTerms, LinkReport
from pandapower_scopf.nlp.model.link_rows import LinkRows
from pandapower_scopf.nlp.model.ramp_rows import add_ramp_rows, drop_idle_ramps, find_series_variables, pull_together
from pandapower_scopf.nlp.program import Program
from pandapower_scopf.nlp.solver.ipopt import NlpSolution
from pandapower_scopf.tuning.nlp import SCENARIO_REST

FORECAST = 0


@dataclass(frozen=True)
class Star(Coupling):
    noun = "scenario"
    links_noun = "moves from the first scenario's dispatch"

    recourse: Series  # each `ramp` is how far a control may be from the forecast's, and infinite for wind

    @property
    def penalty_factor(self) -> float:
        return len(self.labels)

    def add_rows(self, program: Program, bases: Sequence[BaseState], terms: CouplingTerms) -> CouplingRows:
        """Add `|control[s] - control[forecast]| <= ramp[s]`, and a slight pull on the wind and the taps."""
        program, recourse = program.scope("recourse"), self.recourse
        own = find_series_variables(recourse, bases)
        # A redispatch holds some units at each scenario's own P.
        is_held = program.variable_data["lower"][own] == program.variable_data["upper"][own]
        own[is_held & ~recourse.is_tap] = -1
        forecast = np.tile(own[FORECAST], (len(own), 1))
        forecast[FORECAST] = -1
        ramps = drop_idle_ramps(program, recourse, own, forecast)

        is_pulled = (
            (own >= 0) & (forecast >= 0) & (np.isinf(np.minimum(recourse.ramp, recourse.fall)) | recourse.is_tap)
        )
        # All scenarios together must not drag the forecast away from its own optimum.
        share = np.minimum(self.weights, self.weights[FORECAST])[np.nonzero(is_pulled)[0]] / len(own)
        pull_together(program, own[is_pulled], forecast[is_pulled], terms.cost_weight * SCENARIO_REST * share)
        program.tie(FORECAST, forecast[is_pulled | np.isfinite(ramps).any(axis=0)])
        return _StarRows(add_ramp_rows(program, recourse, ramps, own, forecast, terms.penalty))

    def add_linear_rows(self, program: LinearProgram, settings: Sequence[Array], grids: Sequence[Grid]) -> None:
        own = find_series_settings(self.recourse, settings)
        forecast = np.tile(own[FORECAST], (len(own), 1))
        forecast[FORECAST] = -1
        add_linear_ramps(program, self.recourse, own, forecast)

    def find_neighbours(self, period: int) -> list[int]:
        return [FORECAST] if period != FORECAST else list(range(1, len(self.labels)))


@dataclass(frozen=True)
class _StarRows(CouplingRows):
    links: Sequence[LinkRows]

    def report(self, solution: NlpSolution, points: Sequence[Point]) -> LinkReport:
        return LinkReport([link for rows in self.links for link in rows.read(solution)])
