"""Starting and stopping units, and orders of a least size."""

import copy
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from small_nets import add_gen, add_line, two_buses

import pandapower_scopf as scopf
from pandapower_scopf import plotting
from verification.commitments import (
    enumerate_commitments,
    keeps_least_times,
    make_committable,
    price_changes,
    small_day,
)
from verification.oracle import assert_same_tables, confirm, input_tables
from verification.study_cases import day, load_scenarios, study

TIGHT = {"enforce_q_lims": False, "loading_tolerance_percent": 1e-3, "vm_tolerance_pu": 1e-5}
COLUMNS = ("min_p_mw", "cp0_eur", "startup_eur", "min_up_time_min", "min_down_time_min", "initially_on")
# From an independent NLP with all outages, solved for every pattern.
REFERENCES = {
    "case30": (
        [0, 1, 4],
        [0.6, 0.5, 0.8, 0.95, 0.6, 0.95, 0.8],
        {1: (15, 25, 15, 120, 120, True), 2: (15, 15, 8, 180, 60, False), 4: (12, 10, 25, 60, 120, False)},
        3059.591,
    ),
    "case39": (
        [2, 17, 26],
        [0.6, 0.6, 0.9, 0.75, 0.9, 0.6],
        {1: (250, 2500, 1500, 120, 120, False), 3: (200, 3000, 800, 60, 60, True), 6: (200, 2200, 2500, 180, 60, True)},
        180428.14,
    ),
}


def with_peaker(**columns):
    """After an outage 80 MW can be imported at 10. The gen gives 30 to 200 MW at 50, and costs 100 while it is on."""
    net = two_buses(rating_mva=80, x_ohm=0.01)
    net.bus["max_vm_pu"] = 1.0
    own = {"min_p_mw": 30.0, "cp0_eur": 100.0, "startup_eur": 400.0, "shutdown_eur": 20.0, "initially_on": False}
    make_committable(net, {0: own | columns})
    return net


def price_market(net, p_mw):
    net.gen["p_mw"] = p_mw
    net.poly_cost["redispatch_up_eur_per_mw"] = net.poly_cost.cp1_eur_per_mw + 5
    net.poly_cost["redispatch_down_eur_per_mw"] = 5 - net.poly_cost.cp1_eur_per_mw
    return net


def list_on(schedule):
    return schedule.table("res_gen", "on")[0].astype(int).tolist()


def recheck(net, schedule, step_min=60):
    """The least times, the ramps and the whole cost, from the tables alone."""
    on, p_mw, cost = schedule.table("res_gen", "on"), schedule.table("res_gen", "p_mw"), 0.0
    for index, gen in net.gen[net.gen.committable].iterrows():
        assert keeps_least_times(gen.dropna(), on[index], step_min)
        assert (p_mw[index][on[index]] > gen.min_p_mw - 1e-3).all() and (p_mw[index][~on[index]] == 0).all()
        rise = step_min * gen.get("ramp_mw_per_min", np.inf)
        fall = step_min * gen.get("ramp_down_mw_per_min", rise / step_min)
        change, keeps_running = p_mw[index].diff()[1:], (on[index] & on[index].shift(fill_value=False))[1:]
        assert (change < np.where(keeps_running, rise, max(rise, gen.min_p_mw)) + 1e-3).all()
        assert (-change < np.where(keeps_running, fall, max(fall, gen.min_p_mw)) + 1e-3).all()
        cost += price_changes(gen.dropna(), on[index])
    assert schedule.commitment.cost.sum() == pytest.approx(cost)
    for row in net.poly_cost.itertuples():
        own_mw, runs = schedule.table(f"res_{row.et}", "p_mw")[row.element], on[row.element] if row.et == "gen" else 1
        cost += (
            step_min / 60 * (row.cp0_eur * runs + row.cp1_eur_per_mw * own_mw + row.cp2_eur_per_mw2 * own_mw**2).sum()
        )
    assert schedule.cost == pytest.approx(cost, rel=1e-6)
    for step in schedule.steps.values():
        confirm(step)


