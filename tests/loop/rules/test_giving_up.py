"""When the rounds give up an outage, and when they hold on to it."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from loop_steps import line, start_loop, state_of, take_step, with_effort, with_models, with_tuning
from small_nets import add_bus, add_gen, add_line, two_buses, two_corridors

from pandapower_scopf.loop.acceptance import require_proximal
from pandapower_scopf.loop.giving_up import give_up_stuck_outages
from pandapower_scopf.loop.rounds import is_in_vain
from pandapower_scopf.loop.rules import make_lenient_rules, make_subproblem_rules
from pandapower_scopf.loop.triage.screening import screen_new_outages
from pandapower_scopf.tuning.loop import PenaltyLevel


def as_subproblem(search, *candidates):
    return replace(search, rules=make_subproblem_rules(search.tuning, candidates))


def step_with_weak_gen(max_p_mw, rating_mva=80):
    """The first step for the outage of one of two lines, which leaves `100 - max_p_mw` MW on the other."""
    net = two_buses(rating_mva)
    net.gen["max_p_mw"] = max_p_mw
    search, present = start_loop(net, {"line": [0]})
    return search, present, take_step(search, present)


def test_a_stalled_outage_is_given_up_with_its_limit_and_its_blockers(conflict):
    end = give_up_stuck_outages(*conflict)
    finding = end.get_finding(line(2))
    assert end.given_up == {line(2)} and state_of(line(2)) not in end.active_set
    assert set(finding.blockers) == {line(0), line(1)}
    assert finding.limit in end.verdicts[line(2)].lasting.violations.limit


@pytest.mark.parametrize(("max_p_mw", "is_given_up"), [(2.0, True), (10.0, False)])
def test_an_outage_stays_while_its_violation_lessens_much(max_p_mw, is_given_up):
    end = give_up_stuck_outages(*step_with_weak_gen(max_p_mw))
    assert end.failing == [line(0)] and bool(end.given_up) == is_given_up


def test_a_small_remainder_has_to_be_seen_twice():
    search, first, second = step_with_weak_gen(0.1, rating_mva=99)
    assert not give_up_stuck_outages(search, first, second).given_up
    assert give_up_stuck_outages(search, second, take_step(search, second)).given_up == {line(0)}


def test_in_a_subproblem_a_short_step_does_not_pass_for_a_stall():
    search, present, proposed = step_with_weak_gen(2.0)
    search, after_short_step = as_subproblem(search, line(0)), replace(proposed, proximal=require_proximal(27.0))
    assert give_up_stuck_outages(search, present, proposed).given_up
    assert not give_up_stuck_outages(search, present, after_short_step).given_up


def test_the_penalty_rises_before_an_outage_is_given_up_for_good(conflict):
    search, present, proposed = conflict
    at_high_penalty = replace(proposed, penalty_level=PenaltyLevel.HIGH)
    raised = give_up_stuck_outages(search, present, at_high_penalty)
    assert not raised.given_up and raised.penalty_level == PenaltyLevel.HIGHEST
    assert raised.proximal.weight > proposed.proximal.weight
    assert give_up_stuck_outages(search, present, raised).get_finding(line(2)).is_final

    in_large_study = give_up_stuck_outages(
        with_effort(search, top_penalty_level=PenaltyLevel.HIGH), present, at_high_penalty
    )
    assert in_large_study.given_up == {line(2)} and not in_large_study.get_finding(line(2)).is_final


def test_only_the_worst_share_of_the_stalled_is_given_up_and_the_smaller_the_later():
    """Ten towns of 101 to 110 MW each hang on two lines of 80 MVA, and nothing can relieve them."""
    net = two_buses()
    for load_mw in range(101, 111):
        pp.create_load(net, town := add_bus(net), load_mw)
        add_gen(net, town, 50, max_p_mw=0.1)
        add_line(net, 0, town, 80), add_line(net, 0, town, 80)
    search, present = start_loop(net, {"line": net.line.index[2::2]})
    proposed, worst_first = take_step(search, present), [line(index) for index in net.line.index[2::2][::-1]]

    lenient = give_up_stuck_outages(
        replace(search, rules=make_lenient_rules(search.tuning)), present, proposed
    ).given_up
    strict = give_up_stuck_outages(search, present, proposed).given_up
    final = give_up_stuck_outages(search, present, replace(proposed, penalty_level=PenaltyLevel.HIGHEST)).given_up
    assert 10 > len(lenient) > len(strict) > len(final) > 0
    assert all(chosen == set(worst_first[: len(chosen)]) for chosen in (lenient, strict, final))


def test_an_outage_that_no_model_predicts_is_given_up(miss):
    (key,) = (key for key, model in miss.proposed.models.items() if model.is_mispredicted)
    missed = with_models(miss.proposed, [key], n_misses=miss.search.tuning.misses_to_give_up)
    assert not give_up_stuck_outages(*miss).given_up
    assert give_up_stuck_outages(with_tuning(miss.search, doubtful_violation=0.0), miss.present, missed).given_up
    assert not give_up_stuck_outages(miss.search, miss.present, missed).given_up, "its violation is slight"
    hopeless = with_models(missed, [key], n_misses=2 * miss.search.tuning.misses_to_give_up)
    assert give_up_stuck_outages(miss.search, miss.present, hopeless).given_up == {key.case}


@pytest.mark.parametrize(
    ("candidates", "given_up", "in_vain"),
    [
        ([0], [], False),
        ([0], [0], True),
        ([0], [1], False),
        ([0], [1, 2], True),
        ([0, 1], [2], False),
        ([0, 1], [2, 3], True),
    ],
)
def test_a_subproblem_is_in_vain_unless_it_gains_or_trades_one_for_one(conflict, candidates, given_up, in_vain):
    rules = as_subproblem(conflict.search, *map(line, candidates)).rules
    assert is_in_vain(rules, replace(conflict.proposed, given_up=frozenset(map(line, given_up)))) == in_vain


@pytest.mark.parametrize(("max_p_mw", "rating_mva", "is_given_up"), [(10, 70, True), (40, 70, False), (1, 90, False)])
def test_screening_gives_up_only_a_severe_violation_that_fails_alone(max_p_mw, rating_mva, is_given_up):
    net = two_buses(rating_mva)
    net.gen["max_p_mw"] = float(max_p_mw)
    search, first = start_loop(net, {"line": [0]})
    assert bool(screen_new_outages(search, replace(first, models={})).given_up) == is_given_up


@pytest.mark.parametrize(("max_p_mw", "is_screened"), [(40, True), (50, False)])
def test_an_overload_is_screened_only_if_the_units_cannot_relieve_it_amply(max_p_mw, is_screened):
    """The line is 30 MW over. Two further gens at the source make the slack's slope the typical one."""
    net = two_buses(rating_mva=70)
    net.gen["max_p_mw"] = float(max_p_mw)
    add_gen(net, 0, 20), add_gen(net, 0, 20)
    search, first = start_loop(net, {"line": [0]})
    screened = screen_new_outages(search, replace(first, models={}))
    assert (screened.get_finding(line(0)).fails_alone is not None) == is_screened and not screened.given_up


