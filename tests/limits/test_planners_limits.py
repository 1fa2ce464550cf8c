"""Interfaces, voltage steps and constraints, against reference optima, runpp and finite differences."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from references import TIGHT, TOLERANCES
from small_nets import add_bus, add_line, bundled, two_buses

import pandapower_scopf as scopf
from pandapower_scopf import InputError, NotConverged, runscopf
from pandapower_scopf.adapter.read import read_grid, read_outages
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.grid.model import Actions, Point
from pandapower_scopf.options import Options
from pandapower_scopf.powerflow.power_flow import PowerFlow, present_state
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.measure import measure
from verification.oracle import (
    assert_same_tables,
    confirm,
    confirm_analysis,
    constraint_values,
    input_tables,
    interface_flows,
    power_flow,
    single_outages,
)
from verification.study_cases import study

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
CORRIDOR = [("line", 2, "from"), ("line", 25, "to")]


def case39():
    net, _ = study("case39", ramp_percent=0.5)
    net["solver_base_mva"] = 1000
    return net


def with_interface(more=0.0):
    scopf.create_interface(net := case39(), CORRIDOR, max_p_mw=420, max_p_nminus1_mw=450 + more, name="North")
    return net, {"line": [0, 2, 8, 10, 20, 22, 31]}


def with_voltage_drop(more=0.0):
    (net := case39()).bus["max_vm_drop_pu"] = 0.025 + more
    return net, {"line": [0, 2, 17, 26, 30, 31, 33]}


def with_constraint(more=0.0):
    net, outages = study("pglib_opf_case30_as", 110, skip={"line": [35]}, ramp_percent=0.5)
    scopf.create_constraint(net, [("gen", 0, "p_mw", 0.9), ("gen", 1, "p_mw", 0.5)], 50 + more, name="CO2")
    return net, outages


# The optimum of an independent NLP with all outages, the rows of the limit, and a small change of it.
CASES = {
    "interface": (with_interface, 42862.262, "element == 'interface' and contingency != 'base'", 0.5),
    "voltage drop": (with_voltage_drop, 43605.504, "quantity == 'vm_drop_pu'", 5e-5),
    "constraint": (with_constraint, 816.805, "element == 'constraint'", 0.1),
}
each_case = pytest.mark.parametrize("name", CASES)


@pytest.mark.slow(but="rei")
@each_case
@pytest.mark.parametrize(("compression", "accuracy"), [("none", 2e-4), ("rei", 2e-3)])
def test_the_optimum_is_the_reference(name, compression, accuracy):
    build, cost, rows, _ = CASES[name]
    options = TIGHT if compression == "none" else {"enforce_q_lims": False}
    result = runscopf(*build(), compression=compression, **options)
    assert result.objective == pytest.approx(cost, rel=accuracy)
    assert len(result.binding.query(rows))
    confirm(result, **options)


@pytest.mark.slow(but="corrective-rei")
@each_case
@pytest.mark.parametrize("compression", ["none", "rei"])
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_runpp_confirms_them_with_reactive_limits(name, compression, mode):
    net, outages = CASES[name][0]()
    result = runscopf(net, outages, mode, compression=compression, on_insecure="set_aside")
    base = confirm(result)
    assert (result.contingencies.cause != "").sum() <= (name == "voltage drop")
    if name == "interface":
        assert net.res_interface.p_mw.to_numpy() == pytest.approx(interface_flows(base), abs=1e-3)
        assert ("corrected" in set(result.contingencies.status)) == (mode == "corrective")
    if name == "constraint":
        assert net.res_constraint.value.to_numpy() == pytest.approx(constraint_values(base), abs=1e-3)


@pytest.mark.slow(but="interface")
@each_case
def test_shadow_prices_are_the_slope_of_the_cost(name):
    build, _, rows, step = CASES[name]
    lower, result, upper = (runscopf(*build(more), compression="none", **TIGHT) for more in (-step, 0, step))
    slope = (lower.objective - upper.objective) / (2 * step)
    assert result.binding.query(rows).shadow_price.sum() == pytest.approx(slope, rel=0.01)


def every_sort_of_term():
    """With a trafo3w, a dcline, ZIP loads, taps, open switches and a switch with an impedance."""
    net = bundled("example_multivoltage")
    net.load["const_z_p_percent"] = net.load["const_i_q_percent"] = 40.0
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0, "tap_step_percent": 2.0}
    net.trafo.loc[0, [*taps, "tap_changer_type", "controllable"]] = *taps.values(), "Ratio", True
    link = pp.create_dcline(net, 32, 34, 5, 2, 0.1, 1.01, 1.01, max_p_mw=20)
    coupler = pp.create_switch(net, 33, 35, "b", z_ohm=30)
    ends = [("trafo", 0, "hv"), ("trafo3w", 0, "mv"), ("line", 1, "to"), ("impedance", 0, "from")]
    scopf.create_interface(net, [*ends, ("dcline", link, "to"), ("switch", coupler, "from")], 1, -1)
    scopf.create_interface(net, [("trafo3w", 0, "hv"), ("trafo3w", 0, "lv"), ("dcline", link, "from")], 1, -1)
    terms = [("ext_grid", 0, "p_mw", 2), ("ext_grid", 0, "q_mvar", -1), ("load", 0, "p_mw", 3), ("sgen", 0, "p_mw", 1)]
    scopf.create_constraint(net, [*terms, ("load", 1, "q_mvar", 5), ("gen", 0, "q_mvar", 0.5)], 1, -1)
    net.bus["max_vm_drop_pu"], net.bus["max_vm_rise_pu"] = 0.01, 0.002
    return net


def test_the_analysis_checks_them():
    net = every_sort_of_term()
    net.load["const_z_p_percent"] = net.load["const_i_q_percent"] = 0.0
    listed = single_outages(net, "line", "trafo3w", "dcline", "gen")[:8]
    analysis = scopf.run_security_analysis(net, listed)
    assert {"interface", "constraint"} <= set(analysis.violations.element)
    assert {"vm_drop_pu", "vm_rise_pu"} <= set(analysis.violations.quantity)
    confirm_analysis(net, listed, analysis)


def test_batches_check_them():
    net, outages = study("pglib_opf_case1354_pegase")
    net.gen["p_mw"] = (solved := runscopf(net, []).net_after("base")).gen.p_mw
    scopf.create_interface(solved, [("line", i, "from") for i in outages["line"][:9]], 0, max_p_nminus1_mw=-1e4)
    solved.bus["max_vm_drop_pu"] = 0.002
    listed = [scopf.Contingency(f"line {i}", {"line": [i]}) for i in outages["line"][:10]]
    analysis = scopf.run_security_analysis(solved, listed)
    assert {"p_mw", "vm_drop_pu"} <= set(analysis.violations.quantity)
    confirm_analysis(solved, listed, analysis)


@pytest.mark.parametrize("lost", [None, {"line": [2]}])
def test_gradients_match_finite_differences(lost):
    net = every_sort_of_term()
    net.load["const_z_p_percent"] = net.load["const_i_q_percent"] = 0.0
    grid = read_grid(net, Options(enforce_q_lims=False), optimise=True)
    point, outages = present_state(grid)[0], read_outages(net, grid, [scopf.Contingency("x", lost)] if lost else [])
    flow = PowerFlow(grid, point).solve(*outages)
    quantities = np.arange(grid.limits.starts[Kind.ANGLE + 1], grid.limits.starts[-1])
    quantities = quantities[np.isfinite(measure(grid, flow)[quantities])]
    slopes, (lowest, highest) = Sensitivity(grid, flow).of_limits(2 * quantities), grid.control_range
    controls = np.setdiff1d(np.flatnonzero(lowest < highest), np.flatnonzero(grid.intact.slack))
    assert len(controls) > 3
    for control in controls:
        moved = (grid.after_actions(point.dispatch, Actions(np.array([control]), np.array([h]))) for h in (1e-4, -1e-4))
        up, down = (measure(grid, PowerFlow(grid, Point(each, point.vm, point.va)).solve(*outages)) for each in moved)
        assert slopes[:, control] == pytest.approx((up - down)[quantities] / 2e-4, abs=2e-3, rel=1e-3)


def test_a_constraint_holds_on_reactive_powers_and_zip_loads():
    net = two_buses(x_ohm=20)
    net.load["const_z_p_percent"], net.load["q_mvar"] = 50.0, 30.0
    pp.create_gen(net, 1, 0, min_q_mvar=-10, max_q_mvar=50, min_p_mw=0, max_p_mw=0)
    scopf.create_constraint(net, [("gen", 0, "q_mvar", 1)], min_value=25)
    scopf.create_constraint(net, [("load", 0, "p_mw", 1)], min_value=102)
    base = confirm(runscopf(net, []))
    assert net.res_constraint.value.tolist() == pytest.approx(constraint_values(base), abs=1e-4)
    assert net.res_gen.q_mvar[0] > 25 - 1e-3 and net.res_load.p_mw[0] == pytest.approx(102, abs=1e-3)


def test_a_voltage_step_that_nothing_keeps_is_unsecurable():
    net = two_buses(x_ohm=20)
    net.gen["in_service"], net.load["q_mvar"], net.bus["max_vm_drop_pu"] = False, 10.0, 0.005
    net.ext_grid["controllable"], net.bus["min_vm_pu"] = True, 0.8
    result = runscopf(net, {"line": [0]}, on_insecure="set_aside")
    net.ext_grid["vm_pu"] = 1.1
    least = scopf.run_security_analysis(net, {"line": [0]}).contingencies.max_vm_drop_pu.item()
    assert result.contingencies.cause.item() == "unsecurable"
    assert result.violations.best_value.item() == pytest.approx(least, abs=2e-4)


@pytest.mark.slow
def test_feasibility_subproblems_in_districts_keep_the_limits(retune):
    retune(district_nodes=15)
    net, _ = with_interface()
    net.bus["max_vm_drop_pu"] = 0.03
    scopf.create_interface(net, [("line", 8, "from")], 400, -400)
    scopf.create_constraint(net, [("gen", 0, "p_mw", 1)], 640)
    result = runscopf(net, {"line": net.line.index}, on_insecure="set_aside")
    confirm(result)
    assert 0 < (result.contingencies.cause != "").sum() < 20


@pytest.mark.parametrize("limit", ["interface", "constraint"])
def test_an_infeasible_limit_is_named(limit):
    net = two_buses()
    net.gen["max_p_mw"] = 30.0
    if limit == "interface":
        scopf.create_interface(net, scopf.branches_between(net, [0], [1]), 50, name="Import")
    else:
        scopf.create_constraint(net, [("ext_grid", 0, "p_mw", 1)], 50, name="Import")
    with pytest.raises(NotConverged, match=rf"{limit} 0: \w+ 70, limit 50 \('Import'\)"):
        runscopf(net, [])


def test_ties_are_listed_from_the_first_side():
    net = bundled("example_multivoltage")
    assert scopf.branches_between(net, [33], [36, 37]) == [("trafo3w", 0, "hv")]
    assert scopf.branches_between(net, [36, 37], [33]) == [("trafo3w", 0, "mv"), ("trafo3w", 0, "lv")]
    net = case39()
    inside = net.bus.index[:15]
    scopf.create_interface(net, scopf.branches_between(net, inside, net.bus.index[15:]))
    assert power_flow(net)
    losses = sum(
        net[f"res_{t}"].pl_mw[net[t].filter(regex="_bus$").isin(inside).all(axis=1)].sum() for t in ("line", "trafo")
    )
    assert interface_flows(net).item() == pytest.approx(-net.res_bus.p_mw[inside].sum() - losses, abs=1e-4)


@pytest.mark.slow(but="json")
@pytest.mark.parametrize("form", ["json", "pickle", "excel", "sqlite"])
def test_they_survive_pandapowers_files(form, tmp_path):
    net = two_buses()
    scopf.create_interface(net, [("line", 0, "from"), ("line", 1, "from")], 90, name="Import")
    scopf.create_interface(net, [("line", 0, "to")], min_p_nminus1_mw=-80)
    scopf.create_constraint(net, [("gen", 0, "p_mw", 2)], min_value=30, summed=True)
    net.bus["max_vm_drop_pu"] = [np.nan, 0.01]
    before = runscopf(net)
    path = str(tmp_path / {"json": "a.json", "pickle": "a.p", "excel": "a.xlsx", "sqlite": "a.db"}[form])
    getattr(pp, f"to_{form}")(net, path, **{"include_results": True} if form == "sqlite" else {})
    opened = getattr(pp, f"from_{form}")(path)
    for name in ("interface_branch", "constraint_term", "res_interface", "res_constraint"):
        pd.testing.assert_frame_equal(opened[name], net[name], check_dtype=False, check_index_type=False)
    assert runscopf(opened).objective == pytest.approx(before.objective) == pytest.approx(1800, rel=1e-3)
    assert scopf.create_interface(opened, [("line", 1, "to")]) == 2
    assert scopf.create_constraint(opened, [("gen", 0, "q_mvar", 1)]) == 1
    assert runscopf(opened).objective == pytest.approx(before.objective)


LINE, TERM = ("line", 0, "from"), ("gen", 0, "p_mw", 1)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        ("create_interface", [[("cable", 0, "from")]], "not 'cable'"),
        ("create_interface", [[("line", 9, "from")]], "net.line has no index 9"),
        ("create_interface", [[("line", 0, "hv")]], "no side 'hv'"),
        ("create_interface", [[("switch", 0, "from")]], "no flow of its own"),
        ("create_interface", [LINE], "Each of branches"),
        ("create_interface", [[]], "empty"),
        ("create_interface", [[LINE, LINE]], "twice"),
        ("create_interface", [[LINE], 10, 20], r"min_p_mw \(20\) is above max_p_mw"),
        ("create_interface", [[LINE], 10, 0, np.nan, 20], r"min_p_nminus1_mw \(20\) is above max_p_mw"),
        ("create_interface", [[LINE], "10"], "must be a number"),
        ("create_constraint", [[("line", 0, "p_mw", 1)]], "not 'line'"),
        ("create_constraint", [[("gen", 3, "p_mw", 1)]], "no index 3"),
        ("create_constraint", [[("gen", 0, "vm_pu", 1)]], "not 'vm_pu'"),
        ("create_constraint", [[("gen", 0, "p_mw", np.nan)]], "finite"),
        ("create_constraint", [[TERM], 1, 2], "is above"),
        ("create_constraint", [[TERM], 1, 0, None, "yes"], "summed"),
        ("branches_between", [[0, 1], [1]], "both have bus 1"),
        ("branches_between", [[0], [7]], "no index 7"),
        ("branches_between", [[1], [2]], "switch 0 has no flow"),
    ],
)
def test_bad_input_leaves_the_net_as_it_was(function, arguments, message):
    net = two_buses()
    pp.create_switch(net, 1, add_bus(net), "b")
    before = input_tables(net)
    with pytest.raises(InputError, match=message):
        getattr(scopf, function)(net, *arguments)
    assert_same_tables(input_tables(net), before)


@pytest.mark.parametrize("solve", [runscopf, scopf.run_security_analysis])
def test_a_limit_on_a_dropped_element_is_an_error(solve):
    net = two_buses()
    scopf.create_interface(net, [("line", add_line(net, 0, 1), "from")], 10)
    scopf.create_constraint(net, [("sgen", pp.create_sgen(net, 1, 5), "p_mw", 1)], 10)
    for table, message in (("line", "interface 0 has line 2"), ("sgen", "constraint 0 has sgen 0")):
        broken = copy.deepcopy(net)
        broken[table] = broken[table].iloc[:-1]
        with pytest.raises(InputError, match=message):
            solve(broken)
    net.bus["max_vm_drop_pu"] = -0.02
    with pytest.raises(InputError, match="max_vm_drop_pu: must not be negative"):
        solve(net)


def test_limits_can_be_dropped_or_switched_off_between_warm_starts():
    net = two_buses()
    for most_mw in (60, 80):
        scopf.create_interface(net, scopf.branches_between(net, [0], [1]), most_mw)
    first = runscopf(net, **TOLERANCES)
    net.interface.loc[0, "in_service"] = False
    second = runscopf(net, warm_start=first, **TOLERANCES)
    assert net.res_interface.p_mw.tolist() == pytest.approx([np.nan, 80], abs=0.01, nan_ok=True)
    net.interface = net.interface.drop(1)
    assert scopf.create_interface(net, [("line", 0, "from")], 500) == 1
    costs = first.objective, second.objective, runscopf(net, warm_start=second).objective
    assert costs == pytest.approx((2600, 1800, 1000), rel=1e-4)


def test_reports_and_equivalents_take_them(tmp_path):
    net, outages = with_interface(-400)
    net.interface["name"] = "<North>"
    net.bus["max_vm_drop_pu"] = 0.02
    scopf.create_constraint(net, [("gen", 0, "p_mw", 1)], 400)
    result = runscopf(net, outages, compression="rei", on_insecure="warn")
    assert "interface 0: p_mw" in str(result)
    result.to_html(tmp_path / "a.html")
    result.to_excel(tmp_path / "a.xlsx")
    assert "&lt;North&gt;" in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "constraint" in set(pd.read_excel(tmp_path / "a.xlsx", "binding").element)
    assert any("interface 0" in text.get_text() for text in scopf.plotting.plot_grid(result).texts)
    small = scopf.compress(result.net_after("base"), {"line": [0]}, region_va_degree=10, region_loading_percent=30)
    assert len(scopf.run_security_analysis(small, {"line": [0]}).contingencies) == 1
