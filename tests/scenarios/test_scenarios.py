"""Scenarios against reference optima, optima on paper, separate runs and runpp."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from references import TIGHT, TOLERANCES
from small_nets import add_gen, substation, two_buses

from pandapower_scopf import (
    InputError,
    NotConverged,
    NotSecure,
    create_constraint,
    plotting,
    runscopf,
    runscopf_scenarios,
)
from verification.oracle import assert_same_tables, confirm, input_tables
from verification.study_cases import load_scenarios, study

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
# From an independent NLP with all scenarios and outages: N-1 limit, lines, ramp, load, probabilities, and optima.
REFERENCES = {
    "pglib_opf_case30_as": (110, [0, 1, 3, 4, 5, 6], 0.2, (0.85, 0.72, 0.98), (0.5, 0.25, 0.25), (674.272, 668.931)),
    "case39": (130, [2, 17, 26, 30, 31], 0.25, (0.9, 0.84, 0.96), (0.6, 0.3, 0.1), (33799.261, 33636.617)),
}
NAMES = ("forecast", "low", "high")


def reference_study(grid):
    n1_percent, lines, ramp, load, probabilities, _ = REFERENCES[grid]
    net, _ = study(grid, n1_percent, ramp_percent=ramp)
    scenarios = load_scenarios(net, dict(zip(NAMES, load, strict=True)))
    return net, scenarios, {"line": lines}, dict(zip(NAMES, probabilities, strict=True))


def frame(**by_name):
    """Of the element 0."""
    return pd.DataFrame({0: by_name})


def corridor(**loads_mw):
    """After an outage the line carries 80 MW, and the dear gen has to give the rest. It ramps by 1 MW a minute."""
    net = two_buses(rating_mva=80, x_ohm=0.2)
    net.gen["ramp_mw_per_min"] = 1.0
    return net, {("load", "p_mw"): frame(**loads_mw)}, {"line": [0]}


def confirm_all(answer, **options):
    return [confirm(result, **options) for result in answer.scenarios.values()]


@pytest.mark.slow(but="preventive-pglib")
@pytest.mark.parametrize("grid", REFERENCES)
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_the_optimum_is_the_reference(grid, mode):
    net, scenarios, outages, probabilities = reference_study(grid)
    before = input_tables(net)
    answer = pp.runscopf_scenarios(
        net, scenarios, outages, mode, probabilities=probabilities, recourse_time_min=10, **TIGHT
    )
    assert answer.objective == pytest.approx(REFERENCES[grid][-1][mode == "corrective"], rel=5e-4)
    assert_same_tables(input_tables(net), before)
    p_mw = np.array([solved.res_gen.p_mw for solved in confirm_all(answer, **TIGHT)])
    assert (np.abs(p_mw - p_mw[0]) <= 10 * net.gen.ramp_mw_per_min.to_numpy() + 1e-3).all()


@pytest.mark.parametrize(("minutes", "gen_mw"), [(0, [40, 40, 40]), (15, [25, 10, 40]), (np.inf, [10, 0, 40])])
def test_the_forecast_prepares_for_what_the_ramp_cannot_follow(minutes, gen_mw):
    answer = runscopf_scenarios(*corridor(forecast=90, low=70, high=120), recourse_time_min=minutes)
    assert answer.table("res_gen", "p_mw")[0].tolist() == pytest.approx(gen_mw, abs=0.1)
    assert answer.objective == pytest.approx(10 * 280 / 3 + 40 * np.mean(gen_mw), abs=3)
    confirm_all(answer)


def test_a_ramp_binds_with_its_effect_on_the_expected_cost():
    probabilities = {"forecast": 0.6, "low": 0.3, "high": 0.1}
    answer = runscopf_scenarios(*corridor(forecast=90, low=70, high=120), probabilities=probabilities)
    ramps = answer.binding[answer.binding.quantity == "ramp_mw"].set_index("scenario")
    assert ramps.shadow_price.to_dict() == pytest.approx({"low": 0.3 * 40, "high": 0.9 * 40}, rel=1e-2)
    assert ramps.value.to_dict() == pytest.approx({"low": -15, "high": 15}, abs=1e-3)


@pytest.mark.parametrize("probability", [0.0, 1e-6])
def test_an_unlikely_scenario_is_secure_and_adds_no_cost_of_its_own(probability):
    probabilities = pd.Series({"high": probability, "forecast": 1 - probability})
    answer = runscopf_scenarios(*corridor(forecast=90, high=120), probabilities=probabilities)
    assert answer.secure and answer.cost == pytest.approx(10 * 90 + 40 * 25, abs=3)
    confirm_all(answer)


def test_one_extreme_scenario_among_many_is_secured_although_all_pay_for_it():
    net, scenarios, outages = corridor(**{f"usual {k}": 70 for k in range(24)}, extreme=90)
    net.poly_cost.loc[net.poly_cost.et == "gen", "cp1_eur_per_mw"] = 5000.0
    answer = runscopf_scenarios(net, scenarios, outages, recourse_time_min=0)
    assert answer.table("res_gen", "p_mw")[0].to_numpy() == pytest.approx(10, abs=0.1)


@pytest.mark.slow
def test_more_time_for_recourse_is_never_dearer():
    net, scenarios, outages, _ = reference_study("case39")
    times = (7, 10, 30, np.inf)
    costs = [runscopf_scenarios(net, scenarios, outages, recourse_time_min=t, **TOLERANCES).cost for t in times]
    assert (np.diff(costs) < 1e-5 * costs[0]).all() and costs[-1] < costs[0] - 1


@pytest.mark.parametrize(
    ("n_scenarios", "minutes", "n_jobs"),
    [(1, 15, 1), (3, np.inf, 1), pytest.param(3, np.inf, 2, marks=pytest.mark.slow)],
)
def test_a_scenario_that_nothing_ties_equals_its_own_run(n_scenarios, minutes, n_jobs):
    net, scenarios, outages, _ = reference_study("pglib_opf_case30_as")
    scenarios = {key: table.head(n_scenarios) for key, table in scenarios.items()}
    answer = runscopf_scenarios(net, scenarios, outages, recourse_time_min=minutes, n_jobs=n_jobs)
    for name, result in answer.scenarios.items():
        own = copy.deepcopy(net)
        for (table, column), values in scenarios.items():
            own[table][column] = values.loc[name]
        assert result.cost == pytest.approx(runscopf(own, outages, n_jobs=1).cost, rel=1e-9)


def windy_corridor(*farms_mw):
    """Wind beside the ext_grid's far end may export 80 MW. Each farm has 15% less or more in the other scenarios."""
    net = two_buses(rating_mva=80, x_ohm=0.2)
    net.load["bus"], net.gen["in_service"] = 0, False
    for _ in farms_mw:
        wind = pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=500, min_q_mvar=0, max_q_mvar=0)
        pp.create_poly_cost(net, wind, "sgen", 0)
    shares = np.array([[1, 0.85, 1.15], [1, 1.15, 0.85]])[: len(farms_mw)].T
    return net, pd.DataFrame(shares * farms_mw, NAMES), {"line": [0]}


