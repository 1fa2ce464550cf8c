"""Grids that cannot be fully secured: which outages fail, why, and at what cost."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from dense_scopf import DenseScopf
from meshed_nets import stressed_net
from small_nets import add_bus, add_line, bundled, two_buses, two_corridors

from pandapower_scopf import NotSecure, ScopfWarning, read_case, runscopf
from verification.oracle import confirm
from verification.study_cases import study

pytestmark = pytest.mark.filterwarnings("ignore:.*not secure")


def set_aside(net, outages, **options):
    return runscopf(net, outages, on_insecure="set_aside", n_jobs=1, **options)


def failing(result):
    return result.contingencies.index[result.contingencies.cause != ""].tolist()


def new_england():
    net = bundled("case39")
    net.line["max_loading_percent_nminus1"] = net.trafo["max_loading_percent_nminus1"] = 130.0
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.89, 1.11
    net["solver_base_mva"] = 1000
    return net


@pytest.fixture(scope="module")
def all_lines():
    net = new_england()
    return net, set_aside(net, {"line": net.line.index})


def test_one_outage_is_given_up_for_the_three_that_it_blocks(all_lines):
    _, result = all_lines
    assert failing(result) == ["line 21", "line 29"]
    assert result.cost == pytest.approx(43_794, rel=1e-3)
    assert not result.secure and result.stopped_by == "converged"
    assert set(result.contingencies.conflicts_with["line 21"].split(", ")) >= {"line 17", "line 26", "line 31"}
    assert result.contingencies.conflicts_with["line 29"] == "base"
    confirm(result)


def test_outages_that_are_set_aside_have_no_say_in_cost_or_prices(all_lines):
    net, result = all_lines
    alone = runscopf(secure := new_england(), {"line": net.line.index.drop([21, 29])}, n_jobs=1)
    assert result.cost == pytest.approx(alone.cost, rel=2e-4)
    assert net.res_bus.lam_p.to_numpy() == pytest.approx(secure.res_bus.lam_p, rel=0.02, abs=0.2)
    assert not {"line 21", "line 29"} & set(result.binding.contingency)


def test_warn_relieves_the_same_failures_and_adds_none(all_lines):
    net, aside = all_lines
    result = runscopf(new_england(), {"line": net.line.index}, on_insecure="warn", n_jobs=1)
    assert failing(result) == failing(aside)
    assert result.violations.value.sum() < aside.violations.value.sum() and result.cost > aside.cost


def reversed_list(net):
    return net.line.index[::-1]


def renumbered_buses(net):
    numbers = np.random.default_rng(0).permutation(len(net.bus)) + 100
    pp.toolbox.reindex_buses(net, dict(zip(net.bus.index, numbers, strict=True)))
    net.bus.sort_index(inplace=True)
    return net.line.index


def idle_spurs(net):
    lines = net.line.index
    spurs = pp.create_buses(net, 400, 345, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_lines_from_parameters(net, np.arange(400) % 29, spurs, 1, 0.03, 0.3, 0, 1)
    return lines


@pytest.mark.parametrize("change", [reversed_list, renumbered_buses, idle_spurs])
def test_what_does_not_change_the_grid_does_not_change_the_answer(all_lines, change):
    net = new_england()
    result = set_aside(net, {"line": change(net)})
    assert sorted(failing(result)) == failing(all_lines[1])
    assert result.cost == pytest.approx(all_lines[1].cost, rel=2e-3)


@pytest.mark.slow(but="^preventive-False")
@pytest.mark.parametrize(("mode", "full"), [("preventive", False), ("preventive", True), ("corrective", False)])
def test_the_order_of_the_list_changes_no_digit(mode, full):
    net, outages = study("pglib_opf_case57_ieee", full=full)
    backwards = {table: rows[::-1] for table, rows in reversed(outages.items())}
    first, second = (set_aside(net, each, mode=mode, distributed_slack=full) for each in (outages, backwards))
    assert first.contingencies.index.tolist() == second.contingencies.index.tolist()[::-1]
    assert first.cost == second.cost and first.contingencies.equals(second.contingencies.loc[first.contingencies.index])


def can_be_secured(net, lines, mode):
    """By an independent program, within the default tolerance of 0.1 points."""
    return DenseScopf(net, lines, mode).least_violation() < 1e-3


@pytest.mark.slow(but="^(11-p|8-c)")
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
@pytest.mark.parametrize("seed", [0, 3, 4, 7, 8, 11, 17, 26, 28, 37])
def test_against_all_subsets(seed, mode):
    net, lines = stressed_net(seed)
    net.gen["ramp_mw_per_min"] = 0.2
    result = set_aside(net, {"line": lines}, mode=mode)
    confirm(result)
    failed = [line for line in lines if f"line {line}" in failing(result)]
    assert failed or mode == "corrective"  # actions secure some of these nets in full
    larger = itertools.combinations(lines, len(lines) - len(failed) + 1)
    assert not any(can_be_secured(net, subset, mode) for subset in larger)
    for line in failed:
        row = result.contingencies.loc[f"line {line}"]
        in_the_way = set(row.conflicts_with.split(", ")) - {"base", ""}
        assert can_be_secured(net, [line], mode) == bool(in_the_way)
        assert not in_the_way & set(failing(result))
        unbounded = copy.deepcopy(net)
        unbounded.line["max_loading_percent"] = np.nan
        assert can_be_secured(unbounded, [line], mode) == (row.cause == "conflict")
        if row.cause == "unsecurable":
            rows = result.violations.query("contingency == @row.name and element == 'line'")
            for margin, securable in ((0.05, True), (-0.5, False)):
                raised = np.where(rows.best_value > rows.limit, rows.best_value + margin, rows.limit)
                unbounded.line.loc[rows["index"], "max_loading_percent_nminus1"] = raised
                assert can_be_secured(unbounded, [line], mode) == securable


@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_an_unsecurable_overload_says_what_rating_it_needs(mode):
    net = two_buses(rating_mva=80)
    net.gen["max_p_mw"] = 10.0
    with pytest.warns(ScopfWarning, match="2 of 2 contingencies are not secure and are set aside"):
        result = set_aside(net, "n-1", mode=mode)
    assert set(result.contingencies.cause) == {"unsecurable"} and set(result.contingencies.conflicts_with) == {""}
    assert result.cost == pytest.approx(1000, abs=0.01)
    assert result.violations.value.tolist() == pytest.approx([125, 125], abs=0.1)
    assert result.violations.best_value.tolist() == pytest.approx([112.5, 112.5], abs=0.05)


@pytest.mark.parametrize("prices", [(10, 50), (50, 10)])
def test_the_number_of_secure_outages_beats_the_cost(prices):
    result = set_aside(two_corridors(prices), {"line": [0, 1, 2]})
    assert failing(result) == ["line 2"] and result.contingencies.cause["line 2"] == "conflict"
    assert set(result.contingencies.conflicts_with["line 2"].split(", ")) <= {"line 0", "line 1"}


@pytest.mark.parametrize(("prices", "given_up"), [((10, 50), "line 0"), ((50, 10), "line 2")])
def test_of_two_outages_in_conflict_the_dearer_is_given_up(prices, given_up):
    assert failing(set_aside(two_corridors(prices), {"line": [0, 2]})) == [given_up]


def test_no_price_is_too_high_for_a_secure_outage():
    """The gen's line carries a thousandth of the relief, so that a MW of it costs 50,000."""
    net = two_buses(rating_mva=99.5)
    net.gen["bus"] = aside = add_bus(net)
    net.gen["max_p_mw"] = 1000.0
    add_line(net, 0, aside, 5000, x_ohm=0.2)
    add_line(net, aside, 1, 5000, x_ohm=200)
    net.line.loc[:1, "max_i_ka"] *= 0.99
    assert runscopf(net, {"line": [0]}, n_jobs=1).secure
    assert net.res_gen.p_mw[0] > 100


