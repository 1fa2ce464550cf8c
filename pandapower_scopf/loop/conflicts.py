"""What an NLP that leaves limits violated says about which outages to give up, and which are in their way."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compression.neighbourhood import neighbourhoods
from pandapower_scopf.grid.study import Case, Role
from pandapower_scopf.loop.position import Position
from pandapower_scopf.loop.run import Run


class Remainder(NamedTuple):
    """What the NLP leaves violated of one outage."""

    penalty: float  # the violations times their multipliers
    severity: float  # the worst of them, weighted by kind
    limit: int


def left_violated(at: Position) -> dict[Case, Remainder]:
    """The pursued outages that the NLP does not secure."""
    left = dict[Case, Remainder]()
    for (case, _), state in at.optimum.states.items():
        forecast, limits = state.forecast, at.limits(case)
        excess = forecast.excess * (forecast.excess > limits.tolerance_of(forecast.limit))
        found = Remainder(state.support * state.support_price, state.support, -1)
        if excess.any():
            paid, weighted = excess * forecast.price, excess * limits.weight_of(forecast.limit)
            found = Remainder(float(paid.sum()), float(weighted.max()), int(forecast.limit[paid.argmax()]))
        if found.severity > 0 and case not in at.given_up:
            left[case] = max(found, left.get(case, found))
    return left


def conceded(run: Run, before: Position, at: Position) -> Position:
    """Give up the worst outages whose violation the NLP could not much lessen, and those that it cannot predict."""
    tuning, left, earlier = run.tuning, left_violated(at), left_violated(before)
    # A small remainder may be the error of an equivalent, so it has to be seen twice.
    was = {case: before.worst(case)[0] if rest.severity > tuning.doubt else np.inf for case, rest in left.items()}
    was |= {case: min(before.worst(case)[0], earlier[case].severity) for case in left.keys() & earlier.keys()}
    stall = 1 - (1 - tuning.stall) / (max(at.damping, 1.0) if at.offered else 1.0)  # a short step mends less
    stalled = [case for case in at.open if case in left and left[case].severity > stall * was[case] > 0]
    if stalled and at.strictness == 1 and run.affords(at):
        return replace(at, strictness=2, damping=max(at.damping, tuning.damping_steps[0] ** 2))  # or it leaps
    stalled.sort(key=lambda case: -(left[case].severity if at.offered else left[case].penalty))
    stage = 1 if at.offered else 0 if at.is_draft else at.strictness
    worst = stalled[: max(int(tuning.conceded_share[stage] * len(stalled)), 1)]
    worst += [key.case for key, model in at.pursued.items() if model.misses >= tuning.most_misses]
    worst += [key.case for key in at.waiting if key.role is Role.RESTORATION]  # no support makes these solve
    limits = {case: left[case].limit if case in left else before.worst(case)[1] for case in worst if case in at.open}
    # The dispatch has done all that it can for a slack's limit, so whatever else still breaks that goes too.
    defeated = {(case.step, limit) for case, limit in limits.items() if not (at.is_local(case, limit) or at.offered)}
    limits |= {case: limit for case in at.open if defeated and (case.step, limit := at.worst(case)[1]) in defeated}
    return given_up(run, at, limits)


def given_up(run: Run, at: Position, limits: Mapping[Case, int]) -> Position:
    """Note the limit that defeats each outage, and the others that are in its way."""
    share, lost, findings = run.tuning.blocking_share, at.given_up | limits.keys(), {}
    pressure = defaultdict[Case, float](float)  # the sum of each outage's multipliers
    for (case, _), state in at.optimum.states.items():
        prices = state.forecast.price / at.limits(case).weight_of(state.forecast.limit)
        pressure[case] += prices.sum() + state.support_price
    ranked = sorted(pressure, key=lambda case: -pressure[case])
    around = neighbourhoods(at.study, run.tuning.neighbourhood_nodes)
    for case, limit in limits.items():
        others = [other for other in ranked if other != case and (other not in lost or other in at.offered)]
        others = [other for other in others if pressure[other] > share**2 * pressure[case]]
        others = [other for other in others if len(limits) > 1 and around(case) & around(other)] or others
        blockers = tuple(other for other in others if pressure[other] > share * pressure[others[0]])
        is_final = at.strictness > 0 and run.affords(at)  # else a price has judged it
        findings[case] = at.finding(case)._replace(limit=limit, blockers=blockers, was_offered=is_final)
    return replace(at.with_findings(findings), given_up=lost)
