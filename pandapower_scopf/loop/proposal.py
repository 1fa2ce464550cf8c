"""One proposal of the SCOPF: compress the active states at the present dispatch, and solve the NLP."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pandapower_scopf.compression.region import region_thresholds
from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.compression.snapshots import EXACT_LEVEL, Anchor, Order, take_snapshots
from pandapower_scopf.grid.arrays import is_same
from pandapower_scopf.grid.overloads import NO_OVERLOADS
from pandapower_scopf.grid.study import Role, StateKey, group_by_period
from pandapower_scopf.loop.active_set import move_to_optimum
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.round_off import repair, solve_with_whole_taps
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.solves import solve_robustly
from pandapower_scopf.nlp.problem import Problem, StateInput
from pandapower_scopf.tuning.loop import PenaltyLevel
from pandapower_scopf.tuning.nlp import PENALTY_OVER_PRICE

SMALLEST_PRICE = 1e-9  # stands for zero in a division


def propose_dispatch(search: Search, iterate: Iterate) -> Iterate:
    """Return the iterate at the NLP's next dispatch, which no power flow has checked yet."""
    problem = pose_problem(search, iterate)
    search.workers.progress.start(f"NLP with {len(problem.states)} states", 1)
    if np.isnan(problem.fixed_taps).all():
        optimum = solve_robustly(search, problem, iterate.optimum.primal_dual)
    else:
        optimum = repair(search, solve_with_whole_taps(search, problem, iterate.optimum, resume=False))
    return move_to_optimum(search.tuning, iterate, optimum)


def pose_problem(search: Search, iterate: Iterate) -> Problem:
    """Return the SCOPF of the active set, with each state anchored at its power flow."""
    tuning, rules = search.tuning, search.rules
    worth = _find_backoff_worth(search, iterate)
    snapshots = _compress_states(search, iterate)
    states = {key: _describe_state(search, iterate, key, snapshot, worth) for key, snapshot in snapshots.items()}
    problem = iterate.optimum.problem.pose_next(iterate.optimum.points, states, deadline=search.deadline)
    is_exact = all(snapshot.is_exact for snapshot in snapshots.values())
    if is_exact and not (iterate.proximal.is_needed_if_exact or search.master.needs_proximal_term):
        return problem

    worst = iterate.worst_violation
    # After a severe violation another round is sure to follow, and can see to a small overload of the intact grid.
    defers = search.effort.defers_intact_overloads and not rules.is_subproblem and worst >= tuning.severe_violation
    return replace(
        problem,
        proximal_weights=tuning.proximal_weights.scale(iterate.proximal.weight),
        cost_weight=rules.cost_weight,
        rough=worst > rules.rough_above,
        tolerated_overload=worst if defers else 0.0,
        # With nothing critical this may be the last solve, so it gets longer to finish.
        enough_iterations=tuning.enough_iterations if iterate.critical else 2 * tuning.enough_iterations,
    )


def _find_backoff_worth(search: Search, iterate: Iterate) -> float:
    """Return what one back-off may add to the scaled objective, so that all together stay within its accuracy."""
    if search.rules.backoff_worth is not None:
        return search.rules.backoff_worth
    n_binding = sum(state.forecast.binds.sum() for state in iterate.optimum.states.values())
    return search.find_cost_accuracy(iterate) / search.master.scale / (1 + n_binding)


def _describe_state(search: Search, iterate: Iterate, key: StateKey, snapshot: Snapshot, worth: float) -> StateInput:
    """Give a state its penalty, its cuts, and back-offs as wide as their worth buys at the last prices.

    A compressed state backs off by its typical error from the start. The worth grows with each misprediction.
    """
    model = iterate.models[key].monitor(snapshot.limits)
    worth *= search.tuning.backoff_growth**model.n_misses
    backoff = model.backoff
    if key.case in iterate.relief_penalties:  # it fails anyway
        backoff = np.zeros(len(model.limits))
    elif not snapshot.is_exact:
        backoff = np.where(backoff == 0, iterate.get_limits(key.case).typical_miss(model.limits), backoff)
    return StateInput(
        snapshot=snapshot,
        backoff=np.minimum(backoff, worth / np.maximum(2 * model.price, SMALLEST_PRICE)),
        backoff_worth=worth,
        penalty=iterate.relief_penalties.get(key.case, _choose_penalty(search, iterate, key.period)),
        cuts=[cut for cuts in model.cuts for cut in cuts],
    )


