"""What the loop learns where a power flow breaks a limit that the NLP had kept.

Such a state gets tangent cuts and a back-off from that limit. If it keeps being mispredicted, its region grows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.model import NO_ACTIONS
from pandapower_scopf.grid.study import Role, StateKey, group_by_period
from pandapower_scopf.loop.iterate import Iterate, StateModel
from pandapower_scopf.loop.search import Search
from pandapower_scopf.security.cuts import Watched, make_cuts

FORESEEN_SLACK = 0.25  # of the tolerance: by this much a violation may exceed its forecast and still count as foreseen


def learn_from_mispredictions(search: Search, iterate: Iterate) -> Iterate:
    """Compare each state's power flow with the NLP's forecast, and improve the models of those that differ."""
    in_nlp = [key for key in iterate.optimum.states if key in iterate.active_set]
    models = {key: _update_model(search, iterate, key) for key in in_nlp}
    missed = [key for key in in_nlp if models[key].n_misses > iterate.models[key].n_misses]
    missed = [key for key in missed if key.role is not Role.RESTORATION]
    for period, keys in group_by_period(missed).items():
        broken = [watch_worst_limits(iterate, key, search.tuning.new_cuts) for key in keys]
        with search.journal.time_module("compression_s"):
            new_cuts = make_cuts(search.workers, iterate.make_setting(period), broken)
        for key, cuts in zip(keys, new_cuts, strict=True):
            models[key] = models[key]._replace(cuts=(cuts, *models[key].cuts[1:]))
    return replace(iterate, models={**iterate.models, **models})


def watch_worst_limits(iterate: Iterate, key: StateKey, count: int) -> Watched:
    """Return the state as its verdict has it, with the limits that it violates most."""
    verdict, outage = iterate.verdicts[key.case], iterate.study.outages[key.case]
    limits = iterate.get_reading(key).violations.worst(iterate.get_limits(key.case), count)
    if key.role is Role.OUTAGE:
        return Watched(verdict.switched or outage, verdict.actions, key.role.stage, limits)
    return Watched(outage, NO_ACTIONS, key.role.stage, limits)


def _update_model(search: Search, iterate: Iterate, key: StateKey) -> StateModel:
    """Age the state's cuts by a round, and judge its forecast."""
    model, has_power_flow = iterate.models[key], iterate.verdicts[key.case].converged
    model = model._replace(cuts=((), *model.cuts)[: search.tuning.kept_cuts], is_mispredicted=False)
    if key.role is Role.RESTORATION:
        if has_power_flow or iterate.optimum.states[key].support:
            return model
        # The NLP did without fictitious sources, and yet the power flow diverges.
        n_misses = model.n_misses + search.tuning.restoration_misses
        return model._replace(region_level=model.region_level + 1, n_misses=n_misses, is_mispredicted=True)
    if not has_power_flow or key.case in iterate.given_up or key.case in iterate.tolerated:
        return model
    return _judge_forecast(search, iterate, key, model)


def _judge_forecast(search: Search, iterate: Iterate, key: StateKey, model: StateModel) -> StateModel:
    """Give each limit that is broken by more than the NLP foresaw a back-off in proportion to the error."""
    tuning, limits = search.tuning, iterate.get_limits(key.case)
    actual, foreseen = iterate.get_reading(key).probes, iterate.optimum.states[key].forecast.excess
    tolerance, typical = limits.tolerance_of(model.limits), limits.typical_miss(model.limits)
    is_missed = actual > np.where(foreseen > tolerance, foreseen + FORESEEN_SLACK * tolerance, tolerance)
    if search.effort.tolerates_cheap_overloads and (paid := iterate.optimum.paid_overloads.get(key.case)):
        # An overload that is paid for anyway has the same price per MVA at any size. A shorter step is all it takes.
        model = model._replace(is_mispredicted=bool(is_missed.any()))
        is_missed &= paid.get_amount(model.limits) == 0
    if iterate.optimum.problem.states[key].snapshot.diversion and (is_missed | (foreseen > tolerance)).any():
        model = model._replace(needs_region=True)
    if not is_missed.any():
        return model
    least, most = tuning.least_backoff * typical, tuning.most_backoff * typical * (1 + model.n_misses)
    backoff = np.where(is_missed, np.clip(tuning.backoff_per_error * (actual - foreseen), least, most), model.backoff)
    # With corrective actions, an early miss is more often that of the actions than that of the region.
    patience = tuning.misses_to_grow + 1 if model.proposed_actions else tuning.misses_to_grow
    level, is_local_miss = model.region_level, is_missed & limits.is_local(model.limits)
    # A slack's limit depends on the whole grid, so no region short of that predicts it better.
    would_help = search.effort.affords_exact_states or is_local_miss.any()
    if iterate.models[key].is_mispredicted and model.n_misses >= patience and would_help:
        level += search.effort.region_growth
    error = (actual - np.maximum(foreseen, 0.0)) * limits.weight_of(model.limits)
    n_misses = model.n_misses + (search.effort.gross_misses if (error[is_local_miss] > tuning.gross_error).any() else 1)
    return model._replace(backoff=backoff, n_misses=n_misses, is_mispredicted=True, region_level=level)
