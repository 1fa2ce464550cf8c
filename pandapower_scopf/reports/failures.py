"""Group the failing outages by cause, each with its worst limit and what a planner can do about it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.labels import describe_limit
from pandapower_scopf.reports import names, quantities, ranking
from pandapower_scopf.wording import plural

FAILING = ("insecure", "diverged")


class Cause(NamedTuple):
    """The words for one cause of failure."""

    description: str  # what its outages have in common
    remedy: str
    plain_remedy: str = ""  # for a page, where it differs


CAUSES = {
    "unsecurable": Cause(
        "that no dispatch was found to secure",
        "Allow switching or more controls, or let plan_reinforcement find the cheapest additions to the grid.",
        "Switching, further controls or a reinforcement of the grid may secure them.",
    ),
    "conflict": Cause(
        "that some setting would secure, but not beside the other states",
        "Give up one side, or relieve the limit that they compete for.",
    ),
    "lost_load": Cause(
        "with too much load cut off",
        "Build a second supply, or raise max_lost_load_mw.",
        "A second supply would secure them.",
    ),
    "undecided": Cause("left undecided when a cap ended the run", "A longer run may secure more."),
    "priced": Cause("with overloads that are paid for", "A higher overload_price buys smaller ones."),
}
NO_POWER_FLOW = "power_flow"  # the quantity of a violation that stands for an intact grid without one
WITHOUT_PERIOD = "contingency_name"  # a column of the tables of many periods, whose contingencies name their period
NO_SOLUTION = "no power flow solution"
AS_IN_BASE = "what the base case violates stays violated"
LONGEST_CONFLICT_LIST = 200  # characters


class Failure(NamedTuple):
    """One failing outage, in words."""

    contingency: str
    outage: str  # what it loses, by name
    finding: str  # its worst limit and its worst overload, as a rule
    element: str  # whose limit the first is, by name
    advice: str
    is_intact: bool = False  # it is no outage, but the base case
    n_periods: int = 1  # in which it fails. The finding is that of the worst

    @property
    def repetition(self) -> str:
        return f"it fails in {self.n_periods:,} cases, and this is the worst" if self.n_periods > 1 else ""

    @property
    def particulars(self) -> str:
        """The names that the contingency's own and the finding do not give."""
        known = f"{self.contingency} {self.finding}"
        return "; ".join(text for text in (self.outage, self.element) if text not in known)


class Group(NamedTuple):
    """The failing outages of one cause."""

    cause: str  # empty in a security analysis
    total: int
    failures: list[Failure]  # the worst ones

    @property
    def heading(self) -> str:
        return f"{self.total:,} {plural('outage', self.total)} {CAUSES[self.cause].description}" if self.cause else ""

    @property
    def remedy(self) -> str:
        return CAUSES[self.cause].remedy if self.cause else ""

    @property
    def plain_remedy(self) -> str:
        return CAUSES[self.cause].plain_remedy or self.remedy if self.cause else ""


def find_intact_violations(contingencies: pd.DataFrame, violations: pd.DataFrame) -> pd.DataFrame:
    """Return the violations of the intact grid. In a report of many periods, each has its own name for that."""
    return violations[~violations.contingency.isin(contingencies.index)]


def group_failures(contingencies: pd.DataFrame, violations: pd.DataFrame, most: int) -> list[Group]:
    """Return a group for each cause, with its `most` worst outages. The intact grid, if it fails, comes first."""
    failing = contingencies[contingencies.status.isin(FAILING)]
    failing = ranking.worst_outages_first(failing, violations).reindex(columns=["cause", "conflicts_with", "outage"])
    # An outage that fails in many periods is listed once for each cause.
    same = [contingencies.get(WITHOUT_PERIOD, contingencies.index.to_series())[failing.index], failing.cause.fillna("")]
    failing = failing.assign(n_periods=failing.groupby(same).cause.transform("size")).groupby(same).head(1)
    # Thousands of diverged outages must not crowd out those that have a limit to show.
    diverged = (contingencies.status[failing.index] == "diverged").to_numpy()
    failing = failing.assign(diverged=diverged).sort_values("diverged", kind="stable")
    intact = ranking.worst_first(find_intact_violations(contingencies, violations)).contingency.unique()
    failing = failing.reindex([*intact, *failing.index])
    failing = failing.astype(object).where(failing.notna(), "").assign(is_intact=failing.index.isin(intact))
    failing["is_surplus"] = failing.index.isin(intact[max(most // 2, 1) :])  # nor may many periods' intact grids
    groups = []
    for cause in ("", *CAUSES):
        if len(outages := failing[failing.cause == cause]):
            listed = outages[~outages.is_surplus]
            shown = pd.concat([part.head(most) for _, part in listed.groupby(listed.diverged.eq(True))])
            limits = dict(list(violations[violations.contingency.isin(shown.index)].groupby("contingency")))
            found = [
                _describe_failure(outage, limits.get(outage.Index))._replace(n_periods=int(outage.n_periods or 1))
                for outage in shown.itertuples()
            ]
            groups.append(Group(cause, len(outages), found))
    return groups


def _describe_failure(outage: Any, limits: pd.DataFrame | None) -> Failure:
    """Put an outage and its violated `limits` into words. An outage without a power flow has none."""
    advice = _describe_conflict(outage.conflicts_with) if outage.cause == "conflict" else ""
    if limits is None:
        return Failure(outage.Index, outage.outage, NO_SOLUTION if outage.diverged else AS_IN_BASE, "", advice)
    if (limits.quantity == NO_POWER_FLOW).any():
        return Failure(outage.Index, "", NO_SOLUTION, "", "", is_intact=True)
    limits = ranking.worst_first(limits).rename(columns={"index": "row"})
    if outage.cause == "lost_load":
        limits = limits.sort_values("quantity", key=lambda quantity: quantity != "lost_load_mw", kind="stable")
    worst, *others = limits.drop_duplicates("quantity").itertuples()
    others = [each for each in others if each.quantity == "loading_percent"]  # no other quantity may hide an overload
    if outage.cause == "unsecurable" and (shortfall := ranking.severity(limits, "best_value")).max() > 0:
        # The limit that is worst at this dispatch may be one that another dispatch keeps.
        need = limits.iloc[np.argmax(shortfall)]
        more = int((shortfall > 0).sum()) - 1
        subject = "it" if need.name == worst.Index else f"{need.element} {need.row}"
        advice = f"the best dispatch for this outage alone leaves {subject} at {need.best_value:.6g}"
        advice += quantities.get_unit(need.quantity)
        if more:
            advice += f", and {more} other {plural('limit', more)} broken"
    limit = " and ".join(describe_limit(e.element, e.row, e.quantity, e.value, e.limit) for e in (worst, *others))
    element = names.describe(worst.element, worst.row, names.read_identity(worst)) if worst.element else ""
    return Failure(outage.Index, outage.outage, limit, element, advice, outage.is_intact)


def _describe_conflict(others: str) -> str:
    """Say which states an outage conflicts with, and shorten a long list."""
    if others == BASE_CASE:
        return "conflicts with the limits of the intact grid (base)"
    if len(others) > LONGEST_CONFLICT_LIST:
        others = f"{others[:LONGEST_CONFLICT_LIST].rpartition(', ')[0] or others[:LONGEST_CONFLICT_LIST]} and more"
    return f"conflicts with {others or 'the secure outages'}"
