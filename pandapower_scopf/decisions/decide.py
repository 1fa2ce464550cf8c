"""Solve a study together with the decisions that its net allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pandapower_scopf.adapter.decisions import Decisions
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.table import some
from pandapower_scopf.decisions.commitment.fleet import has_orders_to_choose
from pandapower_scopf.decisions.commitment.strategy import commit_units
from pandapower_scopf.decisions.outcome import Outcome, Posed, Poser
from pandapower_scopf.decisions.search import Search, solve_as_posed
from pandapower_scopf.decisions.switching.marks import read_marks
from pandapower_scopf.decisions.switching.strategy import PreventiveSwitching
from pandapower_scopf.errors import NotConverged
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.progress import Progress


def has_decisions(reader: PeriodReader) -> bool:
    return read_marks(reader) is not None or has_orders_to_choose(reader)


def decide_and_solve(
    pose: Poser, given: Posed, warm_starts: Sequence[WarmStart | None], bar: Progress, deadline: float
) -> Outcome:
    """Return the best decisions that the search finds, with their SCOPF. `given` is `pose` of the user's own grid."""
    marks, commits = read_marks(given.reader), has_orders_to_choose(given.reader)
    if not (marks or commits):
        return solve_as_posed(given, warm_starts, bar, deadline)
    # Candidates are compared by what their dispatch secures and costs, without the price of any relief.
    trial_options = replace(given.reader.options, on_insecure="set_aside", load_shedding=False)
    search = Search(pose, given, bar, deadline, trial_options)
    best = commit_units(search, Decisions(), warm_starts) if commits else search.start(warm_starts)
    if marks:
        best = search.improve(switching := PreventiveSwitching(marks), best)
    if marks and commits and best.decisions.moves and search.may_go_on():  # the new topology may need fewer units
        again = commit_units(search, best.decisions, best.warm_starts)
        if (again.standing.failures, again.standing.objective) < (best.standing.failures, best.standing.objective):
            best = search.improve(switching, again)
    answer = search.finish(best)
    for error in answer.solutions if answer.decisions.commitment.by_row else ():
        if isinstance(error, NotConverged):
            error.args = (f"{error}\n{_explain_commitment(answer)}",)
    return answer


def _explain_commitment(answer: Outcome) -> str:
    """Say what has limited the best commitment, which is infeasible all the same."""
    by_row = answer.decisions.commitment.by_row
    units = dict.fromkeys(f"{unit.element} {unit.row}" for _, orders in by_row for unit, *_ in orders.states)
    limits = [f"min_p_mw, the ramps and the least times up and down of {some(list(units))}"] if units else []
    limits += ["min_redispatch_mw"] if answer.posed.reader.options.min_redispatch_mw else []
    return f"That is with the best orders that were found within {' and '.join(limits)}."