def test_an_outage_is_not_taken_for_securable_just_because_its_power_flow_can_be_restored():
    net, _ = study("pglib_opf_case30_ieee", reader=read_case)
    row = set_aside(net, {"line": [0, 2, 5]}).contingencies.loc["line 0"]
    assert (row.status, row.cause) in {("diverged", "unsecurable"), ("insecure", "unsecurable")}


def test_on_a_large_grid_the_outages_that_only_a_price_has_judged_are_named(retune):
    retune(thorough_variables=0, last_attempts_up_to=0, mild_penalty=0.1, high_penalty=0.2, subproblem_cost_weight=1e-6)
    with pytest.warns(ScopfWarning, match="too large to retry every conflict, such as line 0"):
        result = set_aside(two_corridors((10, 50)), {"line": [0]})
    assert result.contingencies.cause.tolist().count("conflict") == 1 and result.stopped_by == "converged"
    assert "too large to retry every conflict at any price. line 0 would" in " ".join(str(result).split())
    confirm(result)


def test_a_large_study_makes_last_attempts_at_a_list_that_may_be_securable(retune):
    retune(thorough_variables=0, mild_penalty=0.1, high_penalty=0.2, subproblem_cost_weight=1e-6)
    result = runscopf(two_corridors((10, 50)), {"line": [0]}, n_jobs=1)
    assert result.secure and result.cost == pytest.approx(40 * 10 + 60 * 50, rel=2e-3)
    confirm(result)


