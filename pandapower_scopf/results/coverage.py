"""What a verdict rests on: the limits that held by default, and the elements that no limit covers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_scopf.adapter.branches import RATED_TABLES
from pandapower_scopf.adapter.default_limits import Column
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.labels import label_limits
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.reports.plain_words import Hinted
from pandapower_scopf.reports.summary import Facts
from pandapower_scopf.security.measure import Extremes, find_unlimited_extremes, measure
from pandapower_scopf.security.worst import State


class Direction(NamedTuple):
    """One way in which a quantity without a limit can go too far."""

    extreme: str  # its field of `Extremes`
    kind: Kind
    sign: int  # 1 upward, -1 downward
    wording: str


LOADING = Direction("max_loading", Kind.LOADING, 1, "loaded up to {:.1%}")
LOW_VOLTAGE = Direction("min_vm_pu", Kind.VM, -1, "down to {:.3f} pu")
HIGH_VOLTAGE = Direction("max_vm_pu", Kind.VM, 1, "up to {:.3f} pu")


@dataclass(frozen=True)
class Coverage:
    """The elements without limits at one dispatch."""

    grid: Grid
    point: Point
    states: Mapping[str, State]  # by contingency
    after_outages: Mapping[str, Extremes]  # by contingency, of the elements without limits

    @cached_property
    def branches(self) -> set[tuple[str, int]]:
        """The energised branches that lack a loading limit in the intact grid or after an outage."""
        branches = self.grid.branches
        is_on = (self.grid.intact.branch_share > 0) & np.isin(branches.element, RATED_TABLES)
        upper = np.max([self.grid.limits.range_of(stage, Kind.LOADING)[1] for stage in self._stages], axis=0)
        is_limited = np.isfinite(upper).reshape(-1, 2).any(axis=1)
        names = list(zip(branches.element.tolist(), branches.index.tolist(), strict=True))
        # A trafo3w is several branches here, and some of them are never rated.
        limited = {names[row] for row in np.flatnonzero(is_limited)}
        return {names[row] for row in np.flatnonzero(is_on)} - limited

    @cached_property
    def buses(self) -> set[int]:
        """The energised buses that lack one of their voltage limits."""
        grid = self.grid
        is_on = grid.intact.live[grid.intact.wiring.bus_node] & (grid.buses.index >= 0)
        lacks_one = np.isinf([grid.limits.range_of(stage, Kind.VM) for stage in self._stages]).any(axis=(0, 1))
        return set(grid.buses.index[is_on & lacks_one].tolist())

    @cached_property
    def extremes(self) -> dict[str, Extremes]:
        """By contingency, and for the intact grid."""
        intact = find_unlimited_extremes(self.grid.limits, Stage.NORMAL, self._measure(BASE_CASE))
        return {BASE_CASE: intact, **self.after_outages}

    def name_worst_element(self, contingency: str, direction: Direction) -> str:
        """Solve this state again, to learn which element its extreme value belongs to."""
        limits, stage = self.grid.limits, Stage.NORMAL if contingency == BASE_CASE else Stage.OUTAGE
        quantity = np.arange(limits.starts[direction.kind], limits.starts[direction.kind + 1])
        limit = 2 * quantity if direction.sign > 0 else 2 * quantity + 1
        limit = limit[np.isinf(limits.bounds[stage, limit])]
        worst = limit[[np.nanargmax(direction.sign * self._measure(contingency)[limit // 2])]]
        labels = label_limits(self.grid, stage, worst, np.zeros(1))
        return f"{labels.element[0]} {labels.row[0]}"

    @property
    def _stages(self) -> list[Stage]:
        return [Stage.NORMAL, Stage.OUTAGE] if self.states else [Stage.NORMAL]

    def _measure(self, contingency: str) -> Array:
        flow = PowerFlow(self.grid, self.point).solve(*self.states.get(contingency, ()))
        assert flow, "This state was solved for the verdict."
        return measure(self.grid, flow)


def describe_default_limits(defaults: Mapping[Column, float]) -> Facts:
    """Say which limits held only because the net states none."""
    parts = []
    if loadings := {name: percent for (name, _), percent in defaults.items() if name != "bus"}:
        tables = ", ".join(f"net.{name}" for name in loadings)
        parts.append(f"{max(loadings.values()):g}% loading in {tables}")
    lowest, highest = defaults.get(("bus", "min_vm_pu")), defaults.get(("bus", "max_vm_pu"))
    if lowest and highest:
        parts.append(f"{lowest:g} to {highest:g} pu at every bus")
    elif lowest:
        parts.append(f"at least {lowest:g} pu at every bus")
    elif highest:
        parts.append(f"at most {highest:g} pu at every bus")
    if not parts:
        return []
    return [("default limits", Hinted(f"{' and '.join(parts)}, as the net states none", "; set_limits sets others"))]


def describe_applied_limits(grid: Grid) -> Facts:
    """List the loading and voltage limits that hold in each stage, each as one value or as a range."""
    when = {Stage.NORMAL: "in the intact grid", Stage.OUTAGE: "after an outage", Stage.SHORT_TERM: "until the actions"}
    loadings, voltages = [], []
    for stage in Stage:
        if percent := _describe_range(100 * grid.limits.range_of(stage, Kind.LOADING)[1], "%"):
            loadings.append(f"{percent} {when[stage]}")
        lowest, highest = (_describe_range(bound, " pu") for bound in grid.limits.range_of(stage, Kind.VM))
        if lowest or highest:
            band = filter(None, [lowest and f"at least {lowest}", highest and f"at most {highest}"])
            voltages.append(f"{' and '.join(band)} {when[stage]}")
    loadings += ["each of the branch's normal rating"] if loadings else []
    return [("loading limits", "; ".join(loadings) or "none"), ("voltage limits", "; ".join(voltages) or "none")]


def _describe_range(limits: Array, unit: str) -> str:
    stated = limits[np.isfinite(limits)]
    ends = dict.fromkeys(f"{value:.4g}{unit}" for value in (stated.min(), stated.max())) if len(stated) else {}
    return " to ".join(ends)


def describe_unlimited_elements(coverages: Mapping[str, Coverage]) -> Facts:
    """Count the branches and buses without limits, and name the worst of each.

    The keys of `coverages` say when each holds, such as " at 14:00". A single dispatch has the key "".
    """
    facts = []
    if branches := set().union(*(each.branches for each in coverages.values())):
        worst = _describe_worst(coverages, LOADING)
        facts.append(("branches with no limit", ", ".join([f"{len(branches):,}", *worst])))
    if buses := set().union(*(each.buses for each in coverages.values())):
        worst = _describe_worst(coverages, LOW_VOLTAGE) + _describe_worst(coverages, HIGH_VOLTAGE)
        facts.append(("buses with no limit", ", ".join([f"{len(buses):,}", *worst])))
    return facts


def _describe_worst(coverages: Mapping[str, Coverage], direction: Direction) -> list[str]:
    """Return one phrase, or none if no element without a limit has such a value."""
    values = {
        (when, contingency): getattr(extremes, direction.extreme)
        for when, coverage in coverages.items()
        for contingency, extremes in coverage.extremes.items()
    }
    measured = [state for state, value in values.items() if np.isfinite(value)]
    if not measured:
        return []
    when, contingency = max(measured, key=lambda state: direction.sign * values[state])
    element = coverages[when].name_worst_element(contingency, direction)
    state = "in the intact grid" if contingency == BASE_CASE else f"after {contingency}"
    return [f"{direction.wording.format(values[when, contingency])} ({element} {state}{when})"]
