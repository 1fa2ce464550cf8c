"""The plan, the exits of the rounds, and the refinement."""

from dataclasses import replace

import numpy as np
import pytest
from loop_steps import line, read_study, start_loop, with_effort, with_models, with_tuning
from small_nets import two_buses

from pandapower_scopf.loop import refinement
from pandapower_scopf.loop.plan import plan_phases
from pandapower_scopf.loop.proposal import pose_problem
from pandapower_scopf.loop.rounds import Ending, Exit, is_settled, run_rounds, settle
from pandapower_scopf.loop.rules import choose_effort, make_draft_rules
from pandapower_scopf.loop.search import Journal, StopReason
from pandapower_scopf.tuning.loop import TUNING


@pytest.fixture
def overload():
    """A fresh search, at the plain OPF of a grid whose only outage overloads a line by 25 points."""
    return start_loop(two_buses(rating_mva=80), {"line": [0]})


@pytest.fixture(scope="module")
def settled(miss):
    search = replace(miss.search, journal=Journal())
    return search, settle(search, miss.present).iterate


@pytest.mark.parametrize(
    ("changes", "is_repeat", "is_thorough"),
    [
        ({}, False, True),
        ({}, True, True),
        ({"thorough_variables": 0}, False, False),
        ({"sweep_up_to": 0}, False, True),
        ({"sweep_up_to": 0}, True, False),
    ],
)
def test_a_large_nlp_or_a_repeated_large_study_makes_no_uncertain_attempts(changes, is_repeat, is_thorough):
    study, tuning = read_study(two_buses(), "n-1"), replace(TUNING, **changes)
    effort = choose_effort(study, tuning, is_repeat=is_repeat)
    draft, *_ = plan_phases(study.options, tuning, effort, is_warm=is_repeat)
    assert effort.tries_exchanges == is_thorough and (draft.rules.max_rounds is None) == is_thorough
    assert effort.checks_every_outage == ("sweep_up_to" not in changes)


def test_the_rounds_end_when_the_power_flows_confirm_the_nlp(overload):
    end, why = run_rounds(*overload)
    assert why is Exit.SETTLED and not end.failing and end.optimum.objective == pytest.approx(80 * 10 + 20 * 50, abs=1)


def test_the_rounds_end_with_the_phase_or_with_the_run(overload):
    search, first = overload
    assert run_rounds(replace(search, rules=replace(search.rules, max_rounds=0)), first).exit is Exit.PHASE_OVER
    assert not search.journal.is_stopped
    assert run_rounds(replace(search, max_rounds=1), first).exit is Exit.RUN_STOPPED
    assert search.journal.stop_reason is StopReason.MAX_ROUNDS


def test_an_nlp_that_cannot_beat_its_rival_is_not_verified(overload):
    search, first = overload
    best = run_rounds(search, first).iterate
    n_rounds = len(search.journal.rounds)
    assert run_rounds(search, best, rival=best).exit is Exit.CANNOT_BEAT_RIVAL
    assert len(search.journal.rounds) == n_rounds


def test_no_nlp_is_solved_once_more_outages_are_given_up_than_the_rival_fails(overload):
    search, first = overload
    best = run_rounds(search, first).iterate
    assert run_rounds(search, replace(first, given_up=frozenset([line(0)])), rival=best).exit is Exit.CANNOT_BEAT_RIVAL
    assert search.journal.row["iterations"] == 0


def test_a_dispatch_that_still_serves_a_given_up_outage_is_not_settled(conflict):
    search = replace(conflict.search, journal=Journal())
    serving = replace(conflict.proposed, given_up=frozenset([line(2)]))
    assert not serving.critical and not is_settled(search.rules, serving)
    assert line(2) not in {key.case for key in settle(search, serving).iterate.optimum.states}


def test_a_draft_leaves_mild_violations_to_the_next_phase_if_it_has_given_something_up(miss):
    draft, mild = make_draft_rules(miss.search.tuning, miss.search.effort, is_warm=False), miss.proposed
    with_one_given_up = replace(mild, given_up=frozenset([line(1)]))
    assert mild.critical and not is_settled(draft, mild)
    assert is_settled(draft, with_one_given_up) and not is_settled(miss.search.rules, with_one_given_up)


def test_the_nlp_is_solved_roughly_only_while_a_violation_is_severe(miss):
    draft = replace(miss.search, rules=make_draft_rules(miss.search.tuning, miss.search.effort, is_warm=False))
    first = miss.search.journal.contenders[0]
    assert pose_problem(draft, first).rough and not pose_problem(draft, miss.proposed).rough


def test_a_large_study_defers_small_overloads_of_the_intact_grid_while_a_violation_is_severe(miss):
    large, first = with_effort(miss.search, defers_intact_overloads=True), miss.search.journal.contenders[0]
    assert pose_problem(large, first).tolerated_overload > 0
    assert (
        pose_problem(large, miss.proposed).tolerated_overload
        == pose_problem(miss.search, first).tolerated_overload
        == 0
    )


@pytest.mark.parametrize("refine", [refinement.refine_repeatedly, refinement.refine_while_worthwhile])
def test_a_refinement_recovers_what_a_heavy_proximal_term_has_cost(miss, settled, refine):
    search, best = replace(settled[0], journal=Journal()), settled[1]
    heavy = with_tuning(search, proximal_weights=search.tuning.proximal_weights.scale(1e3))
    held = settle(heavy, miss.search.journal.contenders[0]).iterate
    refined = refine(search, held)
    assert held.optimum.objective > 1.005 * best.optimum.objective
    assert not refined.failing and refined.optimum.objective < 1.002 * best.optimum.objective


def record_attempts(monkeypatch, objectives_by_attempt):
    """Replace the rounds of each attempt by rows with these objectives. Returns the list of the attempts' starts."""
    starts = []

    def attempt(search, start, rival):
        search.journal.rounds += [{"objective": objective} for objective in objectives_by_attempt[len(starts)]]
        starts.append(start)
        return Ending(rival, Exit.CANNOT_BEAT_RIVAL)

    monkeypatch.setattr(refinement, "run_rounds", attempt)
    return starts


@pytest.mark.parametrize(("gains", "n_attempts"), [([0, 0], 1), ([], 1), ([0], 3), ([0.01, 0], 3)])
def test_a_failed_refinement_is_tried_with_a_heavier_weight_unless_it_shows_that_nothing_is_to_gain(
    monkeypatch, settled, gains, n_attempts
):
    search, best = replace(settled[0], journal=Journal()), settled[1]
    starts = record_attempts(monkeypatch, [best.optimum.objective * (1 - np.array(gains))] * 3)
    assert refinement.refine_repeatedly(search, best) is best
    assert [start.proximal.weight for start in starts] == list(search.tuning.refinement_proximals[:n_attempts])


def test_a_refinement_drops_the_cuts_and_widens_the_regions_whose_errors_are_dear(monkeypatch, miss, settled):
    search, best = replace(settled[0], journal=Journal()), settled[1]
    best = with_models(best, cuts=next(model.cuts for model in miss.proposed.models.values() if any(model.cuts)))
    free = next(iter(best.models))
    best = with_models(best, [free], price=0 * best.models[free].price)
    starts = record_attempts(monkeypatch, [[]])
    refinement.refine_repeatedly(search, best)
    grown = {key for key, model in starts[0].models.items() if model.region_level > best.models[key].region_level}
    binding = {key for key, state in best.optimum.states.items() if state.forecast.binds.any()}
    assert grown and grown <= binding - {free}
    assert not any(model.cuts for model in starts[0].models.values())
