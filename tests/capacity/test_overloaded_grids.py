"""Capacities where outages fail without any new power, and the ranges of a transfer's units. runpp gives the values."""

import copy

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import brentq
from small_nets import add_bus, add_gen, add_line, empty_net

from pandapower_scopf import Contingency, InputError, ScopfWarning, hosting_capacity, transfer_capacity
from verification.oracle import power_flow

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
FIRST_LINE = {"line": [0]}


def double_circuit(load_mw, x_ohm=2.0, rating_mva=100):
    net = empty_net()
    pp.create_ext_grid(net, add_bus(net))
    town = add_bus(net)
    for _ in range(2):
        add_line(net, 0, town, rating_mva, x_ohm=x_ohm)
    pp.create_load(net, town, load_mw)
    return net


def amount_at(net, bus, kind, measure, target, high=400.0):
    """The new power at which a value after the loss of line 0 reaches the target."""
    net = copy.deepcopy(net)
    net.line.loc[0, "in_service"] = False
    new = getattr(pp, f"create_{kind}")(net, bus, 0.0)

    def gap(p_mw):
        net[kind].loc[new, "p_mw"] = p_mw
        assert power_flow(net, max_iteration=100)
        return measure(net) - target

    return brentq(gap, 0.0 if gap(0.0) * gap(high) < 0 else high / 4, high, xtol=1e-4)


def loading_of(line):
    return lambda net: net.res_line.loading_percent[line]


@pytest.mark.parametrize(("mode", "compression"), [("preventive", "auto"), ("corrective", "rei")])
def test_an_overload_that_the_new_power_adds_to_stops_it_at_zero(mode, compression):
    with pytest.warns(ScopfWarning, match="fail at 0 MW already, and may get no worse: line 0"):
        table = hosting_capacity(double_circuit(103), [1], FIRST_LINE, mode, kind="load", compression=compression)
    assert table.loc[1].tolist() == [0, "line 0", "line", 1, "loading_percent", "limit"]
    assert table.attrs["set_aside"] == ["line 0"]
    found = transfer_capacity(double_circuit(103), {"ext_grid": [0]}, {"load": [0]}, FIRST_LINE, mode)
    assert (found.p_mw, found.contingency, found.set_aside) == (0, "line 0", ["line 0"])


@pytest.mark.parametrize("compression", ["none", "rei"])
def test_power_that_relieves_an_overload_may_turn_the_flow_round_up_to_its_limit(compression):
    net = double_circuit(120)
    row = hosting_capacity(net, [1], FIRST_LINE, compression=compression).loc[1]
    assert row.p_mw == pytest.approx(amount_at(net, 1, "sgen", loading_of(1), 100), abs=0.05)
    assert row.p_mw > 200 and row.contingency == "line 0"


def mesh_beside_an_overload():
    """Bus 2 hangs on a stiff line of 150 MVA, and on a long one that sends 2% of its power through the overload."""
    net = double_circuit(120)
    add_line(net, 0, add_bus(net), 150, x_ohm=1.0)
    add_line(net, 1, 2, 100, x_ohm=47.0)
    return net


@pytest.mark.parametrize("compression", ["none", "rei"])
def test_a_small_share_in_an_overload_does_not_count_and_the_other_limits_hold(compression):
    net = mesh_beside_an_overload()
    row = hosting_capacity(net, [2], FIRST_LINE, kind="load", compression=compression).loc[2]
    assert row.p_mw == pytest.approx(amount_at(net, 2, "load", loading_of(2), 100), abs=0.05)
    assert (row.contingency, row["index"]) == ("line 0", 2)
    assert hosting_capacity(net, [2], FIRST_LINE, kind="load", min_distribution_factor_percent=1).p_mw[2] == 0


