"""Connecting several applicants at once.

Each rule is made of one step: to go from what is granted as far in some direction as every case allows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pandapower_scopf.adapter.time_limits import Ramp, arrange_series
from pandapower_scopf.capacity.cases import Case, Least, find_least
from pandapower_scopf.capacity.search import BARRIER_GAP, Capacity, find_first_cap, find_largest_amount
from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.study import Period, Study
from pandapower_scopf.loop.iscopf import iscopf
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.parallel import Workers
from pandapower_scopf.progress import Progress
from pandapower_scopf.scenarios.star import Star

Rule = Literal["max", "pro_rata", "queue"]


@dataclass(frozen=True)
class Applicants:
    """The new units that ask for some power. The arrays go by applicant, in the order of the queue."""

    cases: Sequence[Case]
    units: Array
    requested_mw: Array
    per_mw: complex  # the injection, with Q as the imaginary part
    workers: Workers

    def connect(self, rule: Rule) -> list[Least]:
        """Return what each applicant gets, and what stops it."""
        nothing = np.zeros(len(self.units))
        if rule == "pro_rata":
            granted_mw, least = self._grant_in_proportion(self.requested_mw)
            return [least._replace(capacity=least.capacity._replace(p_mw=own)) for own in granted_mw]
        if rule == "queue":
            return self._grant_in_turn(nothing)
        # The optimum is only a proposal, since it knows nothing of lost load or of what fails at 0 MW.
        proposed_mw = self._propose_largest_sum()
        return self._grant_in_turn(self._grant_in_proportion(proposed_mw)[0] if proposed_mw.any() else nothing)

    @property
    def _grid(self) -> Grid:
        return self.cases[0].setup.period.grid

    def _grant_in_proportion(self, wanted_mw: Array) -> tuple[Array, Least]:
        """Return the largest common share of these powers, and what stops it."""
        least = self._extend(np.zeros(len(self.units)), wanted_mw)
        return wanted_mw * (least.capacity.p_mw / wanted_mw.sum()), least

    def _grant_in_turn(self, granted_mw: Array) -> list[Least]:
        """Give one applicant after another as much more as the grid takes."""
        granted_mw, found, negligible_mw = granted_mw.copy(), [], BARRIER_GAP * self._grid.base_mva
        for applicant, requested_mw in enumerate(self.requested_mw):
            wanted_mw = np.where(np.arange(len(self.units)) == applicant, requested_mw - granted_mw, 0.0)
            least = Least(Capacity(0.0, cause="request"), 0)
            if wanted_mw.sum() > negligible_mw:
                least = self._extend(granted_mw, wanted_mw)
            granted_mw[applicant] += least.capacity.p_mw
            if requested_mw - granted_mw[applicant] <= negligible_mw:
                granted_mw[applicant] = requested_mw
            found.append(least._replace(capacity=least.capacity._replace(p_mw=granted_mw[applicant])))
        return found

    def _extend(self, granted_mw: Array, wanted_mw: Array) -> Least:
        """Find how much of the `wanted_mw`, all in one proportion, fits on top of the `granted_mw` in every case."""
        connected = self._spread(granted_mw / self._grid.base_mva)
        cases = [case._replace(setup=replace(case.setup, connected=connected)) for case in self.cases]
        cases = [case.on_one_core() for case in cases] if len(cases) > 1 else cases
        request = self._spread(wanted_mw / wanted_mw.sum()), wanted_mw.sum()
        return find_least(self.workers.map("applicants", _extend_cases, request, cases, cases[0].guess_seconds()))

    def _spread(self, amounts: Array) -> Array:
        """Turn an amount for each applicant into an injection for each unit of the grid."""
        return self.per_mw * sum_by(self.units, amounts, len(self._grid.units.bus))

    def _propose_largest_sum(self) -> Array:
        """Return by applicant the MW that have the largest sum, from one study of all the cases."""
        directions = np.array([self._spread(own) for own in np.eye(len(self.units))])
        most = np.array([self._find_most(*each) for each in zip(directions, self.requested_mw, strict=True)])
        if not (is_open := most > 0).any():
            return np.zeros(len(most))
        periods = [_pose(case, directions[is_open], most[is_open]) for case in self.cases]
        options, star = self.cases[0].setup.options, self._tie_cases(self.units[is_open])
        warm = WarmStart.join([case.baseline.solved.warm_start for case in self.cases]).forget_failures()
        try:
            solution = iscopf(Study(periods, options, coupling=star), self.workers.progress, options.deadline(), warm)
        except NotConverged:
            return most * self._grid.base_mva
        amounts = np.clip(solution.get_period().point.dispatch.p[self.units] / self.per_mw.real, 0.0, most)
        return np.where(amounts > BARRIER_GAP, amounts, 0.0) * self._grid.base_mva

    def _find_most(self, direction: Array, requested_mw: float) -> float:
        return min(find_first_cap(case.setup, case.baseline, direction, requested_mw)[0] for case in self.cases)

    def _tie_cases(self, units: Array) -> Star | None:
        """Return the coupling that gives each of these units the same power in all cases."""
        if len(self.cases) == 1:
            return None
        ramps = {("sgen", int(self._grid.units.index[unit])): Ramp(unit, largest=0.0) for unit in units}
        recourse = arrange_series([ramps] * len(self.cases), list(ramps), self._grid.base_mva, before={})
        return Star([str(number) for number in range(len(self.cases))], [1.0] * len(self.cases), recourse)


def _pose(case: Case, directions: Array, most: Array) -> Period:
    return case.setup.pose(directions, most, case.baseline.waive(most.sum(), lapsed=(), collapses=()))


def _extend_cases(request: tuple[Array, float], cases: Sequence[Case]) -> list[Capacity]:
    direction, wanted_mw = request
    return [find_largest_amount(*case, direction, Progress(False), wanted_mw)[0] for case in cases]
