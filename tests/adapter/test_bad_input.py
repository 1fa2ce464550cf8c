"""Bad input gets an error that names the cause, before any solve, and the net stays as it was."""

import copy

import numpy as np
import pandapower as pp
import pytest
from small_nets import add_bus, add_gen, add_line, substation, two_buses

from pandapower_scopf import Contingency, InputError, ScopfWarning, compress, n_minus_1, run_security_analysis, runscopf
from pandapower_scopf.nlp.solver import ipopt_call
from verification.oracle import assert_same_tables
from verification.random_nets import complete_net

TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 1.5}


@pytest.fixture
def no_solver(monkeypatch):
    monkeypatch.setattr(ipopt_call, "Problem", lambda *_: pytest.fail("Ipopt was called"))


def assert_refused(net, message, *arguments, call=runscopf, **options):
    before = copy.deepcopy(net)
    with pytest.raises(InputError, match=message):
        call(net, *arguments, **options)
    assert_same_tables(*({key: each[key] for key in each if key != "_is_elements"} for each in (net, before)))


def set_first(net, table, column, value):
    """Returns the index of the row in service that was changed."""
    rows = net[table]
    row = rows.index[rows.in_service][0] if "in_service" in rows else rows.index[0]
    if column in rows:
        rows[column] = rows[column].astype(float if isinstance(value, float) else object)
    rows.loc[row, column] = value
    return row


@pytest.mark.parametrize(
    ("contingencies", "message"),
    [
        ({"lines": [0]}, "unknown element 'lines'"),
        ({"line": [9]}, "net.line has no index 9"),
        ({"line": {"idx": [0]}}, "takes the one key 'index'"),
        ({"line": [0.5]}, "0.5 is no index"),
        ({"line": [np.nan]}, "nan is no index"),
        ({"line": ["0"]}, "'0' is no index"),
        ({"line": np.array([True, False])}, "is no index"),
        ({"line": [0, 0]}, "Duplicate contingency name 'line 0'"),
        ([Contingency("a", {"line": [0]}), Contingency("a", {"line": [1]})], "Duplicate contingency name 'a'"),
        ([Contingency("base", {"line": [0]})], "stands for the intact grid"),
        ([Contingency("a", {"trafo": [0]})], "'a': net.trafo has no index 0"),
        ("n-2", "holds 'n-2'"),
        (None, "holds None"),
        ([0, 1], "holds 0"),
    ],
)
@pytest.mark.parametrize("call", [runscopf, run_security_analysis])
def test_bad_contingencies(no_solver, call, contingencies, message):
    assert_refused(two_buses(), message, contingencies, call=call)


@pytest.mark.parametrize(
    ("name", "elements", "message"),
    [("", {"line": [0]}, "name"), ("a", {}, "loses nothing"), ("a", {"line": []}, "loses nothing"), ("a", [0], "dict")],
)
def test_a_malformed_contingency(name, elements, message):
    with pytest.raises(InputError, match=message):
        Contingency(name, elements)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"enforce_q_lim": True}, "Did you mean 'enforce_q_lims'"),
        ({"verbose": True}, "no option 'verbose'"),
        ({"mode": "curative"}, "mode must be 'preventive' or 'corrective'"),
        ({"objective": "costs"}, "objective must be"),
        ({"selection": None}, "selection must be"),
        ({"compression": True}, "compression must be"),
        ({"flow_limit": "mva"}, "flow_limit must be"),
        ({"on_insecure": "ignore"}, "on_insecure must be"),
        ({"discrete": "no"}, "discrete must be True or False"),
        ({"corrective_time_min": -1}, "corrective_time_min must be"),
        ({"loading_tolerance_percent": np.nan}, "loading_tolerance_percent must be"),
        ({"vm_tolerance_pu": np.inf}, "vm_tolerance_pu must be"),
        ({"max_lost_load_mw": -1}, "max_lost_load_mw must be"),
        ({"max_rounds": 0}, "max_rounds must be"),
        ({"time_limit_s": 0}, "time_limit_s must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"ipopt_options": "tol"}, "ipopt_options must be"),
        ({"warm_start": True}, "warm_start must be a Result"),
    ],
)
def test_bad_options(no_solver, options, message):
    assert_refused(two_buses(), message, **options)


