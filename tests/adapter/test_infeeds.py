"""Several slacks, the gen that replaces a lost one, and dclines."""

import copy

import numpy as np
import pandapower as pp
import pytest
from small_nets import add_bus, add_gen, add_line, empty_net, substation, two_buses

from pandapower_scopf import NotConverged, ScopfWarning, run_security_analysis, runscopf
from verification.oracle import confirm, confirm_analysis, power_flow, single_outages

pytestmark = pytest.mark.filterwarnings("ignore:.*not secure")


def two_infeeds(kind="ext_grid", dear_min_mw=0):
    """Infeeds at 10 and 50 per MW on either side of 60 MW of load, each over two lossless lines."""
    net = empty_net()
    cheap, town, dear = (add_bus(net) for _ in range(3))
    pp.create_load(net, town, 60, 10)
    for bus, price, lowest in ((cheap, 10, 0), (dear, 50, dear_min_mw)):
        for _ in range(2):
            add_line(net, bus, town, x_ohm=8.0)
        if kind == "gen":
            add_gen(net, bus, price, 100, min_p_mw=lowest, slack=True, slack_weight=1.0)
        else:
            pp.create_poly_cost(net, pp.create_ext_grid(net, bus, min_p_mw=lowest, max_p_mw=100), kind, price)
    return net


@pytest.mark.parametrize("distributed_slack", [False, True])
@pytest.mark.parametrize(("kind", "dear_min_mw"), [("ext_grid", 0), ("ext_grid", -20), ("gen", 5)])
def test_infeeds_are_dispatched_by_price_and_apply_reproduces_that(kind, dear_min_mw, distributed_slack):
    net = two_infeeds(kind, dear_min_mw)
    result = runscopf(net, [], distributed_slack=distributed_slack)
    expected = [60 - dear_min_mw, dear_min_mw]
    assert net.res_cost == pytest.approx(np.dot(expected, [10, 50]), abs=1e-2)
    result.apply(net)
    pp.runpp(net, numba=False, distributed_slack=distributed_slack)  # with lightsim2grid, if that is installed
    assert net[f"res_{kind}"].p_mw.tolist() == pytest.approx(expected, abs=1e-3)


def test_after_an_outage_each_infeed_holds_its_angle():
    net = two_infeeds()
    result = runscopf(net, {"line": [0, 2]})
    assert result.secure and net.res_ext_grid.p_mw[1] == pytest.approx(0, abs=1e-2)
    after = result.net_after("line 0")
    assert power_flow(after)
    assert after.res_ext_grid.p_mw.tolist() == pytest.approx([40, 20], abs=0.05)
    angles = result.dispatch.query("quantity == 'va_degree'")
    assert angles.after.tolist() == pytest.approx([net.res_bus.va_degree[2]])


def test_under_a_distributed_slack_infeeds_answer_an_outage_by_their_weights():
    net = two_infeeds()
    pp.create_sgen(net, 1, 20)
    net.ext_grid["slack_weight"] = [1.0, 3.0]
    result = runscopf(net, {"sgen": [0]}, distributed_slack=True)
    after = result.net_after("sgen 0")
    assert power_flow(after, distributed_slack=True)
    assert after.res_ext_grid.p_mw.tolist() == pytest.approx([40 + 5, 15], abs=1e-2)
    with pytest.warns(ScopfWarning, match="got a new slack_weight"):
        result.apply(net)


def test_ext_grids_on_one_bus_are_announced_as_tied():
    net = two_infeeds()
    net.ext_grid["bus"] = 0
    with pytest.warns(ScopfWarning, match="ext_grid 0, ext_grid 1 share a bus"):
        assert runscopf(net, []).cost == pytest.approx(30 * 10 + 30 * 50, abs=1e-2)


@pytest.mark.parametrize("weight", [0.0, 1.0])
@pytest.mark.parametrize("objective", ["cost", "redispatch"])
@pytest.mark.filterwarnings("ignore:.*despite their redispatch prices")
def test_a_slack_gen_that_is_not_controllable_beside_another(weight, objective):
    net = two_buses()
    net.ext_grid["in_service"] = net.gen["in_service"] = False
    add_gen(net, 0, 10, slack=True, p_mw=30, slack_weight=weight, controllable=False)
    add_gen(net, 0, 50, slack=True, p_mw=5, slack_weight=weight, controllable=True)
    net.poly_cost["redispatch_up_eur_per_mw"], net.poly_cost["redispatch_down_eur_per_mw"] = 60.0, -20.0
    confirm(runscopf(net, single_outages(net, "line"), objective=objective))


def test_slack_gens_without_weights_on_one_bus():
    net = two_buses()
    net.ext_grid["in_service"] = net.gen["in_service"] = False
    add_gen(net, 0, 10, slack=True, p_mw=95)
    add_gen(net, 0, 50, 20, slack=True, min_q_mvar=-1, max_q_mvar=3)
    net.load["q_mvar"] = 40.0
    outages = single_outages(net, "line")
    analysis = run_security_analysis(net, outages)
    assert analysis.violations.value.tolist() == pytest.approx([50])  # half, whatever its setpoint
    confirm_analysis(net, outages, analysis)
    result = runscopf(net, outages)
    assert net.res_cost == pytest.approx(1000, abs=1e-2)
    confirm(result)


