"""An answer that keeps every stated limit but cannot be meant comes with a word, and a feasible one is given."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pytest
from small_nets import add_bus, add_gen, add_line, bundled, empty_net, two_buses

from pandapower_scopf import ScopfWarning, compress, run_security_analysis, set_limits
from verification.oracle import confirm, power_flow


def said_by(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, " ".join(str(each.message) for each in caught if each.category is ScopfWarning)


@pytest.mark.parametrize("max_vm_pu", [np.inf, 2.0, [np.nan, np.nan, 1.1]])
def test_a_voltage_that_rises_for_want_of_a_limit_is_announced(max_vm_pu):
    net = two_buses(r_ohm=20, x_ohm=40)
    pp.create_ext_grid(net, add_bus(net))
    net.bus["max_vm_pu"], net.gen["max_q_mvar"] = max_vm_pu, 900
    net.ext_grid["controllable"], net.line["c_nf_per_km"] = True, 4000
    _, said = said_by(pp.runscopf, net, [])
    assert f"a voltage of {net.res_bus.vm_pu.max():.3g} pu in the intact grid breaks no limit" in said
    assert "as net.bus 0, 1" in said


@pytest.mark.parametrize(("x_ohm", "min_vm_pu", "warns"), [(50, 0.0, True), (50, 0.7, False), (5, 0.0, False)])
def test_a_low_voltage_after_a_secure_outage_is_announced_only_where_no_limit_allows_it(x_ohm, min_vm_pu, warns):
    net = two_buses(x_ohm=x_ohm)
    net.gen["in_service"], net.bus["min_vm_pu"] = False, min_vm_pu
    analysis, said = said_by(run_security_analysis, net)
    assert analysis.secure
    assert ("after a secure outage breaks no limit, as net.bus 0, 1 have no min_vm_pu" in said) == warns


@pytest.mark.parametrize(
    ("soc_percent", "price", "word"), [(30, 0, "empty"), (80, 0, ""), (70, -99, "full"), (0, -99, "")]
)
def test_a_storage_that_cannot_keep_its_dispatch_up_is_announced(soc_percent, price, word):
    net = two_buses()
    limits = {"min_p_mw": -50, "max_p_mw": 50, "min_q_mvar": 0, "max_q_mvar": 0}
    storage = pp.create_storage(net, 1, 0, max_e_mwh=100, soc_percent=soc_percent, controllable=True, **limits)
    pp.create_poly_cost(net, storage, "storage", price)
    _, said = said_by(pp.runscopf, net, [])
    assert abs(net.res_storage.p_mw[storage]) == pytest.approx(50, abs=1e-3)
    assert f"net.storage 0 would be {word} within an hour" in said if word else not said


def test_a_nearly_empty_storage_that_discharges_only_after_an_outage_is_announced():
    net = two_buses(rating_mva=80)
    limits = {"min_p_mw": -50, "max_p_mw": 0, "min_q_mvar": 0, "max_q_mvar": 0, "ramp_mw_per_min": 10}
    pp.create_poly_cost(
        net, pp.create_storage(net, 1, 0, 100, soc_percent=5, controllable=True, **limits), "storage", -99
    )
    net.gen["ramp_mw_per_min"] = 0.0
    _, said = said_by(pp.runscopf, net, mode="corrective")
    assert net.res_storage.p_mw[0] == pytest.approx(0, abs=1e-3)
    assert "would be empty" in said


def wind_between_two_infeeds():
    net = empty_net()
    near, far, farm = (add_bus(net) for _ in range(3))
    for bus, km in ((near, 10), (far, 40)):
        pp.create_ext_grid(net, bus)
        add_line(net, bus, farm, 120, r_ohm=0.12 * km, x_ohm=0.39 * km, parallel=2)
    wind = pp.create_sgen(net, farm, 0, controllable=True, min_p_mw=0, max_p_mw=1000, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, wind, "sgen", -1)
    return net


def test_moved_angles_are_announced_unless_they_were_asked_for():
    net = wind_between_two_infeeds()
    pp.create_poly_cost(net, 1, "ext_grid", 0)
    unasked, said = said_by(pp.runscopf, net)
    assert f"angle of ext_grid 1 by up to {abs(net.res_bus.va_degree[1]):.3g} degrees" in said
    net.ext_grid["va_controllable"] = True
    asked, said = said_by(pp.runscopf, net)
    assert (asked.cost, said) == (pytest.approx(unasked.cost), "")


def test_held_angles_give_a_dispatch_that_is_secure_at_those_angles():
    net = wind_between_two_infeeds()
    net.ext_grid["va_controllable"], net.ext_grid["va_degree"] = False, [0.0, 1.0]
    result, said = said_by(pp.runscopf, net)
    assert (net.res_bus.va_degree[:2].tolist(), said) == (pytest.approx([0, 1]), "")
    net.sgen["p_mw"] = net.res_sgen.p_mw
    assert run_security_analysis(net).contingencies.max_loading_percent.max() == pytest.approx(100, abs=0.1)
    confirm(result)


def test_an_infeed_that_may_turn_does_so_against_one_that_is_held():
    net = wind_between_two_infeeds()
    net.ext_grid["va_controllable"] = [True, False]
    confirm(pp.runscopf(net))
    assert net.res_bus.va_degree[0] > 1
    assert net.res_bus.va_degree[1] == pytest.approx(0)


@pytest.mark.filterwarnings("ignore:.*not secure")
def test_the_summary_and_the_page_show_each_failing_outages_worst_overload():
    result = pp.runscopf(bundled("case30"), {"line": [9, 15, 35]}, on_insecure="warn")
    loadings = result.violations[result.violations.quantity == "loading_percent"].groupby("contingency").value.max()
    assert len(loadings) == 3
    for text in (str(result), result._repr_html_()):
        assert all(f"loading_percent {worst:.6g}" in text for worst in loadings)


@pytest.mark.parametrize("has_tie", [False, True])
def test_the_summary_counts_secure_outages_that_cut_off_load_and_points_at_open_ties(has_tie):
    net = two_buses()
    for _ in range(2):
        add_line(net, 1, spur := add_bus(net))
        pp.create_load(net, spur, 5)
    if has_tie:
        pp.create_switch(net, 2, add_line(net, 2, 3), "l", closed=False)
    add_line(net, 0, 1, in_service=False)  # it reaches no bus that is cut off
    for found in (run_security_analysis(net), pp.runscopf(net)):
        assert "secure, but load is cut off: in 2 of them" in str(found)
        assert ("switch 0 might resupply load: set their column switchable" in str(found)) == has_tie
        assert str(found).count("might resupply") == has_tie
        assert "2 of the secure ones cut off load." in found._overview().headline


def test_the_loading_until_the_actions_take_effect_is_shown():
    net = two_buses(rating_mva=50)
    net.gen["ramp_mw_per_min"] = 10.0
    result = pp.runscopf(net, {"line": [0]}, "corrective")
    result.apply(net)
    net.line.loc[0, "in_service"] = False
    assert power_flow(net) and (at_once := net.res_line.loading_percent[1]) > 190
    row = result.contingencies.loc["line 0"]
    assert row.max_loading_percent_before_actions == pytest.approx(at_once) and row.max_loading_percent < 100.1
    assert f"loading before the actions: up to {at_once:.1f}% (line 0)" in str(result)


@pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
@pytest.mark.parametrize("max_rounds", [2, 3, 4, 60])
def test_prices_far_above_any_marginal_cost_are_said_to_hold_a_penalty(max_rounds):
    net = bundled("case39")
    set_limits(net, loading_percent_nminus1=130, vm_nminus1_pu=(0.89, 1.11))
    result = pp.runscopf(net, {"line": net.line.index}, on_insecure="set_aside", max_rounds=max_rounds)
    is_admitted = result.binding.includes_penalty.all() and "include a penalty" in str(result)
    assert is_admitted or net.res_bus.lam_p.max() < 200
    assert is_admitted if max_rounds == 2 else not (is_admitted and result.stopped_by == "converged")


def test_plain_runpp_reproduces_a_dispatch_with_constant_impedance_loads():
    net = empty_net()
    buses = [add_bus(net) for _ in range(4)]
    for ends in ((0, 1), (1, 2), (2, 3), (3, 0), (0, 2)):
        add_line(net, *ends, r_ohm=9, x_ohm=36)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.02), "ext_grid", 20)
    add_gen(net, 2, 45)
    pp.create_loads(net, buses[1:], [90, 50, 80], 18, const_z_p_percent=100.0, const_z_q_percent=100.0)
    net.bus["min_vm_nminus1_pu"] = 0.7
    result = pp.runscopf(net, {"line": [1]})
    confirm(result)
    result.apply(net)
    pp.runpp(net, numba=False)
    assert net._ppc["iterations"] > 10
    assert net.res_bus.vm_pu.min() == pytest.approx(0.9, abs=1e-5)
    assert power_flow(compress(net, {"line": [1]}))


def test_infeeds_far_apart_in_angle_share_a_distributed_slack():
    net = empty_net()
    buses = [add_bus(net) for _ in range(7)]
    for start in buses[:-1]:
        add_line(net, start, start + 1, x_ohm=0.05 if start % 5 == 0 else 30)
    for bus in buses[1:-1]:
        add_gen(net, bus, 90, slack_weight=1.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 6, min_p_mw=20), "ext_grid", 50)
    pp.create_load(net, 5, 200)
    result = pp.runscopf(copy.deepcopy(net), [], distributed_slack=True)
    assert confirm(result, distributed_slack=True).res_ext_grid.p_mw.tolist() == pytest.approx([180, 20], abs=1e-2)