@pytest.mark.parametrize(
    ("load_mw", "was_on", "cost"), [(100, False, 2700), (100, True, 2300), (60, True, 620), (60, False, 600)]
)
def test_one_hour_starts_and_stops(load_mw, was_on, cost):
    net = with_peaker(initially_on=was_on)
    net.load["p_mw"], is_on = load_mw, load_mw > 80
    before, result = input_tables(net), pp.runscopf(net, {"line": [0], "gen": [0] if not is_on else []})
    assert (result.cost, result.objective, net.res_cost) == pytest.approx([cost] * 3, abs=0.1)
    assert net.res_gen.on.tolist() == [is_on] == confirm(result).gen.in_service.tolist()
    assert result.commitment.change.tolist() == ([] if is_on == was_on else ["start" if is_on else "stop"])
    assert_same_tables(input_tables(net), before)
    result.apply(net)
    assert net.gen.in_service[0] == is_on and pp.runscopf(net).secure


@pytest.mark.parametrize("horizon", [None, 2])
@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({}, [0, 1, 0, 0, 1]),
        ({"min_up_time_min": 60.0}, [0, 1, 1, 0, 1]),
        ({"min_down_time_min": 90.0}, [0, 1, 1, 1, 1]),
    ],
)
@pytest.mark.slow(but="columns0")
def test_least_times_hold_across_windows(columns, expected, horizon):
    net = with_peaker(**columns)
    net.ext_grid["min_p_mw"] = 0.0
    schedule = pp.runscopf_timeseries(net, day(net, [0.2, 1.0, 0.5, 0.5, 1.0]), step_min=30, horizon=horizon)
    assert list_on(schedule) == expected
    recheck(net, schedule, step_min=30)


def test_a_start_and_a_stop_jump_by_the_minimum_and_ramps_differ_by_way():
    net = with_peaker(ramp_mw_per_min=20 / 60, ramp_down_mw_per_min=10 / 60, initial_p_mw=0.0)
    schedule = pp.runscopf_timeseries(net, day(net, [0.7, 0.7, 1.3, 0.7, 0.7, 0.7]))
    assert schedule.table("res_gen", "p_mw")[0].tolist() == pytest.approx([0, 30, 50, 40, 30, 0], abs=0.1)
    assert schedule.commitment[["time_step", "change"]].to_numpy().tolist() == [[1, "start"], [5, "stop"]]
    recheck(net, schedule)


@pytest.mark.parametrize("committable", [False, True])
def test_the_ramp_holds_from_the_initial_output(committable):
    net = with_peaker(ramp_mw_per_min=20 / 60, initial_p_mw=65.0, initially_on=True)
    net.gen["committable"] = committable
    schedule = pp.runscopf_timeseries(net, day(net, [0.7] * 3))
    assert schedule.table("res_gen", "p_mw")[0].tolist() == pytest.approx([45, 30, 0 if committable else 30], abs=0.01)
    pp.runscopf(net)
    assert net.res_gen.p_mw[0] == pytest.approx(45, abs=0.01)


def test_a_corrective_action_keeps_the_downward_ramp():
    """Cheap power must go down from the gen's bus after an outage, by 15 MW at the most."""
    net = two_buses(rating_mva=80, x_ohm=0.01)
    net.load["bus"], net.poly_cost["cp1_eur_per_mw"], net.bus["max_vm_pu"] = 0, [50.0, 10.0], 1.0
    net.gen["ramp_mw_per_min"], net.gen["ramp_down_mw_per_min"] = 10.0, 1.0
    confirm(pp.runscopf(net, mode="corrective"))
    assert net.res_gen.p_mw[0] == pytest.approx(95, abs=0.1)


def test_a_unit_that_only_holds_the_voltage_after_an_outage_is_kept_on():
    net = with_peaker(initially_on=True)
    net.line["max_i_ka"], net.line["x_ohm_per_km"], net.load["q_mvar"] = 5.0, 20.0, 60.0
    assert pp.runscopf(net, []).commitment.change.tolist() == ["stop"]
    result = pp.runscopf(net)
    assert result.secure and net.res_gen.on[0]
    confirm(result)


