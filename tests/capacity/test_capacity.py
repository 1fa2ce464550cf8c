"""Both capacities against a bisection with runpp, and with controls against runscopf."""

import copy

import numpy as np
import pandapower as pp
import pytest
from references import TOLERANCES
from small_nets import add_bus, add_line, bundled, substation, two_buses

import pandapower_scopf as scopf
from pandapower_scopf import InputError, ScopfWarning, hosting_capacity, runscopf, transfer_capacity
from verification.oracle import (
    assert_same_tables,
    broken_limits,
    confirm,
    input_tables,
    power_flow,
    single_outages,
    with_outage,
)

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
EXACT = {"loading_tolerance_percent": 0, "vm_tolerance_pu": 1e-9}
MESHED = [1, 2, 4, 5, 7]


def case9(controls=False, distributed=False):
    net = bundled("case9")
    net.gen["controllable"], net.ext_grid["controllable"] = controls, controls
    net.gen["max_p_mw"], net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = [400.0, 300.0], -500.0, 500.0
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.82, 1.12
    net.line["max_loading_percent_nminus1"] = 125.0
    if distributed:
        net.gen["slack_weight"], net.ext_grid["slack_weight"] = [2.0, 1.0], 6.0
    return net, [entry for entry in single_outages(net, "line") if entry.elements["line"][0] in MESHED]


def faults(net, listed, distributed, tolerances=EXACT):
    """What the first state that fails breaks."""
    for name, entry in [("base", None), *((entry.name, entry) for entry in listed)]:
        state = with_outage(net, entry, distributed) if entry else copy.deepcopy(net)
        if not power_flow(state, distributed_slack=distributed):
            return [(name, "", -1, "")]
        if broken := broken_limits(state, "outage" if entry else "base", distributed_slack=distributed, **tolerances):
            return [(name, *limit) for limit in broken]
    return []


def bisection(changed, listed, distributed=False, high=512.0):
    """The largest secure amount, and what breaks just above it."""
    low = 0.0
    while high - low > 0.25:
        middle = (low + high) / 2
        low, high = (low, middle) if faults(changed(middle), listed, distributed) else (middle, high)
    return (low + high) / 2, faults(changed(high), listed, distributed)


def with_new_unit(net, bus, p_mw, kind="sgen", q_per_p=0.0):
    getattr(pp, f"create_{kind}")(net := copy.deepcopy(net), bus, p_mw, q_per_p * p_mw)
    return net


def with_transfer(net, source, sink, p_mw):
    net = copy.deepcopy(net)
    for side, sign in ((source, 1), (sink, -1)):
        for name, shares in side.items():
            for index, share in shares.items() if name != "ext_grid" else ():
                net[name].at[index, "p_mw"] += sign * share * p_mw * (-1 if name == "load" else 1)
    return net


def holding_p(net):
    """In the intact grid alone, so that corrective actions keep their range."""
    for gen, p_mw in net.gen.p_mw.items():
        scopf.create_constraint(net, [("gen", gen, "p_mw", 1)], p_mw + 1e-3, p_mw - 1e-3)
    return net


def stop_of(found):
    return tuple(found[field] for field in ("contingency", "element", "index", "quantity"))


@pytest.mark.slow(but="sgen-0.0-False")
@pytest.mark.parametrize(
    ("kind", "q_per_p", "distributed"), [("sgen", 0.0, False), ("sgen", -0.3, True), ("load", 0.3, False)]
)
def test_hosting_matches_a_bisection(kind, q_per_p, distributed):
    net, listed = case9(distributed=distributed)
    before = input_tables(net)
    table = hosting_capacity(net, [4, 6], listed, kind=kind, q_per_p=q_per_p, distributed_slack=distributed)
    assert_same_tables(input_tables(net), before)
    for bus, row in table.iterrows():
        p_mw, broken = bisection(lambda mw, at=bus: with_new_unit(net, at, mw, kind, q_per_p), listed, distributed)
        assert row.p_mw == pytest.approx(p_mw, abs=0.3) and row.p_mw > 1
        assert stop_of(row) in broken and row.cause == "limit"


