"""The error or warning that ends a run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.default_limits import find_default_limits
from pandapower_scopf.adapter.table import warn
from pandapower_scopf.errors import NotConverged, NotSecure
from pandapower_scopf.options import OnInsecure
from pandapower_scopf.reports import summary
from pandapower_scopf.reports.failures import find_intact_violations
from pandapower_scopf.reports.names import Names
from pandapower_scopf.results import plausibility
from pandapower_scopf.results.coverage import describe_default_limits
from pandapower_scopf.results.periods import PeriodResults
from pandapower_scopf.results.plan import ReinforcementPlan
from pandapower_scopf.results.result import Result


def explain_infeasibility(net: pandapowerNet, error: NotConverged) -> str:
    """Return the error's message with the elements' names, and with the limits that held only by default."""
    lines = [Names(net).explained(str(error))]
    lines += [f"The {label} are {text}." for label, text in describe_default_limits(find_default_limits(net))]
    return "\n".join(lines)


@contextmanager
def explaining_infeasibility(net: pandapowerNet) -> Iterator[None]:
    """Give a `NotConverged` of the enclosed work the message of `explain_infeasibility`."""
    try:
        yield
    except NotConverged as error:
        error.args = (explain_infeasibility(net, error),)
        raise


def announce(result: Result) -> None:
    _announce_doubts(result)
    grid, point = result._solved.grid, result._solved.point
    plausibility.announce_exhausted_storage(result._net, grid, point.dispatch, result.corrective_actions)
    _conclude(result, [result], "dispatch")


def announce_periods(answer: PeriodResults, noun: str) -> None:
    for result in answer._solved_results:
        _announce_doubts(result)
    _conclude(answer, answer._results, noun)


def announce_plan(plan: ReinforcementPlan, on_insecure: OnInsecure) -> None:
    """Warn or raise `NotSecure` if the best plan is not enough."""
    note = summary.STOP_NOTES.get(plan.stopped_by)
    if plan.secure:
        if note:
            warn(f"The plan is secure. {note}", is_recorded=False)
        return
    lines = ["No set of candidates was found that secures the grid. With the best plan, this still fails:"]
    lines += [
        *summary.summarise_failures(*plan._outage_tables, plan._first._open_ties),
        note or "plan.violations has each limit.",
    ]
    if on_insecure == "raise":
        raise NotSecure("\n".join(lines), plan)
    warn("\n".join(lines), is_recorded=False)


def _announce_doubts(result: Result) -> None:
    grid, point = result._solved.grid, result._solved.point
    plausibility.announce_unlimited_voltages(grid, point.vm, result.contingencies)
    plausibility.announce_turned_infeeds(result._net, grid, point.dispatch)


def _conclude(answer: Result | PeriodResults, steps: Sequence[Result], noun: str) -> None:
    """Raise `NotSecure` or warn, as `on_insecure` asks, with the outages that fail and why."""
    note, on_insecure = summary.STOP_NOTES.get(answer.stopped_by), answer.options.on_insecure
    if not any(step._fails_unpriced for step in steps):
        if note:
            warn(
                f"The {noun} is secure{'' if answer.secure else ' but for its priced overloads'}. {note}",
                is_recorded=False,
            )
        return
    contingencies, violations = answer._outage_tables
    failing = int((~contingencies.status.isin(["secure", "corrected"])).sum())
    dispatch = "and are set aside" if on_insecure == "set_aside" else f"at the least-violating {noun}"
    lines = [f"{failing} of {len(contingencies)} contingencies are not secure {dispatch}:"] if failing else []
    if n_infeasible := find_intact_violations(contingencies, violations).contingency.nunique():
        lines.insert(
            0, f"The intact grid cannot keep its limits in {n_infeasible} of {len(steps)} cases. The others are solved."
        )
    open_ties = dict.fromkeys(tie for step in steps for tie in step._open_ties)
    lines += summary.summarise_failures(contingencies, violations, list(open_ties))
    lines += [f"The {label} are {text}." for label, text in describe_default_limits(answer._defaults)]
    lines += [note] if note else []
    lines.append("result.contingencies has each cause, and result.violations each limit.")
    lines += ["Its prices include a penalty on the failing outages."] if answer._penalised else []
    lines += (
        [f"The grid is too large to retry every conflict, such as {answer._priced_out[0]}."]
        if answer._priced_out
        else []
    )
    if on_insecure == "raise":
        lines.append(
            f'on_insecure="warn" returns this {noun}, and "set_aside" the cheapest one for the secure outages.'
        )
        raise NotSecure("\n".join(lines), answer)
    warn("\n".join(lines), is_recorded=False)
