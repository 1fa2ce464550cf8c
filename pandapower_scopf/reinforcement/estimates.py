"""Estimate what fails with any set of candidates, without reading the net again.

The grid is read once with every candidate and every row that one replaces. A set is that grid with some rows off.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from pandapower_scopf.adapter.decisions import Build
from pandapower_scopf.contingency import BASE_CASE, Contingency
from pandapower_scopf.decisions.outcome import Failures, Outcome, Posed, count_failures
from pandapower_scopf.grid.model import Point
from pandapower_scopf.grid.outage import OutageBuilder
from pandapower_scopf.grid.study import Case, Period, group_by_period
from pandapower_scopf.linear.period import Aim
from pandapower_scopf.linear.scopf import LinearScopf
from pandapower_scopf.powerflow.power_flow import own_state
from pandapower_scopf.powerflow.start import carry_over, warm_start
from pandapower_scopf.tuning import decisions as tuning

Plan = frozenset[Build]


class Estimator:
    """Linear SCOPFs of the load cases, each on its own. They are optimistic, and learn from the confirmed outcomes."""

    def __init__(self, whole: Posed, candidates: Collection[Build], listed: Mapping[str, Contingency]) -> None:
        """`whole` has all rows in service, and `listed` are its contingencies."""
        self._periods, self._candidates, self._listed = whole.periods, candidates, listed
        self._builders = [OutageBuilder(period.grid) for period in self._periods]
        self._starts: dict[int, Point] = {}
        self._suspects = set[Case]()  # they have failed with some set, and so are checked first
        self._excused = set[Case]()  # the SCOPF has secured them where the estimate did not
        self._failing: dict[Plan, set[Case]] = defaultdict(set)  # as far as known
        self._complete = set[Plan]()

    def learn(self, outcome: Outcome) -> None:
        """Start from this outcome's dispatches from now on, and stop counting what it proves the estimate wrong on."""
        for number, solved in enumerate(outcome.periods):
            if solved and (start := carry_over(self._periods[number].grid, solved.grid, solved.point)):
                self._starts[number] = start
        plan, truly_failing = outcome.decisions.builds, outcome.standing.failing
        self._complete.discard(plan)
        self._excused |= self.find_failing(plan) - truly_failing
        self._suspects |= truly_failing

    def find_failing(self, plan: Plan, at_most: Failures | None = None) -> frozenset[Case]:
        """Return what fails. Once more than `at_most` is known to, the rest is not checked."""
        failing = self._failing[plan]

        def is_settled() -> bool:
            is_too_many = at_most is not None and count_failures(frozenset(failing - self._excused)) > at_most
            return is_too_many or plan in self._complete

        suspects = group_by_period(sorted(self._suspects)) if at_most is not None else {}
        steps = [(number, [case.name for case in cases]) for number, cases in suspects.items()]
        for number, names in (*steps, *((number, list(self._listed)) for number in range(len(self._periods)))):
            if is_settled():
                break
            failing.update(Case(number, name) for name in self._estimate(plan, number, names))
        else:
            self._complete.add(plan)
        self._suspects |= failing
        return frozenset(failing - self._excused)

    def measure_shortfall(self, plan: Plan, cases: Collection[Case]) -> float:
        """Return how badly these cases fail, in sum. To fail at all counts too, or a plan would never be finished."""
        total = 0.0
        for number, own in group_by_period(sorted(cases)).items():
            shortfalls = self._estimate(plan, number, [case.name for case in own])
            total += sum(
                tuning.SHORTFALL_OF_FAILING + size
                for name, size in shortfalls.items()
                if Case(number, name) not in self._excused
            )
        return total

    def _estimate(self, plan: Plan, number: int, names: Iterable[str]) -> Mapping[str, float]:
        whole = self._periods[number].grid
        period = self._switch_off_unbuilt(plan, number, [name for name in names if name in self._listed])
        start = warm_start(period.grid, whole, self._starts[number]) if number in self._starts else None
        if not (start := start or own_state(period.grid)):
            return dict.fromkeys([BASE_CASE, *period.outages], 1.0)
        model = LinearScopf(period, start, Aim())
        for _ in range(tuning.PASSES):
            model.advance()
        return model.estimate.shortfalls

    def _switch_off_unbuilt(self, plan: Plan, number: int, names: Iterable[str]) -> Period:
        """Return the period with just these candidates, and with those of the named outages that it can have."""
        period, absent = self._periods[number], defaultdict[str, list[int]](list)
        for build in self._candidates:
            if (row := build.replaces if build in plan else build.row) is not None:
                absent[build.element].append(row)
        network = self._builders[number].build(absent, one_circuit=False).network(period.grid.intact)
        grid = replace(period.grid, intact=network)
        builder, outages = OutageBuilder(grid), {}
        for name in names:
            outage = builder.build(self._listed[name].elements, self._listed[name].one_circuit)
            outage = replace(outage, shifts=period.outages[name].shifts)
            if len(outage.branches) or not outage.touches_only_branches or not self._is_of_absent_rows(name, absent):
                outages[name] = outage
        return Period(grid, period.costs, outages)

    def _is_of_absent_rows(self, name: str, absent: Mapping[str, list[int]]) -> bool:
        return all(row in absent.get(table, ()) for table, rows in self._listed[name].elements.items() for row in rows)
