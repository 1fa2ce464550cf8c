"""The message for an intact grid that no dispatch keeps within its limits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pandapower_scopf.errors import NotConverged, PeriodsInConflict
from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.grid.labels import LimitLabels, describe_limit, describe_limits, label_limits
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.nlp.model.coupling import Coupling, Link
from pandapower_scopf.nlp.model.soft_limits import Forecast
from pandapower_scopf.nlp.problem import BaseOptimum, Optimum
from pandapower_scopf.tuning.nlp import BASE_TOLERANCE

MOST_LISTED = 10
DISPATCHABLE = ("gen", "sgen", "storage")
PLACEHOLDER_MVA = 99.999  # the rating that pandapower's PEGASE and RTE nets give unrated trafos


def explain_infeasible_base_case(
    master: Master, optimum: Optimum, subject: str = "The base case is infeasible"
) -> NotConverged:
    """Return the error that names the limits in conflict. `optimum` is the dispatch that breaks them least."""
    if not optimum.solved:
        return NotConverged(
            "No power flow solution of the base case was found, even with its voltage, loading and slack limits "
            "relaxed. The load may be more than the grid can carry, or an impedance or a unit may be wrong: try "
            f"pandapower's diagnostic. Ipopt said: {optimum.message}"
        )
    excesses, links = [base.rows.excess.max(initial=0.0) for base in optimum.bases], optimum.links.links
    period, between_periods = int(np.argmax(excesses)), []
    if master.coupling:
        if links and max(excesses) <= BASE_TOLERANCE:
            period = max(links, key=lambda link: link.excess).period
        subject += f" in {master.coupling.noun} {master.coupling.labels[period]}"
        between_periods = _describe_links(master.coupling, excesses, links)
    least = optimum.bases[period]
    grid = master.grids[period].at(least.point.dispatch)
    lines = [
        *_describe_broken_limits(grid, least.rows, subject),
        *between_periods,
        *_describe_reached_limits(grid, least),
        *_describe_fixed_setpoints(grid, least),
        _suggest_remedy(grid, least.rows.limit[least.rows.excess > BASE_TOLERANCE]),
    ]
    error = PeriodsInConflict if any(link.price or link.excess > BASE_TOLERANCE for link in links) else NotConverged
    return error("\n".join(lines))


def _describe_broken_limits(grid: Grid, forecast: Forecast, subject: str) -> list[str]:
    """Describe the limits that even the least-violating dispatch breaks."""
    broken = np.flatnonzero(forecast.excess > BASE_TOLERANCE)
    if not len(broken):
        return [f"{subject}."]
    labels = _label_in_order(grid, forecast.limit[broken], forecast.excess[broken], by=forecast.excess[broken])
    counts = Counter(element for element, _ in set(zip(labels.element, labels.row, strict=True)))
    tables = ", ".join(f"net.{element} ({count})" for element, count in sorted(counts.items()))
    heading = f"{subject}. The least-violating dispatch still breaks limits in {tables}. The worst:"
    return [heading, *(f"  {line}" for line in describe_limits(labels, 8))]


def _describe_reached_limits(grid: Grid, least: BaseOptimum) -> list[str]:
    """Describe the limits that keep the dispatch from doing better."""
    is_reached = least.rows.binds & (least.rows.excess <= BASE_TOLERANCE)
    limit, excess, price = (
        np.concatenate([getattr(least.rows, name)[is_reached], getattr(least.bounds, name)])
        for name in ("limit", "excess", "price")
    )
    if not len(limit):
        return []
    lines = describe_limits(_label_in_order(grid, limit, excess, by=price), 6)
    return ["They conflict with these limits, which are reached:", *(f"  {line}" for line in lines)]


def _label_in_order(grid: Grid, limit: Array, excess: Array, by: Array) -> LimitLabels:
    """Label the limits: the planner's own interfaces and constraints first, and otherwise the largest first."""
    order = np.lexsort((-by, grid.limits.kind(limit) <= Kind.ANGLE))
    return label_limits(grid, Stage.NORMAL, limit[order], excess[order])


def _describe_links(coupling: Coupling, excesses: Sequence[float], links: Sequence[Link]) -> list[str]:
    """Name the periods that break limits, and the limits between periods that are broken or reached."""
    broken = sorted((link for link in links if link.excess > BASE_TOLERANCE), key=lambda link: -link.excess)
    reached = sorted((link for link in links if link.excess <= BASE_TOLERANCE and link.price), key=lambda k: -k.price)
    periods = sorted({*np.flatnonzero(np.array(excesses) > BASE_TOLERANCE), *(link.period for link in broken)})
    more = f" and {len(periods) - MOST_LISTED} more" if len(periods) > MOST_LISTED else ""
    labels = ", ".join(coupling.labels[period] for period in periods[:MOST_LISTED])
    lines = [f"{coupling.noun.capitalize()}s that break limits: {labels}{more}."]
    for state, own in (("broken", broken), ("in conflict, and reached", reached)):
        if own:
            lines.append(f"These {coupling.links_noun} are {state}:")
        for link in own[:MOST_LISTED]:
            limit = describe_limit(link.element, link.row, link.quantity, link.value, link.limit)
            lines.append(f"  {limit}, in {coupling.noun} {coupling.labels[link.period]}")
    return lines


def _describe_fixed_setpoints(grid: Grid, least: BaseOptimum) -> list[str]:
    """Name the setpoints that are not controllable and whose change would lower the violation most."""
    units, dispatch = grid.units, least.point.dispatch
    node, is_source = grid.intact.wiring.unit_node, grid.intact.unit_on & (units.element != "load")
    holds_vm = is_source & units.holds_vm & np.isin(units.element, ("gen", "ext_grid"))
    holds_p = is_source & ~grid.moves_p & np.isin(units.element, DISPATCHABLE)
    by_vm = np.where(holds_vm, np.abs(least.gradient[grid.first_vm_control + node]), 0.0)
    by_p = np.where(holds_p, np.abs(least.gradient[: len(node)]), 0.0)
    lines = [
        f"  {units.element[unit]} {units.index[unit]}: {column} {values[unit]:.6g}"
        for column, effect, values in (
            ("vm_pu", by_vm, dispatch.vm[node]),
            ("p_mw", by_p, dispatch.p * units.sign * grid.base_mva + 0.0),
        )
        for unit in largest(effect, 4, above=max(1e-3, 0.01 * effect.max()))
    ]
    return ["These setpoints take part, and are fixed since controllable is not True:", *lines] if lines else []


def _suggest_remedy(grid: Grid, broken: Array) -> str:
    """Suggest what to change, with the usual traps of public cases first."""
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
