"""Solve a schedule window by window, and go back where settled steps leave a window no solution."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

from pandapower_scopf.adapter.committable import read_initial_outputs_mw
from pandapower_scopf.adapter.decisions import NOTHING_DECIDED, Decided
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.table import without_warnings
from pandapower_scopf.decisions.decide import decide_and_solve, has_decisions
from pandapower_scopf.errors import NoPowerFlow, NotConverged, PeriodsInConflict
from pandapower_scopf.loop.independent import Task, solve_independent_studies
from pandapower_scopf.loop.solution import PeriodSolution, Solution
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.process import raise_lost_interrupt
from pandapower_scopf.progress import Progress
from pandapower_scopf.results.period_result import PeriodResult, confirm_period
from pandapower_scopf.schedules.periods import Step
from pandapower_scopf.schedules.posing import WindowPoser
from pandapower_scopf.schedules.windows import Past, Timeline, windows

# A window grows backwards up to this many time steps, or up to this many times its size. Beyond both, its memory
# would defeat the purpose of a horizon.
LONGEST_WINDOW, MOST_GROWTH = 200, 8
FEWEST_NODES_APART = 30  # on a smaller grid, the Python around each run outweighs its solves


class RollingHorizon:
    """Solves a timeline. The steps that turn out to have no power flow leave it."""

    def __init__(
        self, timeline: Timeline, reader: PeriodReader, warm_starts: Sequence[WarmStart], bar: Progress
    ) -> None:
        """The `warm_starts` go by row, and the last serves all later ones."""
        self._timeline, self._reader, self._warm_starts, self._bar = timeline, reader, warm_starts, bar
        self._results: list[PeriodResult | None] = []  # of the steps that are settled
        initial_mw = read_initial_outputs_mw(reader.profiles.at(reader.net, 0))
        self._pasts = [Past.at_start(timeline.steps[0], initial_mw)]  # before each of those, and after the last

    def solve(self, horizon: int | None, overlap: int, deadline: float) -> dict[int, PeriodResult]:
        """Return the result of each time step that has a power flow, by row."""
        if self._is_faster_apart():
            self._solve_apart(deadline)
        number = 0
        while len(self._results) < len(self._timeline.steps):
            plan = windows(len(self._timeline.steps), horizon, overlap)
            number = min(number, len(plan) - 1)  # there are fewer windows once steps have left
            self._bar.prefix = f"window {number + 1} of {len(plan)}, " if len(plan) > 1 else ""
            now = time.monotonic()
            if self._solve_window(*plan[number], now + (deadline - now) / (len(plan) - number)):
                number += 1
        return {result._row: result for result in self._results if result}

    def _is_faster_apart(self) -> bool:
        """Tell whether nothing ties the time steps, and each is worth a run of its own."""
        steps = self._timeline.steps
        is_worth_a_run = len(steps) > 1 and steps[0].period.grid.intact.n_nodes >= FEWEST_NODES_APART
        return is_worth_a_run and not self._timeline.has_ties() and not has_decisions(self._reader)

    def _solve_apart(self, deadline: float) -> None:
        alone = [range(position, position + 1) for position in range(len(self._timeline.steps))]
        studies = [WindowPoser(self._timeline, window, self._pasts[0])(self._reader).studies[0] for window in alone]
        tasks = [Task(study, self._start_warm(window)) for study, window in zip(studies, alone, strict=True)]
        outcomes = solve_independent_studies(tasks, self._bar, deadline)
        failed = {position: error for position, error in enumerate(outcomes) if isinstance(error, NotConverged)}
        for error in failed.values():
            if not isinstance(error, NoPowerFlow) or len(failed) == len(outcomes):
                raise error
        self._timeline = self._timeline.drop(failed)
        solved = [outcome.get_period() for outcome in outcomes if isinstance(outcome, Solution)]
        self._settle(self._timeline.steps, solved, self._reader, NOTHING_DECIDED)

    def _solve_window(self, window: range, n_settled: int, deadline: float) -> bool:
        """Solve the window, with as many settled steps reopened as it needs, and settle its first `n_settled` steps.

        Returns False if some steps had to leave the timeline first.
        """
        longest, last_settled = max(LONGEST_WINDOW, MOST_GROWTH * len(window)), window.start + n_settled
        while True:
            pose = WindowPoser(self._timeline, window, self._pasts[window.start])
            outcome = decide_and_solve(pose, pose(self._reader), [self._start_warm(window)], self._bar, deadline)
            try:
                if not (outcome.decided.is_held_back and window.start > 0 and len(window) < longest):
                    outcome.raise_first_error()
                    break
            except NoPowerFlow as error:
                if len(error.periods) == len(self._timeline.steps):
                    raise
                self._timeline = self._timeline.drop([window[period] for period in error.periods])
                return False
            except PeriodsInConflict as error:
                if window.start == 0:
                    raise
                if len(window) >= longest:
                    error.args = (f"{error}\nThe earlier windows are settled by then. A longer horizon may help.",)
                    raise
            window = range(max(window.stop - min(2 * len(window), longest), 0), window.stop)
        del self._results[window.start :], self._pasts[window.start + 1 :]
        with without_warnings():
            steps = pose.read_steps(outcome.posed.reader)
        solved = [each for each in outcome.periods[: last_settled - window.start] if each]
        self._settle(steps, solved, outcome.posed.reader, outcome.decided)
        return True

    def _start_warm(self, window: range) -> WarmStart | None:
        if not self._warm_starts:
            return None
        rows = [self._timeline.steps[position].row for position in window]
        return WarmStart.join([self._warm_starts[min(row, len(self._warm_starts) - 1)] for row in rows])

    def _settle(
        self, steps: Sequence[Step], solved: Sequence[PeriodSolution], reader: PeriodReader, decided: Decided
    ) -> None:
        """Have runpp confirm the time steps that follow the settled ones, and work out where each leaves things."""
        self._bar.start("checking with runpp", len(solved))
        for step, own in zip(steps, solved, strict=False):
            result = confirm_period(step.net, reader, step.row, own, decided)
            values = (
                result._get_table("res_constraint").value[step.totals.index]
                if result and len(step.totals.index)
                else 0.0
            )
            orders = decided.decisions.commitment.get_orders(step.row)
            past = self._pasts[-1].after(step, own.point, np.asarray(values), self._timeline.hours, orders)
            if result:
                result._set_energy(past.energy * own.grid.base_mva)
            self._results.append(result)
            self._pasts.append(past)
            self._bar.advance(1)
            raise_lost_interrupt()