@pytest.mark.slow(but="0-False")
@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize(
    ("source", "sink"),
    [
        ({"gen": {0: 0.6, 1: 0.4}}, {"load": {0: 0.5, 1: 0.5}}),
        ({"gen": {1: 1.0}}, {"gen": {0: 0.75}, "load": {1: 0.25}}),
    ],
)
def test_transfer_matches_a_bisection(source, sink, distributed):
    net, listed = case9(distributed=distributed)
    before = input_tables(net)
    found = transfer_capacity(net, source, sink, listed, distributed_slack=distributed)
    assert_same_tables(input_tables(net), before)
    p_mw, broken = bisection(lambda mw: with_transfer(net, source, sink, mw), listed, distributed)
    assert found.p_mw == pytest.approx(p_mw, abs=0.3) and found.p_mw > 1
    assert stop_of(found) in broken
    assert not faults(found.net_after(), listed, distributed, {"loading_tolerance_percent": 2e-3})


@pytest.mark.slow(but="preventive-False-auto")
@pytest.mark.parametrize(
    ("mode", "redispatch", "compression"),
    [("preventive", False, "auto"), ("preventive", True, "rei"), ("corrective", False, "rei")],
)
def test_with_controls_runscopf_secures_the_capacity_and_no_more(mode, redispatch, compression):
    net, listed = case9(controls=True)
    p_mw = hosting_capacity(net, [6], listed, mode, redispatch=redispatch, compression=compression).p_mw[6]
    assert p_mw > 1.02 * hosting_capacity(case9()[0], [6], listed).p_mw[6]
    net = net if redispatch else holding_p(net)
    confirm(runscopf(with_new_unit(net, 6, p_mw), listed, mode))
    with pytest.raises((scopf.NotSecure, scopf.NotConverged)):
        runscopf(with_new_unit(net, 6, 1.02 * p_mw), listed, mode, **TOLERANCES)


def test_a_transfer_with_controls_is_confirmed_and_the_largest():
    (net, listed), source, sink = case9(controls=True), {"gen": {1: 1.0}}, {"load": {0: 0.5, 2: 0.5}}
    found = transfer_capacity(net, source, sink, listed)
    after, wanted = found.net_after(), with_transfer(net, source, sink, found.p_mw)
    assert not faults(after, listed, False, {"loading_tolerance_percent": 2e-3, "vm_tolerance_pu": 2e-5})
    for name, column in (("gen", "p_mw"), ("load", "p_mw"), ("load", "q_mvar")):
        assert after[name][column].tolist() == pytest.approx(wanted[name][column].tolist(), abs=1e-4)
    with pytest.raises((scopf.NotSecure, scopf.NotConverged)):
        runscopf(holding_p(with_transfer(net, source, sink, 1.02 * found.p_mw)), listed, **TOLERANCES)


def test_shares_go_by_size_and_units_keep_their_range():
    net, _ = case9()
    net.gen["max_p_mw"] = [200.0, 150.0]
    found = transfer_capacity(net, {"gen": [0, 1]}, {"ext_grid": [0]}, [])
    assert found.p_mw == pytest.approx((200 - 163) * 7 / 4, abs=0.01)
    assert stop_of(found) == ("base", "gen", 0, "p_mw")


def test_infeeds_hold_their_angles():
    net = two_buses(rating_mva=200, x_ohm=10)
    net.gen["in_service"] = False
    add_line(net, 1, other := add_bus(net), 200, x_ohm=30)
    pp.create_ext_grid(net, other, va_degree=2)
    net.ext_grid["va_controllable"] = True
    listed = single_outages(net, "line")[:1]
    p_mw, _ = bisection(lambda mw: with_new_unit(net, 1, mw), listed)
    assert hosting_capacity(net, [1], listed).p_mw[1] == pytest.approx(p_mw, abs=0.3)


def test_whole_taps_help():
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 2.5, "tap_pos": 0}
    net = substation(**taps, tap_changer_type="Ratio", max_loading_percent=1000)
    net.gen["in_service"], net.load["p_mw"] = False, 10.0
    by_tap = []
    for net.trafo["tap_pos"] in (0, -3, -4):
        by_tap.append(hosting_capacity(net, [1], [], kind="load", q_per_p=0.5).p_mw[1])
    net.trafo["controllable"], net.trafo["tap_pos"] = True, 0
    assert hosting_capacity(net, [1], [], kind="load", q_per_p=0.5).p_mw[1] == pytest.approx(max(by_tap), abs=0.01)
    assert by_tap[0] < 0.9 * max(by_tap)


