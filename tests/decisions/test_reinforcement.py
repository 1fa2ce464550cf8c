"""The cheapest candidates that make a grid secure."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from small_nets import add_bus, add_gen, add_line, bundled, two_buses

import pandapower_scopf as scopf
from pandapower_scopf import plotting
from pandapower_scopf.tuning import decisions as tuning
from pandapower_scopf_cli import main
from verification.oracle import assert_same_tables, confirm, input_tables
from verification.study_cases import load_scenarios
from verification.weak_nets import can_be_secured, find_cheapest_by_enumeration, weak_net, with_built


def weak_pair(rating_mva=70):
    """100 MW of load behind two lines, and no gen."""
    net = two_buses(rating_mva)
    net.gen["in_service"] = False
    return net


def offer_line(net, cost, rating_mva=70, **values):
    return add_line(net, 0, 1, rating_mva, in_service=False, construction_cost=cost, **values)


def list_built(plan):
    return sorted(zip(plan.built.element, plan.built["index"], strict=True))


def test_the_cheapest_sufficient_candidate_is_built():
    net = weak_pair()
    offer_line(net, 1.0, rating_mva=20)  # it would be overloaded itself
    offer_line(net, 9.0)
    enough = offer_line(net, 5.0)
    before = input_tables(net)
    plan = scopf.plan_reinforcement(net)
    assert plan.secure and plan.cost == 5 and list_built(plan) == [("line", enough)]
    assert plan.built.needed_for[0] == "line 0, line 1" and f"line {enough}" in plan.result.contingencies.index
    assert_same_tables(input_tables(net), before)
    confirm(plan.result)

    plan.apply(net)
    assert scopf.run_security_analysis(net).secure and scopf.plan_reinforcement(net).built.empty


@pytest.mark.parametrize("contingencies", ["n-1", {"line": [0, 1]}])
def test_an_uprated_line_is_lost_in_place_of_the_old_one(contingencies):
    net = weak_pair()
    uprated = [offer_line(net, 2.0, 120, replaces=old) for old in (0, 1)]
    offer_line(net, 5.0)
    plan = scopf.plan_reinforcement(net, contingencies)
    assert list_built(plan) == [("line", row) for row in uprated] and sorted(plan.built.replaces) == [0, 1]
    assert plan.result.contingencies.max_loading_percent.to_numpy() == pytest.approx([100 / 1.2] * 2, abs=0.1)
    assert confirm(plan.result).line.in_service.tolist() == [False, False, True, True, False]


@pytest.mark.parametrize(("mode", "built"), [("preventive", "line"), ("corrective", "gen")])
def test_a_unit_is_built_where_the_mode_lets_it_help(mode, built):
    """The gen may give only 10 MW in the intact grid, and 30 MW are needed after an outage."""
    net = weak_pair()
    gen = add_gen(net, 1, 50, in_service=False, construction_cost=1.0, ramp_mw_per_min=3.0)
    scopf.create_constraint(net, [("gen", gen, "p_mw", 1.0)], max_value=10)
    offer_line(net, 5.0)
    plan = scopf.plan_reinforcement(net, mode=mode)
    assert plan.built.element.tolist() == [built]
    confirm(plan.result)


@pytest.mark.parametrize("kind", ["shunt", "sgen", "storage"])
def test_reactive_power_is_built_for_a_voltage(kind):
    net = weak_pair(rating_mva=500)
    net.line["x_ohm_per_km"], net.load["q_mvar"] = 20.0, 60.0
    offer = {"in_service": False, "construction_cost": 1.0}
    ranges = {"controllable": True, "min_p_mw": 0, "max_p_mw": 0, "min_q_mvar": -40, "max_q_mvar": 40}
    if kind == "shunt":
        pp.create_shunt(net, 1, -40, **offer)
    else:
        (pp.create_sgen if kind == "sgen" else pp.create_storage)(net, 1, 0, max_e_mwh=1.0, **ranges, **offer)
    offer_line(net, 5.0, 500)
    plan = scopf.plan_reinforcement(net)
    assert plan.secure and list_built(plan) == [(kind, 0)]


def test_two_lines_that_help_only_together_are_found_among_many(monkeypatch):
    net = weak_pair()
    middle = add_bus(net)
    for cost, (start, end) in enumerate([(0, middle), (middle, 1)], 1):
        add_line(net, start, end, 70, x_ohm=1.0, in_service=False, construction_cost=cost)
    for most in (10, 1):
        monkeypatch.setattr(tuning, "ENUMERATED_CANDIDATES", most)
        assert scopf.plan_reinforcement(net).cost == 3


def test_an_infeasible_intact_grid_is_mended_as_far_as_can_be():
    net = weak_pair(rating_mva=40)
    offer_line(net, 1.0, 40)
    with pytest.warns(scopf.ScopfWarning, match="(?s)No set of candidates.*after line 0"):
        plan = scopf.plan_reinforcement(net)
    assert not plan.secure and plan.built.needed_for.tolist() == ["base"]
    assert "base" not in set(plan.violations.contingency)
    with pytest.raises(scopf.NotSecure) as raised:
        scopf.plan_reinforcement(net, on_insecure="raise")
    assert raised.value.result.cost == 1
    offer_line(net, 2.0, 40)
    assert scopf.plan_reinforcement(net).secure


def test_a_plan_serves_every_load_case(tmp_path):
    net = weak_pair()
    net.line["name"] = ["=1+1", "<i>"]
    scopf.create_parallel_candidates(net, "line", [0, 1], [3.0, 4.0])
    plan = scopf.plan_reinforcement(net, scenarios=load_scenarios(net, {"summer": 0.5, "winter": 1.0, "cold": 1.6}))
    assert plan.secure and plan.cost == 7 and all("at cold" in text for text in plan.built.needed_for)
    for result in plan.result.scenarios.values():
        confirm(result)
    assert str(plan).splitlines()[1].startswith("  build line 3 '<i>, parallel'")
    plan.to_html(tmp_path / "plan.html")
    assert "<i>" not in (tmp_path / "plan.html").read_text(encoding="utf-8")
    plan.to_excel(tmp_path / "plan.xlsx")
    assert pd.read_excel(tmp_path / "plan.xlsx", sheet_name="built").name.tolist() == [
        "<i>, parallel",
        "=1+1, parallel",
    ]
    assert "built" in [text.get_text() for text in plotting.plot_grid(plan).get_legend().get_texts()]


def test_a_switching_spares_an_investment():
    net = weak_pair()
    add_line(net, 0, 1, 70, in_service=False)
    offer_line(net, 5.0)
    net.line["switchable_preventive"] = True
    plan = scopf.plan_reinforcement(net)
    assert plan.secure and plan.built.empty and plan.topology["index"].tolist() == [2]


def test_a_parallel_candidate_has_the_switches_and_the_interfaces_of_its_original():
    net = weak_pair()
    pp.create_switch(net, 0, 1, "l", closed=False)
    scopf.create_interface(net, [("line", 1, "from")], max_p_mw=500)
    assert scopf.create_parallel_candidates(net, "line", [1, 0], pd.Series({0: 1.0, 1: 2.0})) == [2, 3]
    assert net.line.construction_cost.tolist()[2:] == [2, 1] and net.line.in_service.dtype == bool
    assert net.switch[["element", "closed"]].to_numpy().tolist() == [[1, False], [2, False]]
    assert net.interface_branch.element_index.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("construction_cost", -1.0, "index 2, column construction_cost: must be a finite number, zero or more"),
        ("in_service", True, "marks a candidate, but it is in service"),
        ("replaces", 7.0, "column replaces: names no row of net.line that is in service"),
        ("replaces", 2.0, "column replaces: names no row"),
        ("construction_cost", np.nan, "The net has no candidates"),
        ("x_ohm_per_km", np.nan, "index 2, column x_ohm_per_km"),
    ],
)
def test_a_bad_candidate_is_refused(column, value, message):
    net = weak_pair()
    net.line.loc[offer_line(net, 1.0), column] = value
    with pytest.raises(scopf.InputError, match=message):
        scopf.plan_reinforcement(net)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gen", [0], 1), "'line' or 'trafo'"),
        (("line", [5], 1), "no index 5"),
        (("line", [0], -1), "zero or more"),
        (("line", [0, 1], [1]), "1 values for 2"),
    ],
)
def test_bad_copies_are_refused_and_leave_the_net(arguments, message):
    before = input_tables(net := weak_pair())
    with pytest.raises(scopf.InputError, match=message):
        scopf.create_parallel_candidates(net, *arguments)
    assert_same_tables(input_tables(net), before)


def test_the_command_writes_the_reinforced_net(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    pp.to_json(weak_pair(), "net.json")
    assert main(["reinforce", "net.json", "--parallel-line-cost-per-km", "3", "--out", "new.json", "--json"]) == 0
    printed = json.loads(capfd.readouterr().out)
    assert printed["construction_cost"] == 3 and printed["built"] == ["line 2"]
    assert main(["check", "new.json"]) == 0
    assert main(["reinforce", "net.json"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_plan_is_as_cheap_as_enumeration_and_lean(seed):
    net = weak_net(seed)
    plan = scopf.plan_reinforcement(net, n_jobs=1)
    # Some seeds have no secure set at all, and enumeration must then find none at any cost.
    assert find_cheapest_by_enumeration(net, below=plan.cost if plan.secure else float("inf")) is None
    assert can_be_secured(with_built(net, list_built(plan))) == plan.secure
    assert (plan.built.needed_for != "").all()
    confirm(plan.result)


@pytest.mark.slow
def test_case30_is_secured_by_second_circuits():
    net = bundled("case30")
    scopf.set_limits(net, loading_percent_nminus1=120, vm_nminus1_pu=(0.9, 1.15))
    scopf.create_parallel_candidates(net, "line", net.line.index, 1 + net.line.x_ohm_per_km / 20)
    plan = scopf.plan_reinforcement(net, n_jobs=1)
    assert plan.secure and 0 < len(plan.built) <= 3 and (plan.built.needed_for != "").all()
    confirm(plan.result)
