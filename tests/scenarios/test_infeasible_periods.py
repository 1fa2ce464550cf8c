"""A time step or a scenario that cannot keep its limits does not stop the others."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from small_nets import two_buses

from pandapower_scopf import NotConverged, ScopfWarning, runscopf, runscopf_scenarios, runscopf_timeseries
from verification.oracle import broken_limits, confirm, listed_violations, power_flow
from verification.study_cases import day, study

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
OUTAGES = {"line": [0]}
WAYS = {
    "schedule": lambda *given, **options: runscopf_timeseries(*given, **options),
    "windows": lambda *given, **options: runscopf_timeseries(*given, horizon=2, overlap=1, **options),
    "scenarios": lambda *given, **options: runscopf_scenarios(*given, **options),
    "load cases": lambda *given, **options: runscopf_scenarios(*given, recourse_time_min=np.inf, **options),
}
each_way = pytest.mark.parametrize("solve", WAYS.values(), ids=WAYS)


def weak_corridor(*loads_mw):
    """Two lines of 80 MVA and a gen of 50 MW can serve about 210 MW, and 130 MW after an outage."""
    net = two_buses(rating_mva=80)
    net.gen[["max_p_mw", "ramp_mw_per_min"]] = 50.0, 10.0
    net.bus["max_vm_pu"] = 1.0
    return net, {("load", "p_mw"): pd.DataFrame({0: loads_mw})}


def list_results(answer):
    return list((answer.steps if hasattr(answer, "steps") else answer.scenarios).values())


def confirm_violations(result):
    """Returns the intact grid as runpp solves it."""
    assert power_flow(net := result.net_after("base"))
    assert listed_violations(result.violations, "base") == pytest.approx(broken_limits(net, "base"), abs=2e-3)
    assert not result.secure and listed_violations(result.violations, "base")
    return net


@pytest.mark.parametrize(("way", "on_insecure"), zip(WAYS, ["warn", "set_aside", "set_aside", "warn"], strict=True))
def test_the_others_are_solved_and_it_has_its_least_violations(way, on_insecure):
    with pytest.warns(ScopfWarning, match="(?s)cannot keep its limits in 1 of 4.*in the base case at 2"):
        answer = WAYS[way](*weak_corridor(70, 100, 250, 90), OUTAGES, on_insecure=on_insecure)
    results = list_results(answer)
    assert [each.secure for each in results] == [True, True, False, True] and not answer.secure
    assert confirm_violations(results[2]).res_line.loading_percent.tolist() == pytest.approx([125, 125], abs=0.3)
    assert [confirm(results[k]).res_gen.p_mw[0] for k in (0, 1, 3)] == pytest.approx([0, 20, 10], abs=0.1)


@each_way
def test_by_default_it_is_an_error_that_names_it(solve):
    with pytest.raises(NotConverged, match="(time step|scenario) 2"):
        solve(*weak_corridor(70, 100, 250, 90), OUTAGES)


@each_way
def test_one_without_any_power_flow_is_left_out_of_the_totals(solve, tmp_path):
    answer = solve(*weak_corridor(70, 100, 90_000, 90), OUTAGES, on_insecure="warn")
    results = list_results(answer)
    assert answer.violations[["contingency", "quantity"]].to_numpy().tolist() == [["base", "power_flow"]]
    assert answer.table("res_gen", "p_mw")[0].tolist() == pytest.approx([0, 20, np.nan, 10], abs=0.1, nan_ok=True)
    assert answer.cost == pytest.approx((700 + 1800 + 1300) / (1 if hasattr(answer, "steps") else 4), abs=5)
    assert not answer.secure and "no power flow solution in the base case at 2" in repr(answer)
    assert "NOT secure" in repr(results[2])
    with pytest.raises(NotConverged, match="no power flow"):
        results[2].net_after("base")
    answer.to_excel(tmp_path / "book.xlsx")
    assert pd.read_excel(tmp_path / "book.xlsx", sheet_name=1).base_case_violations.tolist() == [0, 0, 1, 0]
    again = solve(*weak_corridor(70, 100, 80, 90), OUTAGES, warm_start=answer)
    assert again.secure


def test_the_page_of_such_a_schedule_says_what_fails(tmp_path):
    schedule = runscopf_timeseries(*weak_corridor(90_000, 250, 90), OUTAGES, on_insecure="warn")
    for answer in (schedule, schedule.steps[0], schedule.steps[1]):
        answer.to_html(tmp_path / "page.html")
        assert "The intact grid violates its limits." in (tmp_path / "page.html").read_text(encoding="utf-8")


@each_way
def test_with_no_power_flow_at_all_there_is_no_answer(solve):
    with pytest.raises(NotConverged, match="No power flow"):
        solve(*weak_corridor(90_000, 90_000), OUTAGES, on_insecure="warn")


def test_the_least_violation_keeps_the_ramps_and_the_storage():
    net, profiles = weak_corridor(40, 300, 40)
    net.gen["ramp_mw_per_min"] = 0.5
    limits = {"min_p_mw": -40, "max_p_mw": 40, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, 1, 0, max_e_mwh=20, soc_percent=0, controllable=True, **limits)
    schedule = runscopf_timeseries(net, profiles, OUTAGES, on_insecure="set_aside")
    assert schedule.table("res_gen", "p_mw")[0].tolist() == pytest.approx([20, 50, 20], abs=0.3)
    assert schedule.table("res_storage", "p_mw")[0].tolist() == pytest.approx([20, -20, 0], abs=0.3)
    confirm_violations(schedule.steps[1])
    assert schedule.steps[0].secure and schedule.steps[2].secure


@pytest.mark.parametrize("holds_voltage", [False, True])
def test_a_gen_keeps_its_reactive_limit_and_the_voltage_gives_way(holds_voltage):
    net = two_buses(x_ohm=20)
    net.gen[["min_q_mvar", "max_q_mvar"]] = -10.0, 10.0
    net.gen["controllable"] = not holds_voltage
    net.bus["min_vm_pu"] = 0.95
    profiles = {("load", "q_mvar"): pd.DataFrame({0: [0, 120]})}
    schedule = runscopf_timeseries(net, profiles, [], on_insecure="warn")
    assert confirm_violations(schedule.steps[1]).res_gen.q_mvar[0] == pytest.approx(10, abs=0.2)
    assert schedule.violations.quantity.tolist() == ["vm_pu"] and schedule.steps[0].secure


@pytest.mark.slow
def test_a_day_on_a_meshed_grid_keeps_its_other_hours():
    net, _ = study("case39")
    outages, profiles = {"line": [2, 17, 26]}, day(net, [0.8, 1.2, 0.9])
    schedule = runscopf_timeseries(net, profiles, outages, on_insecure="set_aside")
    confirm_violations(schedule.steps[1])
    for hour in (0, 2):
        schedule.steps[hour].apply(net)
        confirm(schedule.steps[hour])
        assert schedule.steps[hour].cost == pytest.approx(runscopf(net, outages).cost, rel=1e-3)
