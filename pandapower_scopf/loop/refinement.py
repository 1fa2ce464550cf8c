"""Bringing a settled dispatch closer to the optimum.

Cuts and the proximal term keep the earlier rounds stable, but can stop them short of the optimum. So can a small
equivalent, whose slopes by distant controls are a little off.
"""

from __future__ import annotations

from dataclasses import replace

from pandapower_scopf.loop.acceptance import start_refinement
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.rounds import is_settled, restart, run_rounds, settle_for_all_outages
from pandapower_scopf.loop.search import Search


def refine_repeatedly(search: Search, best: Iterate) -> Iterate:
    """Solve again without cuts and with hardly any proximal term, for as long as that gains, and return the best.

    Where an attempt ends no better, the next one takes a heavier proximal weight, and so goes less far.
    """
    weights = list(search.tuning.refinement_proximals) if _may_be_short_of_optimum(search, best) else []
    while weights and is_settled(search.rules, best) and search.request_more_work():
        first_round = len(search.journal.rounds)
        end = run_rounds(search, _restart_without_cuts(search, best, weights[0]), rival=best).iterate
        gains = [best.optimum.objective - row["objective"] for row in search.journal.rounds[first_round:]]
        if is_settled(search.rules, end) and end.score < best.score:
            best = end
        else:
            weights.pop(0)
        # An attempt of a single round was never mispredicted, so the proximal term alone may have ended it.
        is_single_round = len(gains) == 1
        if max(gains, default=0.0) < 2 * search.find_cost_accuracy(best) and not is_single_round:
            break
    return confirm(search, best)


def refine_while_worthwhile(search: Search, iterate: Iterate) -> Iterate:
    """Settle a nearly secure iterate by a restart without cuts. Restart again for as long as that gains much."""
    if not (_may_be_short_of_optimum(search, iterate) and search.request_more_work()):
        return confirm(search, iterate)
    best = run_rounds(search, _restart_without_cuts(search, iterate, 1.0)).iterate
    may_go_on = search.effort.refines_despite_failures or not best.given_up
    while may_go_on and is_settled(search.rules, best) and search.request_more_work():
        end = run_rounds(
            search, _restart_without_cuts(search, best, search.tuning.probing_proximal), rival=best
        ).iterate
        if not (is_settled(search.rules, end) and end.score < best.score):
            break
        gain, best = best.optimum.objective - end.optimum.objective, end
        may_go_on = gain >= search.effort.worthwhile_gain * search.find_cost_accuracy(best)
    return confirm(search, best)


def confirm(search: Search, iterate: Iterate) -> Iterate:
    """Settle the iterate for all outages, unless the round-off is still to move it."""
    return iterate if iterate.has_free_taps else settle_for_all_outages(search, iterate)


def _may_be_short_of_optimum(search: Search, iterate: Iterate) -> bool:
    return bool(iterate.optimum.states) or search.master.needs_proximal_term


def _restart_without_cuts(search: Search, iterate: Iterate, proximal_weight: float) -> Iterate:
    """Restart without cuts, and with a larger region for each state whose typical error would show in the cost.

    On a large grid the cuts on a slack's limits stay, since no region can take their place.
    """
    start, accuracy = restart(search, iterate), search.find_cost_accuracy(iterate)
    models = {}
    for key, model in start.models.items():
        error_cost = model.price @ iterate.get_limits(key.case).typical_miss(model.limits) * search.master.scale
        if error_cost > accuracy:
            model = model._replace(needs_region=True, region_level=model.region_level + 1)
        on_slacks = tuple([cut for cut in cuts if not iterate.is_local(key.case, cut.limit)] for cuts in model.cuts)
        models[key] = model._replace(cuts=() if search.effort.affords_exact_states else on_slacks)
    return replace(start, models=models, proximal=start_refinement(proximal_weight), is_survey_due=True)