def test_an_option_that_ipopt_does_not_know():
    assert_refused(two_buses(), "'tolerance'", ipopt_options={"tolerance": 1e-6})


def test_the_analysis_takes_no_options_of_the_optimisation():
    assert_refused(two_buses(), "no option 'objective'", call=run_security_analysis, objective="cost")


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("bus", "vn_kv", 0.0),
        ("bus", "min_vm_pu", 1.2),
        ("bus", "min_vm_nminus1_pu", 1.2),
        ("bus", "max_vm_pu", "high"),
        ("line", "x_ohm_per_km", np.nan),
        ("line", "length_km", np.inf),
        ("line", "max_i_ka", np.nan),
        ("line", "parallel", 0.0),
        ("line", "to_bus", 9999),
        ("line", "in_service", None),
        ("line", "max_loading_percent", -5.0),
        ("line", "max_loading_percent_short_term", "120%"),
        ("trafo", "vk_percent", np.nan),
        ("trafo", "sn_mva", 0.0),
        ("trafo", "tap_pos", "up"),
        ("trafo", "tap_step_percent", "1.5%"),
        ("trafo3w", "vk_mv_percent", np.nan),
        ("impedance", "xft_pu", np.nan),
        ("switch", "et", "x"),
        ("switch", "element", 9999),
        ("switch", "z_ohm", "none"),
        ("gen", "p_mw", np.nan),
        ("gen", "vm_pu", np.nan),
        ("gen", "min_p_mw", 1e4),
        ("gen", "min_q_mvar", 1e4),
        ("gen", "controllable", "yes"),
        ("gen", "bus", 9999),
        ("gen", "ramp_mw_per_min", -1.0),
        ("ext_grid", "vm_pu", np.nan),
        ("ext_grid", "min_p_mw", 1e4),
        ("load", "p_mw", np.nan),
        ("load", "q_mvar", np.inf),
        ("load", "p_mw", "1.5"),
        ("load", "scaling", np.nan),
        ("load", "const_i_p_percent", 150.0),
        ("sgen", "q_mvar", np.nan),
        ("storage", "min_p_mw", 1e4),
        ("shunt", "q_mvar", np.nan),
        ("shunt", "vn_kv", 0.0),
        ("motor", "cos_phi", 1.5),
        ("ward", "pz_mw", np.nan),
        ("xward", "vm_pu", np.nan),
        ("dcline", "loss_percent", np.nan),
        ("dcline", "max_p_mw", -1.0),
        ("dcline", "to_bus", 9999),
        ("poly_cost", "cp1_eur_per_mw", np.nan),
        ("poly_cost", "element", 9999),
        ("poly_cost", "et", "generator"),
    ],
)
def test_a_bad_cell_is_named(no_solver, table, column, value):
    net = complete_net()
    row = set_first(net, table, column, value)
    assert_refused(net, f"net.{table}, index {row}, column {column}", mode="corrective")


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("tap_changer_type", None),
        ("tap_side", None),
        ("tap_min", np.nan),
        ("tap_max", -2.0),
        ("tap_max", 1.5),
        ("tap_step_percent", 0.0),
        ("tap_neutral", np.nan),
        ("tap_pos", np.nan),
    ],
)
def test_a_controllable_tap_needs_a_range_and_a_type(no_solver, column, value):
    net = substation(tap_changer_type="Ratio", **TAP)
    net.trafo["controllable"] = True
    set_first(net, "trafo", column, value)
    assert_refused(net, f"net.trafo, index 0, column {column}", [])


@pytest.mark.parametrize("max_step", [0.0, np.nan])
def test_a_controllable_shunt_needs_a_range(no_solver, max_step):
    net = two_buses()
    pp.create_shunt(net, 1, -5, step=0)
    net.shunt[["controllable", "max_step"]] = [True, max_step]
    assert_refused(net, "net.shunt, index 0, column max_step")