@pytest.mark.parametrize("column", ["max_p_mw", "p_mw"])
@pytest.mark.parametrize(("available_mw", "p_mw"), [(60, [60, 51, 69]), (80, [80, 68, 80]), (150, [80, 80, 80])])
def test_wind_gives_what_it_has_or_what_the_grid_takes(column, available_mw, p_mw):
    net, wind, outages = windy_corridor(available_mw)
    answer = runscopf_scenarios(net, {("sgen", column): wind}, outages, recourse_time_min=0)
    assert answer.table("res_sgen", "p_mw")[0].tolist() == pytest.approx(p_mw, abs=0.1)
    confirm_all(answer)


def test_curtailed_farms_do_not_trade_their_shares_for_nothing():
    net, wind, outages = windy_corridor(100, 70)
    p_mw = runscopf_scenarios(net, {("sgen", "max_p_mw"): wind}, outages).table("res_sgen", "p_mw")
    assert (p_mw - p_mw.loc["forecast"]).abs().to_numpy().max() < 0.1


@pytest.mark.parametrize(("ramp", "most_steps"), [(np.nan, 0), (0.1, 1)])
def test_taps_stay_whole_and_within_their_ramp(ramp, most_steps):
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": 0, "tap_step_percent": 1.5}
    net = substation(tap_changer_type="Ratio", controllable=True, sn_mva=80, **taps)
    net.trafo["ramp_steps_per_min"], net.gen["in_service"] = ramp, False
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = 0.96, 1.04
    scenarios = {("load", "q_mvar"): frame(forecast=10, heavy=40)}
    free = runscopf_scenarios(net, scenarios, [], recourse_time_min=np.inf).table("res_trafo", "tap_pos")[0]
    answer = runscopf_scenarios(net, scenarios, [])
    positions = answer.table("res_trafo", "tap_pos")[0]
    assert (positions == positions.round()).all() and np.ptp(positions) <= most_steps < np.ptp(free)
    confirm_all(answer)


