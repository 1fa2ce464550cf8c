"""Openings, closings and bus splits in the intact grid."""

import copy
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from small_nets import add_bus, add_gen, add_line, bundled, empty_net, two_buses

import pandapower_scopf as scopf
from pandapower_scopf import plotting
from pandapower_scopf.adapter.decisions import Decisions
from pandapower_scopf.adapter.topology import Cell, Split, Toggle
from verification.oracle import assert_same_tables, confirm, input_tables, power_flow
from verification.study_cases import WINDY_OPTIONS, day, load_scenarios, windy_hour

WEAK_LINE = 2


def with_weak_line():
    """Cheap power reaches a load over three lines. The weakest lets only 40 MW through after an outage."""
    net = two_buses(rating_mva=150, n_lines=2)
    add_line(net, 0, 1, rating_mva=20)
    net.line["switchable_preventive"] = True
    return net


def with_crowded_bus():
    """Bus 1 joins a strong and a weak corridor to the load at bus 2, and two lines from the infeed to each."""
    net = empty_net()
    source, hub, town = (add_bus(net, name=name) for name in ("source", "hub", "town"))
    pp.create_poly_cost(net, pp.create_ext_grid(net, source), "ext_grid", 10)
    add_line(net, source, hub, 150, x_ohm=1.0)
    add_line(net, source, hub, 150, x_ohm=12.0)
    add_line(net, hub, town, 150, x_ohm=2.0)
    add_line(net, hub, town, 25, x_ohm=2.0)
    add_line(net, source, town, 150, x_ohm=2.0)
    pp.create_load(net, town, 100)
    add_gen(net, town, 50)
    net.bus["splittable"] = True
    return net


def list_cells(result):
    return list(result.topology[["element", "index", "quantity", "before", "after"]].itertuples(index=False, name=None))


def solve_as_it_is(net, *arguments, **options):
    return pp.runscopf(copy.deepcopy(net), *arguments, max_preventive_switchings=0, **options)


@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_a_weak_line_is_opened(mode):
    net = with_weak_line()
    net.gen["ramp_mw_per_min"] = 1.0
    before, plain = input_tables(net), solve_as_it_is(net, mode=mode)
    result = pp.runscopf(net, mode=mode)
    assert list_cells(result) == [("line", WEAK_LINE, "in_service", 1, 0)]
    assert result.objective == pytest.approx(1000, abs=0.1)
    assert result.topology.saving[0] == pytest.approx(plain.objective - 1000, rel=1e-3)
    assert_same_tables(input_tables(net), before)
    assert net.res_scopf_topology.action.tolist() == [1]
    assert not confirm(result).line.in_service[WEAK_LINE]
    assert str(result).splitlines()[1].startswith("  open line 2 from bus 0 to bus 1: saves")


def test_nothing_is_switched_without_a_gain():
    net = with_weak_line()
    net.line["max_i_ka"] = 1.0
    result = pp.runscopf(net)
    assert result.topology.empty and "res_scopf_topology" not in net


def test_a_line_is_closed_to_secure_an_outage_and_is_then_an_outage_itself():
    net = two_buses(rating_mva=70)
    net.gen["in_service"] = False
    spare = add_line(net, 0, 1, 70, in_service=False)
    net.line["switchable_preventive"] = ~net.line.in_service
    result = pp.runscopf(net)
    assert list_cells(result) == [("line", spare, "in_service", 0, 1)]
    assert result.topology.secures[0] == "line 0, line 1" and f"line {spare}" in result.contingencies.index
    confirm(result)


def test_a_switching_may_make_an_infeasible_grid_feasible():
    net = with_weak_line()
    net.gen["in_service"] = False
    with pytest.raises(scopf.NotConverged, match="line 2"):
        solve_as_it_is(net)
    assert pp.runscopf(net).topology.secures[0].startswith("base")
    net.line["switchable_preventive"] = [True, False, False]
    for on_insecure in ("raise", "set_aside"):
        with pytest.raises(scopf.NotConverged, match="line 2"):
            pp.runscopf(net, on_insecure=on_insecure)


@pytest.mark.filterwarnings("ignore:.*set aside")
def test_no_spur_is_made_although_its_loss_would_count_as_secure():
    net = two_buses(rating_mva=500)
    village = add_bus(net)
    add_line(net, 0, village, 500)
    add_line(net, 0, village, 10)
    pp.create_load(net, village, 15)
    net.line["switchable_preventive"] = True
    opened = copy.deepcopy(net)
    opened.line.loc[3, "in_service"] = False
    assert solve_as_it_is(opened).secure
    result = pp.runscopf(net, on_insecure="set_aside")
    assert result.topology.empty and result.contingencies.status["line 2"] == "insecure"


