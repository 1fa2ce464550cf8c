"""What is to be solved: a grid, its costs and its outages for each period."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from pandapower_scopf.grid.arrays import is_same
from pandapower_scopf.grid.costs import Costs
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.options import Options

if TYPE_CHECKING:
    from pandapower_scopf.nlp.model.coupling import Coupling


class Case(NamedTuple):
    """A contingency case: one outage in one period."""

    period: int
    name: str

    def move_to(self, period: int) -> Case:
        return Case(period, self.name)


class Role(Enum):
    """What a post-contingency state of the NLP stands for. One case can have a state in each role."""

    OUTAGE = "outage"  # the grid after the outage and its corrective actions
    SHORT_TERM = "short term"  # the grid right after the outage, before any action
    RESTORATION = "restoration"  # an outage whose power flow diverges, partly undone by fictitious sources

    @property
    def stage(self) -> Stage:
        """The limits that hold in it."""
        return Stage.SHORT_TERM if self is Role.SHORT_TERM else Stage.OUTAGE


class StateKey(NamedTuple):
    """The name of a post-contingency state."""

    case: Case
    role: Role

    @property
    def period(self) -> int:
        return self.case.period

    def move_to(self, period: int) -> StateKey:
        return StateKey(self.case.move_to(period), self.role)


InPeriod = TypeVar("InPeriod", Case, StateKey)


def group_by_period(items: Iterable[InPeriod]) -> dict[int, list[InPeriod]]:
    """Group cases or states by period, the earliest first. Within a period they keep their order."""
    groups: dict[int, list[InPeriod]] = {}
    for item in items:
        groups.setdefault(item.period, []).append(item)
    return dict(sorted(groups.items()))


def group_by_name(cases: Iterable[Case]) -> dict[str, list[Case]]:
    """Group the cases of each outage. They keep their order."""
    groups: dict[str, list[Case]] = {}
    for case in cases:
        groups.setdefault(case.name, []).append(case)
    return groups


@dataclass(frozen=True)
class Period:
    """One intact grid of a study, such as a time step of a schedule."""

    grid: Grid
    costs: Costs
    outages: Mapping[str, Outage]
    stated_grid: Grid | None = None  # with the user's own limits, where those of `grid` had to be widened


@dataclass(frozen=True)
class Study:
    periods: Sequence[Period]
    options: Options
    is_securable: bool = False  # some dispatch is known to secure all its outages
    coupling: Coupling | None = None  # what ties several periods together

    @cached_property
    def grids(self) -> list[Grid]:
        return [period.grid for period in self.periods]

    @cached_property
    def outages(self) -> dict[Case, Outage]:
        """In the order of the elements that they lose, so that the order of the user's list decides no tie."""
        return {
            Case(number, name): outage
            for number, period in enumerate(self.periods)
            for name, outage in sorted(period.outages.items(), key=_rank_by_elements)
        }

    @property
    def weights(self) -> Sequence[float]:
        """By period: its weight in the objective."""
        return self.coupling.weights if self.coupling else [1.0] * len(self.periods)

    def drop_unsecured(self, cases: Iterable[Case]) -> Study:
        """Return the study without these outages. Some dispatch must be known to secure all the others."""
        dropped, periods = set(cases), []
        for number, period in enumerate(self.periods):
            kept = {name: outage for name, outage in period.outages.items() if Case(number, name) not in dropped}
            periods.append(replace(period, outages=kept))
        options = replace(self.options, on_insecure="set_aside", load_shedding=False)
        return replace(self, periods=periods, options=options, is_securable=True)

    def has_same_dispatches(self, other: Study) -> bool:
        """Whether each dispatch of this study is one of the other, at the same cost. The outages may differ."""

        def list_inputs(study: Study) -> tuple:
            grids_and_costs = ((period.grid, period.costs) for period in study.periods)
            options = study.options
            return (*grids_and_costs, options.objective, options.discrete, options.overload_price, study.coupling)

        return is_same(list_inputs(self), list_inputs(other))


def _rank_by_elements(named: tuple[str, Outage]) -> tuple[list[int], list[int], str]:
    name, outage = named
    return sorted(outage.units.tolist()), sorted(outage.branches.tolist()), name
