"""The message for an intact grid that no dispatch keeps within its limits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pandapower_scopf.errors import NotConverged, TimeStepsInConflict
from pandapower_scopf.grid.arrays import largest
from pandapower_scopf.grid.labels import describe_limit, describe_limits, label_limits
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.nlp.problem import BASE_TOLERANCE, BaseOptimum, Optimum
from pandapower_scopf.nlp.time_links import Link

MOST_STEPS = 10
DISPATCHABLE = ("gen", "sgen", "storage")
PLACEHOLDER_MVA = 99.999  # the rating that pandapower's PEGASE and RTE nets give unrated trafos


def base_case_error(master: Master, optimum: Optimum, subject: str = "The base case is infeasible") -> NotConverged:
    """`optimum` is the dispatch that breaks the limits least."""
    if not optimum.solved:
        return NotConverged(
            "No power flow solution of the base case was found, even with its voltage, loading and slack limits "
            "relaxed. The load may be more than the grid can carry, or an impedance or a unit may be wrong: try "
            f"pandapower's diagnostic. Ipopt said: {optimum.message}"
        )
    by_step = [base.rows.excess.max(initial=0.0) for base in optimum.bases]
    step, links = int(np.argmax(by_step)), optimum.linked.links
    between = _between_steps(master.coupling.labels, by_step, links) if master.coupling else []
    if master.coupling and max(by_step) <= BASE_TOLERANCE:
        step = max(links, key=lambda link: link.excess).step if links else step
    subject += f" in time step {master.coupling.labels[step]}" if master.coupling else ""
    least = optimum.bases[step]
    grid, found = master.grids[step].at(least.point.dispatch), least.rows
    broken = np.flatnonzero(found.excess > BASE_TOLERANCE)
    broken = broken[np.lexsort((-found.excess[broken], grid.limits.kind(found.limit[broken]) <= Kind.ANGLE))]
    labels = label_limits(grid, Stage.NORMAL, found.limit[broken], found.excess[broken])
    counts = Counter(element for element, _ in set(zip(labels.element, labels.row, strict=True)))
    summary = ", ".join(f"net.{element} ({count})" for element, count in sorted(counts.items()))
    lines = [f"{subject}. The least-violating dispatch still breaks limits in {summary}. The worst:"]
    lines = [*lines, *(f"  {line}" for line in describe_limits(labels, 8))] if counts else [f"{subject}."]
    lines += between

    holding = found.binds & (found.excess <= BASE_TOLERANCE)
    limit, excess, price = (
        np.concatenate([getattr(found, name)[holding], getattr(least.bounds, name)])
        for name in ("limit", "excess", "price")
    )
    if len(order := np.lexsort((-price, grid.limits.kind(limit) <= Kind.ANGLE))):  # the user's own come first
        lines.append("They conflict with these limits, which are reached:")
        lines += [
            f"  {line}" for line in describe_limits(label_limits(grid, Stage.NORMAL, limit[order], excess[order]), 6)
        ]
    error = TimeStepsInConflict if any(link.price or link.excess > BASE_TOLERANCE for link in links) else NotConverged
    return error("\n".join([*lines, *_fixed_setpoints(grid, least), _remedy(grid, found.limit[broken])]))


def _between_steps(labels: Sequence[str], excess: Sequence[float], links: Sequence[Link]) -> list[str]:
    broken = sorted((link for link in links if link.excess > BASE_TOLERANCE), key=lambda link: -link.excess)
    steps = sorted({*np.flatnonzero(np.array(excess) > BASE_TOLERANCE), *(link.step for link in broken)})
    reached = sorted((link for link in links if link.excess <= BASE_TOLERANCE and link.price), key=lambda k: -k.price)
    lines = [f"Time steps that break limits: {', '.join(labels[step] for step in steps[:MOST_STEPS])}"]
    lines[0] += f" and {len(steps) - MOST_STEPS} more." if len(steps) > MOST_STEPS else "."
    for what, own in (("broken", broken), ("in conflict, and reached", reached)):
        lines += [f"These ramps, energy limits and totals are {what}:"] * bool(own)
        lines += [f"  {describe_limit(*link[1:6])}, in time step {labels[link.step]}" for link in own[:MOST_STEPS]]
    return lines


def _fixed_setpoints(grid: Grid, least: BaseOptimum) -> list[str]:
    """The setpoints that are not controllable and whose change would lower the violation most."""
    units, dispatch = grid.units, least.point.dispatch
    node, is_source = grid.intact.wiring.unit_node, grid.intact.unit_on & (units.element != "load")
    by_vm = np.abs(least.gradient[grid.first_vm_control + node]) * (is_source & units.holds_vm)
    by_p = np.abs(least.gradient[: len(node)]) * (is_source & ~grid.moves_p & np.isin(units.element, DISPATCHABLE))
    lines = [
        f"  {units.element[unit]} {units.index[unit]}: {column} {values[unit]:.6g}"
        for column, effect, values in (
            ("vm_pu", by_vm * np.isin(units.element, ("gen", "ext_grid")), dispatch.vm[node]),
            ("p_mw", by_p, dispatch.p * units.sign * grid.base_mva + 0.0),
        )
        for unit in largest(effect, 4, above=max(1e-3, 0.01 * effect.max()))
    ]
    return ["These setpoints take part, and are fixed since controllable is not True:", *lines] if lines else []


def _remedy(grid: Grid, broken: np.ndarray) -> str:
    branches = grid.branches
    rating_mva = branches.rating.max(axis=1) * grid.base_mva
    placeholder = (branches.element == "trafo") & np.isclose(rating_mva, PLACEHOLDER_MVA, rtol=1e-6)
    overloaded = grid.limits.position(broken[grid.limits.kind(broken) == Kind.LOADING]) // 2
    if placeholder[overloaded].any():
        return (
            f"{placeholder.sum()} trafos have sn_mva={PLACEHOLDER_MVA}, a placeholder for 'not rated' that acts as a "
            "false limit. Remove it with:\n"
            f'  net.trafo.loc[net.trafo.sn_mva.round(3) == {PLACEHOLDER_MVA}, "max_loading_percent"] = 0'
        )
    if (branches.element[overloaded] == "impedance").any():
        return (
            "An impedance is limited to its sn_mva. Where that is only a base, max_loading_percent=0 lifts the limit."
        )
    units = grid.limits.position(broken[grid.limits.kind(broken) == Kind.P])
    for unit in units[~grid.moves_p[units]][:1]:
        name = f"{grid.units.element[unit]} {grid.units.index[unit]}"
        return f"{name} is a slack that holds its p_mw. Set controllable=True on it."
    return "Relax these limits, or set controllable=True on more units, taps or shunts."
