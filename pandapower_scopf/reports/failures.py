"""The failing outages by cause, each with its worst limit and what a planner can do about it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.labels import describe_limit
from pandapower_scopf.reports import names, quantities, ranking

FAILING = ("insecure", "diverged")
# What the outages of a cause have in common, and what would help.
CAUSES = {
    "unsecurable": ("that no dispatch was found to secure", "Reinforce the grid, widen these limits or add controls."),
    "conflict": (
        "that some setting would secure, but not beside the other states",
        "Give up one side, or relieve the limit that they compete for.",
    ),
    "lost_load": ("with too much load cut off", "Build a second supply, or raise max_lost_load_mw."),
    "undecided": ("left undecided when a cap ended the run", "A longer run may secure more."),
}
NO_SOLUTION = "no power flow solution"
AS_IN_BASE = "what the base case violates stays violated"
LONGEST_CONFLICT_LIST = 200  # characters


class Failure(NamedTuple):
    contingency: str
    outage: str  # what it loses, by name
    finding: str  # its worst limit and its worst overload, as a rule
    element: str  # whose limit the first is, by name
    advice: str

    @property
    def particulars(self) -> str:
        """The names that the contingency's own and the finding do not give."""
        known = f"{self.contingency} {self.finding}"
        return "; ".join(text for text in (self.outage, self.element) if text not in known)


class Group(NamedTuple):
    cause: str  # empty in a security analysis
    total: int
    failures: list[Failure]  # the worst ones

    @property
    def heading(self) -> str:
        return f"{self.total:,} outage{'s' * (self.total > 1)} {CAUSES[self.cause][0]}" if self.cause else ""

    @property
    def remedy(self) -> str:
        return CAUSES[self.cause][1] if self.cause else ""


def failures_by_cause(contingencies: pd.DataFrame, violations: pd.DataFrame, most: int) -> list[Group]:
    """With the `most` worst of each cause. The intact grid, if it fails, comes first."""
    failing = contingencies[contingencies.status.isin(FAILING)]
    failing = ranking.worst_outages_first(failing, violations).reindex(columns=["cause", "conflicts_with", "outage"])
    # Thousands of diverged outages must not crowd out those that have a limit to show.
    diverged = (contingencies.status[failing.index] == "diverged").to_numpy()
    failing = failing.assign(diverged=diverged).sort_values("diverged", kind="stable")
    if (violations.contingency == BASE_CASE).any():
        failing = failing.reindex([BASE_CASE, *failing.index])
    failing = failing.astype(object).where(failing.notna(), "")
    groups = []
    for cause in ("", *CAUSES):
        if len(outages := failing[failing.cause == cause]):
            shown = pd.concat([part.head(most) for _, part in outages.groupby(outages.diverged.eq(True))])
            limits = dict(list(violations[violations.contingency.isin(shown.index)].groupby("contingency")))
            found = [_failure(outage, limits.get(outage.Index)) for outage in shown.itertuples()]
            groups.append(Group(cause, len(outages), found))
    return groups


def _failure(outage: Any, limits: pd.DataFrame | None) -> Failure:
    advice = _conflict(outage.conflicts_with) if outage.cause == "conflict" else ""
    if limits is None:
        return Failure(outage.Index, outage.outage, NO_SOLUTION if outage.diverged else AS_IN_BASE, "", advice)
    limits = ranking.worst_first(limits).rename(columns={"index": "row"})
    if outage.cause == "lost_load":
        limits = limits.sort_values("quantity", key=lambda quantity: quantity != "lost_load_mw", kind="stable")
    worst, *others = limits.drop_duplicates("quantity").itertuples()
    others = [each for each in others if each.quantity == "loading_percent"]  # no other quantity may hide an overload
    if outage.cause == "unsecurable" and (shortfall := ranking.severity(limits, "best_value")).max() > 0:
        # The limit that is worst at this dispatch may be one that another dispatch keeps.
        need, more = limits.iloc[np.argmax(shortfall)], int((shortfall > 0).sum()) - 1
        advice = _need(need) if need.name == worst.Index else f"{need.element} {need.row} {_need(need)}"
        advice += f", and {more} other limit{'s' * (more > 1)} widened" if more else ""
    limit = " and ".join(describe_limit(e.element, e.row, e.quantity, e.value, e.limit) for e in (worst, *others))
    element = names.describe(worst.element, worst.row, names.identity_in(worst)) if worst.element else ""
    return Failure(outage.Index, outage.outage, limit, element, advice)


def _need(limit: pd.Series) -> str:
    value = f"{limit.best_value:.6g}{quantities.unit_of(limit.quantity)}"
    if limit.quantity == "loading_percent":
        return f"needs a rating of {value}"
    kind = "voltage limit" if limit.quantity == "vm_pu" else "limit"
    return f"needs {'an upper' if limit.value > limit.limit else 'a lower'} {kind} of {value}"


def _conflict(others: str) -> str:
    if others == BASE_CASE:
        return "conflicts with the limits of the intact grid (base)"
    if len(others) > LONGEST_CONFLICT_LIST:
        others = f"{others[:LONGEST_CONFLICT_LIST].rpartition(', ')[0] or others[:LONGEST_CONFLICT_LIST]} and more"
    return f"conflicts with {others or 'the secure outages'}"
