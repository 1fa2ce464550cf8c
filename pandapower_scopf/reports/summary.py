"""Put results into words."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import pandas as pd

from pandapower_scopf.adapter.table import some
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.reports.failures import FAILING, NO_SOLUTION, Failure, find_intact_violations, group_failures
from pandapower_scopf.reports.plain_words import Hinted

Facts = list[tuple[str, str]]  # a label and its text

STATUSES = ("secure", "corrected", "insecure", "diverged")
SHOWN = 8
SHOWN_IN_ERROR, LONGEST_LINE = 4, 200  # so that it fits on a screen
NO_POWER_MW = 1e-6
STOP_NOTES = {
    "max_rounds": "The run stopped at max_rounds; a longer one may find a better dispatch.",
    "time_limit_s": "The run stopped at time_limit_s; a longer one may find a better dispatch.",
    "solver_failure": "The run stopped because Ipopt failed on the next round; a better dispatch may exist.",
    "warm_start": "The run found no dispatch as secure as warm_start's, and returns that one with its prices.",
}
PENALTY_NOTE = (
    "Shadow prices and lam_p include a penalty on the failing outages' violations, and some may be nothing else. "
    'A run with on_insecure="set_aside" that ends by itself gives prices without it.'
)


def priced_out_note(names: Sequence[str]) -> str:
    """Explain why these failing outages were not retried at any price."""
    return (
        f"The grid is too large to retry every conflict at any price. {some(list(names))} would cost over 1,000 times "
        "the typical marginal cost per MW, gave way to others that would, or failed as badly in warm_start. A shorter "
        "list, or a cold start, may secure some of them."
    )


def verdict(secure: bool) -> str:
    return "secure" if secure else "NOT secure"


def amount(value: float) -> str:
    """Write an objective or a price. Two decimals suit a cost, but would hide a difference in losses in MW."""
    return f"{value:,.2f}" if abs(value) >= 10 or not value else f"{value:.4f}"


def as_text(title: str, secure: bool, facts: Facts, failures: list[str]) -> str:
    """Join the verdict, the facts and the lines on failures into the text that a result prints as."""
    lines = [f"{title}: {verdict(secure)}", *(f"{label}: {text}" for label, text in facts)]
    return "\n  ".join([*lines, "what fails:", *failures] if failures else lines)


def count_secure_with_lost_load(contingencies: pd.DataFrame) -> int:
    """Count the outages that are secure although they cut off load."""
    return int((~contingencies.status.isin(FAILING) & (contingencies.lost_load_mw > NO_POWER_MW)).sum())


def contingency_facts(contingencies: pd.DataFrame, open_ties: Sequence[str]) -> Facts:
    """List how many outages have each status, and what they cut off, rely on or change."""
    counts = contingencies.status.value_counts()
    listed = ", ".join(f"{counts[status]} {status}" for status in STATUSES if status in counts)
    facts = [("contingencies", f"{len(contingencies)}" + (f" ({listed})" if listed else ""))]
    for column, what in (("lost_load_mw", "load"), ("lost_gen_mw", "generation"), ("lost_charging_mw", "charging")):
        lost = contingencies.get(column, pd.Series())
        if count := int((lost > NO_POWER_MW).sum()):
            facts.append((f"lost {what}", f"in {count} of them, at most {lost.max():.6g} MW ({lost.idxmax()})"))
    if (is_corrected := contingencies.status == "corrected").any():
        facts += _describe_loading_before_actions(contingencies[is_corrected])
    if count := count_secure_with_lost_load(contingencies):
        facts.append(
            (
                "secure, but load is cut off",
                Hinted(f"in {count} of them", "; max_lost_load_mw=0 counts that as insecure"),
            )
        )
    if open_ties:
        facts.append(("open ties", advise_on_ties(open_ties)))
    if len(new_slack := contingencies.get("new_slack", pd.Series()).loc[lambda units: units != ""]):
        facts.append(("new slack", f"in {len(new_slack)} of them, such as {new_slack.iloc[0]} ({new_slack.index[0]})"))
    return facts


def advise_on_ties(open_ties: Sequence[str]) -> str:
    how = ': set their column switchable to True, and call runscopf with mode="corrective"'
    return Hinted(f"{some(list(open_ties))} might resupply load", how)


def base_case_facts(contingencies: pd.DataFrame, violations: pd.DataFrame) -> Facts:
    count = len(find_intact_violations(contingencies, violations))
    return [("limits violated in the base case", str(count))] if count else []


def _describe_loading_before_actions(corrected: pd.DataFrame) -> Facts:
    """Name the highest loading that holds until corrective actions take effect."""
    percent = corrected.max_loading_percent_before_actions.dropna()
    if percent.empty:
        return []
    highest = f"up to {percent.max():.1f}% ({percent.idxmax()})"
    return [("loading before the actions", f"{highest}; only a short-term rating limits it")]


def failure_lines(contingencies: pd.DataFrame, violations: pd.DataFrame) -> list[str]:
    """List the worst contingencies of each cause, each with its worst limit and what would secure it."""
    lines = []
    for group in group_failures(contingencies, violations, SHOWN):
        listed = [line for failure in group.failures for line in _format_failure(failure)]
        if group.total > len(group.failures):
            listed.append(f"and {group.total - len(group.failures):,} more")
        if group.cause:
            listed = [f"{group.heading}:", *(f"  {line}" for line in [*listed, group.remedy])]
        lines += listed
    return [f"  {line}" for line in [*advise_on_slack(violations), *lines]]


def summarise_failures(contingencies: pd.DataFrame, violations: pd.DataFrame, open_ties: Sequence[str]) -> list[str]:
    """Return what fails in a few lines: the likeliest remedy, and then the worst outages of each cause."""
    groups = group_failures(contingencies, violations, SHOWN_IN_ERROR)
    largest = max((group for group in groups if group.cause), key=lambda group: group.total, default=None)
    remedies = [f"{advice}." for advice in advise_on_slack(violations)]
    if open_ties and (contingencies.lost_load_mw[contingencies.status.isin(FAILING)] > NO_POWER_MW).any():
        remedies.append(f"The open ties {advise_on_ties(open_ties)}.")
    lines = remedies or ([largest.remedy] if largest else [])
    for group in groups:
        shown = group.failures[: max(SHOWN_IN_ERROR // len(groups), 1)]
        listed = [textwrap.shorten(line, LONGEST_LINE) for failure in shown for line in _format_failure(failure)]
        listed += [f"and {group.total - len(shown):,} more"] * (group.total > len(shown))
        lines += [f"{group.heading}:", *(f"  {line}" for line in listed)] if group.cause else listed
    return [f"  {line}" for line in lines]


def _format_failure(failure: Failure) -> list[str]:
    when = f"after {failure.contingency}"
    if failure.is_intact:
        when = "in the base case" + failure.contingency.removeprefix(BASE_CASE)
    finding = f"{NO_SOLUTION} {when}" if failure.finding == NO_SOLUTION else f"{when} -> {failure.finding}"
    line = "; ".join(filter(None, [finding, failure.advice, failure.repetition]))
    return [line, f"  ({failure.particulars})"] if failure.particulars else [line]


def advise_on_slack(violations: pd.DataFrame) -> list[str]:
    """Return advice if most failures are one balancing unit's limits.

    Public cases often make a small unit the slack, and then most outages fail for that reason alone.
    """
    of_units = violations[violations.quantity.isin(["p_mw", "q_mvar"]) & (violations.element != "interface")]
    counts = of_units.groupby(["element", "index", "quantity"]).contingency.nunique()
    if counts.empty or counts.max() <= max(SHOWN, violations.contingency.nunique() / 2):
        return []
    element, index, quantity = counts.idxmax()
    remedy = "or give the role of slack to a larger unit"
    if quantity == "p_mw":
        remedy = "or let more units share the imbalance, by slack_weight with distributed_slack=True"
    return [
        f"{counts.max()} contingencies push {element} {index} beyond its range as it balances the grid: "
        f"widen its min_{quantity} and max_{quantity}, {remedy}"
    ]


def first_names(names: Sequence[str]) -> str:
    return ", ".join(names[:SHOWN]) + (f" and {len(names) - SHOWN} more" if len(names) > SHOWN else "")


def savings_text(savings: pd.DataFrame | None) -> str:
    """Say what dropping each of the dearest outages would save, or how to find that out."""
    if savings is None:
        return Hinted("", "cost_of_security() tells what dropping one would save")
    return "dropping " + ", ".join(f"{name} saves {amount(saving)}" for name, saving in savings.saving[:SHOWN].items())