def test_a_split_is_the_best_of_all_and_survives_pandapowers_files(tmp_path):
    net = with_crowded_bus()
    costs = []
    for moved in ([0, 1], [0, 2], [0, 3]):
        own = copy.deepcopy(net)
        bar = add_bus(own)
        for column in ("from_bus", "to_bus"):
            own.line.loc[own.line.index.isin(moved) & (own.line[column] == 1), column] = bar
        if moved != [0, 1]:  # that one parts the hub's two sides, and only removes a path
            costs.append(solve_as_it_is(own).objective)
    result = pp.runscopf(net, max_preventive_switchings=1)
    assert result.objective == pytest.approx(min(costs), rel=1e-3) and min(costs) < 0.8 * solve_as_it_is(net).objective
    assert net.res_bus.index.equals(net.bus.index) and len(net.bus) == 3
    confirm(result)
    assert pp.runscopf(net, warm_start=result).objective == pytest.approx(result.objective, rel=1e-3)

    for _ in range(2):
        result.apply(net)
    assert net.bus.name.tolist()[3:] == ["hub, second bar"] and net.bus.min_vm_pu[3] == net.bus.min_vm_pu[1]
    assert net.switch[["bus", "element", "et", "closed"]].to_numpy().tolist() == [[1, 3, "b", False]]
    pp.to_json(net, str(tmp_path / "net.json"))
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    for saved in (pp.from_json(str(tmp_path / "net.json")), pp.from_excel(str(tmp_path / "net.xlsx"))):
        assert scopf.run_security_analysis(saved).secure and power_flow(saved)
        assert saved.res_line.p_from_mw.to_numpy() == pytest.approx(net.res_line.p_from_mw.to_numpy(), abs=1e-4)


def test_a_result_with_a_split_is_refused_by_a_net_with_another_bus():
    result = pp.runscopf(net := with_crowded_bus())
    add_bus(net)
    before = input_tables(net)
    with pytest.raises(scopf.InputError, match="net.bus has other rows"):
        result.apply(net)
    assert_same_tables(input_tables(net), before)


def test_switches_move_with_their_lines_and_real_couplers_open():
    net = with_crowded_bus()
    for line in range(4):
        pp.create_switch(net, 1, line, "l")
    split = pp.runscopf(net)
    assert sorted(split.topology.element) == ["line", "line", "switch", "switch"]
    confirm(split)

    split.apply(net)
    net.switch["closed"], net.bus["splittable"] = True, False
    net.switch["switchable_preventive"] = net.switch.et == "b"
    coupled = pp.runscopf(net)
    assert list_cells(coupled) == [("switch", 4, "closed", 1, 0)]
    assert coupled.objective == pytest.approx(split.objective, rel=1e-3)


def test_the_fault_of_a_split_bus_takes_both_bars():
    net, split = with_crowded_bus(), Split(1, (Cell("line", 1, "to_bus"), Cell("line", 3, "from_bus")))
    fault = scopf.Contingency("busbar", {"bus": [1]})
    (adapted,) = Decisions(moves=((split,),)).adapt_contingencies(net, [fault], is_n_minus_1=False)
    assert adapted.elements == {"bus": [1, 3]}


def test_a_split_is_undone_without_a_trace():
    net = with_crowded_bus()
    net.user_pf_options = {"init_vm_pu": [1.0, 1.01, 1.02]}
    before, split = input_tables(net), Split(1, (Cell("line", 1, "to_bus"), Cell("line", 3, "from_bus")))
    split.write(net)
    assert net.user_pf_options["init_vm_pu"] == [1.0, 1.01, 1.02, 1.01]
    split.undo(net)
    Toggle("line", 0, closes=False).undo(net)
    assert_same_tables(input_tables(net), before)


def test_keep_radial_moves_the_open_point():
    net = empty_net()
    buses = [add_bus(net) for _ in range(4)]
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10)
    for start, end in ((0, 1), (1, 2), (2, 3), (3, 0)):
        add_line(net, start, end, r_ohm=4.0, in_service=start != 3)
    pp.create_loads(net, buses[1:], [20, 15, 30])
    net.line["switchable_preventive"] = True
    radial = pp.runscopf(net, [], objective="losses", keep_radial=True)
    assert list_cells(radial) == [("line", 2, "in_service", 1, 0), ("line", 3, "in_service", 0, 1)]
    assert list_cells(pp.runscopf(net, [], objective="losses")) == [("line", 3, "in_service", 0, 1)]
    assert pp.runscopf(net, [], objective="losses", keep_radial=True, max_preventive_switchings=1).topology.empty


