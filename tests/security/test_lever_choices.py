"""The levers find the plain answer, and the cheaper of two."""

import copy
import itertools
import time

import pandapower as pp
import pytest
from scipy.optimize import brentq
from small_nets import add_bus, add_gen, add_line, bundled, empty_net

from pandapower_scopf import Contingency, ScopfWarning
from pandapower_scopf.security import shedding
from verification.lever_study import check_lever_net
from verification.oracle import confirm, power_flow

pytestmark = pytest.mark.filterwarnings("ignore:.*not secure")


def fed_buses(count, **ext_grid):
    net = empty_net()
    for _ in range(count):
        add_bus(net)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.02, **ext_grid), "ext_grid", 10)
    return net


def add_sgen(net, bus, max_p_mw, price):
    limits = {"min_p_mw": 0, "max_p_mw": max_p_mw, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_poly_cost(net, pp.create_sgen(net, bus, 0, controllable=True, **limits), "sgen", price)


@pytest.mark.parametrize("prices", [(500, 12, 80), (12, 500, 80), (500, 80, 12)])
def test_of_several_ties_the_one_that_costs_the_dispatch_least_is_closed(prices):
    net = fed_buses(5)
    add_line(net, 0, 1, 100)
    pp.create_load(net, 1, 30)
    for bus, load_mw, price in zip((2, 3, 4), (85, 90, 95), prices, strict=True):
        add_line(net, 0, bus, 100)
        add_line(net, 1, bus, 100, in_service=False)
        pp.create_load(net, bus, load_mw)
        add_sgen(net, bus, 40, price)

    def solved(ties):
        net.line["switchable"] = net.line.index.isin(ties)
        return pp.runscopf(net, {"line": [0]}, "corrective", max_lost_load_mw=0, keep_radial=True)

    ties = net.line.index[~net.line.in_service]
    result = solved(ties)
    assert result.cost == pytest.approx(min(solved([tie]).cost for tie in ties), rel=1e-3)
    confirm(result)


@pytest.mark.parametrize("load_at_slack_mw", [0, 5])
def test_a_tie_reconnects_a_parted_slack_although_a_gen_could_replace_it(load_at_slack_mw):
    net = fed_buses(4)
    for start, end, rating_mva in ((0, 1, 150), (1, 2, 100), (2, 3, 100)):
        add_line(net, start, end, rating_mva)
    tie = add_line(net, 0, 3, 60, in_service=False)
    net.line["switchable"] = ~net.line.in_service
    pp.create_loads(net, [0, 1, 3], [load_at_slack_mw, 50, 40])
    add_gen(net, 2, 50, max_p_mw=100, vm_pu=1.02, slack_weight=1)
    net.line.loc[2, "max_loading_percent_nminus1"] = 35  # so the gen cannot feed all load
    result = pp.runscopf(net, {"line": [0]}, "corrective", distributed_slack=True, max_lost_load_mw=0)
    assert ("line", tie) in zip(result.corrective_actions.element, result.corrective_actions["index"], strict=True)
    assert result.contingencies.lost_load_mw.tolist() == [0]
    confirm(result, distributed_slack=True)


def test_load_is_resupplied_from_the_gen_that_replaces_a_lost_slack():
    net = fed_buses(4)
    for start, end in itertools.pairwise(range(4)):
        add_line(net, start, end)
    add_line(net, 1, 3, in_service=False)
    net.line["switchable"] = ~net.line.in_service
    pp.create_loads(net, [1, 3], [50, 10])
    add_gen(net, 2, 50)
    result = pp.runscopf(net, [Contingency("both", {"ext_grid": [0], "line": [2]})], "corrective")
    assert result.contingencies.lost_load_mw.tolist() == [0]
    confirm(result)


@pytest.mark.parametrize("element", ["storage", "sgen"])
def test_a_switching_cuts_off_no_unit_that_draws_power(element):
    net = fed_buses(3)
    for start, end, rating_mva in ((0, 1, 60), (0, 1, 60), (1, 2, 100)):
        add_line(net, start, end, rating_mva)
    net.line["switchable"] = [False, False, True]
    pp.create_load(net, 1, 50)
    pp.create_storage(net, 2, 30, 100) if element == "storage" else pp.create_sgen(net, 2, -30)
    result = pp.runscopf(net, {"line": [0, 2]}, "corrective", on_insecure="warn")
    assert result.contingencies.status.tolist() == ["insecure", "secure"]
    assert result.contingencies.lost_charging_mw.tolist() == pytest.approx([0, 30])
    assert "lost charging: in 1 of them, at most 30 MW (line 2)" in str(result)


@pytest.mark.parametrize("max_p_mw", [70, 100, 131])
def test_shedding_is_found_where_losses_make_each_choice_of_loads_miss(max_p_mw):
    net = fed_buses(4, max_p_mw=max_p_mw)
    for start, end, km in ((0, 1, 18), (1, 2, 16), (2, 3, 31), (3, 0, 19)):
        add_line(net, start, end, 300, r_ohm=0.05 * km, x_ohm=0.39 * km)
    pp.create_loads(net, [1, 2, 3], [55, 51, 42], 10)
    add_gen(net, 2, 20, max_p_mw=120, vm_pu=1.02)
    result = pp.runscopf(net, {"gen": [0]}, "corrective", load_shedding=True)
    confirm(result)

    def beyond_the_slack_mw(kept):
        net.gen["in_service"], net.load["scaling"] = False, kept
        assert power_flow(net)
        return net.res_ext_grid.p_mw[0] - max_p_mw

    shed_evenly_mw = 148 * (1 - brentq(beyond_the_slack_mw, 0.1, 1))
    assert 148 - max_p_mw < result.contingencies.shed_load_mw.iloc[0] < shed_evenly_mw + 0.02


def needs_dispatch_and_shedding(sheddable_mw):
    net = fed_buses(2)
    for _ in range(2):
        add_line(net, 0, 1, 100)
    pp.create_loads(net, [1, 1], [150 - sheddable_mw, sheddable_mw])
    net.load["sheddable"] = [False, True]
    add_sgen(net, 1, 30, 50)
    return net


@pytest.mark.parametrize("on_insecure", ["warn", "set_aside"])
def test_the_dispatch_helps_where_shedding_alone_is_not_enough(on_insecure):
    net = needs_dispatch_and_shedding(25)
    result = pp.runscopf(net, {"line": [0]}, "corrective", load_shedding=True, on_insecure=on_insecure)
    assert result.contingencies.shed_load_mw.tolist() == pytest.approx([150 - 30 - 102], abs=0.2)
    confirm(result)


def test_the_rating_that_an_unsecurable_outage_needs_counts_on_shedding():
    net = needs_dispatch_and_shedding(5)
    result = pp.runscopf(net, {"line": [0]}, "corrective", load_shedding=True, on_insecure="set_aside")
    assert result.contingencies.cause.tolist() == ["unsecurable"]
    assert result.violations.best_value.tolist() == pytest.approx([(150 - 30 - 5) / 1.02], abs=0.2)


def test_shedding_ends_at_the_time_limit(monkeypatch):
    clock = itertools.count(time.time(), 400)  # each look at it takes that many seconds
    monkeypatch.setattr(shedding, "time", type("Clock", (), {"time": staticmethod(lambda: next(clock))}))
    net = needs_dispatch_and_shedding(100)
    with pytest.warns(ScopfWarning, match="time_limit_s"):
        result = pp.runscopf(net, {"line": [0]}, "corrective", load_shedding=True, time_limit_s=300, on_insecure="warn")
    assert (result.stopped_by, result.contingencies.cause.iloc[0]) == ("time_limit_s", "undecided")


@pytest.mark.parametrize(("name", "load_shedding"), [("case5", True), ("case39", False)])
def test_actions_are_found_while_units_saturate(name, load_shedding):
    net = bundled(name)
    net.gen["slack_weight"] = 1.0
    options = {"distributed_slack": True, "enforce_p_lims": True, "load_shedding": load_shedding}
    result = pp.runscopf(net, {"gen": net.gen.index}, "corrective", on_insecure="set_aside", n_jobs=1, **options)
    assert "corrected" in set(result.contingencies.status)
    confirm(result, distributed_slack=True)


def test_the_integer_solver_prints_nothing(capfd):
    net = copy.deepcopy(bundled("case39"))
    options = {"max_actions": 3, "load_shedding": True, "on_insecure": "set_aside", "n_jobs": 1}
    result = pp.runscopf(net, {"line": net.line.index[18:]}, "corrective", **options)
    assert result.corrective_actions.contingency.value_counts().max() == 3
    assert capfd.readouterr().out == ""


@pytest.mark.slow(but="^[01]$")
@pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
@pytest.mark.parametrize("seed", [0, 1, 83, 114, 121, 232, 310])  # gens on curves that saturate or act; distant svcs
def test_runpp_confirms_random_nets_with_every_lever_at_once(seed):
    assert check_lever_net(seed)[0] == "dispatch confirmed"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
def test_the_rounds_end_where_the_nlp_is_just_within_the_tolerance_and_the_power_flow_just_beyond():
    assert check_lever_net(674)[0] == "dispatch confirmed"