def test_levers_and_planners_limits_hold_in_each_scenario():
    net, scenarios, outages = corridor(forecast=90, high=130)
    net.gen["max_p_mw"] = 30.0
    shedding = runscopf_scenarios(net, scenarios, outages, "corrective", load_shedding=True)
    assert shedding.contingencies.shed_load_mw.droplevel(1).to_dict() == pytest.approx(
        {"forecast": 0, "high": 20}, abs=0.2
    )
    priced = runscopf_scenarios(net, scenarios, outages, overload_price=10)
    assert priced.overload_cost == pytest.approx(10 * (10 + 50) / 2, abs=1)
    net.gen["max_p_mw"] = 100.0

    create_constraint(net, [("ext_grid", 0, "p_mw", 1.0)], max_value=60)
    capped = runscopf_scenarios(net, scenarios, outages)
    assert capped.table("res_ext_grid", "p_mw")[0].tolist() == pytest.approx([35, 60], abs=0.01)


def test_a_redispatch_counts_from_each_scenarios_own_setpoints():
    net, scenarios, outages = corridor(forecast=100, high=120)
    bystander = add_gen(net, 0, 20, ramp_mw_per_min=0.0)
    net.poly_cost["redispatch_up_eur_per_mw"] = [5.0, 30.0, np.nan]
    net.poly_cost["redispatch_down_eur_per_mw"] = [5.0, 30.0, np.nan]
    net.ext_grid["controllable"], net.bus["max_vm_pu"] = True, 1.0
    scenarios["gen", "p_mw"] = pd.DataFrame({0: [0, 10], bystander: [10, 50]}, ["forecast", "high"])
    answer = runscopf_scenarios(net, scenarios, outages, objective="redispatch")
    assert answer.table("res_gen", "p_mw").to_numpy() == pytest.approx(np.array([[25, 10], [40, 50]]), abs=0.1)
    assert answer.objective == pytest.approx(35 * (25 + 30) / 2, abs=3)


def test_an_outage_that_fails_is_named_with_its_scenario():
    net, scenarios, outages = corridor(forecast=90, high=150)
    net.gen["max_p_mw"] = 50.0
    with pytest.raises(NotSecure, match="after line 0 at high") as caught:
        runscopf_scenarios(net, scenarios, outages)
    answer = pickle.loads(pickle.dumps(caught.value)).result
    assert answer.contingencies.cause.to_dict() == {("forecast", "line 0"): "", ("high", "line 0"): "unsecurable"}
    confirm_all(answer)


@pytest.mark.parametrize("on_insecure", ["raise", "warn"])
def test_without_a_common_dispatch_the_error_names_the_scenarios_and_the_limits(on_insecure):
    net, scenarios, _ = corridor(forecast=20, high=120)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 50.0
    with pytest.raises(NotConverged) as caught:
        runscopf_scenarios(net, scenarios, [], on_insecure=on_insecure)
    assert all(words in str(caught.value) for words in ("forecast", "in scenario high", "gen 0: ramp_mw", "ext_grid 0"))


