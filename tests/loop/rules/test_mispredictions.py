"""What the loop learns from a misprediction: cuts, back-offs and larger regions."""

from dataclasses import replace

import numpy as np
import pytest
from loop_steps import line, start_loop, take_step, with_effort, with_models, with_tuning
from small_nets import two_buses

from pandapower_scopf.grid.model import Actions
from pandapower_scopf.grid.study import Role, StateKey
from pandapower_scopf.loop.analysis import check_outages
from pandapower_scopf.loop.mispredictions import learn_from_mispredictions
from pandapower_scopf.loop.proposal import pose_problem
from verification.study_cases import study


@pytest.fixture
def key(miss):
    return next(key for key, model in miss.proposed.models.items() if model.is_mispredicted)


def test_a_tangent_cut_keeps_the_next_step_from_the_same_miss(miss, key):
    """The step is taken again from the same dispatch, and knows nothing more than the cut."""
    with_cut = with_models(miss.present, [key], cuts=miss.proposed.models[key].cuts)
    again = take_step(miss.search, with_cut)
    assert again.find_worst_violation(key.case).size < miss.proposed.find_worst_violation(key.case).size / 2


def test_a_cut_expires_after_a_few_rounds(miss, key):
    given_up = replace(miss.proposed, relief_penalties={key.case: 1.0}, given_up=frozenset([key.case]))
    has_cuts = []
    for _ in range(miss.search.tuning.kept_cuts):
        given_up = learn_from_mispredictions(miss.search, given_up)
        has_cuts.append(any(given_up.models[key].cuts))
    assert all(has_cuts[:-1]) and not has_cuts[-1]


def test_only_the_missed_limits_get_a_back_off(miss, key):
    model, reading = miss.proposed.models[key], miss.proposed.get_reading(key)
    assert model.limits[model.backoff > 0].tolist() == np.intersect1d(model.limits, reading.violations.limit).tolist()


def test_a_back_off_that_is_too_dear_at_first_is_bought_after_more_misses(miss, key):
    start = check_outages(miss.search, miss.proposed, miss.proposed.active_outages)
    wanted = start.models[key].backoff
    first, later = (pose_problem(miss.search, with_models(start, [key], n_misses=n)).states[key] for n in (0, 6))
    assert first.backoff[wanted > 0].max() < wanted.max() / 2
    assert later.backoff[wanted > 0] == pytest.approx(wanted[wanted > 0])


def test_a_compressed_state_backs_off_before_its_first_miss(miss):
    states = pose_problem(miss.search, miss.present).states.values()
    assert all((state.backoff > 0).all() for state in states if state.snapshot.compression)
    assert any(state.snapshot.compression for state in states)


@pytest.mark.parametrize(("n_misses", "in_a_row", "grows"), [(1, True, False), (3, False, False), (3, True, True)])
def test_a_region_grows_only_when_the_misses_go_on(miss, key, n_misses, in_a_row, grows):
    def count_nodes(iterate):
        return len(pose_problem(miss.search, iterate).states[key].snapshot.nodes)

    before = with_models(miss.proposed, [key], n_misses=n_misses, is_mispredicted=in_a_row)
    assert (count_nodes(learn_from_mispredictions(miss.search, before)) > count_nodes(before)) == grows


def test_a_violation_that_the_nlp_foresaw_is_no_misprediction(conflict):
    assert conflict.proposed.critical == [line(2)]
    assert not any(model.n_misses for model in conflict.proposed.models.values())


def test_a_restoration_that_the_power_flow_refutes_counts_as_a_miss():
    search, diverged = start_loop(two_buses(x_ohm=150), {"line": [0]})
    key, restored = StateKey(line(0), Role.RESTORATION), take_step(search, diverged)
    assert restored.verdicts[line(0)].converged and restored.models[key].n_misses == 0
    refuted = learn_from_mispredictions(search, replace(restored, verdicts=diverged.verdicts)).models[key]
    assert refuted.is_mispredicted and refuted.n_misses > 1 and refuted.region_level == 1


def test_a_state_with_corrective_actions_gets_one_more_miss_before_its_region_grows(miss, key):
    acting = with_models(
        miss.proposed, [key], is_mispredicted=True, proposed_actions=Actions(np.array([0]), np.array([0.1]))
    )
    learnt = [learn_from_mispredictions(miss.search, with_models(acting, [key], n_misses=n)) for n in (3, 4)]
    assert [iterate.models[key].region_level > 0 for iterate in learnt] == [False, True]


@pytest.mark.parametrize(("gross_error", "n_misses"), [(1e3, 1), (1e-9, 3)])
def test_a_gross_error_counts_as_several_misses_in_a_large_study(gross_error, n_misses):
    search, first = start_loop(*study("case39", skip={"line": [21, 29]}), loading_tolerance_percent=1e-4)
    search = with_tuning(with_effort(search, gross_misses=3), gross_error=gross_error, exact_nodes=0)
    assert max(model.n_misses for model in take_step(search, first).models.values()) == n_misses
