"""The message for an intact grid that no dispatch keeps within its limits."""

from __future__ import annotations

from collections import Counter

import numpy as np

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.labels import describe_limits, label_limits
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.master import BASE_TOLERANCE, Optimum

PLACEHOLDER_MVA = 99.999  # the rating that pandapower's PEGASE and RTE nets give unrated trafos


def base_case_error(grid: Grid, least: Optimum, subject: str = "The base case is infeasible") -> NotConverged:
    """`least` is the dispatch that breaks the limits least."""
    if not least.solved:
        return NotConverged(
            "No power flow solution of the base case was found, even with its voltage, loading and slack limits "
            "relaxed. The load may be more than the grid can carry, or an impedance or a unit may be wrong: try "
            f"pandapower's diagnostic. Ipopt said: {least.message}"
        )
    found = least.base
    broken = np.flatnonzero(found.excess > BASE_TOLERANCE)
    broken = broken[np.argsort(-found.excess[broken])]
    labels = label_limits(grid, Stage.NORMAL, found.limit[broken], found.excess[broken])
    counts = Counter(element for element, _ in set(zip(labels.element, labels.row, strict=True)))
    summary = ", ".join(f"net.{element} ({count})" for element, count in sorted(counts.items()))
    lines = [f"{subject}. The least-violating dispatch still breaks limits in {summary}. The worst:"]
    lines += [f"  {line}" for line in describe_limits(labels, 8)]

    holding = found.binds & (found.excess <= BASE_TOLERANCE)
    limit, excess, price = (
        np.concatenate([getattr(found, name)[holding], getattr(least.bounds, name)])
        for name in ("limit", "excess", "price")
    )
    if len(order := np.argsort(-price, kind="stable")):
        lines.append("They conflict with these limits, which are reached:")
        lines += [
            f"  {line}" for line in describe_limits(label_limits(grid, Stage.NORMAL, limit[order], excess[order]), 6)
        ]
    return NotConverged("\n".join([*lines, _remedy(grid, found.limit[broken])]))


def _remedy(grid: Grid, broken: np.ndarray) -> str:
    branches = grid.branches
    rating_mva = branches.rating.max(axis=1) * grid.base_mva
    placeholder = (branches.element == "trafo") & np.isclose(rating_mva, PLACEHOLDER_MVA, rtol=1e-6)
    overloaded = grid.limits.position(broken[grid.limits.kind(broken) == Kind.LOADING]) // 2
    if placeholder[overloaded].any():
        return (
            f"{placeholder.sum()} trafos have sn_mva={PLACEHOLDER_MVA}, a placeholder for 'not rated' that acts as a "
            "false limit. Remove it with:\n"
            f'  net.trafo.loc[net.trafo.sn_mva.round(3) == {PLACEHOLDER_MVA}, "max_loading_percent"] = float("nan")'
        )
    return "Relax these limits (NaN is no limit), or set controllable=True on more units, taps or shunts."
