"""Accepting or rejecting a step by its power flows, and every change of the proximal weight.

The proximal term acts as a trust region: a heavier weight makes the next step shorter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pandapower_scopf.loop.iterate import Iterate, Proximal
from pandapower_scopf.loop.remainders import find_remainders
from pandapower_scopf.loop.search import Search
from pandapower_scopf.tuning.loop import PenaltyLevel, Tuning


def accept_or_reject(search: Search, present: Iterate, proposed: Iterate) -> Iterate:
    """Return the iterate that the next round starts from.

    After a rejection that is the present dispatch, with a heavier proximal weight and all that the step has taught.
    """
    weight = max(proposed.proximal.weight, 1.0)
    if weight < search.tuning.heaviest_proximal and _is_refuted(search, present, proposed):
        problem = replace(present.optimum.problem, flow_limits=proposed.optimum.problem.flow_limits)
        return replace(
            proposed,
            optimum=replace(present.optimum, problem=problem),
            verdicts=present.verdicts,
            blackouts=present.blackouts,
            tolerated=present.tolerated,
            proximal=require_proximal(weight * search.tuning.proximal_rise),
        )
    return replace(proposed, proximal=_adapt_after_step(search, present, proposed))


def _is_refuted(search: Search, present: Iterate, proposed: Iterate) -> bool:
    """Whether the step's unforeseen violations outweigh its saving.

    With `v` the sum of the violations that the NLP did not foresee, that is where
    `saving + mild_penalty * (setback * v_present - v_proposed) < 0`.
    """
    if not present.optimum.states.keys() <= present.active_set.keys():
        return False  # the present dispatch serves an outage that is given up, so it is no fair rival
    tuning = search.tuning
    foreseen = {case: remainder.size for case, remainder in find_remainders(proposed).items()}
    compared = present.verdicts.keys() - proposed.given_up

    def sum_unforeseen(iterate: Iterate) -> float:
        sizes = {case: iterate.find_worst_violation(case).size for case in iterate.critical if case in compared}
        return np.sum([max(size - foreseen.get(case, 0.0), 0.0) for case, size in sizes.items()])

    before, after = sum_unforeseen(present), sum_unforeseen(proposed)
    saving = present.optimum.objective - proposed.optimum.objective
    gain = saving * proposed.optimum.problem.cost_weight / search.master.scale
    gain += tuning.mild_penalty * (tuning.setback * max(before, tuning.doubtful_violation) - after)
    return before > 0 and after > 0 and gain < 0


def _adapt_after_step(search: Search, present: Iterate, proposed: Iterate) -> Proximal:
    """Lighten the weight after a step that was predicted right, and keep it after one that was not.

    Where rounds are dear, it also rises to end them, and starts anew once an outage is given up.
    """
    tuning, weight = search.tuning, max(proposed.proximal.weight, 1.0)
    if search.effort.shortens_steps and not search.rules.is_subproblem:
        if proposed.given_up != present.given_up:  # the optimum has moved away
            return require_proximal(1.0)
        if (rise := _choose_rise(search, present, proposed)) > 1:
            return require_proximal(min(rise * weight, max(weight, tuning.heaviest_proximal)))
    if any(model.is_mispredicted for model in proposed.active_set.values()):
        return require_proximal(weight)
    if proposed.optimum.problem.proximal_weights is None:
        return proposed.proximal
    return require_proximal(max(weight * tuning.proximal_fall, 1.0))


def _choose_rise(search: Search, present: Iterate, proposed: Iterate) -> float:
    """Return the factor for the weight: most once the cost stands still, and else by the periods with a miss."""
    if abs(present.optimum.objective - proposed.optimum.objective) < search.find_cost_accuracy(proposed):
        return search.tuning.proximal_rise_when_idle
    if proposed.worst_violation >= search.tuning.severe_violation:  # it takes a long step to mend
        return 1.0
    missed_periods = {key.period for key, model in proposed.active_set.items() if model.is_mispredicted}
    return search.tuning.proximal_rise_on_miss ** (len(missed_periods) / len(proposed.study.grids))


def require_proximal(weight: float) -> Proximal:
    """Return a proximal term that holds even where all states are exact."""
    return Proximal(weight, is_needed_if_exact=True)


def adapt_after_solver_failure(tuning: Tuning, proximal: Proximal) -> Proximal:
    """Shorten the step as two rejections would."""
    return require_proximal(max(proximal.weight, 1.0) * tuning.proximal_rise**2)


def adapt_to_highest_penalty(tuning: Tuning, proximal: Proximal) -> Proximal:
    """Keep the first step at the highest penalty short, or it would go far beyond where the states' models hold."""
    return require_proximal(max(proximal.weight, tuning.proximal_rise**2))


def adapt_to_new_phase(tuning: Tuning, iterate: Iterate) -> Proximal:
    """Drop the weight that the last phase has built up, or at the highest penalty most of it."""
    if iterate.penalty_level < PenaltyLevel.HIGHEST:
        return Proximal()
    return require_proximal(max(iterate.proximal.weight / tuning.proximal_rise**2, 1.0))


def start_refinement(weight: float) -> Proximal:
    """Return the term for a refinement. A weight below 1 asks for as little of it as the states allow."""
    return Proximal(weight, is_needed_if_exact=weight >= 1)
