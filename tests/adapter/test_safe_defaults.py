"""What the optimiser may not do unless it is asked: turn an infeed's angle, start a unit, or drain an empty storage."""

import copy

import pandapower as pp
import pandas as pd
import pytest
from small_nets import add_bus, add_gen, add_line, bundled, empty_net, two_buses

from pandapower_scopf import Change, Contingency, InputError, NotConverged, read_contingencies, run_security_analysis
from verification.oracle import confirm, power_flow

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")


def town_between_two_infeeds(east_degree):
    net = empty_net()
    west, town, east = (add_bus(net) for _ in range(3))
    pp.create_ext_grid(net, west)
    pp.create_ext_grid(net, east, va_degree=east_degree)
    for end in (west, west, east, east):
        add_line(net, end, town, 100, r_ohm=1, x_ohm=4)
    pp.create_load(net, town, 60)
    return net


def test_fixed_infeeds_hold_their_angles():
    net = town_between_two_infeeds(-2.7)
    result = pp.runscopf(copy.deepcopy(net), on_insecure="set_aside")
    net.line.loc[0, "in_service"] = False
    assert power_flow(net) and net.res_line.loading_percent[1] > 110
    assert result.contingencies.max_loading_percent["line 0"] == pytest.approx(net.res_line.loading_percent[1])
    assert not result.secure


@pytest.mark.parametrize("sign", ["controllable", "poly_cost", "pwl_cost", "va_controllable"])
def test_an_infeed_turns_once_it_is_meant_to_be_dispatched(sign):
    net = town_between_two_infeeds(-2.7)
    if sign == "poly_cost":
        pp.create_poly_cost(net, 1, "ext_grid", 1)
    elif sign == "pwl_cost":
        pp.create_pwl_cost(net, 1, "ext_grid", [[-500, 500, 1]])
    else:
        net.ext_grid[sign] = [False, True]
    confirm(result := pp.runscopf(net))
    assert result.secure and net.res_bus.va_degree[2] > -2.5


def test_fixed_infeeds_share_a_distributed_slack_by_their_weights():
    net = town_between_two_infeeds(0)
    net.ext_grid["slack_weight"] = [3.0, 1.0]
    pp.runscopf(solved := copy.deepcopy(net), [], distributed_slack=True)
    assert power_flow(net, distributed_slack=True)
    assert solved.res_ext_grid.p_mw.tolist() == pytest.approx(net.res_ext_grid.p_mw.tolist(), abs=1e-3)


def test_infeeds_whose_angles_overload_the_intact_grid_are_not_turned_either():
    net = town_between_two_infeeds(-4)
    assert power_flow(net)
    with pytest.raises(NotConverged, match=f"line 0: loading_percent {net.res_line.loading_percent[0]:.4g}"):
        pp.runscopf(net, on_insecure="warn")


def test_the_nets_own_distributed_slack_holds_unless_the_call_says_otherwise():
    net = two_buses(rating_mva=80)
    net.gen["slack_weight"] = 1.0
    pp.set_user_pf_options(net, distributed_slack=True)
    assert run_security_analysis(net).secure and run_security_analysis(net).options.distributed_slack
    assert not run_security_analysis(net, distributed_slack=False).secure


def market_with_an_idle_unit(rating_mva=80):
    """The idle gen is the cheaper way to relieve the lines."""
    net = two_buses(rating_mva)
    add_gen(net, 1, 20, min_p_mw=40, ramp_mw_per_min=10)
    net.gen["slack_weight"] = [0.0, 1.0]
    net.poly_cost["redispatch_up_eur_per_mw"] = net.poly_cost.cp1_eur_per_mw
    net.poly_cost["redispatch_down_eur_per_mw"] = 0.0
    net.gen.loc[0, "ramp_mw_per_min"] = 0.0
    return net


@pytest.mark.parametrize("options", [{}, {"mode": "corrective"}, {"distributed_slack": True, "enforce_p_lims": True}])
def test_a_redispatch_leaves_an_idle_unit_off(options):
    net = market_with_an_idle_unit()
    confirm(result := pp.runscopf(net, objective="redispatch", **options))
    assert result.objective == pytest.approx(20 * 50, rel=0.01) and result.corrective_actions.empty
    result.apply(net)
    pp.runpp(net, numba=False)
    assert net.res_gen.p_mw.tolist() == pytest.approx([20, 0], abs=0.2) and net.gen.min_p_mw[1] == 40


def test_a_unit_that_the_market_starts_later_is_not_held_back_by_its_ramp():
    net = market_with_an_idle_unit(500)
    net.gen["ramp_mw_per_min"] = 0.1
    market = pd.DataFrame({1: [0.0, 50.0, 0.0]})
    schedule = pp.runscopf_timeseries(net, {("gen", "p_mw"): market}, objective="redispatch")
    assert schedule.table("res_gen", "p_mw")[1].tolist() == pytest.approx([0, 50, 0], abs=1e-3)


