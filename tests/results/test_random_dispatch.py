"""`runscopf`, `apply` and `net_after` on nets with every kind of element."""

import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_nets import add_bus, add_line, bundled, substation

from pandapower_scopf import n_minus_1, run_security_analysis, runscopf
from verification.oracle import assert_row_matches, confirm, power_flow, served_load_mw, with_outage
from verification.random_nets import random_contingencies, random_net
from verification.rich_study import check_rich_net

pytestmark = pytest.mark.filterwarnings("ignore:.*not secure")


def dispatchable_net(seed, distributed_slack):
    net = random_net(seed, distributed_slack)
    if distributed_slack:
        # runpp misreports the P of a gen that shares the slack beside a ZIP load.
        net.load.loc[net.load.bus.isin(net.gen.bus), ["const_z_p_percent", "const_i_p_percent"]] = 0.0
    return net


@pytest.mark.slow(but="True-corrective")
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
@pytest.mark.parametrize("distributed_slack", [False, True])
@settings(max_examples=3)
@given(seed=st.integers(0, 10_000), enforce_q_lims=st.booleans(), compression=st.sampled_from(["none", "rei"]))
def test_runpp_confirms_every_status(mode, distributed_slack, seed, enforce_q_lims, compression):
    net = dispatchable_net(seed, distributed_slack)
    response = {"enforce_q_lims": enforce_q_lims, "distributed_slack": distributed_slack}
    contingencies = random_contingencies(net, seed, 6)
    result = runscopf(net, contingencies, mode, compression=compression, on_insecure="warn", n_jobs=1, **response)
    confirm(result, **response)


@pytest.mark.slow(but="3-")
@pytest.mark.parametrize(("seed", "distributed_slack"), [(3, True), (7, True), (9, False), (23, False)])
def test_apply_reproduces_the_results_and_the_statuses(seed, distributed_slack):
    net = dispatchable_net(seed, distributed_slack)
    if distributed_slack:  # with several, apply has to rewrite their weights
        net.ext_grid["in_service"] = net.ext_grid.slack_weight == 1
    contingencies = n_minus_1(net, ["line", "trafo", "gen"])[::3]
    result = runscopf(net, contingencies, distributed_slack=distributed_slack, on_insecure="warn", n_jobs=1)
    applied = copy.deepcopy(net)
    result.apply(applied)
    assert power_flow(applied, distributed_slack=distributed_slack)
    for name in ("bus", "line", "trafo", "gen", "ext_grid", "sgen", "load", "storage", "dcline"):
        found = applied[f"res_{name}"].drop(columns=["lam_p", "lam_q"], errors="ignore")
        np.testing.assert_allclose(found.astype(float), net[f"res_{name}"][found.columns].astype(float), atol=1e-4)
    analysis = run_security_analysis(applied, contingencies, distributed_slack=distributed_slack, n_jobs=1)
    assert analysis.contingencies.status.equals(result.contingencies.status)
    for entry in contingencies:
        after = with_outage(applied, entry, distributed_slack)
        assert power_flow(after, distributed_slack=distributed_slack)
        assert_row_matches(result.contingencies.loc[entry.name], after, served_load_mw(applied))


@pytest.mark.slow(but="^[12]-")
@pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
@pytest.mark.parametrize("optimise", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_runpp_confirms_nets_with_rare_features(seed, optimise):
    assert check_rich_net(seed, optimise, n_outages=4)[0].endswith("confirmed")


def test_runpp_solves_a_bus_outage_that_lies_between_an_impedance_and_a_trafo():
    net = dispatchable_net(22, True)
    (bus,) = set(net.impedance.to_bus) & set(net.trafo.hv_bus)
    result = runscopf(net, {"bus": [bus]}, n_jobs=1)
    assert result.contingencies.lost_load_mw.iloc[0] > 0
    confirm(result)


def test_runpp_solves_the_loss_of_an_xwards_bus_under_distributed_slack():
    net = dispatchable_net(7, True)
    result = runscopf(net, {"bus": net.xward.bus}, distributed_slack=True, on_insecure="warn", n_jobs=1)
    assert len(result.contingencies) == 1
    confirm(result, distributed_slack=True)


def test_runpp_solves_a_bus_outage_behind_a_150_degree_trafo_when_it_starts_from_results():
    net = substation()
    line = add_line(net, 1, feeder := add_bus(net, 20), x_ohm=0.1)
    pp.create_switch(net, feeder, line, "l")
    pp.create_load(net, feeder, 1)
    net.gen["slack_weight"] = 1.0
    result = runscopf(net, {"bus": [feeder]}, distributed_slack=True)
    assert result.net_after("base").user_pf_options["init"] == "results"
    confirm(result, distributed_slack=True)


def test_a_line_to_a_bus_out_of_service_behind_a_150_degree_trafo():
    net = substation()
    add_line(net, 1, add_bus(net, 20, in_service=False), x_ohm=0.1)
    pp.create_sgen(net, 1, 2)
    net.gen["slack_weight"] = 1.0
    confirm(runscopf(net, {"sgen": [0]}, distributed_slack=True), distributed_slack=True)


def test_net_after_names_the_gen_that_became_the_slack():
    net = bundled("case9")
    result = runscopf(net, {"line": [0]}, n_jobs=1)
    after = result.net_after("line 0")
    assert after.gen.index[after.gen.slack].tolist() == [net.gen.max_p_mw.idxmax()]
    assert not after.ext_grid.in_service.any()
    confirm(result)


@pytest.mark.filterwarnings("ignore:The net has no poly_cost")
def test_example_multivoltage():
    net = bundled("example_multivoltage")
    net.gen[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = [0.0, 120.0, -60.0, 60.0]
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.85, 1.1]
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 130.0
    confirm(runscopf(net, n_minus_1(net, min_vn_kv=110), on_insecure="warn", n_jobs=1))
