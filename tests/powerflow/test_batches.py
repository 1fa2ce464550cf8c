"""Outages solved in SIMD lanes, against runpp and against the solver that takes them one at a time."""

import os
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from pandapower_scopf import run_security_analysis, runscopf
from pandapower_scopf.adapter.contingencies import as_contingencies
from pandapower_scopf.adapter.read import read_grid, read_outages
from pandapower_scopf.options import Options
from pandapower_scopf.powerflow.lanes import Lanes
from pandapower_scopf.powerflow.power_flow import present_state
from pandapower_scopf.security.batch import BatchJudge
from pandapower_scopf.security.verdict import Judge, Request, Setting
from verification.oracle import confirm, confirm_analysis
from verification.random_nets import random_contingencies, random_net
from verification.study_cases import study

pytestmark = pytest.mark.filterwarnings("ignore")


def plain_random_net(seed, distributed_slack):
    net = random_net(seed, distributed_slack)
    net.ssc["r_ohm"] = 0.0
    return net


def prepared(net, contingencies, **options):
    grid = read_grid(net, Options(**options), optimise=options.get("mode") == "corrective")
    outages = read_outages(net, grid, as_contingencies(net, contingencies))
    rng, n_limits = np.random.default_rng(0), 2 * grid.limits.starts[4]
    requests = [Request(outage, *rng.integers(n_limits, size=(2, 5 * (k % 2)))) for k, outage in enumerate(outages)]
    return Setting(grid, present_state(grid)[0]), requests


def stressed(zip_loads=False, **options):
    """Its outages switch gens at their reactive limits, cut off buses, lose units, and some have no solution."""
    net, _ = study("case118", n1_percent=3, n1_vm_band=-0.01, ramp_percent=1, full=True)
    net.load[["p_mw", "q_mvar"]] *= 1.3
    net.gen["p_mw"] *= 1.3
    if zip_loads:
        net.load.loc[::2, ["const_z_p_percent", "const_i_q_percent"]] = 30.0
    net.line["max_loading_percent_short_term"] = 4.0
    listed = {"line": net.line.index[::3], "trafo": net.trafo.index, "gen": net.gen.index[::3], "load": [0, 7]}
    return prepared(net, listed, **options)


def figures(verdict):
    readings = verdict.untouched, verdict.lasting, verdict.short_term
    exact = [verdict.converged, *((each.violations.limit.tolist(), each.n_as_in_base) for each in readings)]
    return exact, np.concatenate(
        [part for r in readings for part in (r.violations.excess, r.extremes, r.unlimited, r.nearness, r.probes)]
    )


def assert_same(found, expected, atol):
    for (exact, numbers), (wanted_exact, wanted) in zip(map(figures, found), map(figures, expected), strict=True):
        assert exact == wanted_exact
        np.testing.assert_allclose(numbers, wanted, rtol=0, atol=atol)


@pytest.fixture
def solved_in_lanes(monkeypatch):
    """Whether each outage that went into a lane was solved there."""
    outcomes, solve = [], Lanes.solve
    monkeypatch.setattr(Lanes, "solve", lambda *arguments: outcomes.extend(solved := solve(*arguments)) or solved)
    monkeypatch.setattr("pandapower_scopf.powerflow.lanes.FEWEST_NODES_FOR_BATCHES", 0)
    return outcomes


@pytest.mark.slow(but="^3$")
@pytest.mark.parametrize("seed", range(6))
def test_runpp_confirms_them(seed, solved_in_lanes):
    options = {"distributed_slack": seed % 2 == 1, "flow_limit": "power" if seed % 3 else "current"}
    net = plain_random_net(seed, options["distributed_slack"])
    listed = random_contingencies(net, seed, 12)
    confirm_analysis(net, listed, run_security_analysis(net, listed, n_jobs=1, **options), **options)
    assert sum(solved_in_lanes) >= len(listed) / 2


@pytest.mark.parametrize(
    "options",
    [
        {"enforce_q_lims": False},
        {},
        {"distributed_slack": True, "flow_limit": "power"},
        {"distributed_slack": True, "enforce_p_lims": True},
        {"mode": "corrective"},
        {"zip_loads": True},
        {"zip_loads": True, "distributed_slack": True},
    ],
    ids=str,
)
def test_a_batch_gives_the_verdicts_of_single_outages(options, solved_in_lanes):
    setting, requests = stressed(**options)
    requests = requests[:: 6 if "mode" in options else 1]
    known = np.where(np.arange(setting.grid.limits.bounds.shape[1]) % 3, -np.inf, 0.01)
    judge = Judge(replace(setting, known=known))
    expected = [judge.verdict(request) for request in requests]
    assert_same(BatchJudge(judge).verdicts(requests), expected, atol=1e-4 if "mode" in options else 1e-6)
    assert sum(solved_in_lanes) > 0.9 * sum(verdict.converged for verdict in expected)
    assert any(len(verdict.untouched.violations) for verdict in expected)


def test_runpp_confirms_the_actions_that_relieve_the_slack(solved_in_lanes, monkeypatch):
    """The slack ends at its limit, so the losses of most outages call for an action."""
    verified, verify = [], BatchJudge._verify
    monkeypatch.setattr(BatchJudge, "_verify", lambda *given: verified.extend(found := verify(*given)) or found)
    # The oracle allows 0.001 MW or Mvar, and this grid's base is 1,000 MVA.
    monkeypatch.setattr("pandapower_scopf.adapter.limits.POWER_TOLERANCE", 1e-6)
    net, outages = study("case39", n1_percent=300, ramp_percent=1)
    result = runscopf(net, {"line": outages["line"][:12]}, mode="corrective", n_jobs=1)
    confirm(result)
    assert result.secure and sum(verdict.acts and verdict.within_limits for verdict in verified) >= 6


@pytest.mark.parametrize("distributed_slack", [False, True])
def test_no_digit_depends_on_the_other_lanes(distributed_slack):
    setting, requests = stressed(distributed_slack=distributed_slack)
    judge = BatchJudge(Judge(setting))
    together = judge.verdicts(requests)
    assert distributed_slack or not all(verdict.converged for verdict in together)
    assert_same([judge.verdicts([request])[0] for request in requests], together, atol=0)


@pytest.mark.slow
def test_no_status_depends_on_the_vector_width(tmp_path):
    setting, requests = stressed(distributed_slack=True)
    script = (
        "import pickle, sys; from pandapower_scopf.security.batch import BatchJudge, Judge;"
        "setting, requests = pickle.load(sys.stdin.buffer);"
        "pickle.dump(BatchJudge(Judge(setting)).verdicts(requests), sys.stdout.buffer)"
    )
    narrow = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    given = pickle.dumps((setting, requests))
    found = subprocess.run([sys.executable, "-c", script], input=given, env=narrow, capture_output=True, check=True)
    assert_same(pickle.loads(found.stdout), BatchJudge(Judge(setting)).verdicts(requests), atol=1e-12)
