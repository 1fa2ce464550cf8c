"""Recognising a slack whose range is far too narrow for the outages.

Public cases often make a small unit the slack. Thousands of outages then fail at its limits, on both sides, and the
rounds would give them up a few at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.study import Case, group_by_period
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.nlp.diagnosis.shortfall import Shortfall
from pandapower_scopf.tuning.loop import Tuning


def give_up_at_weak_slacks(tuning: Tuning, iterate: Iterate) -> Iterate:
    """Give up each critical outage that breaks a limit of a weak slack. It gets no subproblem and no diagnosis."""
    known, defeated = group_by_period(iterate.latest_verdicts), list[Case]()
    for period, critical in group_by_period(iterate.critical).items():
        if len(weak := _find_weak_quantities(tuning, iterate, known[period])):
            broken = {case: iterate.verdicts[case].lasting.violations.limit // 2 for case in critical}
            defeated += [case for case in critical if np.isin(broken[case], weak).any()]
    iterate = iterate.note(defeated, fails_alone=True, is_final=True, shortfall=Shortfall())
    return replace(iterate, given_up=iterate.given_up.union(defeated))


def _find_weak_quantities(tuning: Tuning, iterate: Iterate, cases: Sequence[Case]) -> Array:
    """Return the P or Q of each slack that most of these outages push out of its range, and many by more than that."""
    limits = iterate.get_limits(cases[0])
    violations = [iterate.latest_verdicts[case].lasting.violations for case in cases]
    limit = np.concatenate([NO_INDICES, *(each.limit for each in violations)])
    excess = np.concatenate([NO_INDICES, *(each.excess for each in violations)])
    is_global = ~limits.is_local(limit)
    quantity, excess = limit[is_global] // 2, excess[is_global]
    whole_range = limits.bounds[Stage.OUTAGE].reshape(-1, 2)[quantity].sum(axis=1)
    n_beyond, n_far_beyond = np.bincount(quantity), np.bincount(quantity, excess > whole_range)
    many = max(tuning.largest_queue, tuning.weak_slack_share * len(cases))
    return np.flatnonzero((n_beyond > len(cases) / 2) & (n_far_beyond > many))