def test_a_unit_that_is_off_takes_no_corrective_action():
    net = with_peaker(min_p_mw=1.0, ramp_mw_per_min=10.0)
    result = pp.runscopf(net, mode="corrective")
    assert net.res_gen.p_mw[0] == pytest.approx(1.0, abs=0.01) and set(result.contingencies.status) == {"corrected"}


@pytest.mark.parametrize("recourse_time_min", [15.0, math.inf])
def test_scenarios_share_one_commitment(recourse_time_min):
    net = with_peaker()
    answer = pp.runscopf_scenarios(
        net, load_scenarios(net, {"low": 0.6, "high": 1.0}), recourse_time_min=recourse_time_min
    )
    assert list_on(answer) == [1, 1] and len(answer.commitment) == 1
    assert answer.cost == pytest.approx(400 + 1600 + (300 + 700) / 2, abs=0.1)


def test_storage_and_an_emission_cap_spare_a_start():
    net = with_peaker()
    ranges = {"min_p_mw": -25, "max_p_mw": 25, "min_q_mvar": 0, "max_q_mvar": 0, "controllable": True}
    pp.create_storage(net, 1, 0, max_e_mwh=30, soc_percent=0, **ranges)
    assert list_on(pp.runscopf_timeseries(net, day(net, [0.5, 1.0, 0.5]))) == [0, 0, 0]
    assert sum(list_on(pp.runscopf_timeseries(net, day(net, [0.5, 1.0, 1.0])))) == 1
    cleaner = add_gen(net, 1, 60, min_p_mw=30.0)
    net.gen["committable"] = True
    net.gen.loc[cleaner, "startup_eur"] = 900.0
    scopf.create_constraint(net, [("gen", 0, "p_mw", 1.0)], max_value=10, summed=True)
    assert pp.runscopf_timeseries(net, day(net, [0.5, 1.0, 1.0])).table("res_gen", "on").sum().tolist() == [0, 1]


def test_a_redispatch_pays_for_a_start_but_not_for_the_markets_own():
    net = price_market(with_peaker(), p_mw=0.0)
    result = pp.runscopf(net, objective="redispatch")
    assert result.objective == pytest.approx(400 + 30 * (55 - 5), abs=0.5)
    confirm(result)
    profiles = day(net, [0.5, 1.0]) | {("gen", "p_mw"): pd.DataFrame({0: [0.0, 30.0]})}
    net.poly_cost["redispatch_down_eur_per_mw"] = 5.0
    schedule = pp.runscopf_timeseries(net, profiles, objective="redispatch")
    assert list_on(schedule) == [0, 1] and schedule.objective == pytest.approx(0, abs=0.1)


def test_a_redispatch_may_stop_a_unit():
    net = price_market(with_peaker(initially_on=True), p_mw=30.0)
    net.load["p_mw"] = 70.0
    result = pp.runscopf(net, objective="redispatch")
    assert result.redispatch.down_mw.tolist() == pytest.approx([0, 30], abs=0.01)
    assert result.objective == pytest.approx(20 + 30 * (15 - 45), abs=0.5)


@pytest.mark.parametrize(("least_mw", "order_mw"), [(1.0, 2.0), (5.0, 5.0)])
@pytest.mark.slow(but="5.0-5.0")
def test_no_order_is_smaller_than_the_least(least_mw, order_mw):
    net = price_market(with_peaker(), p_mw=40.0)
    net.gen["committable"], net.load["p_mw"], net.poly_cost["redispatch_down_eur_per_mw"] = False, 122.0, 5.0
    result = pp.runscopf(net, objective="redispatch", min_redispatch_mw=least_mw)
    assert (result.redispatch.up_mw + result.redispatch.down_mw).tolist() == pytest.approx([order_mw] * 2, abs=0.1)
    net.load["p_mw"] = 100.0
    assert pp.runscopf(net, objective="redispatch", min_redispatch_mw=least_mw).redispatch.cost.tolist() == [0, 0]