@pytest.mark.parametrize("points", [[], [[0, 10]], [[10, 0, 5]], [[0, 10, 5], [20, 30, 6]], [[0, 10, np.nan]]])
def test_malformed_cost_segments(no_solver, points):
    net = two_buses()
    net.poly_cost = net.poly_cost.iloc[:1]
    pp.create_pwl_cost(net, 0, "gen", [[0, 1, 1]])
    net.pwl_cost.at[0, "points"] = points
    assert_refused(net, "net.pwl_cost, index 0, column points")


def test_a_line_without_impedance(no_solver):
    assert_refused(two_buses(x_ohm=0), "net.line, index 0, 1.*bus-bus switch")


def test_two_outage_ratings_that_differ(no_solver):
    net = two_buses()
    net.line[["max_loading_percent_nminus1", "max_loading_nminus1_percent"]] = [120.0, 130.0]
    assert_refused(net, "differs from max_loading_nminus1_percent")


@pytest.mark.parametrize("table", ["bus", "line"])
def test_a_duplicate_index(no_solver, table):
    net = two_buses()
    net[table].index = [0, 0]
    assert_refused(net, f"net.{table} has duplicate index 0")


@pytest.mark.parametrize("table", ["ext_grid", "bus"])
def test_no_slack(no_solver, table):
    net = two_buses()
    net[table].loc[0, "in_service"] = False
    assert_refused(net, "no slack")


def test_two_held_voltages_on_one_bus(no_solver):
    net = two_buses()
    add_gen(net, 0, 10, vm_pu=1.03, controllable=False)
    assert_refused(net, "ext_grid 0, gen 1 hold one bus at different voltages")


def test_a_power_flow_option_that_is_not_modelled(no_solver):
    net = two_buses()
    pp.set_user_pf_options(net, tdpf=True)
    assert_refused(net, "user_pf_options sets tdpf")


def test_distributed_slack_needs_weights_and_one_island(no_solver):
    net = two_buses()
    net.ext_grid["slack_weight"] = 0.0
    assert_refused(net, "slack_weight above zero", distributed_slack=True)
    pp.create_ext_grid(net, add_bus(net))
    assert_refused(net, "single island", distributed_slack=True)


@pytest.mark.parametrize(
    ("buses", "message"), [([1], "gen 0, xward 0 share a bus"), ([9, 9], "xward 0, xward 1 share"), ([9], "gaps")]
)
def test_xwards_that_runpp_cannot_solve_with_a_distributed_slack(no_solver, buses, message):
    net = two_buses()
    add_line(net, 1, add_bus(net, index=9))
    for bus in buses:
        pp.create_xward(net, bus, 1, 1, 0, 0, 1, 20, 1.0)
    assert_refused(net, message, distributed_slack=True)


def test_a_bus_out_of_service_that_runpp_would_pass_through():
    net = two_buses()
    lost, behind = add_bus(net, in_service=False), add_bus(net, 20)
    pp.create_transformer(net, lost, behind, "40 MVA 110/20 kV")
    add_line(net, 0, lost)
    assert runscopf(net, []).secure
    pp.create_impedance(net, 0, lost, 0.01, 0.1, 50)
    with pytest.raises(InputError, match=f"net.bus, index {lost}, column in_service"):
        runscopf(net, [])


def test_something_that_is_no_net():
    for call in (runscopf, run_security_analysis, compress, n_minus_1):
        with pytest.raises(InputError, match="must be a pandapower net, not str"):
            call("case9.m", "line")


def test_a_warm_start_from_another_grid():
    assert_refused(substation(), "warm_start comes from a net with other", [], warm_start=runscopf(two_buses(), []))


def test_rows_out_of_service_may_hold_anything():
    net = two_buses()
    add_gen(net, 1, 1, in_service=False, min_p_mw=500, p_mw=np.nan, vm_pu=np.nan)
    pp.create_load(net, 1, 5, in_service=False)
    assert runscopf(net).objective == pytest.approx(1000, abs=1e-3)


def test_an_outage_that_changes_nothing_is_announced():
    net = two_buses()
    net.line.loc[1, "in_service"] = False
    with pytest.warns(ScopfWarning, match="change nothing.*line 1"):
        run_security_analysis(net, {"line": [1]})
