"""Grids that cannot be secured or operated, and runs that are cut short."""

import pickle
from dataclasses import replace

import pandapower as pp
import pytest
from references import reference_case
from small_nets import add_bus, add_line, empty_net, substation, two_buses

from pandapower_scopf import (
    NotConverged,
    NotSecure,
    ScopfWarning,
    run_security_analysis,
    runscopf,
)
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.nlp.solver import ipopt_call
from pandapower_scopf.tuning.loop import Tuning
from verification.oracle import assert_same_tables, confirm, input_tables
from verification.random_nets import complete_net


def short_of_generation():
    """After an outage, the 80 MVA line and the 10 MW gen cannot carry 100 MW."""
    net = two_buses(rating_mva=80)
    net.gen["max_p_mw"] = 10.0
    return net


def test_not_secure_names_the_outage_and_the_limit_and_leaves_the_least_violation():
    net = short_of_generation()
    before = input_tables(net)
    with pytest.raises(NotSecure, match=r"line 0.*line 1: loading_percent 112\.5\d*, limit 100") as caught:
        runscopf(net)
    assert isinstance(caught.value, pp.OPFNotConverged)
    assert net.res_gen.p_mw[0] == pytest.approx(10, abs=1e-3)
    assert caught.value.result.objective == pytest.approx(90 * 10 + 10 * 50, abs=0.1)
    assert not net.OPF_converged
    assert_same_tables(input_tables(net), before)
    confirm(pickle.loads(pickle.dumps(caught.value)).result)


def test_a_slack_that_most_outages_overload_is_named_as_the_cause():
    net = two_buses()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 1.0
    loads = pp.create_loads(net, [1] * 9, 5.0)
    with pytest.raises(NotSecure, match="9 contingencies push ext_grid 0 beyond its range"):
        runscopf(net, {"load": loads})


@pytest.mark.slow
def test_a_slack_that_is_far_too_narrow_ends_the_run_at_once_and_is_named_first():
    """Each load's loss or each sgen's moves the slack by 0.5 MW, but its range is 0.1 MW. Three are too small."""
    net = two_buses()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 50.0, 50.1
    loads, sgens = pp.create_loads(net, [1] * 43, [0.5] * 40 + [0.01] * 3), pp.create_sgens(net, [1] * 40, 0.5)
    with pytest.warns(ScopfWarning) as said:
        result = runscopf(net, {"load": loads, "sgen": sgens}, on_insecure="set_aside", n_jobs=1)
    first_line = str(said[-1].message).splitlines()[1]
    assert "80 contingencies push ext_grid 0" in first_line and "distributed_slack=True" in first_line
    assert (result.contingencies.status == "secure").sum() == 3 and len(result.rounds) == 1
    confirm(result)


@pytest.mark.parametrize("study", [runscopf, run_security_analysis])
@pytest.mark.parametrize("stated", [None, "in the call", "in the net"])
def test_participation_factors_are_not_ignored_in_silence(recwarn, study, stated):
    net = two_buses()
    net.gen["slack_weight"] = 1.0
    if stated == "in the net":
        pp.set_user_pf_options(net, distributed_slack=False)
    study(net, contingencies={"line": [0]}, **({"distributed_slack": False} if stated == "in the call" else {}))
    assert any("gen 0 have a slack_weight" in str(each.message) for each in recwarn) == (stated is None)


def test_warn_returns_the_least_violating_dispatch():
    net = short_of_generation()
    with pytest.warns(ScopfWarning, match="2 of 2 contingencies are not secure"):
        result = runscopf(net, on_insecure="warn")
    assert not result.secure
    assert not net.OPF_converged
    assert "NOT secure" in repr(result)


def test_a_blackout_is_not_secure():
    net = two_buses()
    line = add_line(net, 1, bus := add_bus(net))
    pp.create_load(net, bus, 150)
    with pytest.raises(NotSecure, match="lost_load_mw 150, limit 125"):
        runscopf(net)
    assert net.res_scopf_contingencies.status.tolist() == ["secure", "secure", "insecure"]
    assert runscopf(net, {"line": [line]}, max_lost_load_mw=150).secure


def test_an_outage_that_diverges_at_the_cheapest_dispatch_is_restored():
    net = two_buses(x_ohm=150)
    runscopf(net, []).apply(cheapest := two_buses(x_ohm=150))
    assert set(run_security_analysis(cheapest).contingencies.status) == {"diverged"}
    result = runscopf(net)
    assert set(result.contingencies.status) == {"secure"}
    confirm(result)


