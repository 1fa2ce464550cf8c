"""The strategy that proposes ever better sets of candidates, by their estimates.

Among a few candidates, every set is tried in the order of its cost. Among many, a plan is built up greedily, and then
each of its parts is torn down in turn to see whether others do its job for less.
"""

from __future__ import annotations

import heapq
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, combinations, islice, takewhile

from pandapower_scopf.adapter.decisions import Build, Decisions
from pandapower_scopf.decisions.outcome import Failures, Outcome, Standing, count_failures
from pandapower_scopf.decisions.search import Part, Search, Strategy
from pandapower_scopf.reinforcement.estimates import Estimator, Plan
from pandapower_scopf.tuning import decisions as tuning

Price = tuple[float, int]  # the cost, and then the number of investments
Rank = tuple[Failures, Price]

NO_FAILURES = Failures(0, 0)
NO_GAIN = 1e-6


def find_price(plan: Plan) -> Price:
    return sum(sorted(build.cost for build in plan)), len(plan)


class Reinforcement(Strategy):
    noun = "reinforcement"

    def __init__(self, candidates: Collection[Build], estimator: Estimator, search: Search) -> None:
        self._candidates, self._estimator, self._search = sorted(candidates), estimator, search

    def rank(self, decisions: Decisions, standing: Standing, best: Standing) -> Rank:
        return standing.failures, find_price(decisions.builds)

    def learn(self, outcome: Outcome) -> None:
        self._estimator.learn(outcome)

    def leave_out_each(self, decisions: Decisions) -> Mapping[Part, Decisions]:
        return {build: replace(decisions, builds=decisions.builds - {build}) for build in sorted(decisions.builds)}

    def propose(self, search: Search, best: Outcome) -> Iterator[Sequence[Decisions]]:
        to_beat = self.rank(best.decisions, best.standing, best.standing)
        is_few = len(self._candidates) <= tuning.ENUMERATED_CANDIDATES
        plans = self._enumerate(to_beat) if is_few else self._rebuild(best.decisions.builds, to_beat)
        # The estimates know no corrective switching and no shedding, so they may miss what everything together can do.
        everything = [frozenset(self._candidates)] if best.standing.failing else []
        proposed = (
            replace(best.decisions, builds=plan) for plan in chain(islice(plans, tuning.PLANS_IN_VAIN), everything)
        )
        for decisions in proposed:
            if decisions not in search.known:
                yield [decisions]

    def _enumerate(self, to_beat: Rank) -> Iterator[Plan]:
        """Yield the sets that may beat a rank, the cheapest first.

        Those that fail less than all candidates together, or as little, come before those that fail more.
        """
        sizes = range(len(self._candidates) + 1)
        plans = sorted(
            (frozenset(each) for size in sizes for each in combinations(self._candidates, size)), key=find_price
        )
        with_all = count_failures(self._estimator.find_failing(plans[-1]))
        for at_most in dict.fromkeys([min(with_all, to_beat[0]), to_beat[0]]):
            for plan in takewhile(lambda _: self._search.may_go_on(), plans):
                if self._may_beat(plan, to_beat, at_most):
                    yield plan

    def _rebuild(self, present: Plan, to_beat: Rank) -> Iterator[Plan]:
        """Yield better plans: by adding to the present one or taking from everything, and by exchanging parts."""
        starts = [self._build_up(present, barred=())]
        if self._count(starts[0]) > self._count(everything := frozenset(self._candidates)):
            starts.insert(0, everything)
        for start in starts:
            plan = self._tear_down(start)
            for each in dict.fromkeys([self._exchange_parts(plan), plan, start]):
                if self._may_beat(each, to_beat, to_beat[0]):
                    yield each

    def _exchange_parts(self, plan: Plan) -> Plan:
        """Build the plan up again without each of its parts in turn, the dearest first, and keep what is cheaper."""
        for part in sorted(plan, key=lambda build: (-build.cost, build)):
            if part in plan and self._search.may_go_on():
                other = self._build_up(plan - {part}, barred=[part], most_cost=tuning.DETOUR_COST * part.cost)
                if self._count(other, self._count(plan)) <= self._count(plan):
                    plan = min(plan, self._tear_down(other), key=lambda each: (self._count(each), find_price(each)))
        return plan

    def _build_up(self, plan: Plan, barred: Collection[Build], most_cost: float = float("inf")) -> Plan:
        """Add the candidate that lessens the shortfall most for its cost, for as long as one does.

        A gain seldom grows as the plan does. So only the candidate that was best before is measured again.
        """
        offered = [build for build in self._candidates if build not in plan and build not in barred]
        queue, added_cost = [(-float("inf"), build) for build in offered], 0.0
        while (failing := self._estimator.find_failing(plan)) and self._search.may_go_on():
            shortfall, measured = self._estimator.measure_shortfall(plan, failing), set[Build]()
            while queue and queue[0][1] not in measured and self._search.may_go_on():
                _, build = heapq.heappop(queue)
                if added_cost + build.cost <= most_cost:
                    gain = shortfall - self._estimator.measure_shortfall(plan | {build}, failing)
                    heapq.heappush(queue, (-gain / max(build.cost, NO_GAIN) if gain > NO_GAIN else 0.0, build))
                    measured.add(build)
            if not queue or queue[0][0] == 0:
                break
            _, build = heapq.heappop(queue)
            plan, added_cost = plan | {build}, added_cost + build.cost
        return plan

    def _tear_down(self, plan: Plan) -> Plan:
        """Leave out each part without which no more fails, the dearest first."""
        for part in sorted(plan, key=lambda build: (-build.cost, build)):
            if self._search.may_go_on() and self._count(plan - {part}, self._count(plan)) <= self._count(plan):
                plan -= {part}
        return plan

    def _may_beat(self, plan: Plan, to_beat: Rank, at_most: Failures) -> bool:
        if (NO_FAILURES, find_price(plan)) >= to_beat:
            return False
        failures = self._count(plan, at_most)
        return failures <= at_most and (failures, find_price(plan)) < to_beat

    def _count(self, plan: Plan, at_most: Failures | None = None) -> Failures:
        return count_failures(self._estimator.find_failing(plan, at_most))
