"""The error or warning that ends a run."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.default_limits import find_default_limits
from pandapower_scopf.adapter.table import warn
from pandapower_scopf.errors import NotConverged, NotSecure
from pandapower_scopf.reports import summary
from pandapower_scopf.reports.names import Names
from pandapower_scopf.results import plausibility, schedule_overview
from pandapower_scopf.results.coverage import describe_default_limits
from pandapower_scopf.results.result import Result
from pandapower_scopf.results.schedule import Schedule


def explain_infeasibility(net: pandapowerNet, error: NotConverged) -> str:
    """Return the error's message with the elements' names, and with the limits that held only by default."""
    lines = [Names(net).explained(str(error))]
    lines += [f"The {label} are {text}." for label, text in describe_default_limits(find_default_limits(net))]
    return "\n".join(lines)


def announce(result: Result) -> None:
    _announce_doubts(result)
    grid, point = result._solved.grid, result._solved.point
    plausibility.announce_exhausted_storage(result._net, grid, point.dispatch, result.corrective_actions)
    _conclude(result, result.contingencies, result.violations, [result], "dispatch")


def announce_schedule(schedule: Schedule) -> None:
    for step in schedule._results:
        _announce_doubts(step)
    tables = schedule_overview.overview(schedule).tables
    _conclude(schedule, tables["contingencies"], tables["violations"], schedule._results, "schedule")


def _announce_doubts(result: Result) -> None:
    grid, point = result._solved.grid, result._solved.point
    plausibility.announce_unlimited_voltages(grid, point.vm, result.contingencies)
    plausibility.announce_turned_infeeds(result._net, grid, point.dispatch)


def _conclude(
    answer: Result | Schedule, contingencies: pd.DataFrame, violations: pd.DataFrame, steps: Sequence[Result], noun: str
) -> None:
    """Raise `NotSecure` or warn, as `on_insecure` asks, with the outages that fail and why."""
    note, on_insecure = summary.STOP_NOTES.get(answer.stopped_by), steps[0]._solved.options.on_insecure
    if not any(step._fails_unpriced for step in steps):
        if note:
            warn(f"The {noun} is secure{'' if answer.secure else ' but for its priced overloads'}. {note}")
        return
    failing = int((~contingencies.status.isin(["secure", "corrected"])).sum())
    dispatch = "and are set aside" if on_insecure == "set_aside" else f"at the least-violating {noun}"
    lines = [f"{failing} of {len(contingencies)} contingencies are not secure {dispatch}:"]
    lines += summary.failure_lines(contingencies, violations)
    lines += [f"The {label} are {text}." for label, text in describe_default_limits(answer._defaults)]
    lines += [note or "result.contingencies has each cause, and result.violations each limit."]
    lines += [summary.PENALTY_NOTE] if any(step._penalised for step in steps) else []
    priced_out = list(dict.fromkeys(name for step in steps for name in step._priced_out))
    lines += [summary.priced_out_note(priced_out)] if priced_out else []
    if on_insecure == "raise":
        lines.append(
            f'on_insecure="warn" returns this {noun}, and "set_aside" the cheapest one for the secure outages.'
        )
        raise NotSecure("\n".join(lines), answer)
    warn("\n".join(lines))
