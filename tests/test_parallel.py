"""The parallel stages give one result, on any backend."""

import os
import signal
import threading
import time

import joblib
import pandapower as pp
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from study_cases import study

from pandapower_scopf import parallel, run_security_analysis

OPTIONS = {"mode": "corrective", "compression": "rei", "corrective_time_min": 2.0, "on_insecure": "warn"}
pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")


@pytest.fixture(scope="module")
def case():
    net, outages = study("case39")
    return net, outages, pp.runscopf(net, outages, n_jobs=1, **OPTIONS)


@pytest.fixture
def cluster():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, **settings) as workers, Client(workers) as client:
        yield client


def assert_same(result, local):
    assert len(local.corrective_actions) and local.contingencies.in_nlp.any()
    assert result.objective == local.objective
    for table in ("contingencies", "violations", "binding", "corrective_actions"):
        pd.testing.assert_frame_equal(getattr(result, table), getattr(local, table), check_exact=True)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_results_do_not_depend_on_the_workers(case, backend):
    net, outages, local = case
    with joblib.parallel_config(backend=backend):
        assert_same(pp.runscopf(net, outages, n_jobs=2, **OPTIONS), local)
        spread = run_security_analysis(net, n_jobs=2)
    pd.testing.assert_frame_equal(spread.contingencies, run_security_analysis(net, n_jobs=1).contingencies)


@pytest.mark.slow
def test_dask_gets_the_grid_once_per_stage(case, cluster, monkeypatch):
    net, outages, local = case
    sent, scatter = [], cluster.scatter
    monkeypatch.setattr(cluster, "scatter", lambda data, **options: sent.append(data) or scatter(data, **options))
    with joblib.parallel_config(backend="dask"):
        result = pp.runscopf(net, outages, **OPTIONS)
    assert_same(result, local)
    n_stages = 2 * len(result.rounds) - 1
    assert sum(isinstance(data, parallel.Shared) for data in sent) == n_stages


def test_a_dask_worker_may_die_mid_run(case, cluster):
    net, outages, local = case
    pids, killed = cluster.run(os.getpid), []

    def kill_the_first_that_holds_the_grid():
        deadline = time.monotonic() + 60
        while not killed and time.monotonic() < deadline:
            holders = [worker for worker, keys in cluster.has_what().items() if any("Shared" in key for key in keys)]
            if holders:
                os.kill(pids[holders[0]], signal.SIGKILL)
                killed.append(holders[0])
            time.sleep(0.005)

    killer = threading.Thread(target=kill_the_first_that_holds_the_grid)
    killer.start()
    with joblib.parallel_config(backend="dask"):
        result = pp.runscopf(net, outages, **OPTIONS)
    killer.join()
    assert killed
    assert_same(result, local)
