"""Taps and shunt steps as variables, and their round-off, against full enumeration."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from small_nets import add_bus, add_line, empty_net
from stepped_nets import TAP_KINDS, add_bank, add_trafo, congested_loop, give_step_table, give_tap_table, looped_net

from pandapower_scopf import NotConverged, NotSecure, runscopf
from pandapower_scopf.loop import answer
from verification.oracle import broken_limits, confirm, power_flow
from verification.study_cases import study

POSITION = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}


def devices(net):
    return [
        (name, i) for name in POSITION if "controllable" in net[name] for i in net[name].query("controllable").index
    ]


def positions(net):
    return tuple(net[f"res_{name}"].at[i, POSITION[name]] for name, i in devices(net))


def every_setting(net):
    """Each combination of whole steps, and a net with its devices fixed there."""
    ranges = [
        range(int(row.get("tap_min", 0)), int(row["max_step" if name == "shunt" else "tap_max"]) + 1)
        for name, row in ((name, net[name].loc[i]) for name, i in devices(net))
    ]
    for setting in itertools.product(*ranges):
        fixed = copy.deepcopy(net)
        for (name, i), position in zip(devices(net), setting, strict=True):
            fixed[name].loc[i, [POSITION[name], "controllable"]] = [position, False]
        yield setting, fixed


def costs_by_runpp(net):
    """Of each feasible setting, for a net whose only controls are steps and whose ext_grid costs 10 per MW."""
    return {
        setting: 10 * fixed.res_ext_grid.p_mw[0]
        for setting, fixed in every_setting(net)
        if power_flow(fixed) and not broken_limits(fixed, "base", loading_tolerance_percent=0, vm_tolerance_pu=0)
    }


def assert_finds_the_best_setting(net):
    costs = costs_by_runpp(net)
    assert max(costs.values()) - min(costs.values()) > 0.01
    result = runscopf(net, [])
    assert positions(net) == min(costs, key=costs.get)
    assert result.objective == pytest.approx(min(costs.values()), rel=1e-7)
    assert result.relaxed_objective <= result.objective + 1e-5
    return result


def assert_relaxation_is_true(net):
    result = runscopf(net, [], discrete=False)
    assert positions(net)[0] != round(positions(net)[0])
    assert result.objective == pytest.approx(10 * confirm(result).res_ext_grid.p_mw[0], rel=1e-6)
    assert result.relaxed_objective == result.objective
    return result


@pytest.mark.slow(but="lv")
@pytest.mark.parametrize("kind", TAP_KINDS)
@pytest.mark.parametrize("side", ["hv", "lv"])
def test_each_tap_of_a_trafo(kind, side):
    assert_finds_the_best_setting(looped_net(tap_side=side, **TAP_KINDS[kind]))


@pytest.mark.slow(but="mv-ratio")
@pytest.mark.parametrize("kind", ["ratio", "symmetrical", "ideal in degrees"])
@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
def test_each_tap_of_a_trafo3w(kind, side):
    assert_finds_the_best_setting(looped_net("trafo3w", tap_side=side, **TAP_KINDS[kind]))


@pytest.mark.slow(but="mv-ratio")
@pytest.mark.parametrize("kind", ["ratio", "symmetrical"])
@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
def test_taps_at_the_star_point(kind, side):
    assert_finds_the_best_setting(looped_net("trafo3w", tap_side=side, tap_at_star_point=True, **TAP_KINDS[kind]))


@pytest.mark.slow(but="trafo-hv")
@pytest.mark.parametrize(("element", "side"), [("trafo", "hv"), ("trafo", "lv"), ("trafo3w", "hv"), ("trafo3w", "mv")])
def test_tap_tables(element, side):
    net = looped_net(element, tap_side=side, tap_changer_type="Tabular")
    give_tap_table(net, element)
    assert assert_relaxation_is_true(net).objective == pytest.approx(
        assert_finds_the_best_setting(net).relaxed_objective, rel=1e-7
    )
    assert len(net.trafo_characteristic_table) == 5


def test_trafos_that_share_a_table_take_their_own_positions():
    net = looped_net(tap_side="hv", tap_changer_type="Tabular")
    give_tap_table(net, "trafo")
    net.trafo.loc[1] = net.trafo.loc[0].copy()
    net.trafo.loc[1, "hv_bus"] = 1
    result = runscopf(net, [])
    assert len(set(positions(net))) == 2
    assert result.objective == pytest.approx(10 * confirm(result).res_ext_grid.p_mw[0], rel=1e-7)


def test_a_second_tap_changer_multiplies_on_top():
    second = {"tap2_side": "lv", "tap2_neutral": 0, "tap2_pos": 2, "tap2_step_percent": 1, "tap2_changer_type": "Ratio"}
    assert_finds_the_best_setting(looped_net(tap_side="hv", **TAP_KINDS["ratio"], **second))


@pytest.mark.parametrize("from_table", [False, True])
def test_shunt_steps(from_table):
    net = looped_net()
    add_bank(net, 2, -6)
    if from_table:
        give_step_table(net)
    assert_finds_the_best_setting(net)
    assert_relaxation_is_true(net)


@pytest.mark.parametrize("kind", ["ratio", "ideal in degrees"])
def test_discrete_false_keeps_the_relaxation(kind):
    net = looped_net(tap_side="lv", **TAP_KINDS[kind])
    net.trafo.loc[0, ["tap_min", "tap_max"]] = [-4, 4]
    assert assert_relaxation_is_true(net).objective < min(costs_by_runpp(net).values())


def test_a_tap_that_is_not_controllable_stays():
    net = looped_net(tap_side="hv", **TAP_KINDS["ratio"])
    net.trafo.loc[0, ["controllable", "tap_pos"]] = [False, 2]
    runscopf(net, [])
    assert net.res_trafo.tap_pos[0] == 2


@pytest.mark.slow
@pytest.mark.parametrize("outages", [[], {"line": [0]}], ids=["opf", "preventive"])
def test_round_off_is_near_the_best_of_all_combinations(outages):
    net, costs = congested_loop(), {}
    net.trafo["max_loading_percent_nminus1"] = 160.0
    for setting, fixed in every_setting(net):
        try:
            costs[setting] = runscopf(fixed, outages, n_jobs=1).objective
        except (NotConverged, NotSecure):
            costs[setting] = np.inf
    result = runscopf(net, outages, n_jobs=1)
    assert np.median(list(costs.values())) > 1.005 * min(costs.values())
    assert result.objective == pytest.approx(costs[positions(net)], rel=1e-3)
    assert result.objective <= 1.005 * min(costs.values())
    confirm(result)


def narrow_band(min_vm_pu, max_vm_pu):
    """A load whose voltage only a tap and a bank can bring into its band."""
    net = empty_net()
    source, high, low = add_bus(net), add_bus(net), add_bus(net, 20, min_vm_pu=min_vm_pu, max_vm_pu=max_vm_pu)
    pp.create_poly_cost(net, pp.create_ext_grid(net, source), "ext_grid", 10)
    add_line(net, source, high, r_ohm=5, x_ohm=10)
    add_trafo(net, high, low, tap_side="hv", **TAP_KINDS["ratio"])
    pp.create_load(net, low, 40, 12)
    add_bank(net, low, -8)
    return net


def test_round_off_repairs_what_nearest_rounding_breaks():
    net = narrow_band(1.004, 1.009)
    costs = costs_by_runpp(net)
    runscopf(net, [], discrete=False)
    assert tuple(np.round(positions(net))) not in costs
    result = runscopf(net, [])
    assert positions(net) in costs
    assert result.objective <= 1.005 * min(costs.values())
    confirm(result)


def test_a_band_between_all_whole_steps_is_an_error():
    net = narrow_band(1.0, 1.00001)
    assert not costs_by_runpp(net)
    with pytest.raises(NotConverged, match="No whole tap and shunt steps(?s:.*)bus 2: vm_pu"):
        runscopf(net, [])
    assert runscopf(net, [], discrete=False).secure


@pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
@pytest.mark.slow
def test_a_large_grid_rounds_its_settled_relaxation_and_not_a_draft(monkeypatch, retune):
    retune(thorough_variables=0, sweep_up_to=0)
    rounded, round_off = [], answer.round_off

    def record(search, problem, relaxed):
        rounded.append(relaxed.objective)
        return round_off(search, problem, relaxed)

    monkeypatch.setattr(answer, "round_off", record)
    net, outages = study("pglib_opf_case39_epri", n1_percent=110, full=True)
    net["solver_base_mva"] = 1000  # its units average 400 MW
    result = runscopf(net, outages, on_insecure="set_aside", distributed_slack=True, n_jobs=1)
    assert rounded == [pytest.approx(result.relaxed_objective, rel=1e-9)]
    confirm(result)
