"""Solve a study together with the decisions that its net allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.decisions.outcome import Outcome, Posed, Poser
from pandapower_scopf.decisions.search import Search, solve_as_posed
from pandapower_scopf.decisions.switching.marks import read_marks
from pandapower_scopf.decisions.switching.strategy import PreventiveSwitching
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.progress import Progress


def has_decisions(reader: PeriodReader) -> bool:
    return read_marks(reader) is not None


def decide_and_solve(
    pose: Poser, given: Posed, warm_starts: Sequence[WarmStart | None], bar: Progress, deadline: float
) -> Outcome:
    """Return the best decisions that the search finds, with their SCOPF. `given` is `pose` of the user's own grid."""
    if not (marks := read_marks(given.reader)):
        return solve_as_posed(given, warm_starts, bar, deadline)
    # Candidates are compared by what their dispatch secures and costs, without the price of any relief.
    trial_options = replace(given.reader.options, on_insecure="set_aside", load_shedding=False)
    search = Search(pose, given, bar, deadline, trial_options)
    return search.finish(search.improve(PreventiveSwitching(marks), search.start(warm_starts)))