@pytest.mark.parametrize(
    ("capacity", "status", "new_slack", "lost_mw"),
    [({"sn_mva": 60}, "secure", "gen 0", 0), ({"sn_mva": 0.4}, "insecure", "", 50), ({}, "insecure", "", 50)],
)
def test_a_gen_replaces_the_slack_only_within_a_stated_capacity(capacity, status, new_slack, lost_mw):
    net = substation(sn_mva=100)
    net.gen.loc[0, ["max_p_mw", "sn_mva", "controllable"]] = np.nan, capacity.get("sn_mva", np.nan), False
    row = run_security_analysis(net, {"trafo": [0]}).contingencies.iloc[0]
    assert (row.status, row.new_slack, row.lost_load_mw) == (status, new_slack, pytest.approx(lost_mw))


def test_a_new_slack_must_keep_within_its_sn_mva():
    net = substation(sn_mva=100)
    net.gen.loc[0, ["max_p_mw", "sn_mva"]] = np.nan, 30.0
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=40), "sgen", 70)
    result = runscopf(net, {"trafo": [0]})
    assert net.res_sgen.p_mw[0] == pytest.approx(20, abs=1e-2)
    confirm(result)


@pytest.mark.parametrize("distributed_slack", [False, True])
def test_a_fixed_slack_gen_balances_where_nothing_else_can(distributed_slack):
    net = two_buses()
    net.ext_grid["in_service"] = False
    add_gen(net, 0, 10, slack=True)
    net.gen[["controllable", "slack_weight"]] = False, 1.0
    plain = copy.deepcopy(net)
    assert power_flow(plain, distributed_slack=distributed_slack)
    confirm(runscopf(net, distributed_slack=distributed_slack), distributed_slack=distributed_slack)
    assert net.res_gen.p_mw.tolist() == pytest.approx(plain.res_gen.p_mw.tolist(), abs=1e-4)


def test_a_fixed_slack_gen_holds_its_p_beside_others_and_is_named_if_it_cannot():
    net = two_buses()
    net.ext_grid["in_service"] = False
    add_gen(net, 0, 10, slack=True, controllable=False, p_mw=30)
    assert runscopf(net, []).cost == pytest.approx(30 * 10 + 70 * 50, abs=1e-2)
    net.gen.loc[0, "max_p_mw"] = 10.0
    with pytest.raises(NotConverged, match=r"(?s)gen 1: p_mw 90, limit 30.*controllable"):
        runscopf(net, [])


def linked_islands(p_mw, prices, **values):
    """Each island has an ext_grid and 100 MW of load. The link loses 1 MW and 2%."""
    net = empty_net()
    for price in prices:
        pp.create_load(net, bus := add_bus(net), 100)
        pp.create_poly_cost(net, pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=500), "ext_grid", price)
    pp.create_dcline(net, 0, 1, p_mw, 2, 1, 1.0, 1.0, max_p_mw=50)
    net.dcline[list(values)] = list(values.values())
    return net


@pytest.mark.parametrize(
    ("p_mw", "prices", "limits", "expected_mw"),
    [
        (0, (10, 50), {}, 50),
        (5, (50, 10), {}, -50),
        (-5, (10, 50), {}, 50),
        (5, (50, 10), {"min_p_mw": -20.0}, -20),
        (-5, (50, 10), {"min_p_mw": 10.0}, 10),
        (5, (10, 50), {"min_p_mw": -40.0, "max_p_mw": -15.0}, -15),
        (5, (-10, -50), {}, -50),
    ],
)
def test_a_dcline_runs_either_way_within_its_limits(p_mw, prices, limits, expected_mw):
    net = linked_islands(p_mw, prices, **limits)
    result = runscopf(net, [])
    sent, received = abs(expected_mw), 0.98 * abs(expected_mw) - 1
    supplied = [100 + sent, 100 - received][:: 1 if expected_mw > 0 else -1]
    assert net.res_ext_grid.p_mw.tolist() == pytest.approx(supplied, abs=1e-2)
    assert result.net_after("base").dcline.p_mw[0] == pytest.approx(expected_mw, abs=1e-2)
    assert result.dispatch.query("element == 'dcline' and quantity == 'p_mw'").after.item() == pytest.approx(
        expected_mw, abs=1e-2
    )


def test_a_priced_dcline_keeps_its_direction():
    net = linked_islands(5, (50, 10))
    pp.create_poly_cost(net, 0, "dcline", 1)
    runscopf(net, [])
    assert net.res_dcline.p_from_mw[0] == pytest.approx(0, abs=1e-3)


def test_a_corrective_action_may_reverse_a_dcline():
    net = two_buses(rating_mva=80)
    net.gen["controllable"] = False
    pp.create_dcline(net, 1, 0, 10, 2, 0.5, 1.0, 1.0, max_p_mw=50)
    net.dcline["ramp_mw_per_min"] = 10.0
    result = runscopf(net, {"line": [0]}, "corrective")
    action = result.corrective_actions.iloc[0]
    assert action.after == pytest.approx(result.net_after("line 0").dcline.p_mw[0]) and action.after < -20
    confirm(result)
