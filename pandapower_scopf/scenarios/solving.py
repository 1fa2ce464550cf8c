"""Pose and solve scenarios: as one study with a star of ramps, or as independent load cases."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.availability import respect_state_of_charge
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.units import typical_mva
from pandapower_scopf.decisions.decide import decide_and_solve
from pandapower_scopf.decisions.outcome import Outcome, Posed
from pandapower_scopf.errors import NoPowerFlow, NotConverged, PeriodsInConflict
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.study import Period, Study
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.progress import Progress
from pandapower_scopf.scenarios.recourse import arrange_recourse, read_recourse
from pandapower_scopf.scenarios.star import FORECAST, Star
from pandapower_scopf.tuning.nlp import LEAST_SCENARIO_WEIGHT


class Scenario(NamedTuple):
    net: pandapowerNet
    period: Period
    reach: Array  # by way and control: how far it may be from the forecast's


@dataclass(frozen=True)
class ScenarioPoser:
    rows: Sequence[int]  # of the scenarios that take part
    probabilities: Array  # by row
    recourse_time_min: float
    base_mva: Sequence[float | None]  # by row. Without one, it gets the per-unit base that a run of its own would get

    @property
    def is_tied(self) -> bool:
        return self.recourse_time_min < math.inf and len(self.probabilities) > 1

    @property
    def weights(self) -> Array:
        """By row: its weight in the NLP. Their mean is 1, so that each is solved as closely as on its own."""
        return np.maximum(len(self.probabilities) * self.probabilities, LEAST_SCENARIO_WEIGHT)

    def __call__(self, reader: PeriodReader) -> Posed:
        return self._tie(reader, [self._read(reader, row) for row in self.rows])

    def pose_with_progress(self, reader: PeriodReader, bar: Progress, deadline: float) -> Posed:
        """Pose all scenarios. An error names the one that it is about."""
        return self._tie(reader, reader.read_each(partial(self._read, reader), deadline, bar))

    def _read(self, reader: PeriodReader, row: int) -> Scenario:
        net = respect_state_of_charge(reader.read_available_net(row))
        period = reader.read_lone_period(net, row, self.base_mva[row] or typical_mva(net))
        reach = read_recourse(net, period.grid, reader.options, self.recourse_time_min if self.is_tied else 0.0)
        return Scenario(net, period, reach)

    def _tie(self, reader: PeriodReader, scenarios: Sequence[Scenario]) -> Posed:
        rows, periods = list(self.rows), [each.period for each in scenarios]
        studies = [Study([period], reader.options) for period in periods]
        if self.is_tied:
            recourse = arrange_recourse([period.grid for period in periods], [each.reach for each in scenarios])
            star = Star([str(reader.profiles.labels[row]) for row in rows], self.weights[rows].tolist(), recourse)
            studies = [Study(periods, reader.options, coupling=star)]
        return Posed(reader, rows, [each.net for each in scenarios], self.probabilities[rows].tolist(), studies)


def solve_scenarios(
    pose: ScenarioPoser, given: Posed, warm_starts: Sequence[WarmStart], bar: Progress, deadline: float
) -> Outcome:
    """Solve the scenarios that have a power flow. The `warm_starts` go by row, if there are any."""
    own: list[WarmStart | None] = [warm_starts[row] if warm_starts else None for row in pose.rows]
    if pose.is_tied:
        own = [WarmStart.join([warm_starts[row] for row in pose.rows]) if warm_starts else None]
    outcome = decide_and_solve(pose, given, own, bar, deadline)
    error = outcome.solutions[0]
    if pose.is_tied and isinstance(error, NoPowerFlow) and FORECAST not in error.periods:
        pose = replace(pose, rows=[row for number, row in enumerate(pose.rows) if number not in error.periods])
        return solve_scenarios(pose, pose(given.reader), warm_starts, bar, deadline)
    return outcome


def raise_unless_solved(pose: ScenarioPoser, outcome: Outcome) -> None:
    """Raise the outcome's error in the user's terms. A load case may lack a power flow, if another has one."""
    profiles = outcome.posed.reader.profiles
    for row, error in zip(pose.rows, outcome.solutions, strict=False):
        if not isinstance(error, NotConverged) or (isinstance(error, NoPowerFlow) and any(outcome.periods)):
            continue
        if not pose.is_tied:
            with profiles.naming(row):
                raise error
        forecast = profiles.labels[FORECAST]
        if isinstance(error, NoPowerFlow):
            error.args = (f"The forecast, {forecast}, has no dispatch. {error}",)
        elif isinstance(error, PeriodsInConflict):
            remedy = "A longer recourse_time_min, or faster ramps, may help."
            error.args = (f"No dispatch of {forecast} has every scenario within reach. {error} {remedy}",)
        raise error