def test_a_voltage_that_is_outside_may_worsen_by_a_thousandth():
    net = double_circuit(100, x_ohm=40, rating_mva=500)
    net.bus["min_vm_nminus1_pu"] = 0.96
    after = copy.deepcopy(net)
    after.line.loc[0, "in_service"] = False
    assert power_flow(after) and after.res_bus.vm_pu[1] < 0.95
    expected = amount_at(net, 1, "load", lambda each: each.res_bus.vm_pu[1], after.res_bus.vm_pu[1] - 0.001, 10)
    row = hosting_capacity(net, [1], FIRST_LINE, kind="load").loc[1]
    assert row.p_mw == pytest.approx(expected, abs=0.02) and row.quantity == "vm_pu"


def test_a_collapse_stops_new_load_nearby_and_not_elsewhere():
    net = double_circuit(170, x_ohm=40, rating_mva=500)
    add_line(net, 0, add_bus(net))
    add_line(net, 2, add_bus(net), 60)
    net.ext_grid["bus"] = 2
    table = hosting_capacity(net, [1, 3], FIRST_LINE, kind="load")
    assert table.loc[1, ["p_mw", "contingency", "cause"]].tolist() == [0, "line 0", "collapse"]
    assert table.p_mw[3] == pytest.approx(60, abs=0.05)


def test_too_much_lost_load_stops_new_load_there_and_the_outages_other_limits_hold():
    net = double_circuit(10)
    add_line(net, 1, spur := add_bus(net))
    pp.create_load(net, spur, 30)
    listed = [Contingency("tower", {"line": [0, 2]})]
    assert hosting_capacity(net, [spur], listed, kind="load").loc[spur].tolist()[:2] == [0, "tower"]
    assert hosting_capacity(net, [1], listed).p_mw[1] == pytest.approx(110, abs=0.05)


def test_a_new_load_changes_the_zip_shares_of_its_own_bus_as_in_runpp():
    net = double_circuit(50, x_ohm=24, rating_mva=150)
    net.load["const_z_p_percent"] = 100.0
    add_line(net, 0, add_bus(net), 70)
    pp.create_load(net, 2, 20, const_i_p_percent=100.0)
    table = hosting_capacity(net, [1, 2], FIRST_LINE, kind="load")
    expected = [amount_at(net, bus, "load", loading_of(bus), 100, 130) for bus in (1, 2)]
    assert table.p_mw.tolist() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("source", "sink", "limits", "p_mw"),
    [
        ({"load": [0]}, {"ext_grid": [0]}, {"min_p_mw": 30.0}, 20),
        ({"load": [0]}, {"ext_grid": [0]}, {}, 50),
        ({"load": [0]}, {"ext_grid": [0]}, {"min_p_mw": -15.0}, 65),
        ({"ext_grid": [0]}, {"load": [0]}, {"max_p_mw": 62.0}, 12),
        ({"ext_grid": [0]}, {"sgen": [0]}, {}, 10),
        ({"ext_grid": [0]}, {"gen": [0]}, {}, 25),
    ],
)
def test_a_transfer_keeps_units_within_their_limits_and_stops_them_at_zero(source, sink, limits, p_mw):
    net = double_circuit(50, rating_mva=300)
    pp.create_sgen(net, 1, 10)
    pp.create_gen(net, 1, 25, controllable=False)
    net.load = net.load.assign(**limits)
    found = transfer_capacity(net, source, sink, FIRST_LINE)
    assert (found.p_mw, found.quantity) == (pytest.approx(p_mw, abs=0.01), "p_mw")


def test_a_redispatch_for_a_capacity_starts_no_idle_unit():
    add_gen(net := double_circuit(50), 1, 10, min_p_mw=40)
    assert hosting_capacity(net, [1], FIRST_LINE, kind="load", redispatch=True).p_mw[1] == pytest.approx(50, abs=0.1)


@pytest.mark.parametrize("percent", [-1, np.nan, "3", 101])
def test_a_bad_distribution_factor_is_refused(percent):
    with pytest.raises(InputError, match="min_distribution_factor_percent must be"):
        hosting_capacity(double_circuit(50), [1], min_distribution_factor_percent=percent)
