"""Accepting and rejecting steps, and the proximal weight."""

from dataclasses import replace

import numpy as np
import pytest
from loop_steps import take_step, with_effort, with_models

from pandapower_scopf.loop.acceptance import accept_or_reject, require_proximal
from pandapower_scopf.loop.proposal import pose_problem
from pandapower_scopf.loop.remainders import Remainder
from pandapower_scopf.loop.rounds import restart
from pandapower_scopf.tuning.loop import PenaltyLevel


def weighing(iterate, weight):
    return replace(iterate, proximal=require_proximal(weight))


@pytest.fixture
def setback(miss):
    """A step back from the second dispatch to the first OPF, which saves 3% and violates ten times as much."""
    first = miss.search.journal.contenders[0]
    assert not first.optimum.states
    return miss.search, miss.proposed, replace(first, models=miss.proposed.models)


def test_a_step_whose_violations_outweigh_its_saving_is_rejected(setback):
    search, present, proposed = setback
    kept = accept_or_reject(search, present, proposed)
    assert kept.optimum.objective == present.optimum.objective and kept.verdicts is present.verdicts
    assert kept.proximal.weight > present.proximal.weight


def test_violations_that_the_nlp_foresaw_do_not_count_against_a_step(monkeypatch, setback):
    search, present, proposed = setback
    foreseen = {case: Remainder(1.0, *proposed.find_worst_violation(case)) for case in proposed.critical}
    monkeypatch.setattr("pandapower_scopf.loop.acceptance.find_remainders", lambda _: foreseen)
    assert accept_or_reject(search, present, proposed).optimum is proposed.optimum


def test_no_step_is_rejected_at_the_heaviest_weight(setback):
    search, present, proposed = setback
    heaviest = weighing(proposed, search.tuning.heaviest_proximal)
    assert accept_or_reject(search, present, heaviest).optimum is proposed.optimum


def test_a_dispatch_that_serves_a_given_up_outage_is_no_rival(setback):
    search, present, proposed = setback
    given_up = frozenset([next(key.case for key in present.optimum.states if key.case not in present.critical)])
    kept = accept_or_reject(search, replace(present, given_up=given_up), replace(proposed, given_up=given_up))
    assert kept.optimum is proposed.optimum


def test_a_heavier_weight_makes_a_shorter_step(miss):
    def measure_step(weight):
        start, end = miss.present.optimum, take_step(miss.search, weighing(miss.present, weight)).optimum
        return np.linalg.norm(end.points[0].dispatch.p - start.points[0].dispatch.p)

    assert measure_step(1e4) < measure_step(1.0)


def test_the_weight_falls_after_a_step_that_was_predicted_right(miss):
    right = weighing(with_models(miss.proposed, is_mispredicted=False), 8.0)
    assert 1 < accept_or_reject(miss.search, miss.present, right).proximal.weight < 8


def test_only_a_large_study_raises_the_weight_after_a_miss_and_more_so_when_the_cost_stands_still(miss):
    def find_next_weight(search, present):
        return accept_or_reject(search, present, weighing(miss.proposed, 8.0)).proximal.weight

    large = with_effort(miss.search, shortens_steps=True)
    assert find_next_weight(miss.search, miss.present) == 8
    assert 8 < find_next_weight(large, miss.present) < find_next_weight(large, miss.proposed)


def test_exact_states_need_no_proximal_term_until_a_step_goes_wrong(conflict):
    assert pose_problem(conflict.search, conflict.present).proximal_weights is None
    assert pose_problem(conflict.search, weighing(conflict.present, 1.0)).proximal_weights


@pytest.mark.parametrize(("level", "keeps_some"), [(PenaltyLevel.MILD, False), (PenaltyLevel.HIGHEST, True)])
def test_a_new_phase_forgets_the_misses_and_all_or_most_of_the_weight(miss, level, keeps_some):
    start = restart(miss.search, replace(weighing(miss.proposed, 100.0), penalty_level=level))
    assert not any(model.n_misses for model in start.models.values())
    assert start.penalty_level > PenaltyLevel.MILD
    assert start.proximal.weight < 100 and (start.proximal.weight > 1) == keeps_some


def test_where_rounds_are_dear_the_weight_starts_anew_once_an_outage_is_given_up(miss):
    large, heavy = with_effort(miss.search, shortens_steps=True), weighing(miss.proposed, 8.0)
    fewer = replace(heavy, given_up=frozenset(heavy.critical))
    assert accept_or_reject(large, miss.present, fewer).proximal.weight == 1