@pytest.fixture(scope="module")
def with_and_without_failing_outages():
    net, outages = study("pglib_opf_case30_ieee", reader=read_case)
    first = set_aside(net, outages, flow_limit="current")
    kept = {table: [row for row in rows if f"{table} {row}" not in failing(first)] for table, rows in outages.items()}
    return first, runscopf(net, kept, flow_limit="current", n_jobs=1)


def test_a_list_that_was_secured_is_secured_from_a_cold_start(with_and_without_failing_outages):
    _, again = with_and_without_failing_outages
    assert again.secure
    confirm(again)


@pytest.mark.xfail(strict=True, reason="the cold start ends in another local optimum, which is 0.8% dearer")
def test_a_cold_start_is_as_cheap_as_the_run_that_secured_the_list(with_and_without_failing_outages):
    first, again = with_and_without_failing_outages
    assert again.cost < 1.003 * first.cost


def test_lost_load_and_a_cap_are_causes_too():
    net = two_buses(rating_mva=80)
    spur = add_line(net, 1, bus := add_bus(net))
    pp.create_load(net, bus, 5)
    with pytest.raises(NotSecure) as caught:
        runscopf(net, {"line": [0, spur]}, max_lost_load_mw=1, max_rounds=1)
    assert caught.value.result.contingencies.cause.tolist() == ["undecided", "lost_load"]
    assert caught.value.result.violations.best_value.isna().all()


def test_a_warm_start_secures_an_outage_that_has_become_securable():
    net = two_buses(rating_mva=80)
    net.gen["max_p_mw"] = 10.0
    earlier = set_aside(net, "n-1")
    net.gen["max_p_mw"] = 30.0
    assert not earlier.secure and set_aside(net, "n-1", warm_start=earlier).secure


@pytest.mark.parametrize("change", ["none", "higher ratings", "no rivals"])
def test_a_warm_start_of_a_large_study_offers_a_conflict_again_only_if_it_has_eased(retune, change):
    net, outages = two_corridors((10, 50)), [0, 1, 2]
    earlier = set_aside(net, {"line": outages})
    retune(sweep_up_to=0)
    if change == "higher ratings":
        net.line.loc[[2, 3], "max_loading_percent_nminus1"] = 145.0
        net.line.loc[[0, 1], "max_loading_percent_nminus1"] = 110.0
    result = set_aside(net, {"line": [2] if change == "no rivals" else outages}, warm_start=earlier)
    assert failing(earlier) == ["line 2"] and failing(result) == ["line 2"] * (change == "none")
    assert ("failed as badly in warm_start" in str(result)) == (change == "none")
    confirm(result)


def test_an_outage_that_only_half_a_step_would_secure_fails_on_whole_steps():
    net = two_buses(x_ohm=20)
    net.gen["in_service"] = False
    net.load["q_mvar"] = 30.0
    pp.create_shunt(net, 1, q_mvar=-60, step=0, max_step=1, controllable=True)
    net.bus.loc[1, ["min_vm_nminus1_pu", "max_vm_nminus1_pu"]] = 0.97, 1.0
    assert runscopf(net, {"line": [0]}, discrete=False).secure
    result = set_aside(net, {"line": [0]})
    assert result.contingencies.cause.tolist() == ["conflict"] and net.res_shunt.step[0] in (0, 1)
    confirm(result)


@pytest.mark.slow
def test_a_crowd_that_one_limit_defeats_takes_few_rounds():
    """The slack can absorb 20.5 MW, so of the 80 loads of 1 to 80 MW it can lose the 20 smallest."""
    net = two_buses(rating_mva=5000, x_ohm=0.1)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 20.5
    net.gen["max_p_mw"] = 5000.0
    loads = pp.create_loads(net, [1] * 80, np.arange(1.0, 81))
    result = set_aside(net, {"load": loads})
    assert failing(result) == [f"load {load}" for load in loads[20:]]
    assert result.stopped_by == "converged" and "undecided" not in set(result.contingencies.cause)
