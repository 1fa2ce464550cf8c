"""Solve a schedule window by window, and go back where settled steps leave a window no solution."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pandapower_scopf.adapter.profiles import Profiles
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import TimeStepsInConflict
from pandapower_scopf.grid.study import Study
from pandapower_scopf.loop.independent import Task, solve_independent_studies
from pandapower_scopf.loop.iscopf import iscopf
from pandapower_scopf.loop.solution import PeriodSolution, Solution
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.options import Options
from pandapower_scopf.process import raise_lost_interrupt
from pandapower_scopf.progress import Progress
from pandapower_scopf.results.schedule import StepResult
from pandapower_scopf.schedules.periods import at_time_step
from pandapower_scopf.schedules.windows import Past, Timeline

# A window grows backwards up to this many time steps, or up to this many times its size. Beyond both, its memory
# would defeat the purpose of a horizon.
LONGEST_WINDOW, MOST_GROWTH = 200, 8
FEWEST_NODES_APART = 30  # on a smaller grid, the Python around each run outweighs its solves


@dataclass(frozen=True)
class RollingHorizon:
    timeline: Timeline
    profiles: Profiles
    contingencies: Mapping[str, Contingency]
    options: Options
    warm_starts: Sequence[PeriodSolution]  # by time step; the last serves all later ones
    bar: Progress

    def solve(self, windows: Sequence[tuple[range, int]], deadline: float) -> list[StepResult]:
        """Return each time step's result. A window comes with the number of its steps that it settles."""
        if self._is_faster_apart():
            return self._solve_apart(deadline)
        results, pasts = list[StepResult](), [Past.at_start(self.timeline.steps[0])]
        for number, (window, n_settled) in enumerate(windows):
            self.bar.prefix = f"window {number + 1} of {len(windows)}, " if len(windows) > 1 else ""
            now = time.monotonic()
            first, solution = self._solve_window(window, pasts, now + (deadline - now) / (len(windows) - number))
            del results[first:], pasts[first + 1 :]
            settled = range(first, window.start + n_settled)
            self._settle_all([solution.get_period(step - first) for step in settled], results, pasts)
        return results

    def _is_faster_apart(self) -> bool:
        """Tell whether nothing ties the time steps, and each is worth a run of its own."""
        steps = self.timeline.steps
        is_worth_a_run = len(steps) > 1 and steps[0].period.grid.intact.n_nodes >= FEWEST_NODES_APART
        return is_worth_a_run and not self.timeline.has_ties()

    def _solve_apart(self, deadline: float) -> list[StepResult]:
        past, tasks = Past.at_start(self.timeline.steps[0]), []
        for step, own in enumerate(self.timeline.steps):
            window = range(step, step + 1)
            study = Study([own.period], self.options, coupling=self.timeline.couple(window, past))
            tasks.append(Task(study, self._start_warm(window)))
        solutions = solve_independent_studies(tasks, self.bar, deadline)
        results = list[StepResult]()
        self._settle_all([solution.get_period() for solution in solutions], results, [past])
        return results

    def _solve_window(self, window: range, pasts: Sequence[Past], deadline: float) -> tuple[int, Solution]:
        """Solve the window, with as many settled steps reopened as it needs. Return its first step and the outcome."""
        longest = max(LONGEST_WINDOW, MOST_GROWTH * len(window))
        while True:
            periods = [self.timeline.steps[step].period for step in window]
            study = Study(periods, self.options, coupling=self.timeline.couple(window, pasts[window.start]))
            try:
                return window.start, iscopf(study, self.bar, deadline, self._start_warm(window))
            except TimeStepsInConflict as error:
                if window.start == 0:
                    raise
                if len(window) >= longest:
                    error.args = (f"{error}\nThe earlier windows are settled by then. A longer horizon may help.",)
                    raise
            window = range(max(window.stop - min(2 * len(window), longest), 0), window.stop)

    def _start_warm(self, window: range) -> WarmStart | None:
        if not self.warm_starts:
            return None
        return WarmStart.join([self.warm_starts[min(step, len(self.warm_starts) - 1)].warm_start for step in window])

    def _settle_all(self, solved: Sequence[PeriodSolution], results: list[StepResult], pasts: list[Past]) -> None:
        """Settle the time steps that follow the `results`, and append to these and to the `pasts`."""
        self.bar.start("checking with runpp", len(solved))
        for own in solved:
            result, past = self._settle(len(results), own, pasts[-1])
            results.append(result)
            pasts.append(past)
            self.bar.advance(1)
            raise_lost_interrupt()

    def _settle(self, step: int, solved: PeriodSolution, past: Past) -> tuple[StepResult, Past]:
        """Have runpp confirm a time step, and work out where it leaves things."""
        own = self.timeline.steps[step]
        with at_time_step(self.timeline.labels[step]):
            result = StepResult(own.net, self.contingencies, solved, self.profiles, step)
        values = result._base.tables["res_constraint"].value[own.totals.index] if len(past.totals) else 0.0
        past = past.after(own, solved.point, np.asarray(values), self.timeline.hours)
        result._set_energy(past.energy * solved.grid.base_mva)
        return result, past