@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_an_outage_that_diverges_at_every_dispatch_is_reported(mode):
    net = two_buses(x_ohm=150)
    net.gen["max_p_mw"] = 1.0
    with pytest.raises(NotSecure, match="line 0") as caught:
        runscopf(net, mode=mode)
    assert set(caught.value.result.contingencies.status) == {"diverged"}
    confirm(caught.value.result)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("line", "max_loading_percent", 50.0, r"line \d: loading_percent 56\.\d+, limit 50(?s:.*)gen 0: p_mw 10"),
        ("ext_grid", "max_p_mw", 70.0, "ext_grid 0: p_mw 90, limit 70"),
        ("ext_grid", "vm_pu", 1.15, r"bus 0: vm_pu 1\.15, limit 1\.1"),
        ("load", "p_mw", 1e5, "No power flow solution of the base case"),
    ],
)
def test_an_infeasible_base_case_names_its_limits(table, column, value, message):
    net = short_of_generation()
    net[table][column] = value
    before = input_tables(net)
    with pytest.raises(NotConverged, match=message):
        runscopf(net)
    assert not net.OPF_converged
    assert_same_tables(input_tables(net), before)


def test_a_placeholder_trafo_rating_is_pointed_out():
    net = substation(sn_mva=99.999)
    net.load["p_mw"], net.gen["max_p_mw"] = 150.0, 10.0
    with pytest.raises(NotConverged, match="placeholder") as caught:
        runscopf(net, [])
    exec(str(caught.value).splitlines()[-1].strip(), {"net": net})
    assert runscopf(net, []).secure


def test_a_failed_run_leaves_no_verdict_of_an_earlier_one():
    net = two_buses()
    runscopf(net)
    net.load["p_mw"] = 1e5
    with pytest.raises(NotConverged):
        runscopf(net)
    assert not [name for name in net if name.startswith("res_scopf_") and len(net[name])]


@pytest.mark.parametrize("cap", [{"max_rounds": 1}, {"time_limit_s": 1e-6}])
def test_a_run_that_is_cut_short_does_not_claim_security(cap):
    with pytest.raises(NotSecure, match=next(iter(cap))) as caught:
        runscopf(*reference_case("pglib_opf_case5_pjm"), **cap)
    assert set(caught.value.result.contingencies.cause) == {"", "undecided"}
    confirm(caught.value.result)


def test_an_interrupt_leaves_the_net_as_it_was(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    net = complete_net()
    net.trafo["controllable"] = net.shunt["controllable"] = True
    before = input_tables(net)
    monkeypatch.setattr(ipopt_call, "Problem", interrupt)
    with pytest.raises(KeyboardInterrupt):
        runscopf(net, n_jobs=1)
    assert_same_tables(input_tables(net), before)
    assert net.res_bus.empty


def test_the_conflict_names_a_fixed_voltage_setpoint():
    net = two_buses(x_ohm=40)
    net.gen["in_service"], net.load["q_mvar"], net.bus["min_vm_pu"] = False, 40.0, 0.97
    with pytest.raises(NotConverged, match="not True:\n  ext_grid 0: vm_pu 1"):
        runscopf(net, [])
    net.ext_grid["controllable"] = True
    assert runscopf(net, []).secure


def test_the_conflict_names_a_fixed_output():
    net = two_buses(rating_mva=40)
    net.gen[["controllable", "p_mw"]] = False, 5.0
    with pytest.raises(NotConverged, match="gen 0: p_mw 5"):
        runscopf(net, [])


@pytest.mark.parametrize("start_mw", [0.06, 0.1, 0.15])
def test_a_start_far_beyond_what_the_feeders_carry_is_curtailed(start_mw):
    def feeders(p_mw):
        net = empty_net()
        pp.create_buses(net, 4, [10, 0.4, 0.4, 0.4], min_vm_pu=0.5, max_vm_pu=1.5)
        pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 1)
        pp.create_transformer_from_parameters(net, 0, 1, 0.016, 10, 0.4, 2.8, 3.75, 0.1, 0.7, max_loading_percent=800)
        for bus in (2, 3):
            pp.create_line_from_parameters(net, 1, bus, 1, 0.9, 0.1, 260, 0.1, max_loading_percent=15)
            ranges = {"min_p_mw": 0.004, "max_p_mw": 0.15, "min_q_mvar": -0.02, "max_q_mvar": 0.02}
            pp.create_poly_cost(net, pp.create_sgen(net, bus, p_mw, controllable=True, **ranges), "sgen", 10)
        return net

    runscopf(net := feeders(start_mw), [])
    assert net.res_sgen.p_mw.tolist() == pytest.approx([0.004, 0.004], abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*not secure")
def test_solves_that_manage_only_short_steps_are_not_called_converged(monkeypatch):
    def only_when_damped(master, problem, *arguments, **keywords):
        optimum = solve(master, problem, *arguments, **keywords)
        heavy = problem.proximal_weights is not None and problem.proximal_weights.vm > 20 * Tuning.proximal_weights.vm
        return replace(optimum, solved=heavy or not problem.states)

    solve = Master.solve
    monkeypatch.setattr(Master, "solve", only_when_damped)
    with pytest.warns(ScopfWarning, match="Ipopt failed"):
        result = runscopf(two_buses(rating_mva=80), on_insecure="warn")
    assert result.stopped_by == "solver_failure"
