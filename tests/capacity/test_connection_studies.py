"""Capacities over scenarios, for several applicants at once and with curtailment, on paper and against runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from small_nets import add_bus, add_line, bundled, empty_net

from pandapower_scopf import InputError, hosting_capacity, transfer_capacity
from verification.oracle import assert_same_tables, broken_limits, input_tables, power_flow

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
RULES = ["max", "pro_rata", "queue"]


def fork():
    """A double line of 100 MVA feeds bus 1. From there one of 60 MVA leads to bus 2, and one of 70 MVA to bus 3."""
    net = empty_net()
    buses = [add_bus(net) for _ in range(4)]
    pp.create_ext_grid(net, buses[0])
    for start, end, rating_mva in 2 * [(0, 1, 100), (1, 2, 60), (1, 3, 70)]:
        add_line(net, start, end, rating_mva, x_ohm=0.1)
    pp.create_load(net, 1, 0)
    pp.create_load(net, 2, 0)
    return net, {"line": [0, 1, 2]}


def loads(**by_name):
    return {("load", "p_mw"): pd.DataFrame(by_name).T}


def holds(net, outages, p_mw, scenarios=None, kind="sgen", q_per_p=0.0):
    """By runpp, with the new units at these powers."""
    built = copy.deepcopy(net)
    for bus, own in p_mw.items():
        (pp.create_sgen if kind == "sgen" else pp.create_load)(built, bus, own, q_per_p * own)
    names = next(iter(scenarios.values())).index if scenarios else [None]
    for name in names:
        for (table, column), values in (scenarios or {}).items():
            built[table].loc[values.columns, column] = values.loc[name]
        for line in [None, *outages["line"]]:
            built.line["in_service"] = built.line.index != line
            if not power_flow(built) or broken_limits(built, "base" if line is None else "outage"):
                return False
    return True


def test_the_capacity_is_the_least_of_the_scenarios():
    net, outages = fork()
    before = input_tables(net)
    table = hosting_capacity(net, [1, 2], outages, scenarios=loads(town=[30, 0], farm=[0, 10]))
    assert table.p_mw.tolist() == pytest.approx([110, 60], abs=0.05) and table.scenario.tolist() == ["farm", "town"]
    assert_same_tables(input_tables(net), before)


def test_a_transfer_is_the_least_of_the_scenarios():
    net, outages = fork()
    sides = {"ext_grid": [0]}, {"load": [1]}
    found = transfer_capacity(net, *sides, outages, scenarios=loads(light=[0, 0], heavy=[60, 5], farm=[0, 20]))
    assert (found.p_mw, found.scenario, found["index"]) == (pytest.approx(35, abs=0.05), "heavy", 3)
    assert found.net_after().load.p_mw.tolist() == pytest.approx([60, 40], abs=0.05)


@pytest.mark.parametrize("kind", ["sgen", "load"])
@pytest.mark.parametrize(
    ("rule", "requests", "p_mw", "causes"),
    [
        ("queue", {2: 90, 3: 90}, [60, 40], ["limit", "limit"]),
        ("queue", {3: 90, 2: 20, 1: 50}, [70, 20, 10], ["limit", "request", "limit"]),
        ("queue", {1: 200, 2: 20, 3: 0}, [100, 0, 0], ["limit", "limit", "request"]),
        ("pro_rata", {2: 120, 3: 40}, [60, 20], ["limit", "limit"]),
        ("pro_rata", {2: 30, 3: 40}, [30, 40], ["request", "request"]),
        ("max", {2: 120, 3: 25}, [60, 25], ["limit", "request"]),
    ],
)
def test_joint_capacities_on_paper(kind, rule, requests, p_mw, causes):
    net, outages = fork()
    table = hosting_capacity(net, requests, outages, joint=rule, kind=kind)
    assert table.p_mw.tolist() == pytest.approx(p_mw, abs=0.05) and table.cause.tolist() == causes
    assert table.requested_mw.to_dict() == requests and (table.p_mw <= table.requested_mw).all()


def test_without_joint_each_bus_is_on_its_own():
    net, outages = fork()
    pd.testing.assert_frame_equal(hosting_capacity(net, {2: 5, 3: 5}, outages), hosting_capacity(net, [2, 3], outages))


def test_the_largest_sum_holds_in_all_scenarios_at_once():
    """Either scenario alone would give one applicant more than the other scenario allows."""
    net, outages = fork()
    ratings = pd.DataFrame(100.0, ["north", "south"], net.line.index)
    ratings.loc["north", [1, 4]], ratings.loc["south", [2, 5]] = 50.0, 50.0
    scenarios = {("line", "max_loading_percent"): ratings}
    table = hosting_capacity(net, {2: 100, 3: 100}, outages, joint="max", scenarios=scenarios)
    assert table.p_mw.tolist() == pytest.approx([30, 35], abs=0.05) and table.scenario.tolist() == ["north", "south"]


def test_new_loads_share_the_load_that_may_be_cut_off():
    net, _ = fork()
    net.line.loc[3, "in_service"] = False
    table = hosting_capacity(net, {2: 50, 3: 50}, {"line": [0]}, joint="max", kind="load", max_lost_load_mw=30)
    assert table.p_mw.sum() == pytest.approx(30, abs=0.05) and set(table.quantity) == {"lost_load_mw"}


@pytest.mark.parametrize("rule", RULES)
def test_an_applicant_that_is_cut_off_does_not_hold_the_others_back(rule):
    net, outages = fork()
    table = hosting_capacity(net, {add_bus(net): 10, 2: 90}, outages, joint=rule)
    assert table.p_mw.tolist() == pytest.approx([0, 60], abs=0.05) and table.cause.tolist() == ["unsupplied", "limit"]


def meshed_grid():
    """The IEEE 30-bus grid without any control, at two light loads."""
    net = bundled("case30")
    net.gen["controllable"] = net.ext_grid["controllable"] = False
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = np.nan
    net.gen["p_mw"] *= 0.5
    net.line["max_loading_percent_nminus1"] = 120.0
    scenarios = {
        ("load", name): pd.DataFrame({"light": 0.5 * net.load[name], "mid": 0.7 * net.load[name]}).T
        for name in ("p_mw", "q_mvar")
    }
    return net, {"line": [3, 6, 17, 24, 27, 32]}, scenarios


@pytest.mark.slow(but="max")
@pytest.mark.parametrize("rule", RULES)
def test_runpp_confirms_each_rule_and_refutes_two_percent_more(rule):
    net, outages, scenarios = meshed_grid()
    requests = {14: 60.0, 19: 40.0, 23: 50.0}
    table = hosting_capacity(net, requests, outages, joint=rule, scenarios=scenarios, q_per_p=-0.1)
    assert 10 < table.p_mw.sum() < 140 and holds(net, outages, table.p_mw, scenarios, q_per_p=-0.1)
    assert not holds(net, outages, 1.02 * table.p_mw, scenarios, q_per_p=-0.1)
    if rule == "max":
        queue = hosting_capacity(net, requests, outages, joint="queue", scenarios=scenarios, q_per_p=-0.1)
        assert table.p_mw.sum() > queue.p_mw.sum() + 1


@pytest.mark.parametrize("kind", ["sgen", "load"])
@pytest.mark.parametrize(("short_term_percent", "p_mw"), [(np.nan, 120), (150, 90), (100, 60)])
def test_a_curtailable_unit_keeps_just_the_short_term_limits(kind, short_term_percent, p_mw):
    net, outages = fork()
    net.line["max_loading_percent_short_term"] = short_term_percent
    assert hosting_capacity(net, [2], outages, kind=kind, curtailable=True).p_mw[2] == pytest.approx(p_mw, abs=0.05)


@pytest.mark.parametrize("mode", ["preventive", "corrective"])
@pytest.mark.parametrize("rule", RULES)
def test_curtailable_applicants_share_the_short_term_limit(rule, mode):
    net, outages = fork()
    net.line["max_loading_percent_short_term"] = 150.0
    table = hosting_capacity(net, {2: 100, 3: 100}, outages, mode, joint=rule, curtailable=True)
    assert table.p_mw.sum() == pytest.approx(150, abs=0.1)


def test_curtailment_gives_no_other_unit_an_action_in_preventive_mode():
    """Load 0 needs the gen after an outage. That fails at 0 MW, and a new load would worsen it."""
    net, outages = fork()
    net.load.loc[0, "p_mw"], net.line["max_loading_percent_short_term"] = 120.0, 150.0
    pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=100, min_q_mvar=-9, max_q_mvar=9, ramp_mw_per_min=10.0)
    preventive, corrective = (
        hosting_capacity(net, [1], outages, mode, kind="load", curtailable=True)
        for mode in ("preventive", "corrective")
    )
    assert preventive.attrs["set_aside"] == ["line 0"] and corrective.attrs["set_aside"] == []
    assert corrective.p_mw[1] == pytest.approx(30, abs=0.1)


@pytest.mark.parametrize(
    ("buses", "options", "message"),
    [
        ({2: -1}, {"joint": "max"}, "request at bus 2 must be"),
        ({2: np.nan}, {"joint": "queue"}, "request at bus 2 must be"),
        ({2: -1}, {}, "request at bus 2 must be"),
        ({9: 1}, {"joint": "max"}, "9"),
        ({}, {"joint": "max"}, "buses is empty"),
        (pd.Series([1, 2], [2, 2]), {"joint": "max"}, "two requests"),
        ([2], {"joint": "max"}, "needs the requests"),
        ({2: 1}, {"joint": True}, "joint must be"),
        ([2], {"curtailable": "yes"}, "curtailable must be"),
        ([2], {"scenarios": {("load", "p_mw"): pd.DataFrame({0: [1, 2]}, ["a", "a"])}}, "'a' twice"),
    ],
)
def test_bad_input(buses, options, message):
    with pytest.raises(InputError, match=message):
        hosting_capacity(fork()[0], buses, **options)
