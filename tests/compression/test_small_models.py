"""The models of an outage that need no region: distribution factors, extra losses and strain."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from loop_steps import read_study, start_loop, take_step, with_models, with_tuning

from pandapower_scopf.compression.diversion import find_end_power
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.loop.analysis import check_outages, survey_outages
from pandapower_scopf.loop.proposal import pose_problem
from pandapower_scopf.loop.rounds import filter_contingencies
from pandapower_scopf.powerflow.block_lu import analyse_pattern
from pandapower_scopf.powerflow.power_flow import PowerFlow
from verification.oracle import confirm
from verification.study_cases import study

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def new_england():
    return study("case39", n1_vm_band=0.2, skip={"line": [21, 29]})


def test_distribution_factors_find_the_optimum_of_exact_states(retune, new_england):
    exact = pp.runscopf(*new_england, compression="none", on_insecure="set_aside", n_jobs=1)
    retune(exact_nodes=0)
    result = pp.runscopf(*new_england, on_insecure="set_aside", n_jobs=1)
    confirm(result)
    assert result.contingencies.status.equals(exact.contingencies.status)
    assert result.cost == pytest.approx(exact.cost, rel=2e-3)
    regions = pp.runscopf(*new_england, compression="rei", on_insecure="set_aside", n_jobs=1, max_rounds=2)
    assert result.rounds.variables.iloc[1] < regions.rounds.variables.iloc[1]


def test_a_diversion_predicts_the_power_flow_and_moves_without_one():
    search, first = start_loop(*study("pglib_opf_case118_ieee"))
    search = with_tuning(search, exact_nodes=0)
    second = take_step(search, first)
    diverted = [key for key, state in second.optimum.problem.states.items() if state.snapshot.diversion]
    before, forecast, after = (
        np.concatenate([read(key) for key in diverted])
        for read in (
            lambda key: second.optimum.problem.states[key].snapshot.excess,
            lambda key: second.optimum.states[key].forecast.excess,
            lambda key: second.get_reading(key).probes,
        )
    )
    assert np.abs(after - forecast).sum() < 0.2 * np.abs(after - before).sum()

    second = with_models(second, needs_region=False)
    moved = pose_problem(search, second).states
    fitted = pose_problem(search, replace(second, optimum=replace(second.optimum, states={}))).states
    before_outage = PowerFlow(second.study.grids[0], second.optimum.points[0]).before
    for key in diverted:
        own, anew = moved[key].snapshot, fitted[key].snapshot
        assert own.diversion.share is second.optimum.problem.states[key].snapshot.diversion.share
        intact = find_end_power(before_outage, own.limits // 2)
        diverted_anew = anew.diversion.diverted[np.isin(anew.limits, own.limits)]
        assert np.abs(intact + own.diversion.diverted) == pytest.approx(np.abs(intact + diverted_anew), abs=1e-6)


def test_a_mispredicted_diversion_gets_a_region(new_england):
    search, first = start_loop(*new_england, loading_tolerance_percent=1e-4)
    search = with_tuning(search, exact_nodes=0, least_backoff=0.0)
    second = filter_contingencies(search, take_step(search, first))
    missed = [key for key, model in second.models.items() if model.is_mispredicted]
    states = pose_problem(search, second).states
    assert missed and all(states[key].snapshot.compression for key in missed)


def test_extra_losses_predict_the_slacks_p_better_than_an_equivalent(monkeypatch):
    net, outages = study("case39", n1_percent=1e4, n1_vm_band=0.2)
    pp.runscopf(net, [])
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = net.res_ext_grid.p_mw - 10, net.res_ext_grid.p_mw + 10

    def find_error():
        search, first = start_loop(net, outages, compression="rei")
        second = take_step(search, first)
        errors = []
        for key, state in second.optimum.states.items():
            is_p = second.get_limits(key.case).kind(state.forecast.limit) == Kind.P
            errors += list((second.get_reading(key).probes - state.forecast.excess)[is_p])
        return np.abs(errors).max()

    with_losses = find_error()
    monkeypatch.setattr("pandapower_scopf.compression.snapshots.fit_extra_losses", lambda *_: None)
    assert with_losses < find_error() / 2


def test_a_survey_skips_only_outages_that_are_harmless(retune):
    retune(sweep_up_to=0)
    search, first = start_loop(*study("pglib_opf_case1354_pegase"))
    second = take_step(search, first)
    surveyed = survey_outages(search, second).latest_verdicts
    skipped = {case for case in surveyed if surveyed[case] is first.latest_verdicts[case]}
    swept = check_outages(search, second, skipped).verdicts
    limits = second.study.grids[0].limits
    assert len(skipped) > len(surveyed) / 2
    assert not any(limits.is_local(swept[case].lasting.violations.limit).any() for case in skipped)


def test_branches_out_of_service_do_not_fill_the_factors():
    def count_blocks(net):
        intact = read_study(net, []).grids[0].intact
        return len(analyse_pattern(intact.n_nodes, intact.wiring.branch_nodes)[0].lower_column)

    closed, _ = study("case118")
    opened = copy.deepcopy(closed)
    opened.line.loc[opened.line.index[::5], "in_service"] = False
    assert count_blocks(opened) < 1.05 * count_blocks(closed)
