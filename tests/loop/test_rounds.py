"""The rounds: the watch list, resting states, strict reactive limits, unfinished solves and caps."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from small_nets import add_bus, add_gen, add_line, two_buses

from pandapower_scopf import runscopf
from pandapower_scopf.loop import acceptance
from pandapower_scopf.nlp.master import Master
from verification.oracle import confirm
from verification.study_cases import study

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def programs(monkeypatch):
    """The master and the optimum of each solve."""
    solved, solve = [], Master.solve

    def recording(master, *arguments, **keywords):
        solved.append((master, solve(master, *arguments, **keywords)))
        return solved[-1][1]

    monkeypatch.setattr(Master, "solve", recording)
    return solved


def test_resting_states_keep_the_answer(retune):
    net, outages = study("case39", skip={"line": [21, 29]})
    options = {"compression": "rei", "selection": "critical", "n_jobs": 1}
    result = runscopf(net, outages, **options)
    retune(clearance=np.inf)
    plain = runscopf(net, outages, **options)
    confirm(result)
    assert result.secure and result.cost == pytest.approx(plain.cost, rel=1e-3)
    assert result.contingencies.in_nlp.sum() < plain.contingencies.in_nlp.sum()


@pytest.mark.slow
def test_a_watch_list_gives_the_answer_of_checking_everything(retune):
    net, outages = study("pglib_opf_case1354_pegase")
    watched = runscopf(net, outages, on_insecure="set_aside", n_jobs=1)
    retune(sweep_up_to=np.inf)
    swept = runscopf(net, outages, on_insecure="set_aside", n_jobs=1)
    assert watched.rounds.checked.min() < 1430 / 2 and (swept.rounds.checked == 1430).all()
    assert watched.contingencies.status.equals(swept.contingencies.status)
    assert watched.cost == pytest.approx(swept.cost, rel=2e-3)


def test_an_outage_that_the_watch_list_misses_is_still_secured(retune):
    """Line 3 holds at the plain OPF, and fails once the gen relieves line 0."""
    retune(sweep_up_to=0, watched_local=0, watched_global=0)
    net = two_buses(rating_mva=80)
    net.gen["bus"] = plant = add_bus(net)
    feeders = [add_line(net, plant, 1, 15, max_loading_percent=200, max_loading_percent_nminus1=100) for _ in range(2)]
    net.ext_grid["vm_pu"], net.bus["max_vm_pu"] = 1.0, 1.0
    add_gen(net, 1, 80, controllable=True)
    result = runscopf(net, {"line": [0, feeders[1]]}, n_jobs=1)
    rounds = result.rounds[["checked", "critical"]].values.tolist()
    assert result.secure and rounds[rounds.index([1, 0]) + 1] == [2, 1]
    confirm(result)


def test_a_step_that_the_power_flows_refute_is_not_taken(monkeypatch):
    def recording(search, present, proposed):
        kept = acceptance.accept_or_reject(search, present, proposed)
        if kept.verdicts is present.verdicts:
            rejections.append((present, proposed, kept))
        return kept

    def sum_violations(iterate):
        return sum(iterate.find_worst_violation(case).size for case in iterate.critical)

    rejections = []
    monkeypatch.setattr("pandapower_scopf.loop.rounds.accept_or_reject", recording)
    runscopf(*study("pglib_opf_case30_ieee"), on_insecure="set_aside", n_jobs=1)
    assert rejections
    for present, proposed, kept in rejections:
        assert kept.optimum.objective == present.optimum.objective
        assert kept.proximal.weight > present.proximal.weight
        assert sum_violations(proposed) > sum_violations(present)


@pytest.mark.slow(but="30_ieee-preventive")
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
@pytest.mark.parametrize("grid", ["case30_ieee", "case57_ieee", "case118_ieee"])
def test_more_rounds_never_give_a_worse_answer(grid, mode):
    net, outages = study(f"pglib_opf_{grid}")
    scores = []
    for max_rounds in range(1, 40):
        result = runscopf(net, outages, mode, on_insecure="set_aside", max_rounds=max_rounds, n_jobs=1)
        scores.append(((result.contingencies.cause != "").sum(), result.cost))
        if result.stopped_by == "converged":
            break
    assert scores == sorted(scores, reverse=True) and result.stopped_by == "converged"
    first, fourth, last = scores[0][0], scores[:4][-1][0], scores[-1][0]
    assert fourth - last < (first - last) / 2, "a few rounds secure most of the outages that can be"


def test_an_unfinished_solve_ends_once_its_constraints_nearly_hold(programs):
    runscopf(study("case39")[0], [])
    master, finished = programs[-1]
    flat = replace(finished.points[0], va=0 * finished.points[0].va)
    optimum = master.solve(replace(finished.problem, anchors=[flat], enough_iterations=3, tolerated_overload=np.inf))
    assert optimum.solved and optimum.problem.rough and optimum.mismatch < 0.1
    assert not finished.problem.rough


def test_a_small_crowd_enters_at_once():
    """The slack can absorb 5.5 MW. One by one, each of the loads of 6 to 25 MW would take a round to concede."""
    net = two_buses(rating_mva=5000, x_ohm=0.1)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 5.5
    net.gen["max_p_mw"] = 5000.0
    loads = pp.create_loads(net, [1] * 25, np.arange(1.0, 26))
    result = runscopf(net, {"load": loads}, on_insecure="set_aside", n_jobs=1)
    assert (result.contingencies.status == "secure").tolist() == [True] * 5 + [False] * 20
    assert len(result.rounds) < 10
