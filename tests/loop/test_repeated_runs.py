"""Warm starts, time series, and runs that end at a cap."""

import itertools
from dataclasses import replace

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

from pandapower_scopf import InputError, NotSecure, ScopfWarning
from pandapower_scopf.loop import iscopf, plan
from verification.oracle import confirm
from verification.study_cases import study


@pytest.fixture
def case():
    return study("pglib_opf_case30_as", 110, skip={"line": [35]})


@pytest.mark.slow(but="options0")
@pytest.mark.parametrize("options", [{}, {"compression": "rei"}, {"mode": "corrective", "corrective_time_min": 3}])
def test_a_warm_start_reaches_the_cold_cost_in_fewer_rounds(case, options):
    net, outages = case
    earlier = pp.runscopf(net, outages, **options)
    net.load["p_mw"] *= 0.99
    cold, warm = (pp.runscopf(net, outages, warm_start=start, **options) for start in (None, earlier))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-3)
    assert warm.objective < 0.995 * earlier.objective
    assert warm.rounds.in_nlp[1] > 0 and len(warm.rounds) <= len(cold.rounds)
    confirm(warm)


def lift_the_limits(net, outages):
    net.line[["max_loading_percent", "max_loading_percent_nminus1"]] = 0.0


def switch_a_line_off(net, outages):
    net.line.loc[outages["line"].pop(), "in_service"] = False


def keep_other_outages(net, outages):
    outages["line"] = outages["line"][5:]


def hold_the_slack_voltage(net, outages):
    net.ext_grid[["controllable", "vm_pu"]] = False, 1.03


@pytest.mark.slow(but="switch")
@pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
@pytest.mark.parametrize("change", [lift_the_limits, switch_a_line_off, keep_other_outages, hold_the_slack_voltage])
def test_a_warm_start_does_not_carry_over_what_has_changed(case, change):
    net, outages = case
    earlier = pp.runscopf(net, outages)
    change(net, outages)
    cold, warm = (pp.runscopf(net, outages, warm_start=start, on_insecure="warn") for start in (None, earlier))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-3)
    assert warm.contingencies.status.equals(cold.contingencies.status)


@pytest.fixture
def careless_loop(monkeypatch):
    """From the call on, the loop gives up whatever fails at the plain OPF."""

    def give_up(search, iterate):
        return replace(iterate, given_up=frozenset(iterate.failing))

    def begin():
        monkeypatch.setattr(iscopf, "resume", lambda *_: None)
        monkeypatch.setattr(iscopf, "screen_new_outages", give_up)
        for phase in ("reconsider_given_up_outages", "make_last_attempts", "relieve_failing_outages"):
            monkeypatch.setattr(plan, phase, lambda _, iterate, **__: iterate)

    return begin


@pytest.mark.slow(but="options0")
@pytest.mark.parametrize("options", [{}, {"compression": "rei"}, {"mode": "corrective", "corrective_time_min": 3}])
def test_on_an_unchanged_net_a_warm_start_ends_no_less_secure_than_it_began(case, careless_loop, options):
    net, outages = case
    earlier = pp.runscopf(net, outages, **options)
    outages["line"].remove(int(earlier.contingencies.query("in_nlp").index[-1].split()[1]))
    careless_loop()
    with pytest.warns(ScopfWarning, match="as secure as warm_start's"):
        result = pp.runscopf(net, outages, warm_start=earlier, **options)
    assert result.secure and result.stopped_by == "warm_start" and result.objective == earlier.objective
    assert set(result.binding.contingency) <= {"base", *result.contingencies.index}
    confirm(result)


@pytest.mark.parametrize(("table", "column"), [("load", "p_mw"), ("poly_cost", "cp1_eur_per_mw")])
def test_the_earlier_dispatch_is_no_answer_for_a_changed_net(case, careless_loop, table, column):
    net, outages = case
    earlier = pp.runscopf(net, outages)
    net[table][column] *= 0.999
    careless_loop()
    with pytest.raises(NotSecure):
        pp.runscopf(net, outages, warm_start=earlier)


def test_a_warm_start_from_another_grid_is_refused(case):
    with pytest.raises(InputError, match="warm_start comes from a net with other"):
        pp.runscopf(*case, warm_start=pp.runscopf(study("case6ww")[0], []))


def test_it_is_the_run_function_of_a_time_series(case):
    net, outages = case
    loads = pd.DataFrame([net.load.p_mw * share for share in (1.0, 0.8)], index=[0, 1])
    ConstControl(net, "load", "p_mw", net.load.index, profile_name=net.load.index, data_source=DFData(loads))
    writer = OutputWriter(net, output_path=None, log_variables=[("res_gen", "p_mw")])
    run_timeseries(net, range(2), run=pp.runscopf, contingencies=outages, verbose=False)
    for step, p_mw in loads.iterrows():
        net.load["p_mw"] = p_mw
        pp.runscopf(net, outages)
        assert writer.output["res_gen.p_mw"].loc[step].to_numpy() == pytest.approx(net.res_gen.p_mw, abs=1e-3)


def test_a_time_series_may_go_on_after_an_insecure_step(case):
    net, _ = case
    writer = OutputWriter(net, output_path=None, log_variables=[("res_gen", "p_mw")])
    run_timeseries(net, [0], run=pp.runscopf, contingencies={"line": [35]}, continue_on_divergence=True, verbose=False)
    assert writer.output["Parameters"].powerflow_failed.all()


@pytest.mark.slow(but="cap0")
@pytest.mark.parametrize("cap", [{"max_rounds": 1}, {"time_limit_s": 1e-3}])
def test_a_cap_ends_with_a_verified_dispatch_and_says_so(case, cap):
    (name,) = cap
    with pytest.raises(NotSecure, match=name) as raised:
        pp.runscopf(*case, **cap)
    result = raised.value.result
    assert result.stopped_by == name and len(result.rounds) == 1
    confirm(result)


@pytest.mark.slow
@pytest.mark.parametrize("max_rounds", [1, 2])
def test_a_capped_run_on_a_large_grid_is_still_feasible_verified_and_on_whole_steps(max_rounds):
    net, outages = study("pglib_opf_case1354_pegase", full=True)
    with pytest.warns(ScopfWarning, match="max_rounds"):
        result = pp.runscopf(net, {"line": outages["line"][:12]}, max_rounds=max_rounds, on_insecure="warn", n_jobs=1)
    assert (net.res_trafo.tap_pos % 1 == 0).all() and (net.res_shunt.step % 1 == 0).all()
    assert net.res_line.loading_percent.max() < 100.001
    confirm(result)


@pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
@pytest.mark.parametrize("ticks", [2, 6, 20])
@pytest.mark.slow(but="^6$")
def test_a_warm_start_that_meets_its_time_limit_still_answers(case, monkeypatch, ticks):
    net, outages = case
    earlier = pp.runscopf(net, outages, compression="rei")
    net.load["p_mw"] *= 0.97
    clock = itertools.count()
    monkeypatch.setattr("time.monotonic", lambda: next(clock))
    result = pp.runscopf(net, outages, warm_start=earlier, compression="rei", time_limit_s=ticks, on_insecure="warn")
    monkeypatch.undo()
    assert result.stopped_by == "time_limit_s"
    confirm(result)
