"""Pose one window of a schedule, under any decisions."""

from __future__ import annotations

from dataclasses import dataclass

from pandapower_scopf.adapter.decisions import Decisions
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.decisions.outcome import Posed
from pandapower_scopf.grid.study import Study
from pandapower_scopf.schedules.periods import Step, reread_step
from pandapower_scopf.schedules.windows import Past, Timeline


@dataclass(frozen=True)
class WindowPoser:
    timeline: Timeline  # of the user's own grid
    window: range
    past: Past

    def __call__(self, reader: PeriodReader) -> Posed:
        steps, timeline = self.read_steps(reader), self.timeline
        if reader.decisions != Decisions():
            timeline = timeline.exchange(self.window, steps)
        study = Study([step.period for step in steps], reader.options, coupling=timeline.couple(self.window, self.past))
        rows, nets = [step.row for step in steps], [step.net for step in steps]
        return Posed(
            reader,
            rows,
            nets,
            [timeline.hours] * len(steps),
            [study],
            step_min=60 * timeline.hours,
            earlier_states=self.past.unit_states,
        )

    def read_steps(self, reader: PeriodReader) -> list[Step]:
        steps = [self.timeline.steps[position] for position in self.window]
        if reader.decisions == Decisions():
            return steps
        return [reread_step(reader, step, 60 * self.timeline.hours) for step in steps]
