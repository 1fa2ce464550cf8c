"""Which states and limits enter the NLP, and which states rest."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from loop_steps import line, start_loop, state_of, with_models, with_tuning
from small_nets import add_bus, add_line, two_buses

from pandapower_scopf.grid.study import Case
from pandapower_scopf.loop.active_set import extend_active_set, move_to_optimum
from pandapower_scopf.loop.iterate import StateModel
from pandapower_scopf.loop.proposal import pose_problem


@pytest.mark.parametrize(("selection", "n_states"), [("non_dominated", 1), ("critical", 3), ("all", 4)])
def test_the_filter_leaves_out_dominated_outages(selection, n_states):
    """Each of the gens' outages overloads the same lines, and the largest most."""
    net = two_buses(rating_mva=45)
    sgens = pp.create_sgens(net, [1] * 4, [0.001, 1.0, 2.0, 3.0])
    _, first = start_loop(net, {"sgen": sgens}, selection=selection)
    assert len(first.active_set) == n_states and Case(0, "sgen 3") in first.active_outages


def test_a_state_takes_up_only_its_worst_limits_of_a_kind():
    """Twenty lines of rising ratings in a row are all overloaded when the town's sgen trips."""
    net = two_buses()
    town = 1
    for rating_mva in range(50, 70):
        add_line(net, town, town := add_bus(net), rating_mva, x_ohm=0.01)
    pp.create_load(net, town, 80)
    search, first = start_loop(net, {"sgen": [pp.create_sgen(net, town, 40)]})
    (key,) = first.active_set
    violated, monitored = first.get_reading(key).violations, first.models[key].limits
    is_monitored = np.isin(violated.limit, monitored)
    assert len(violated) == 40 and len(monitored) == search.tuning.new_limits
    assert violated.excess[is_monitored].min() > violated.excess[~is_monitored].max()


def test_the_worst_states_stand_for_all_that_break_a_slacks_limit():
    net = two_buses(rating_mva=5000, x_ohm=0.1)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 50.0
    sgens = pp.create_sgens(net, [1] * 5, np.arange(1.0, 6))
    search, first = start_loop(net, {"sgen": sgens}, selection="critical")
    assert len(first.critical) == 5
    assert {key.case.name for key, model in first.models.items() if len(model.limits)} == {"sgen 3", "sgen 4"}

    resting = replace(first, models=dict.fromkeys(first.models, StateModel(is_resting=True)))
    woken = extend_active_set(search.tuning, resting, resting.critical, "critical")
    assert {key.case.name for key, model in woken.models.items() if not model.is_resting} == {"sgen 3", "sgen 4"}


def test_a_state_far_from_its_limits_rests_but_only_once(miss):
    tuning = with_tuning(miss.search, clearance=-np.inf).tuning
    resting = move_to_optimum(tuning, miss.present, miss.proposed.optimum)
    assert all(model.is_resting for model in resting.models.values())
    assert not pose_problem(miss.search, resting).states
    again = move_to_optimum(tuning, with_models(resting, is_resting=False), miss.proposed.optimum)
    assert not any(model.is_resting for model in again.models.values())


def test_no_state_rests_in_a_study_of_several_periods(miss):
    tuning, optimum = with_tuning(miss.search, clearance=-np.inf).tuning, miss.proposed.optimum
    moved = move_to_optimum(tuning, miss.present, replace(optimum, bases=[*optimum.bases, *optimum.bases]))
    assert not any(model.is_resting for model in moved.models.values())


def test_a_resting_state_wakes_up_when_its_outage_fails(conflict):
    resting = with_models(conflict.proposed, is_resting=True)
    woken = extend_active_set(conflict.search.tuning, resting, resting.critical, "critical")
    assert [key for key, model in woken.models.items() if not model.is_resting] == [state_of(line(2))]


def test_an_outage_that_is_given_up_keeps_its_model_but_leaves_the_nlp(conflict):
    without = replace(conflict.proposed, given_up=frozenset([line(2)]))
    assert (
        state_of(line(2)) in without.models and state_of(line(2)) not in pose_problem(conflict.search, without).states
    )
