"""Overloads that the NLP has not paid for, and whose price is lost in the accuracy of the cost.

With `overload_price`, a large grid keeps thousands of overloads. Each step changes them a little, so the rounds would
never end if every one had to match its forecast.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.overloads import Overloads
from pandapower_scopf.grid.study import Case
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.search import Search


def tolerate_cheap_overloads(search: Search, iterate: Iterate) -> Iterate:
    """Let the outages with the cheapest unforeseen overloads pass, as far as the accuracy covers their sum.

    A dispatch that pays for no overload may be secure, so it tolerates none.
    """
    if not (search.effort.tolerates_cheap_overloads and iterate.optimum.paid_overloads):
        return iterate
    overloading = [case for case in iterate.verdicts if iterate.is_just_overloaded(case)]
    costs = np.array([_price_unforeseen_overloads(search, iterate, case) for case in overloading])
    cheapest_first = np.argsort(costs, kind="stable")
    is_covered = np.cumsum(costs[cheapest_first]) <= search.find_cost_accuracy(iterate)
    return replace(iterate, tolerated=frozenset(overloading[k] for k in cheapest_first[is_covered]))


def _price_unforeseen_overloads(search: Search, iterate: Iterate, case: Case) -> float:
    grid, verdict = iterate.study.grids[case.period], iterate.verdicts[case]
    overloads = Overloads.of_limits(grid.limits, *verdict.list_violations())
    price_per_mva = search.master.scale_overload_price(case.period, cost_weight=1.0) * search.master.scale
    return price_per_mva * overloads.sum_mva(grid)
