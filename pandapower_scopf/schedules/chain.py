"""The coupling of a schedule: its time steps form a chain, tied by ramps, stored energy and summed constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.time_limits import TimeLimits
from pandapower_scopf.linear import links
from pandapower_scopf.linear.program import LinearProgram
from pandapower_scopf.nlp.model.base_state import BaseState
from pandapower_scopf.nlp.model.coupling import Coupling, CouplingRows, CouplingTerms
from pandapower_scopf.nlp.program import Program
from pandapower_scopf.schedules.chain_rows import ChainRows


@dataclass(frozen=True)
class TimeChain(Coupling):
    noun = "time step"
    links_noun = "ramps, energy limits and totals"

    limits: TimeLimits

    def add_rows(self, program: Program, bases: Sequence[BaseState], terms: CouplingTerms) -> CouplingRows:
        return ChainRows(program, self.limits, bases, terms)

    def add_linear_rows(self, program: LinearProgram, settings: Sequence[Array], grids: Sequence[Grid]) -> None:
        links.add_time_limits(program, self.limits, settings, grids)

    def find_neighbours(self, period: int) -> list[int]:
        return [other for other in (period - 1, period + 1) if 0 <= other < len(self.labels)]
