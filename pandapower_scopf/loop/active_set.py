"""The contingency filter (paper, section II.B): which states and limits enter the NLP, and which states rest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pandapower_scopf.compression.diversion import can_divert
from pandapower_scopf.grid.arrays import Array, is_same, largest
from pandapower_scopf.grid.overloads import Overloads
from pandapower_scopf.grid.study import Case, Role, StateKey
from pandapower_scopf.loop.iterate import Iterate, StateModel
from pandapower_scopf.nlp.problem import Optimum
from pandapower_scopf.options import Selection
from pandapower_scopf.security.filter import find_non_dominated
from pandapower_scopf.security.measure import Violations
from pandapower_scopf.tuning.loop import Tuning

GlobalLimitCounts = Counter[tuple[int, int]]  # by period and limit: the states that have taken it up in this round


def find_new_states(iterate: Iterate, cases: Collection[Case], selection: Selection) -> list[StateKey]:
    """Return the states that the filter adds for these outages.

    A state that is in the NLP dominates no other, because its outage may yet be given up.
    """
    keys = [StateKey(case, Role.RESTORATION) for case in cases if not iterate.verdicts[case].converged]
    for period, grid in enumerate(iterate.study.grids):
        solved = [case for case in cases if case.period == period and iterate.verdicts[case].converged]
        for role in (Role.OUTAGE, Role.SHORT_TERM):
            own = [key for case in solved if (key := StateKey(case, role)) not in iterate.models]
            has_limits = role is Role.OUTAGE or np.isfinite(grid.limits.bounds[role.stage]).any()
            if not (selection == "all" and has_limits):
                own = [key for key in own if len(iterate.get_reading(key).violations)]
            if selection == "non_dominated":
                own = _drop_dominated(iterate, period, own)
            keys += own
    return [key for key in keys if key not in iterate.models]


def _drop_dominated(iterate: Iterate, period: int, keys: Sequence[StateKey]) -> list[StateKey]:
    """Drop the states that another one dominates, unless they overload a branch whose overload is already paid for.

    Such a branch will stay overloaded, and every outage that overloads it adds to the price.
    """
    violations = [iterate.get_reading(key).violations for key in keys]
    kept = dict.fromkeys(keys[k] for k in find_non_dominated(violations))
    paid = [own.branch for case, own in iterate.optimum.paid_overloads.items() if case.period == period]
    if paid:
        limits, paid_branches = iterate.study.grids[period].limits, np.unique(np.concatenate(paid))
        for key, found in zip(keys, violations, strict=True):
            if np.isin(Overloads.of_limits(limits, found.limit, found.excess).branch, paid_branches).any():
                kept[key] = None
    return list(kept)


def extend_active_set(tuning: Tuning, iterate: Iterate, cases: Collection[Case], selection: Selection) -> Iterate:
    """Add the new states of these outages, and to each of their states the worst limits that it newly violates."""
    models = dict(iterate.models)
    models |= {key: _start_model(iterate, key) for key in find_new_states(iterate, cases, selection)}
    own = [key for key in models if key.case in cases]
    taken = GlobalLimitCounts()
    for key in sorted(own, key=lambda key: -iterate.find_worst_violation(key.case).size):
        models[key] = _monitor_violated_limits(tuning, iterate, key, models[key], taken)
    return replace(iterate, models=models)


def _start_model(iterate: Iterate, key: StateKey) -> StateModel:
    """Start a new state with the limits and the region that its outage has in a neighbouring period, if any."""
    study = iterate.study
    for period in study.coupling.find_neighbours(key.period) if study.coupling else ():
        is_numbered_alike = is_same(study.grids[period].limits.starts, study.grids[key.period].limits.starts)
        if is_numbered_alike and (known := iterate.models.get(key.move_to(period))):
            return StateModel(region_level=known.region_level).monitor(known.limits)
    return StateModel()


def _monitor_violated_limits(
    tuning: Tuning, iterate: Iterate, key: StateKey, model: StateModel, taken: GlobalLimitCounts
) -> StateModel:
    """Add the chosen ones of a state's newly violated limits to its model."""
    if key.role is Role.RESTORATION:  # it has no power flow, and so no limits
        return model.monitor(np.unique(model.limits))._replace(is_resting=False)
    violated = iterate.get_reading(key).violations
    is_new = ~np.isin(violated.limit, model.limits)
    chosen = _choose_limits(tuning, iterate, key, violated.only(is_new), taken)
    # A resting state wakes up, unless other states stand for every limit that it breaks.
    is_stood_for = len(violated) > 0 and bool(is_new.all()) and not len(chosen)
    return model.monitor(np.union1d(model.limits, chosen))._replace(is_resting=model.is_resting and is_stood_for)


def _choose_limits(tuning: Tuning, iterate: Iterate, key: StateKey, new: Violations, taken: GlobalLimitCounts) -> Array:
    """Choose the worst few local limits of each kind, and the global ones that few other states have taken up."""
    limits = iterate.get_limits(key.case)
    has_room = np.array([taken[key.period, limit] < tuning.states_per_global_limit for limit in new.limit], bool)
    is_chosen = has_room & ~limits.is_local(new.limit)
    for kind, is_own, _ in limits.by_kind(new.limit):
        if kind.is_local:
            is_chosen[largest(np.where(is_own, new.excess, -np.inf), tuning.new_limits)] = True
    taken.update((key.period, limit) for limit in new.limit[is_chosen])
    return new.limit[is_chosen]


def move_to_optimum(tuning: Tuning, iterate: Iterate, optimum: Optimum) -> Iterate:
    """Return the iterate at the NLP's dispatch, not yet checked, with the NLP's prices and actions for each state."""
    models = dict(iterate.models)
    for key, state in optimum.states.items():
        model = models[key].monitor(state.forecast.limit)
        model = model._replace(price=state.forecast.price, proposed_actions=state.actions or None, is_resting=False)
        if not model.has_rested and _is_far_from_limits(tuning, iterate, optimum, key):
            model = _shrink(iterate, optimum, key, model)
        models[key] = model
    return replace(iterate, optimum=optimum, verdicts={}, blackouts=frozenset(), tolerated=frozenset(), models=models)


def _shrink(iterate: Iterate, optimum: Optimum, key: StateKey, model: StateModel) -> StateModel:
    """Let a state that is far from its limits do without its region if it only has loadings, and else rest."""
    snapshot, options = optimum.problem.states[key].snapshot, iterate.study.options
    grid = iterate.study.grids[key.period]
    if options.compression == "auto" and not len(snapshot.movable) and can_divert(grid, snapshot.outage, model.limits):
        return model._replace(needs_region=False, has_rested=True)
    # If a resting state failed again, that would cost all periods a round.
    if options.selection == "all" or len(optimum.bases) > 1:
        return model
    return model._replace(is_resting=True, has_rested=True)


def _is_far_from_limits(tuning: Tuning, iterate: Iterate, optimum: Optimum, key: StateKey) -> bool:
    """Whether a state with a region is so far from its limits that the next NLP can do without that."""
    if key.role is Role.RESTORATION or not optimum.problem.states[key].snapshot.compression:
        return False
    forecast = optimum.states[key].forecast
    return bool((-forecast.excess > tuning.clearance * iterate.get_limits(key.case).typical_miss(forecast.limit)).all())
