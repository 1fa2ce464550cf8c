"""Schedules that can be worked out on paper: storage that follows a profile, ramps that vary, and windows."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from schedule_oracle import confirm_schedule
from small_nets import add_gen, add_line, substation, two_buses

from pandapower_scopf import InputError, NotConverged, ScopfWarning, create_constraint, runscopf_timeseries
from pandapower_scopf.adapter import periods

LOAD, NO_Q = ("load", "p_mw"), {"min_q_mvar": 0, "max_q_mvar": 0}


def series(*values, row=0):
    return pd.DataFrame({row: values}, dtype=float)


def gen_mw(schedule):
    return schedule.table("res_gen", "p_mw")[0].tolist()


def with_cheap_gen(**values):
    net = two_buses(**values)
    net.poly_cost["cp1_eur_per_mw"], net.ext_grid["min_p_mw"] = [10.0, 5.0], 0.0
    return net


@pytest.mark.parametrize(("p_mw", "message"), [(-4, "step 1.* -3 MWh, below its min"), (2, "step 2.* 11 MWh, above")])
def test_a_fixed_storage_may_not_run_past_empty_or_full(p_mw, message):
    pp.create_storage(net := two_buses(), 1, 0, max_e_mwh=10, soc_percent=50)
    profiles = {("storage", "p_mw"): series(*[p_mw] * 4)}
    with pytest.raises(InputError, match=message):
        runscopf_timeseries(net, profiles, [])
    net.storage["soc_percent"] = np.nan
    assert runscopf_timeseries(net, profiles, []).secure


@pytest.mark.parametrize("horizon", [None, 1])
def test_a_storage_charges_for_the_steps_in_which_it_is_fixed(horizon):
    limits = {"min_p_mw": -10, "max_p_mw": 10, "final_soc_percent": 0, **NO_Q}
    pp.create_storage(net := two_buses(), 1, -4, max_e_mwh=10, soc_percent=0, controllable=True, **limits)
    schedule = runscopf_timeseries(net, {("storage", "controllable"): series(1, 0, 0)}, [], horizon=horizon)
    assert schedule.table("res_storage", "e_mwh")[0].tolist() == pytest.approx([8, 4, 0], abs=1e-3)


@pytest.mark.parametrize(("efficiency", "later_price", "drawn_mw"), [(0.95, 10.3, 0), (95, 10.3, 0), (0.95, 11, 1)])
def test_simbenchs_efficiency_is_that_of_a_round_trip(efficiency, later_price, drawn_mw):
    limits = {"min_p_mw": -1, "max_p_mw": 1, "efficiency_percent": efficiency, **NO_Q}
    pp.create_storage(net := two_buses(), 1, 0, max_e_mwh=2, soc_percent=0, controllable=True, **limits)
    schedule = runscopf_timeseries(net, {("poly_cost", "cp1_eur_per_mw"): series(10, later_price)}, [])
    assert schedule.table("res_storage", "p_mw")[0].tolist() == pytest.approx([drawn_mw, -0.95 * drawn_mw], abs=0.01)


@pytest.mark.parametrize("horizon", [None, 1])
@pytest.mark.parametrize("column", ["ramp_mw_per_min", "controllable"])
def test_a_ramp_holds_after_a_step_that_had_none(column, horizon):
    net = with_cheap_gen()
    net.gen["ramp_mw_per_min"] = 0.2
    profiles = {
        ("gen", "max_p_mw"): series(100, 0, 100, 100),
        ("gen", "ramp_mw_per_min"): series(0.2, np.inf, 0.2, 0.2),
    }
    profiles = profiles if column in net.gen.filter(like="ramp") else {("gen", column): series(1, 0, 1, 1)}
    assert gen_mw(runscopf_timeseries(net, profiles, [], horizon=horizon)) == pytest.approx([100, 0, 12, 24], abs=0.01)


def test_a_tap_ramps_from_where_it_was_fixed():
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.0, "tap_pos": 4}
    net = substation(**taps, tap_changer_type="Ratio", controllable=True, max_loading_percent=200, vkr_percent=3)
    net.gen["in_service"], net.trafo["ramp_steps_per_min"], net.bus["min_vm_pu"] = False, 2 / 60, 0.8
    schedule = runscopf_timeseries(net, {("trafo", "controllable"): series(0, 1, 1)}, [])
    assert schedule.table("res_trafo", "tap_pos")[0].tolist() == [4, 2, 0]


def test_the_ramp_of_a_unit_that_cannot_move_neither_binds_nor_conflicts():
    net = two_buses()
    condenser = add_gen(net, 1, 0, max_p_mw=0, ramp_mw_per_min=0.0)
    net.ext_grid["max_p_mw"] = 100.0
    assert "ramp_mw" not in runscopf_timeseries(net, {LOAD: series(50, 80)}, []).binding.quantity.tolist()
    with pytest.raises(NotConverged) as caught:
        runscopf_timeseries(net, {LOAD: series(50, 400)}, [])
    assert f"gen {condenser}: ramp_mw" not in str(caught.value)


@pytest.mark.parametrize("column", ["p_mw", "scaling"])
def test_a_controllable_sgen_gives_no_more_than_its_profile(column):
    net = two_buses()
    pp.create_sgens(net, [1, 1], 40, min_p_mw=0, max_p_mw=40, controllable=True, **NO_Q)
    shares = series(0, 0.5, 1.5)
    profiles = {
        ("sgen", column): 40 * shares if column == "p_mw" else shares,
        ("sgen", "max_p_mw"): series(5, 8, 3, row=1),
    }
    found = runscopf_timeseries(net, profiles, []).table("res_sgen", "p_mw")
    assert pytest.approx(np.array([[0, 20, 40], [5, 8, 3]]), abs=1e-3) == found.to_numpy().T


def test_a_setpoint_that_varies_in_vain_is_announced_row_by_row():
    add_gen(net := two_buses(), 1, 60)
    with pytest.warns(ScopfWarning, match="net.gen 0 are controllable, so their scaling is no limit"):
        runscopf_timeseries(net, {("gen", "scaling"): series(1, 0), ("gen", "max_p_mw"): series(5, 8, row=1)}, [])


def test_a_spare_line_may_be_switchable_in_some_steps():
    net = two_buses(rating_mva=80)
    add_line(net, 0, 1, 80, in_service=False)
    net.line["switchable"], net.gen["ramp_mw_per_min"], net.bus["max_vm_pu"] = False, np.nan, 1.0
    profiles = {("line", "switchable"): series(0, 1, row=2)}
    options = {"default_ramp_percent_per_min": 0}
    schedule = runscopf_timeseries(net, profiles, {"line": [0, 1]}, "corrective", **options)
    assert gen_mw(schedule) == pytest.approx([20, 0], abs=0.2)
    again = runscopf_timeseries(net, profiles, {"line": [0, 1]}, "corrective", warm_start=schedule, **options)
    assert again.cost == pytest.approx(schedule.cost, rel=1e-3)


@pytest.mark.parametrize("horizon", [None, 1, 3])
def test_windows_keep_the_tightest_of_a_varying_total(horizon):
    create_constraint(net := with_cheap_gen(), [("gen", 0, "p_mw", 1)], max_value=100, summed=True)
    schedule = runscopf_timeseries(net, {("constraint", "max_value"): series(400, 100, 400, 400)}, [], horizon=horizon)
    assert sum(gen_mw(schedule)) == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize("loads", [(90, 70, 50, 50, 50, 50), (50, 50, 50, 50, 70, 90)])
@pytest.mark.parametrize("is_cheap", [False, True])
def test_windows_find_room_in_a_total_that_is_enough(loads, is_cheap):
    net = with_cheap_gen() if is_cheap else two_buses()
    net.ext_grid["max_p_mw"] = 60.0
    create_constraint(net, [("gen", 0, "p_mw", 1)], max_value=45, summed=True)
    schedule = runscopf_timeseries(net, profiles := {LOAD: series(*loads)}, [], horizon=2)
    confirm_schedule(schedule, profiles)
    assert sum(gen_mw(schedule)) == pytest.approx(45 if is_cheap else 40, abs=0.01)


def test_a_window_takes_more_than_its_share_of_a_total_to_secure_an_outage():
    create_constraint(net := two_buses(rating_mva=80), [("gen", 0, "p_mw", 1)], max_value=30, summed=True)
    schedule = runscopf_timeseries(net, {LOAD: series(100, 50, 50, 50)}, horizon=1)
    assert schedule.secure and gen_mw(schedule) == pytest.approx([20, 0, 0, 0], abs=0.2)


def test_windows_reach_a_final_charge_within_the_storages_ramp():
    limits = {"min_p_mw": -10, "max_p_mw": 10, "ramp_mw_per_min": 4 / 60, "final_soc_percent": 100, **NO_Q}
    pp.create_storage(net := two_buses(), 1, 0, max_e_mwh=40, soc_percent=50, controllable=True, **limits)
    schedule = runscopf_timeseries(
        net, profiles := {("poly_cost", "cp1_eur_per_mw"): series(40, 30, 20, 10)}, [], horizon=2
    )
    confirm_schedule(schedule, profiles)
    assert schedule.table("res_storage", "e_mwh")[0].iloc[-1] == pytest.approx(40, abs=1e-3)


def test_windows_ramp_up_ahead_of_a_peak_that_they_could_not_see():
    net = two_buses()
    net.ext_grid["max_p_mw"], net.gen["ramp_mw_per_min"] = 100.0, 10 / 60
    schedule = runscopf_timeseries(net, {LOAD: series(100, 100, 100, 100, 130)}, [], horizon=1)
    assert gen_mw(schedule) == pytest.approx([0, 0, 10, 20, 30], abs=0.01)


def test_a_time_limit_that_cannot_cover_the_reading_ends_the_run(monkeypatch):
    monkeypatch.setattr(periods, "READING_GRACE_S", 0.0)
    with pytest.raises(InputError, match="time_limit_s ran out after 2 of 35,040 time steps"):
        runscopf_timeseries(two_buses(), {LOAD: series(*[50] * 35_040)}, [], horizon=96, time_limit_s=1e-9)