def _choose_penalty(search: Search, iterate: Iterate, period: int) -> float:
    """Return the penalty of the iterate's level, or more if an overload's price would otherwise outweigh it."""
    master, tuning = search.master, search.tuning
    penalty = tuning.penalty(iterate.penalty_level)
    if master.coupling and iterate.penalty_level > PenaltyLevel.MILD:
        penalty = min(max(penalty, tuning.mild_penalty * master.coupling.penalty_factor), tuning.highest_penalty)
    price = master.scale_overload_price(period, search.rules.cost_weight) * master.grids[period].base_mva
    return max(penalty, PENALTY_OVER_PRICE * price)


def _compress_states(search: Search, iterate: Iterate) -> dict[StateKey, Snapshot]:
    """Take a snapshot of each active state that is not resting (paper, section II.C).

    A state that has no power flow at this dispatch gets none, and so stays out of this NLP.
    """
    options, snapshots = iterate.study.options, dict[StateKey, Snapshot]()
    awake = [key for key, model in iterate.active_set.items() if not model.is_resting]
    for period, keys in group_by_period(awake).items():
        setting = iterate.make_setting(period)
        is_small = len(iterate.active_set) * setting.grid.intact.n_nodes <= search.tuning.exact_nodes
        is_exact = options.compression == "none" or (options.compression == "auto" and is_small)
        anchor = Anchor(setting.grid, setting.point, region_thresholds(options), setting.whole_taps)
        with search.journal.time_module("compression_s"):
            orders = [_order_snapshot(search, iterate, key, is_exact) for key in keys]
            taken = take_snapshots(search.workers, anchor, orders)
        snapshots |= {key: snapshot for key, snapshot in zip(keys, taken, strict=True) if snapshot}
    return snapshots


def _order_snapshot(search: Search, iterate: Iterate, key: StateKey, is_exact: bool) -> Order:
    """Say which state to take a snapshot of, and how large its region is to be."""
    verdict, model = iterate.verdicts[key.case], iterate.models[key]
    switched = verdict.switched if key.role is Role.OUTAGE else None
    is_automatic = iterate.study.options.compression == "auto"
    # A feasibility subproblem has the last word on an outage, so it takes no shortcut.
    needs_region = model.needs_region or key.case in search.rules.candidates
    may_divert = is_automatic and not (is_exact or needs_region)
    return Order(
        outage=switched or iterate.study.outages[key.case],
        stage=key.role.stage,
        restore=key.role is Role.RESTORATION,
        limits=model.limits,
        prices=model.price,
        actions=verdict.actions,
        level=EXACT_LEVEL if is_exact else model.region_level,
        may_divert=may_divert,
        earlier=_find_reusable_diversion(iterate, key) if may_divert else None,
    )


def _find_reusable_diversion(iterate: Iterate, key: StateKey) -> Snapshot | None:
    """Return the state's last snapshot with its present excesses, if that is a diversion and has all its limits."""
    if key not in iterate.optimum.problem.states:
        return None
    last, excess = iterate.optimum.problem.states[key].snapshot, iterate.get_reading(key).probes
    if last.diversion and is_same(last.limits, iterate.models[key].limits) and len(excess) == len(last.limits):
        paid = iterate.optimum.paid_overloads.get(key.case, NO_OVERLOADS)  # the verdict's limits are wider by these
        return last._replace(excess=excess + paid.get_amount(last.limits))
    return None