def test_warm_starts_go_by_name_and_caps_apply():
    net, scenarios, outages, _ = reference_study("pglib_opf_case30_as")
    cold = runscopf_scenarios(net, scenarios, outages)
    reordered = {key: table.loc[["forecast", "high", "low"]] for key, table in scenarios.items()}
    for start in (cold, cold.scenarios["low"]):
        warm = runscopf_scenarios(net, reordered, outages, warm_start=start)
        assert warm.cost == pytest.approx(cold.cost, rel=5e-4)
        assert warm.rounds.in_nlp[1] > 0 == cold.rounds.in_nlp[1]
    assert cold.rounds.objective.iloc[-1] == pytest.approx(cold.objective)
    capped = runscopf_scenarios(net, scenarios, outages, max_rounds=1, on_insecure="warn")
    assert capped.stopped_by == "max_rounds" and not capped.secure
    confirm_all(capped)


def test_reports_show_each_scenario_and_keep_its_name_as_text(tmp_path):
    answer = runscopf_scenarios(*corridor(**{"=1+1": 90, "<b>$high$": 120}))
    answer.to_html(tmp_path / "page.html")
    answer.to_excel(tmp_path / "book.xlsx")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$high$" in page and "<b>$high" not in page and "<img" in page
    sheets = pd.read_excel(tmp_path / "book.xlsx", sheet_name=None)
    assert sheets["scenarios"].set_index("scenario").cost.to_dict() == pytest.approx(
        {name: each.cost for name, each in answer.scenarios.items()}
    )
    assert sheets["binding"].columns[0] == "scenario" and "gen 0 ramp_mw" in repr(answer)
    assert [label.get_text() for label in plotting.plot_dispatch(answer).get_xticklabels()] == list(answer.scenarios)
    assert answer.worst_by_branch.iloc[0][["contingency", "scenario"]].tolist() == ["line 0", "<b>$high$"]


LOADS = {("load", "p_mw"): frame(a=90, b=100)}


@pytest.mark.parametrize(
    ("scenarios", "options", "message"),
    [
        ({("load", "p_mw"): pd.DataFrame({0: [1, 2]}, ["a", "a"])}, {}, "scenario 'a' twice"),
        ({("load", "p_mw"): pd.DataFrame({0: [1, 2]}, ["a", None])}, {}, "has no name"),
        ({("load", "p_mw"): pd.DataFrame({0: np.ones(10_001)})}, {}, "more than 10,000"),
        ({("load", "p_mw"): frame(a=1, b=np.nan)}, {}, "scenario b: the value is missing"),
        (LOADS | {("load", "q_mvar"): frame(a=1, c=2)}, {}, "scenario 'c', which"),
        (LOADS | {("load", "q_mvar"): frame(a=1)}, {}, "lacks the scenario 'b'"),
        (LOADS | {("load", "q_mvar"): frame(b=1, a=2)}, {}, "first row is the forecast"),
        (LOADS | {("gen", "min_p_mw"): frame(a=0, b=900)}, {}, "In scenario b: net.gen"),
        ({}, {}, "scenarios is empty"),
        (None, {}, "scenarios must be a dict"),
        (LOADS, {"probabilities": {"a": 0.5, "b": 0.4}}, "sum to 0.9"),
        (LOADS, {"probabilities": {"a": -0.5, "b": 1.5}}, "scenario 'a' must be a number from 0 to 1"),
        (LOADS, {"probabilities": {"a": 0.5, "c": 0.5}}, "unknown scenario 'c'"),
        (LOADS, {"probabilities": {"a": 1.0}}, "lacks the scenario b"),
        (LOADS, {"probabilities": pd.Series([0.5, 0.5], ["a", "a"])}, "'a' twice"),
        (LOADS, {"probabilities": [0.5, 0.5]}, "a dict by scenario name"),
        (LOADS, {"recourse_time_min": -1}, "recourse_time_min must be"),
        (LOADS, {"recourse_time_min": np.nan}, "recourse_time_min must be"),
        (LOADS, {"warm_start": 3}, "warm_start must be"),
    ],
)
def test_bad_input_is_refused_before_any_solve(scenarios, options, message, monkeypatch):
    monkeypatch.setattr("pandapower_scopf.nlp.solver.ipopt.solve", pytest.fail)
    with pytest.raises(InputError, match=message):
        runscopf_scenarios(two_buses(), scenarios, [], **options)
