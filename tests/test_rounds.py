"""What shortens the rounds: resting states, margins, strict reactive limits and unfinished solves."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from oracle import confirm
from small_nets import two_buses
from study_cases import study

from pandapower_scopf import runscopf
from pandapower_scopf.loop import constants, margins
from pandapower_scopf.nlp import patience
from pandapower_scopf.nlp.master import Master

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


def test_rest_and_margins_keep_the_answer(monkeypatch):
    net, outages = study("case39", skip={"line": [21, 29]})
    options = {"compression": "rei", "selection": "critical", "n_jobs": 1}
    plain = runscopf(net, outages, **options)
    monkeypatch.setattr(constants, "MANY_STATES", 0)
    result = runscopf(net, outages, **options)
    confirm(result)
    assert result.secure and result.cost == pytest.approx(plain.cost, rel=1e-3)
    assert result.contingencies.in_nlp.sum() < plain.contingencies.in_nlp.sum()


@pytest.mark.parametrize("budget", [0.5, 4.0, 100.0])
def test_margins_spend_their_budget_evenly(budget):
    costs = np.array([0.0, 0.1, 5.0, 1.0, 20.0])
    assert np.minimum(costs, margins._cap(costs, budget)).sum() == pytest.approx(min(budget, costs.sum()))


def test_a_strict_gen_keeps_its_voltage_while_it_can(programs):
    """With the wrong side of its reactive range in the model, a gen could lift the load's voltage for nothing."""
    net = two_buses(x_ohm=20.0)
    net.ext_grid["vm_pu"] = 0.95
    net.gen[["min_q_mvar", "max_q_mvar"]] = -900.0, 900.0
    far = pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    net.bus.loc[1, "max_vm_pu"] = 0.97
    lines = pp.create_lines_from_parameters(net, [1, 1], [far, far], 1, 0.0, 20.0, 0.0, 5.0)
    load = pp.create_load(net, far, 30, 35, controllable=True, min_p_mw=0, max_p_mw=150, min_q_mvar=35, max_q_mvar=35)
    pp.create_poly_cost(net, load, "load", -1000)
    runscopf(net, {"line": lines[:1]}, n_jobs=1)
    master, honest = programs[-1]
    ((key, given),) = honest.problem.states.items()
    wrong = replace(given, snapshot=replace(given.snapshot, q_side=-given.snapshot.q_side))
    cheating = master.solve(replace(honest.problem, states={key: wrong}))
    assert len(cheating.overlapping[key]) and cheating.objective < honest.objective - 1000
    strict = master.solve(replace(honest.problem, states={key: replace(wrong, strict_nodes=cheating.overlapping[key])}))
    assert not len(strict.overlapping[key]) and strict.objective == pytest.approx(honest.objective, rel=1e-2)


def test_an_unfinished_solve_ends_once_its_constraints_nearly_hold(programs):
    runscopf(study("case39")[0], [])
    master, finished = programs[-1]
    flat = replace(finished.point, va=0 * finished.point.va)
    optimum = master.solve(replace(finished.problem, anchor=flat, enough_iterations=3, overload=np.inf))
    assert optimum.unfinished and optimum.problem.rough and optimum.infeasibility < 0.1
    assert not finished.unfinished


def test_a_small_crowd_enters_at_once():
    """The slack can absorb 5.5 MW. One by one, each of the loads of 6 to 25 MW would take a round to concede."""
    net = two_buses(rating_mva=5000, x_ohm=0.1)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 5.5
    net.gen["max_p_mw"] = 5000.0
    loads = pp.create_loads(net, [1] * 25, np.arange(1.0, 26))
    result = runscopf(net, {"load": loads}, on_insecure="set_aside", n_jobs=1)
    assert (result.contingencies.status == "secure").tolist() == [True] * 5 + [False] * 20
    assert len(result.rounds) < 10


def test_a_solve_ends_once_an_outage_is_defeated(programs, monkeypatch):
    """Without line 21, more generation is cut off than the slack can replace."""
    net = study("case39")[0]
    monkeypatch.setattr(constants, "SEVERE", np.full(4, np.inf))
    runscopf(net, {"line": net.line.index}, on_insecure="set_aside", n_jobs=1)
    master, whole = next((master, optimum) for master, optimum in programs if optimum.defeated)
    problem, before = replace(whole.problem, rough=False), master.iterations
    patient = master.solve(problem)
    needed = master.iterations - before
    monkeypatch.setattr(patience, "QUICK_SOLVE", 0)
    early = master.solve(problem)
    assert early.unfinished and not patient.unfinished and master.iterations - before < 2 * needed
    assert early.defeated and early.defeated <= patient.defeated
    assert not patient.feasible, "flow limits that were left out may be exceeded"
