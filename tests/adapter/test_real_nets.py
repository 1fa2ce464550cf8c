"""What nets hold as users have them: capability curves, FACTS, tap tables, odd impedances and controllers."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from small_nets import add_bus, add_gen, add_line, substation, two_buses

from pandapower_scopf import InputError, NotConverged, ScopfWarning, run_security_analysis, runscopf
from pandapower_scopf.adapter import results
from verification.oracle import confirm, confirm_analysis, power_flow, single_outages
from verification.rich_nets import add_curves

pytestmark = pytest.mark.filterwarnings("ignore:.*not secure")


def reactive_need(kind, points, q_mvar=25.0):
    """A cheap unit beside the load must give all its Q, since the ext_grid gives none."""
    net = two_buses(x_ohm=0.1)
    net.load["q_mvar"], net.ext_grid["max_q_mvar"], net.poly_cost["cp1_eur_per_mw"] = q_mvar, 0.0, [50.0, 10.0]
    if kind == "sgen":
        net.gen["in_service"], net.poly_cost["et"] = False, ["ext_grid", "sgen"]
        pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0)
    net[kind]["max_p_mw"] = 90.0
    add_curves(net, {(kind, 0): points})
    return net


CONCAVE = ([0, 45, 90], [-40, -30, -10], [40, 30, 10])
WAISTED = ([10, 30, 70], [-40, -30, -10], [60, 30, 20])


@pytest.mark.parametrize(
    ("kind", "points", "p_mw"), [("gen", CONCAVE, 56.25), ("sgen", CONCAVE, 56.25), ("gen", WAISTED, 50)]
)
def test_the_dispatch_gives_up_p_for_q_along_a_capability_curve(kind, points, p_mw):
    net = reactive_need(kind, points)
    result = runscopf(net, [])
    assert net[f"res_{kind}"].p_mw[0] == pytest.approx(p_mw, abs=0.5)
    assert result.binding.query("element == @kind and quantity == 'q_mvar'").limit.tolist() == pytest.approx(
        [25], abs=0.2
    )
    confirm(result)


def test_a_curve_that_cannot_be_kept_is_named_with_its_limit():
    with pytest.raises(NotConverged, match=r"gen 0: q_mvar [\d.]+, limit 40"):
        runscopf(reactive_need("gen", CONCAVE, 45.0), [])


@pytest.mark.parametrize("distributed_slack", [False, True])
def test_a_gen_holds_back_p_so_that_its_curve_carries_an_outage(distributed_slack):
    net = reactive_need("gen", CONCAVE, 50.0)
    net.line["x_ohm_per_km"], net.ext_grid["max_q_mvar"], net.gen["slack_weight"] = 40.0, np.nan, 1.0
    result = runscopf(net, {"line": [0]}, distributed_slack=distributed_slack)
    confirm(result, distributed_slack=distributed_slack)
    p_mw = net.res_gen.p_mw[0]
    # Any more P leaves too little Q for the voltage.
    net.gen.loc[0, "p_mw"], net.line.loc[0, "in_service"] = p_mw + 1.5, False
    assert 45 < p_mw < 89 and power_flow(net) and net.res_bus.vm_pu[1] < 0.899


def test_a_slack_gen_is_judged_by_its_curve():
    net = two_buses(x_ohm=30.0)
    net.ext_grid["in_service"], net.gen["in_service"] = False, False
    add_gen(net, 0, 10, slack=True)
    add_curves(net, {("gen", 1): ([0, 200], [-40, -40], [40, 0])})
    net.bus["max_vm_pu"] = 1.0
    result = runscopf(net, {"line": [0]}, on_insecure="warn")
    assert result.violations[["quantity", "limit"]].values.tolist() == [["q_mvar", pytest.approx(20)]]
    confirm(result)


def test_an_unsorted_curve_is_refused():
    with pytest.raises(InputError, match="net.gen, index 0.*rising p_mw"):
        runscopf(reactive_need("gen", ([45, 0, 90], [-1, -1, -1], [1, 2, 3])), [])


def weak_feeder():
    net = two_buses(x_ohm=20.0, r_ohm=2.0)
    net.gen["in_service"], net.load["q_mvar"] = False, 30.0
    return net


FACTS = {
    "svc": lambda net: pp.create_svc(net, 1, 50, -100, 0.99, 130),
    "svc-fixed": lambda net: pp.create_svc(net, 1, 50, -100, 0.99, 130, controllable=False),
    "ssc": lambda net: pp.create_ssc(net, 1, 3, 20, 0.99),
    "ssc-fixed": lambda net: pp.create_ssc(net, 1, 3, 20, vm_internal_pu=1.03, controllable=False),
    "tcsc": lambda net: pp.create_tcsc(net, 0, 1, 10, -40, 0, 100, controllable=False),
}


@pytest.mark.slow(but="^s[sv]c$")
@pytest.mark.parametrize("device", FACTS)
def test_facts_are_modelled_and_can_be_lost(device):
    net = weak_feeder()
    FACTS[device](net)
    net.load["const_z_q_percent"] = 40.0
    outages = single_outages(net, "line", device.split("-")[0])[1:]
    result = runscopf(net, outages, on_insecure="warn")
    assert len(result.contingencies) == 2
    confirm(result)


def test_an_svc_beside_a_gen_is_refused_and_one_beyond_its_range_is_announced():
    net = weak_feeder()
    pp.create_svc(net, 1, 50, -100, 0.99, 130, max_angle_degree=100)
    with pytest.warns(ScopfWarning, match="net.svc 0 need a firing angle outside"):
        runscopf(net, [])
    net.gen["in_service"] = True
    with pytest.raises(InputError, match="gen 0, svc 0 hold the voltage of one bus"):
        runscopf(net, [])


@pytest.mark.parametrize("name", ["delta", "delta_q"])
def test_delta_q_widens_a_gens_range_as_in_runpp(name):
    net = weak_feeder()
    net.gen[["in_service", "max_q_mvar"]] = True, 10.0
    pp.set_user_pf_options(net, **{name: 15.0})
    outages = single_outages(net, "line")[:1]
    confirm_analysis(net, outages, run_security_analysis(net, outages))


def test_a_fixed_trafo_is_read_at_its_own_position_beside_a_controllable_one_on_its_table():
    net = two_buses()
    step = np.arange(-4, 5)
    rows = {"id_characteristic": 0, "step": step, "voltage_ratio": 1.0, "angle_deg": 1.0 * step}
    net["trafo_characteristic_table"] = pd.DataFrame(rows | {"vk_percent": 12.0, "vkr_percent": 0.2})
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_changer_type": "Tabular"}
    taps |= {"tap_dependency_table": True, "id_characteristic_table": 0, "max_loading_percent": 100}
    for tap_pos in (0, -3):
        pp.create_transformer_from_parameters(net, 0, 1, 150, 110, 110, 0.2, 12, 0, 0, tap_pos=tap_pos, **taps)
    with pytest.warns(ScopfWarning, match="share a tap table at different tap_pos"):
        run_security_analysis(net, [])
    net.trafo["controllable"] = [True, False]
    confirm(runscopf(net, {"line": [0], "trafo": [0]}))


def test_the_cost_is_that_of_the_tables_when_gens_on_one_bus_price_their_q():
    net = two_buses()
    net.load["q_mvar"], net.ext_grid["max_q_mvar"] = 40.0, 0.0
    add_gen(net, 1, 20, min_q_mvar=-10, max_q_mvar=30)
    net.poly_cost["cq2_eur_per_mvar2"] = [0.0, 0.1, 1.0]
    result = runscopf(net, [])
    expected = 10 * net.res_ext_grid.p_mw[0] + net.res_gen.p_mw @ [50, 20] + net.res_gen.q_mvar**2 @ [0.1, 1.0]
    assert net.res_cost == result.cost == pytest.approx(expected, abs=1e-6)
    assert result.objective == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize(
    ("table", "column"), [("line", "p_to_mw"), ("line", "loading_percent"), ("gen", "q_mvar"), ("ext_grid", "p_mw")]
)
def test_a_result_that_runpp_does_not_share_is_withheld(monkeypatch, table, column):
    def disagreeing(net, **options):
        pp.runpp(net, **options)
        net[f"res_{table}"].loc[0, column] += 0.5

    monkeypatch.setattr(results, "runpp", disagreeing)
    with pytest.raises(NotConverged, match=f"withheld: res_{table}.{column} at index 0"):
        runscopf(two_buses(), [])


def test_a_breaker_entered_as_a_tiny_line():
    net = two_buses(r_ohm=1.0)
    net.sn_mva = 1.0
    add_line(net, 1, bus := add_bus(net), x_ohm=1e-6)
    net.load["bus"] = bus
    with pytest.warns(ScopfWarning, match="line 2: so small an impedance"):
        confirm(runscopf(net, {"line": [0]}))


def test_a_switch_whose_z_ohm_is_nan_fuses_its_buses():
    net = two_buses()
    pp.create_switch(net, 1, bus := add_bus(net), "b")
    net.load["bus"], net.switch["z_ohm"] = bus, np.nan
    confirm(runscopf(net))
    assert net.res_cost == pytest.approx(1000, abs=1e-2)


@pytest.mark.parametrize("sn_mva", [100, 2])
def test_an_impedance_whose_sn_mva_may_be_only_a_base_is_announced(sn_mva):
    net = two_buses()
    pp.create_impedance(net, 0, 1, 0, 2e-4 * sn_mva, sn_mva)
    with pytest.warns(ScopfWarning, match="net.impedance 0: sn_mva is the limit"):
        run_security_analysis(net, [])
    net.impedance["max_loading_percent"] = 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("error", ScopfWarning)
        assert run_security_analysis(net).secure


def test_load_that_the_intact_grid_does_not_reach_shows_in_the_result():
    net = two_buses()
    pp.create_load(net, add_bus(net), 47)
    with pytest.warns(ScopfWarning, match="47 MW of load"):
        found = runscopf(net, []), run_security_analysis(net, [])
    assert all(each.unsupplied_load_mw == pytest.approx(47) and "47 MW" in str(each) for each in found)


@pytest.mark.parametrize("study", ["dispatch", "scenarios", "analysis"])
def test_controllers_that_are_not_run_are_announced_once(study):
    net = substation(tap_side="hv", tap_neutral=0, tap_pos=0, tap_min=-2, tap_max=2, tap_step_percent=1.5)
    DiscreteTapControl(net, 0, 0.99, 1.01)
    with pytest.warns(ScopfWarning, match=r"net.controller 0 \(DiscreteTapControl\) are not run") as caught:
        scenarios = {("load", "p_mw"): net.load[["p_mw"]].T}
        {
            "dispatch": lambda: runscopf(net, []),
            "scenarios": lambda: pp.runscopf_scenarios(net, scenarios, []),
            "analysis": lambda: run_security_analysis(net, [], scenarios=scenarios),
        }[study]()
    assert sum(each.category is ScopfWarning for each in caught) == 1


def test_an_sscs_losses_are_dispatched_right_beside_a_voltage_dependent_load():
    net = weak_feeder()
    pp.create_ssc(net, 1, 3, 20, 1.04)
    net.load["const_z_q_percent"] = 60.0
    result = runscopf(net, [])
    dispatched = result.dispatch.query("element == 'ext_grid' and quantity == 'p_mw'").after.item()
    assert result.objective == pytest.approx(result.cost, rel=1e-7)
    assert dispatched == pytest.approx(confirm(result).res_ext_grid.p_mw.item(), abs=1e-5)


def test_a_tcsc_at_a_distributed_slack_is_refused_even_if_a_gen_becomes_that_slack_later():
    net = weak_feeder()
    far = pp.create_bus(net, net.bus.vn_kv[1])
    pp.create_tcsc(net, 1, far, 10, -40, 0, 100, controllable=False)
    net.gen[["in_service", "slack_weight", "max_p_mw"]] = True, 1.0, 500.0
    assert len(run_security_analysis(net, {"line": [0]}, distributed_slack=True).contingencies) == 1
    with pytest.raises(InputError, match="After contingency 'ext_grid 0', net.tcsc 0 ends at a slack's bus"):
        run_security_analysis(net, {"ext_grid": [0]}, distributed_slack=True)
    net.tcsc["from_bus"] = 0
    with pytest.raises(InputError, match="^net.tcsc 0 ends at a slack's bus"):
        runscopf(net, [], distributed_slack=True)


def test_a_tcsc_that_an_outage_leaves_as_the_only_link_to_a_weighted_gen_is_refused():
    net = weak_feeder()
    far = pp.create_bus(net, net.bus.vn_kv[1])
    pp.create_tcsc(net, 1, far, 10, -40, 0, 100, controllable=False)
    beside = pp.create_impedance(net, 1, far, 0.01, 0.1, 100, max_loading_percent=0.0)
    gen = pp.create_gen(net, far, 1.0, slack_weight=1.0)
    assert len(run_security_analysis(net, {"line": [0]}, distributed_slack=True).contingencies) == 1
    with pytest.raises(InputError, match="After contingency 'impedance 0', net.tcsc 0 is the only link"):
        run_security_analysis(net, {"impedance": [beside]}, distributed_slack=True)
    net.impedance["in_service"] = False
    assert power_flow(net, distributed_slack=True)
    assert net.res_gen.p_mw[gen] == pytest.approx(1.0)  # its weight is ignored