def test_ends_that_are_no_limit_have_a_cause():
    net = two_buses(x_ohm=40, max_loading_percent=0)
    net.gen["in_service"], net.bus["min_vm_pu"] = False, 0.0
    table = hosting_capacity(net, [0, 1, add_bus(net)], {"line": [0]}, kind="load", max_lost_load_mw=1e9)
    assert table.cause.tolist() == ["unbounded", "collapse", "unsupplied"]
    nose_mw = 110**2 / (2 * 40) - 100
    assert table.p_mw[0] == np.inf and table.p_mw[2] == 0 and 0.85 * nose_mw < table.p_mw[1] <= nose_mw + 0.1
    assert table.contingency[1] == "line 0"
    pp.create_load(net, 0, 1)
    with pytest.raises(InputError, match="unbounded"):
        transfer_capacity(net, {"ext_grid": [0]}, {"load": [1]}, [])


def test_a_radial_load_stops_at_the_load_that_may_be_lost():
    net = two_buses()
    add_line(net, 1, spur := add_bus(net))
    pp.create_load(net, spur, 5)
    row = hosting_capacity(net, [spur], kind="load", max_lost_load_mw=30).loc[spur]
    assert row.p_mw == pytest.approx(25, abs=0.01) and stop_of(row) == ("line 2", "", -1, "lost_load_mw")


def test_a_cap_returns_a_secure_amount_and_says_so():
    net, listed = case9()
    with pytest.warns(ScopfWarning, match="ended early at bus 6"):
        row = hosting_capacity(net, [6], listed, max_rounds=1).loc[6]
    assert row.cause == "max_rounds" and not faults(with_new_unit(net, 6, row.p_mw), listed, False)


@pytest.mark.slow
def test_buses_in_parallel_give_the_same_and_show_progress(capsys):
    net, listed = case9()
    table = hosting_capacity(net, [3, 4, 6], listed, n_jobs=2, progress=True)
    assert "buses" in capsys.readouterr().err
    assert table.equals(hosting_capacity(net, [3, 4, 6], listed, n_jobs=1))


def test_the_plot_shows_each_capacity():
    net, listed = case9()
    net.ext_grid["min_p_mw"] = np.nan
    table = hosting_capacity(net, [0, 4, 6], listed)
    ax = scopf.plotting.plot_hosting_capacity(net, table)
    drawn = {each.get_label(): each for each in ax.collections}
    assert sorted(drawn["capacity"].get_array()) == sorted(table.p_mw[[4, 6]])
    assert len(drawn["unbounded"].get_offsets()) == 1 and len(drawn["limiting branch"].get_segments()) >= 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: hosting_capacity(net, [99]), "net.bus has no index 99"),
        (lambda net: hosting_capacity(net, []), "empty"),
        (lambda net: hosting_capacity(net, [4], kind="gen"), "kind must be"),
        (lambda net: hosting_capacity(net, [4], q_per_p=np.nan), "q_per_p"),
        (lambda net: hosting_capacity(net, [4], {"sgen": [0]}), "net.sgen has no index 0"),
        (lambda net: hosting_capacity(net, [4], objective="losses"), "no option 'objective'"),
        (lambda net: hosting_capacity(net, [4], redispatch="yes"), "redispatch must be"),
        (lambda net: transfer_capacity(net, {"gen": {0: 0, 1: 0}}, {"load": [0]}), "source sum to zero"),
        (lambda net: transfer_capacity(net, {"gen": {0: 1, 1: -1}}, {"load": [0]}), "zero or more"),
        (lambda net: transfer_capacity(net, {"gen": [0]}, {"gen": [0, 1]}), "in the source and in the sink"),
        (lambda net: transfer_capacity(net, {"gen": [7]}, {"load": [0]}), "no index 7"),
        (lambda net: transfer_capacity(net, {"line": [0]}, {"load": [0]}), "unknown element"),
        (lambda net: transfer_capacity(net, {"gen": [0]}, {}), "sink has no unit"),
        (lambda net: transfer_capacity(net, [0], {"load": [0]}), "source must be a dict"),
        (lambda net: transfer_capacity(net, {"gen": [0], "load": {1: 1}}, {"load": [0]}), "some shares and not"),
    ],
)
def test_bad_input_is_named(call, message):
    net, _ = case9()
    before = input_tables(net)
    with pytest.raises(InputError, match=message):
        call(net)
    assert_same_tables(input_tables(net), before)