def test_commitment_and_switching_combine():
    net = with_peaker()
    net.line["max_i_ka"] *= 2
    add_line(net, 0, 1, rating_mva=20, x_ohm=0.01)
    net.line["switchable_preventive"] = True
    result = pp.runscopf(net)
    assert result.topology["index"].tolist() == [2] and not net.res_gen.on[0]
    assert result.cost == pytest.approx(1000, abs=0.1)


def test_an_infeasible_commitment_names_the_step_and_the_limits():
    net = with_peaker(min_up_time_min=120.0)
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = 0.0, 80.0
    with pytest.raises(scopf.NotConverged, match="(?s)in time step .*ext_grid 0.*least times up and down of gen 0"):
        pp.runscopf_timeseries(net, day(net, [1.0, 0.1]), [])


def test_a_cap_still_returns_a_commitment():
    net = with_peaker()
    with pytest.warns(scopf.ScopfWarning, match="time_limit_s"):
        result = pp.runscopf(net, time_limit_s=1e-3, on_insecure="set_aside")
    assert result.stopped_by == "time_limit_s" and (net.res_gen.p_mw[0] > 29.99 or not net.res_gen.on[0])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("slack", True, "cannot be True for a slack"),
        ("controllable", False, "needs controllable=True"),
        ("startup_eur", -1.0, "column startup_eur: must be a finite number, zero or more"),
        ("min_down_time_min", -5.0, "column min_down_time_min"),
        ("initial_p_mw", 10.0, "column initial_p_mw: is outside min_p_mw"),
        ("ramp_down_mw_per_min", -1.0, "column ramp_down_mw_per_min: must not be negative"),
    ],
)
def test_bad_columns_are_refused(column, value, message):
    net = with_peaker(initially_on=True)
    net.gen[column] = value
    for solve in (pp.runscopf, lambda net: pp.runscopf_timeseries(net, day(net, [1.0]))):
        with pytest.raises(scopf.InputError, match=message):
            solve(net)


def test_reports_show_who_runs_when(tmp_path):
    net = with_peaker()
    schedule = pp.runscopf_timeseries(net, day(net, [0.5, 1.0, 0.5]))
    assert "starts: 1, for 400.00, of gen 0" in str(schedule)
    (bar,) = plotting.plot_commitment(schedule).collections[0].get_paths()
    assert bar.get_extents().intervalx.tolist() == [1, 2]
    schedule.to_excel(tmp_path / "day.xlsx")
    assert pd.read_excel(tmp_path / "day.xlsx", sheet_name="running")["gen 0"].tolist() == [False, True, False]
    pp.runscopf(net)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert pp.from_json(str(tmp_path / "net.json")).res_scopf_commitment.change.tolist() == ["start"]


@pytest.mark.slow
@pytest.mark.parametrize("grid", REFERENCES)
def test_the_cost_is_that_of_trying_every_pattern(grid):
    lines, load, gens, reference = REFERENCES[grid]
    net, _ = study(grid)
    make_committable(net, {gen: dict(zip(COLUMNS, values, strict=True)) for gen, values in gens.items()})
    schedule = pp.runscopf_timeseries(net, day(net, load), {"line": lines}, n_jobs=1, **TIGHT)
    assert schedule.cost == pytest.approx(reference, rel=1e-3)
    recheck(net, schedule)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_small_day_is_as_cheap_as_enumeration(seed):
    net, profiles = small_day(seed)
    least, all_on = enumerate_commitments(copy.deepcopy(net), profiles)
    schedule = pp.runscopf_timeseries(net, profiles, n_jobs=1)
    assert schedule.cost == pytest.approx(least, rel=5e-3) and schedule.cost <= all_on * (1 + 1e-5)
    recheck(net, schedule)


@pytest.mark.parametrize(("table", "column"), [("ext_grid", "committable"), ("gen", "initially_on")])
def test_columns_that_commit_nothing_get_a_warning(table, column):
    net = two_buses()
    net[table][column] = True
    with pytest.warns(scopf.ScopfWarning, match=f"{column}.* has no effect"):
        pp.runscopf(net, [])
