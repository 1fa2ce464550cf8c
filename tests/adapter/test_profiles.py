"""Profiles as people have them, and those that must be refused before any solve."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from small_nets import add_bus, two_buses

from pandapower_scopf import InputError, ScopfWarning, runscopf_timeseries
from verification.oracle import assert_same_tables, input_tables

LOAD = ("load", "p_mw")


def frame(values=(10.0, 20.0, 30.0), index=None, element=0):
    return pd.DataFrame({element: list(values)}, index)


def hours(*clock, day="2026-06-01"):
    return pd.to_datetime([f"{day} {hour:02}:00" for hour in clock])


def supplied_mw(schedule):
    return schedule.table("res_ext_grid", "p_mw")[0].round(3).tolist()


@pytest.mark.parametrize(
    "index",
    [
        [5, 6, 7],
        hours(1, 2, 3),
        pd.date_range("2026-03-29 01:00", periods=3, freq="h", tz="Europe/Berlin"),
        pd.date_range("2026-11-01 00:00", periods=3, freq="h", tz="America/Chicago"),
        ["2026-10-25T02:00+02:00", "2026-10-25T02:00+01:00", "2026-10-25T03:00+01:00"],
        pd.period_range("2026-01-01", periods=3, freq="h"),
        pd.to_timedelta([0, 1, 2], "h"),
    ],
)
def test_rows_may_be_numbers_or_times(index):
    schedule = runscopf_timeseries(two_buses(), {LOAD: frame(index=index), ("gen", "p_mw"): pd.DataFrame()}, [])
    assert supplied_mw(schedule) == [10, 20, 30] and schedule.cost == pytest.approx(600, rel=1e-5)
    assert schedule.steps[schedule.time_steps[1]].cost == pytest.approx(200, rel=1e-5)


@pytest.mark.parametrize("index", [hours(1, 3, 4, day="2026-03-29"), hours(1, 2, 2, day="2026-10-25")])
def test_wall_clock_times_may_jump_where_clocks_do(index):
    with pytest.warns(ScopfWarning, match="daylight saving"):
        schedule = runscopf_timeseries(two_buses(), {LOAD: frame(index=index)}, {"line": [0]})
    assert supplied_mw(schedule) == [10, 20, 30] and schedule.steps[2].cost == pytest.approx(300, rel=1e-4)
    assert "3 secure" in str(schedule)


def test_time_steps_pick_rows():
    profiles = {LOAD: frame([np.nan, 20, 30, 40], hours(0, 1, 2, 3))}
    for wanted in (range(1, 3), hours(1, 2), ["2026-06-01 01:00", "2026-06-01 02:00"]):
        assert supplied_mw(runscopf_timeseries(two_buses(), profiles, [], time_steps=wanted)) == [20, 30]
    for first_and_last in ((1, 3), tuple(hours(1, 3))):
        assert supplied_mw(runscopf_timeseries(two_buses(), profiles, [], time_steps=first_and_last)) == [20, 30, 40]
    assert supplied_mw(runscopf_timeseries(two_buses(), {}, [], time_steps=[0, 1])) == [100, 100]


@pytest.mark.filterwarnings("error::pandapower_scopf.ScopfWarning")
def test_const_controls_are_read_and_left_alone():
    net = two_buses()
    pp.create_loads(net, [1, 1], 0)
    data = DFData(pd.DataFrame({"a": [1.0, 2.0], "b": [10.0, 20.0]}))
    ConstControl(net, "load", "p_mw", [0, 1], ["a", "b"], data)
    ConstControl(net, "load", "p_mw", 2, "a", data, scale_factor=100)
    assert supplied_mw(runscopf_timeseries(net, None, [])) == [111, 222]
    assert net.load.p_mw.tolist() == [100, 0, 0]
    with pytest.warns(ScopfWarning, match="ConstControl. are not run"):
        runscopf_timeseries(net, {LOAD: frame()}, [])


def test_a_warning_comes_once_for_all_steps():
    net = two_buses()
    pp.create_load(net, add_bus(net), 5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runscopf_timeseries(net, {LOAD: frame(element=1), ("gen", "p_mw"): frame()}, [])
    messages = [str(each.message) for each in caught if each.category is ScopfWarning]
    assert len(messages) == 2 and "Vary max_p_mw" in messages[0] and "Cut off" in messages[1]


@pytest.mark.parametrize(
    ("profiles", "options", "message"),
    [
        ({LOAD: frame(element=7)}, {}, "load.p_mw: net.load has no index 7"),
        ({LOAD: frame([1, np.nan, 3])}, {}, "load.p_mw, index 0, time step 1: the value is missing"),
        ({LOAD: frame([1, 2, "3,5"])}, {}, "load.p_mw, index 0, time step 2: the value is text"),
        ({LOAD: frame([1, np.inf, 3])}, {}, "time step 1: net.load, index 0, column p_mw"),
        ({LOAD: frame(index=[0, 1, 3])}, {}, "load.p_mw has a gap: time step 3 follows 1"),
        ({LOAD: frame(index=[0, 1, 1])}, {}, "repeat"),
        ({LOAD: frame(), ("load", "q_mvar"): frame([1, 2])}, {}, "load.q_mvar has 2 rows.*has 3.*time step 2"),
        ({LOAD: frame(), ("load", "q_mvar"): frame(index=[1, 2, 3])}, {}, "load.q_mvar has time step 1 where"),
        ({LOAD: frame(index=hours(1, 2, 3))}, {"step_min": 15}, "02:00:00 is 60 minutes after.*step_min is 15"),
        ({LOAD: frame(index=hours(1, 3, 4))}, {}, "load.p_mw: time step 2026-06-01 03:00:00 is 120 minutes"),
        ({LOAD: frame(index=["01/02/2026", "02/02/2026", "03/02/2026"])}, {}, "neither numbers nor timestamps"),
        ({LOAD: frame()}, {"time_steps": [2, 3]}, "load.p_mw has no row for the time step 3"),
        ({LOAD: frame()}, {"time_steps": (2, 0)}, "they are reversed"),
        ({LOAD: frame()}, {"time_steps": range(10**9)}, "time_steps has more than 35,136 time steps"),
        ({LOAD: frame(np.ones(35_137))}, {}, "load.p_mw has more than 35,136 time steps"),
        ({LOAD: frame(index=pd.MultiIndex.from_product([[1], range(3)]))}, {}, "names each row by 2 values"),
        ({}, {"time_steps": 24}, "time_steps must list some rows"),
        ({}, {"time_steps": []}, "time_steps must list some rows"),
        ({("load", "p_mv"): frame()}, {}, "Did you mean 'p_mw'"),
        ({("loads", "p_mw"): frame()}, {}, "no input table 'loads'"),
        ({("load", "bus"): frame()}, {}, "cannot vary"),
        ({("line", "in_service"): frame([1, 2, 0])}, {}, "time step 1: the value must be True or False"),
        ({("gen", "max_p_mw"): frame([5, 5, -1])}, {}, "time step 2: net.gen, index 0, column min_p_mw"),
        ({"load": frame()}, {}, r"must map \(table, column\)"),
        (frame(), {}, "must be a dict"),
        (None, {}, "no profiles"),
        ({LOAD: frame()}, {"step_min": 0}, "step_min must be"),
        ({LOAD: frame()}, {"horizon": 2, "overlap": 2}, "needs a horizon that is longer"),
        ({LOAD: frame()}, {"horizon": 1.5}, "horizon must be"),
        ({LOAD: frame()}, {"max_round": 2}, "Did you mean 'max_rounds'"),
    ],
)
def test_bad_profiles_are_named_before_any_solve(profiles, options, message, monkeypatch):
    monkeypatch.delattr("pandapower_scopf.nlp.solver.ipopt.solve")
    before = input_tables(net := two_buses())
    with pytest.raises(InputError, match=message):
        runscopf_timeseries(net, profiles, **options)
    assert_same_tables(input_tables(net), before)


@pytest.mark.parametrize(
    ("column", "value"),
    [("soc_percent", np.nan), ("soc_percent", 120), ("min_e_mwh", 11), ("charge_efficiency_percent", 0.95)],
)
def test_a_dispatched_storage_needs_sound_columns(column, value):
    pp.create_storage(net := two_buses(), 1, 0, 10, soc_percent=50, controllable=True)
    net.storage[column] = value
    with pytest.raises(InputError, match=f"net.storage, index 0, column {column}"):
        runscopf_timeseries(net, {LOAD: frame()})