def test_an_outage_that_holds_all_the_same_is_taken_back():
    search, first = start_loop(two_corridors((10, 50)), {"line": [0, 1, 2]})
    end = replace(take_step(search, first), given_up=frozenset([line(1), line(2)]))
    assert end.take_back_secure_outages().given_up == {line(2)}


def test_an_outage_that_no_fictitious_source_restores_is_given_up():
    """Such an outage gets no snapshot, so its restoration is due in the NLP and yet missing from it."""
    search, diverged = start_loop(two_buses(x_ohm=150), {"line": [0]})
    assert give_up_stuck_outages(search, diverged, diverged).given_up == {line(0)}
    assert not give_up_stuck_outages(search, diverged, take_step(search, diverged)).given_up


def test_all_outages_that_an_exhausted_slack_defeats_are_given_up_at_once():
    net = two_buses(rating_mva=5000, x_ohm=0.1)
    net.ext_grid[["min_p_mw", "max_p_mw"]], net.gen["max_p_mw"] = (0.0, 50.0), 10.1
    search, present = start_loop(net, {"sgen": pp.create_sgens(net, [1] * 5, np.arange(6.0, 11))})
    proposed = take_step(search, present)
    assert len(proposed.optimum.states) == 1 and len(give_up_stuck_outages(search, present, proposed).given_up) == 5


def test_a_subproblem_gives_up_the_largest_violation_and_the_search_the_dearest():
    """After its outage, the first town overloads three lines in a row by 25 points, and the second one line by 37."""
    net = two_buses()
    sgens = []
    for n_lines, load_mw in ((3, 100), (1, 110)):
        town = 0
        for _ in range(n_lines):
            add_line(net, town, town := add_bus(net), 80, x_ohm=0.1)
        pp.create_load(net, town, load_mw)
        sgens.append(pp.create_sgen(net, town, 50))
    search, present = start_loop(net, {"sgen": sgens})
    proposed, (first, second) = take_step(search, present), present.study.outages
    assert give_up_stuck_outages(search, present, proposed).given_up == {first}
    assert give_up_stuck_outages(as_subproblem(search, first, second), present, proposed).given_up == {second}


def test_outages_that_are_given_up_together_name_only_their_own_blockers():
    net = two_corridors((10, 50))
    town, plant = add_bus(net, max_vm_pu=1.0), add_bus(net, max_vm_pu=1.0)
    for start in (0, 0, plant, plant):
        add_line(net, start, town, 40, x_ohm=0.2, max_loading_percent=200, max_loading_percent_nminus1=100)
    pp.create_load(net, town, 100)
    add_gen(net, plant, 50)
    search, first = start_loop(net, {"line": [0, 1, 2, 4, 5, 6]}, selection="critical")
    search = replace(with_tuning(search, neighbourhood_nodes=2), rules=replace(search.rules, give_up_share=1.0))
    present = take_step(search, first)
    end = give_up_stuck_outages(search, present, take_step(search, present))
    assert {case: set(end.get_finding(case).blockers) for case in end.given_up} == {
        line(2): {line(0), line(1)},
        line(6): {line(4), line(5)},
    }
