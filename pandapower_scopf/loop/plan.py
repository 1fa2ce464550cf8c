"""The phases of a run, in their order.

The aims have a strict priority: as many secure outages as possible, then relief for the others, and then the cost.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pandapower_scopf.loop.answer import choose_answer
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.refinement import confirm, refine_repeatedly, refine_while_worthwhile
from pandapower_scopf.loop.relief import relieve_failing_outages
from pandapower_scopf.loop.rounds import filter_contingencies, restart, settle, verify_dispatch
from pandapower_scopf.loop.rules import Effort, Rules, make_draft_rules, make_lenient_rules, make_strict_rules
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.triage.exchanges import reconsider_given_up_outages
from pandapower_scopf.loop.triage.last_attempts import make_last_attempts
from pandapower_scopf.options import Options
from pandapower_scopf.tuning.loop import Tuning


class Phase(NamedTuple):
    name: str
    run: Callable[[Search, Iterate], Iterate]
    rules: Rules  # of the rounds within it


def plan_phases(options: Options, tuning: Tuning, effort: Effort, *, is_warm: bool) -> list[Phase]:
    """List the phases that lead from the first dispatch to the answer."""
    strict = make_strict_rules(tuning)
    draft = make_draft_rules(tuning, effort, is_warm=is_warm)
    plan = [Phase("draft", make_draft, draft), Phase("reconsider", reconsider_given_up_outages, strict)]
    if effort.refines_repeatedly:
        plan += [Phase("secure", secure_at_high_penalty, strict), Phase("refine", refine_repeatedly, strict)]
    elif is_warm:  # the earlier run has refined the dispatch
        plan += [Phase("secure", secure_at_high_penalty, strict), Phase("confirm", confirm, strict)]
    else:  # the rounds are dear. The refinement has to settle anyway, so the phase before it may leave mild violations
        plan += [
            Phase("secure", secure_at_high_penalty, make_lenient_rules(tuning)),
            Phase("refine", refine_while_worthwhile, strict),
        ]
    plan.append(Phase("last attempts", partial(make_last_attempts, finish=secure_and_refine), strict))
    plan.append(Phase("round off", round_off_and_refine, strict))
    if options.on_insecure != "set_aside" or options.load_shedding:
        plan.append(Phase("relieve", relieve_failing_outages, strict))
    return [*plan, Phase("choose", choose_answer, strict)]


def make_draft(search: Search, first: Iterate) -> Iterate:
    """Check the first dispatch, and secure the outages that are cheap to secure. The others are given up for now.

    The penalty is the mild one, unless a warm start has brought a higher one.
    """
    return settle(search, filter_contingencies(search, verify_dispatch(search, first))).iterate


def secure_at_high_penalty(search: Search, iterate: Iterate) -> Iterate:
    """Go on at the high penalty or above, at which hardly any outage is too dear to secure."""
    return settle(search, replace(restart(search, iterate), is_survey_due=True)).iterate


def secure_and_refine(search: Search, iterate: Iterate) -> Iterate:
    refine = refine_repeatedly if search.effort.refines_repeatedly else refine_while_worthwhile
    return refine(search, secure_at_high_penalty(search, iterate))


def round_off_and_refine(search: Search, relaxed: Iterate) -> Iterate:
    """Choose the best iterate so far and put its taps on whole positions. If that moves it, refine it again."""
    if relaxed.has_free_taps:
        search.journal.relaxed_objectives = [base.objective for base in relaxed.optimum.bases]
    rounded = choose_answer(search, relaxed)
    if rounded.optimum is relaxed.optimum:
        return rounded
    return refine_repeatedly(search, rounded) if search.effort.refines_repeatedly else confirm(search, rounded)