@pytest.mark.parametrize("recourse_time_min", [15.0, math.inf])
def test_one_topology_serves_all_scenarios(recourse_time_min):
    net = with_crowded_bus()
    scenarios = load_scenarios(net, {"low": 0.3, "high": 1.0})
    options = {"recourse_time_min": recourse_time_min, "default_ramp_percent_per_min": 10.0}
    study = pp.runscopf_scenarios(net, scenarios, **options)
    plain = pp.runscopf_scenarios(net, scenarios, max_preventive_switchings=0, **options)
    assert study.topology.saving[0] == pytest.approx(plain.objective - study.objective, rel=1e-2)
    for result in study.scenarios.values():
        assert len(confirm(result).bus) == 4


def test_each_window_of_a_schedule_has_its_own_topology(tmp_path):
    net = with_crowded_bus()
    net.gen["ramp_mw_per_min"] = 2.0
    schedule = pp.runscopf_timeseries(net, day(net, [0.9, 1.0, 0.2, 0.3]), horizon=2)
    assert schedule.topology.time_step.unique().tolist() == [0]
    assert schedule.table("res_bus", "vm_pu")[3].notna().tolist() == [True, True, False, False]
    assert schedule.worst_by_bus.min_time_step[3] in (0, 1)
    for step, n_buses in ((1, 4), (2, 3), (0, 4)):
        schedule.steps[step].apply(net)
        assert len(net.bus) == n_buses and scopf.run_security_analysis(net).secure
    schedule.to_excel(tmp_path / "day.xlsx")
    assert list(pd.read_excel(tmp_path / "day.xlsx", sheet_name=None))[1] == "topology"


def test_a_line_whose_state_follows_a_profile_is_left_alone():
    net = with_weak_line()
    profiles = {("line", "in_service"): pd.DataFrame({WEAK_LINE: [True, True]})}
    assert pp.runscopf_timeseries(net, profiles).topology.empty


def test_a_cap_returns_the_best_that_is_confirmed():
    with pytest.warns(scopf.ScopfWarning, match="time_limit_s"):
        result = pp.runscopf(with_weak_line(), time_limit_s=1e-3, on_insecure="set_aside")
    assert result.stopped_by == "time_limit_s" and result.topology.empty


def test_reports_show_the_actions_first(tmp_path):
    net = with_crowded_bus()
    net.bus.loc[1, "name"] = "<b>hub</b>"
    result = pp.runscopf(net)
    result.to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.index("split bus 1, with line") < page.index('class="facts"') and "<b>hub" not in page
    legend = plotting.plot_grid(result).get_legend()
    assert "split bus" in [text.get_text() for text in legend.get_texts()]


def test_idle_marks_and_options_are_named():
    net = two_buses()
    with pytest.warns(scopf.ScopfWarning, match="max_preventive_switchings has no effect"):
        pp.runscopf(net, max_preventive_switchings=1)
    net.gen["switchable_preventive"] = True
    with pytest.warns(scopf.ScopfWarning, match="net.gen 0: switchable_preventive has no effect"):
        pp.runscopf(net)
    net.bus["splittable"] = ["yes", "no"]
    with pytest.raises(scopf.InputError, match="column splittable: must be True or False"):
        pp.runscopf(net)


@pytest.mark.slow
@pytest.mark.parametrize(("marked", "reference"), [("line", 25296.5), ("bus", 16055.5)])
def test_one_action_is_as_good_as_trying_each(marked, reference):
    net, outages = windy_hour()
    net.line["switchable_preventive"], net.bus["splittable"] = marked == "line", marked == "bus"
    result = pp.runscopf(net, outages, max_preventive_switchings=1, n_jobs=1, **WINDY_OPTIONS)
    assert result.objective < 1.002 * reference
    assert result.objective + result.topology.saving[0] == pytest.approx(25988.3, rel=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*set aside")
def test_more_actions_are_no_worse_and_runpp_confirms_them_beside_taps_and_corrective_switching():
    net = bundled("case14")
    scopf.set_limits(net, loading_percent=100, vm_pu=(0.94, 1.1), vm_nminus1_pu=(0.85, 1.15))
    pp.runpp(net)
    net.line["max_i_ka"] = np.maximum(
        1.5 * net.res_line.i_ka, 0.3 * net.res_line.i_ka.groupby(net.line.from_bus).transform("max")
    )
    net.line["switchable_preventive"], net.bus["splittable"], net.line["switchable"] = True, True, net.line.index < 3
    options = {"mode": "corrective", "on_insecure": "set_aside", "n_jobs": 1}
    results = [pp.runscopf(net, max_preventive_switchings=most, **options) for most in (0, 1, 3)]
    scores = [((each.contingencies.cause != "").sum(), each.objective) for each in results]
    assert scores[0] >= scores[1] >= scores[2]
    # Of all single openings, only that of line 13 secures more, and it would let an outage cut off load.
    assert results[2].net_after("base").line.in_service[13]
    assert (results[2].contingencies.lost_load_mw <= results[0].contingencies.lost_load_mw + 1e-9).all()
    confirm(results[2])