@pytest.mark.parametrize(("soc_percent", "price", "p_mw"), [(0, 0, 0), (100, -99, 0), (0, -99, 50), (100, 0, -50)])
def test_an_empty_storage_gives_nothing_and_a_full_one_takes_nothing(soc_percent, price, p_mw):
    net = two_buses()
    limits = {"min_p_mw": -50, "max_p_mw": 50, "min_q_mvar": 0, "max_q_mvar": 0}
    storage = pp.create_storage(net, 1, 0, max_e_mwh=100, soc_percent=soc_percent, controllable=True, **limits)
    pp.create_poly_cost(net, storage, "storage", price)
    pp.runscopf(net, [])
    assert net.res_storage.p_mw[storage] == pytest.approx(p_mw, abs=1e-3)


def test_an_empty_storage_secures_no_outage():
    net = two_buses(rating_mva=80)
    limits = {"min_p_mw": -50, "max_p_mw": 0, "min_q_mvar": 0, "max_q_mvar": 0, "ramp_mw_per_min": 10}
    pp.create_storage(net, 1, 0, 100, soc_percent=0, controllable=True, **limits)
    net.gen["ramp_mw_per_min"] = 0.0
    assert pp.runscopf(net, mode="corrective").corrective_actions.empty
    assert net.res_gen.p_mw[0] == pytest.approx(20, abs=0.2)


@pytest.mark.parametrize(
    ("amount", "load_mw"), [({"to_mw": 160}, 160), ({"by_mw": 30}, 130), ({"by_percent": 50}, 150)]
)
def test_a_unit_that_a_contingency_trips_takes_no_share_of_its_change(amount, load_mw):
    net = two_buses(rating_mva=100)
    net.gen["in_service"] = False
    pp.create_load(net, 1, 40)
    entry = Contingency("swap", {"load": [1]}, changes=[Change({"load": [0, 1]}, **amount)])
    row = run_security_analysis(net, [entry]).contingencies.loc["swap"]
    assert row.max_loading_percent == pytest.approx(load_mw / 2, abs=0.1)


@pytest.mark.parametrize(("order", "load_mw"), [((0, 1), 160), ((1, 0), 80)])
def test_the_records_of_a_con_act_in_their_order(order, load_mw, tmp_path):
    net = two_buses(rating_mva=100)
    net.gen["in_service"] = False
    pp.create_load(net, 1, 100)
    net.load["source_id"], records = ["1", "2"], ["REMOVE LOAD 1 FROM BUS 1", "SET BUS 1 LOAD TO 160 MW"]
    (path := tmp_path / "study.con").write_text(
        "\n".join(["CONTINGENCY A", *(records[k] for k in order), "END", "END"])
    )
    row = run_security_analysis(net, read_contingencies(path, net)).contingencies.loc["A"]
    assert row.max_loading_percent == pytest.approx(load_mw / 2, abs=0.1)


def test_power_for_units_that_all_trip_is_refused():
    entry = Contingency("swap", {"load": [0]}, changes=[Change({"load": [0]}, to_mw=50)])
    with pytest.raises(InputError, match="no unit is left to take that power"):
        run_security_analysis(two_buses(), [entry])


def test_a_vsc_out_of_service_leaves_its_island_unfed():
    net = bundled("case9")
    cost = pp.runscopf(net, []).cost
    offshore, farm, cable = (
        pp.create_bus(net, 345),
        pp.create_bus(net, 345),
        pp.create_bus_dc(net, 320, in_service=False),
    )
    pp.create_line_from_parameters(net, offshore, farm, 8, 0.03, 0.3, 0, 1)
    pp.create_sgen(net, farm, 25)
    pp.create_vsc(net, offshore, cable, 0.5, 15, 0.1, control_mode_ac="slack", in_service=False)
    confirm(result := pp.runscopf(net, []))
    assert result.cost == pytest.approx(cost) and net.vsc.control_mode_ac[0] == "slack"


def test_real_outputs_are_what_runpp_and_a_later_study_find():
    net = two_buses(rating_mva=80, r_ohm=1)
    net.gen["slack_weight"], net.gen["min_p_mw"] = 3.0, 5.0
    result = pp.runscopf(net, distributed_slack=True)
    outputs = net.res_gen.p_mw.tolist()
    result.apply(net, real_outputs=True)
    pp.runpp(net, numba=False)
    assert net.gen.p_mw.tolist() == pytest.approx(outputs) == net.res_gen.p_mw.tolist()
    again = run_security_analysis(net, distributed_slack=True).contingencies
    assert again.max_loading_percent.tolist() == pytest.approx(result.contingencies.max_loading_percent.tolist())
