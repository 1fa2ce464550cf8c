"""What is to be solved: a grid, its costs and its outages for each time step."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple, TypeVar

from pandapower_scopf.grid.arrays import is_same
from pandapower_scopf.grid.costs import Costs
from pandapower_scopf.grid.coupling import Coupling
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.options import Options


class Case(NamedTuple):
    """An outage in one time step."""

    step: int
    name: str


class Role(Enum):
    OUTAGE = "outage"
    SHORT_TERM = "short term"
    RESTORATION = "restoration"  # of a power flow that diverges

    @property
    def stage(self) -> Stage:
        return Stage.SHORT_TERM if self is Role.SHORT_TERM else Stage.OUTAGE


class StateKey(NamedTuple):
    """Of a post-contingency state."""

    case: Case
    role: Role

    @property
    def step(self) -> int:
        return self.case.step

    def in_step(self, step: int) -> StateKey:
        return StateKey(Case(step, self.case.name), self.role)


InStep = TypeVar("InStep", Case, StateKey)


def by_step(items: Iterable[InStep]) -> list[tuple[int, list[InStep]]]:
    found: dict[int, list[InStep]] = {}
    for item in items:
        found.setdefault(item.step, []).append(item)
    return sorted(found.items())


@dataclass(frozen=True)
class Period:
    """One time step."""

    grid: Grid
    costs: Costs
    outages: Mapping[str, Outage]


@dataclass(frozen=True)
class Study:
    periods: Sequence[Period]
    options: Options
    is_securable: bool = False  # some dispatch is known to secure all its outages
    coupling: Coupling | None = None  # in a schedule

    @cached_property
    def grids(self) -> list[Grid]:
        return [period.grid for period in self.periods]

    @cached_property
    def outages(self) -> dict[Case, Outage]:
        return {Case(k, name): each for k, period in enumerate(self.periods) for name, each in period.outages.items()}

    def alike_beside(self, step: int) -> list[int]:
        """The time steps before and after it, if they number their limits as it does."""
        beside, starts = {step - 1, step + 1} & set(range(len(self.grids))), self.grids[step].limits.starts
        return [other for other in sorted(beside) if is_same(self.grids[other].limits.starts, starts)]

    def secured_without(self, cases: Iterable[Case]) -> Study:
        """Of the other outages, which some dispatch must be known to secure."""
        dropped, options = set(cases), replace(self.options, on_insecure="set_aside", load_shedding=False)
        periods = [
            replace(period, outages={name: each for name, each in period.outages.items() if (k, name) not in dropped})
            for k, period in enumerate(self.periods)
        ]
        return replace(self, periods=periods, options=options, is_securable=True)

    def is_like(self, other: Study) -> bool:
        """Whether a dispatch of the one is a dispatch of the other at the same cost. The outages may differ."""
        own, others = (
            (*((period.grid, period.costs) for period in each.periods), each.options.objective, each.options.discrete)
            for each in (self, other)
        )
        return is_same(own, others) and is_same(self.coupling, other.coupling)
