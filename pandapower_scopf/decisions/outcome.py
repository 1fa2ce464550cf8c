"""What the outer search asks of a kind of study, and what it gets back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.decisions import NOTHING_DECIDED, Decided, Decisions
from pandapower_scopf.adapter.orders import UnitState
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.study import Case, Period, Study
from pandapower_scopf.loop.solution import PeriodSolution, Solution
from pandapower_scopf.loop.warm_start import WarmStart


@dataclass(frozen=True)
class Posed:
    """The periods of a study under some decisions."""

    reader: PeriodReader  # it knows the decisions and the contingencies
    rows: Sequence[int]  # by period: its row of the profiles
    nets: Sequence[pandapowerNet]
    weights: Sequence[float]  # by period, in the user's objective
    studies: Sequence[Study]  # one with all periods, or one for each
    must_be_feasible: bool = False  # an intact grid that cannot keep its limits is an error, whatever `on_insecure`
    step_min: float | None = None  # where the periods follow each other. Otherwise they share one commitment
    earlier_states: Mapping[tuple[str, int], UnitState] = field(default_factory=dict)  # that earlier windows have left

    @property
    def periods(self) -> list[Period]:
        return [period for study in self.studies for period in study.periods]

    def select(self, numbers: Sequence[int]) -> Posed:
        """Return some of the periods, each of which must be a study of its own."""
        fields = ("rows", "nets", "weights", "studies")
        return replace(self, **{name: [getattr(self, name)[number] for number in numbers] for name in fields})  # type: ignore[arg-type]

    def drop_outages(self) -> Posed:
        """Return the same periods with only their intact grids."""
        studies = [
            replace(study, periods=[replace(period, outages={}) for period in study.periods]) for study in self.studies
        ]
        return replace(self, studies=studies)


class Poser(Protocol):
    """Reads the periods and ties them together. It goes to workers, and so must be picklable."""

    def __call__(self, reader: PeriodReader) -> Posed: ...


class Failures(NamedTuple):
    """The lower the better."""

    n_infeasible: int  # intact grids
    n_failing: int  # outages


def count_failures(failing: frozenset[Case]) -> Failures:
    n_infeasible = sum(case.name == BASE_CASE for case in failing)
    return Failures(n_infeasible, len(failing) - n_infeasible)


class Standing(NamedTuple):
    """How good some decisions have proved."""

    failing: frozenset[Case]  # with `BASE_CASE` for an intact grid that cannot keep its limits
    objective: float
    cost_accuracy: float

    @property
    def failures(self) -> Failures:
        return count_failures(self.failing)


@dataclass(frozen=True)
class Outcome:
    """Some decisions with their SCOPF."""

    posed: Posed
    solutions: Sequence[Solution | NotConverged]  # by study
    decided: Decided = NOTHING_DECIDED  # once the search has ended

    @property
    def decisions(self) -> Decisions:
        return self.posed.reader.decisions

    @cached_property
    def periods(self) -> list[PeriodSolution | None]:
        """None for a period without an answer."""
        return [
            solution.get_period(number) if isinstance(solution, Solution) else None
            for study, solution in zip(self.posed.studies, self.solutions, strict=True)
            for number in range(len(study.periods))
        ]

    @property
    def warm_starts(self) -> list[WarmStart | None]:
        return [solution.warm_start if isinstance(solution, Solution) else None for solution in self.solutions]

    @cached_property
    def standing(self) -> Standing:
        failing, objective, accuracy = set[Case](), 0.0, 0.0
        for number, (period, solved) in enumerate(zip(self.posed.periods, self.periods, strict=True)):
            if solved is None:
                failing.update(Case(number, name) for name in (BASE_CASE, *period.outages))
                continue
            failing.update(case.move_to(number) for case in solved.whole.failing if case.period == solved.number)
            if solved.is_infeasible:
                failing.add(Case(number, BASE_CASE))
            weight = self.posed.weights[number]
            commitment = self.decisions.commitment
            of_changes = commitment.get_orders(self.posed.rows[number]).objective_eur / commitment.hours
            objective += weight * (solved.objective + solved.overload_cost + of_changes)
            accuracy += weight * solved.whole.cost_accuracy / sum(solved.whole.study.weights)
        return Standing(frozenset(failing), objective, accuracy)

    def raise_first_error(self) -> None:
        for solution in self.solutions:
            if isinstance(solution, NotConverged):
                raise solution
