"""The limits that hold where a net states none, `set_limits`, and what the verdict says of both."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from small_nets import add_bus, add_line, bundled, substation, two_buses

from pandapower_scopf import InputError, NotConverged, compress, run_security_analysis, set_limits
from verification.oracle import assert_same_tables, confirm, input_tables, power_flow, single_outages, with_outage

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")


def unlimited_lines(percent):
    """100 MW over two lines of 80 MVA. After an outage, the dear gen has to give 20 MW."""
    net = two_buses(rating_mva=80)
    net.line["max_loading_percent"] = percent
    return net


@pytest.mark.parametrize(
    ("percent", "gen_mw"), [(np.nan, 20), (0, 0), (np.inf, 0), ([np.nan, 200], 0), ([np.nan, 112.5], 10)]
)
def test_100_percent_holds_only_where_no_line_states_a_limit(percent, gen_mw):
    result = pp.runscopf(net := unlimited_lines(percent))
    confirm(result)
    assert net.res_gen.p_mw[0] == pytest.approx(gen_mw, abs=0.2)
    assert ("default limits: 100% loading in net.line," in str(result)) == (gen_mw == 20)


def test_each_table_has_its_own_default():
    net = substation()
    add_line(net, 1, add_bus(net, 20), max_loading_percent=0)
    del net.trafo["max_loading_percent"]
    result = pp.runscopf(net, [])
    assert net.res_trafo.loading_percent[0] == pytest.approx(100, abs=1e-3)
    assert "100% loading in net.trafo, as" in str(result)


def test_a_line_without_a_rating_gets_no_default():
    net = unlimited_lines(np.nan)
    net.line.loc[0, "max_i_ka"] = np.nan
    net.gen["controllable"] = False
    analysis = run_security_analysis(net)
    assert analysis.contingencies.status.tolist() == ["insecure", "secure"]
    assert "branches with no limit: 1" in str(analysis)


@pytest.mark.parametrize(
    ("dropped", "text"), [(["min_vm_pu", "max_vm_pu"], "0.9 to 1.1 pu"), (["max_vm_pu"], "at most 1.1 pu")]
)
def test_the_usual_band_holds_where_no_bus_states_one(dropped, text):
    net = two_buses(r_ohm=10)
    net.bus, net.ext_grid["controllable"] = net.bus.drop(columns=dropped), True
    result = pp.runscopf(net, [])
    assert net.res_bus.vm_pu.max() == pytest.approx(1.1, abs=1e-5)  # higher voltages would save losses
    assert f"default limits: {text} at every bus" in str(result)


def test_an_infeasible_net_is_told_that_the_limits_are_defaults():
    net = unlimited_lines(np.nan)
    net.gen["max_p_mw"], net.load["p_mw"] = 0.0, 200.0
    with pytest.raises(NotConverged, match="default limits are 100% loading in net.line.*set_limits"):
        pp.runscopf(net, [])


def test_the_verdict_counts_the_elements_without_limits_and_names_the_worst():
    net, free_lines, free_buses = bundled("case30"), [3, 9, 20], [17, 29]
    net.line.loc[free_lines, "max_loading_percent"] = np.nan
    net.bus.loc[free_buses, ["min_vm_pu", "max_vm_pu"]] = 0.0, 2.0
    listed, loadings, voltages = single_outages(net, "line")[:12], {}, {}
    for entry in listed:
        assert power_flow(after := with_outage(net, entry))
        loadings |= {(line, entry.name): after.res_line.loading_percent[line] for line in free_lines}
        voltages |= {(bus, entry.name): after.res_bus.vm_pu[bus] for bus in free_buses}
    loadings, voltages = pd.Series(loadings), pd.Series(voltages)
    text = str(run_security_analysis(net, listed))
    line, outage = loadings.idxmax()
    assert f"branches with no limit: 3, loaded up to {loadings.max():.1f}% (line {line} after {outage})" in text
    bus, outage = voltages.idxmin()
    assert f"buses with no limit: 2, down to {voltages.min():.3f} pu (bus {bus} after {outage})" in text


def test_a_schedule_names_the_time_step_and_keeps_the_default_beside_a_varying_limit():
    net = unlimited_lines(np.nan)
    profiles = {("line", "max_loading_percent"): pd.DataFrame({0: [np.inf, np.inf]})}
    profiles["load", "p_mw"] = pd.DataFrame({0: [60.0, 100.0]})
    schedule = pp.runscopf_timeseries(net, profiles)
    assert schedule.table("res_gen", "p_mw")[0].tolist() == pytest.approx([0, 20], abs=1)
    assert "100% loading in net.line" in str(schedule) and "(line 0 after line 1 at 1)" in str(schedule)


def test_an_equivalent_keeps_the_defaults_of_the_whole_net():
    net = bundled("case118")
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    net.line["max_loading_percent"] = np.nan
    net.line.loc[150, "max_loading_percent"] = 100.0
    small = compress(net, {"line": [10]})
    assert 150 not in small.line.index and (small.line.max_loading_percent == 0).all()
    assert (small.bus.max_vm_pu[~small.bus.equivalent] == 1.1).all()
    assert small.bus.max_vm_pu[small.bus.equivalent].isna().all()


def test_set_limits_writes_those_that_are_given():
    net = substation()
    add_line(net, 1, add_bus(net, 20))
    net.line["max_loading_nminus1_percent"] = 150.0
    set_limits(net, loading_percent_nminus1=120, loading_percent_short_term=140, vm_nminus1_pu=(0.85, 1.15))
    for name in ("line", "trafo"):
        assert set(net[name].filter(like="max_loading").iloc[0]) == {100, 120, 140}
    assert net.bus.filter(like="vm").iloc[0].to_dict() == {
        "min_vm_pu": 0.9,
        "max_vm_pu": 1.1,
        "min_vm_nminus1_pu": 0.85,
        "max_vm_nminus1_pu": 1.15,
    }
    set_limits(net, loading_percent=50)
    pp.runscopf(net, [])
    assert net.res_trafo.loading_percent[0] == pytest.approx(50, abs=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"loading_percent": -1}, "loading_percent must be a number, zero or more"),
        ({"loading_percent_nminus1": "130"}, "loading_percent_nminus1 must be"),
        ({"loading_percent_short_term": np.nan}, "loading_percent_short_term must be"),
        ({"vm_pu": 0.95}, "vm_pu must be two numbers"),
        ({"vm_pu": (1.05, 0.95)}, "is above its high end"),
        ({"vm_nminus1_pu": (90, 110)}, "is in per unit"),
    ],
)
def test_set_limits_refuses_bad_values_and_leaves_the_net(given, message):
    before = input_tables(net := two_buses())
    with pytest.raises(InputError, match=message):
        set_limits(net, **{"loading_percent": 80} | given)
    assert_same_tables(input_tables(net), before)


def test_no_limit_survives_pandapowers_json():
    set_limits(net := unlimited_lines(100), loading_percent=0)
    net.gen["controllable"] = False
    assert run_security_analysis(pp.from_json_string(pp.to_json(copy.deepcopy(net)))).secure
