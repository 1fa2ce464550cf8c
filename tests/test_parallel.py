"""The parallel stages give one result, on any backend."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

import joblib
import pandapower as pp
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster

from pandapower_scopf import parallel, run_security_analysis
from pandapower_scopf.progress import Progress
from verification.study_cases import study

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


@pytest.mark.slow(but="loky|threading")
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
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
    chunks, spread = [], parallel.Workers._spread
    monkeypatch.setattr(parallel.Workers, "_spread", lambda *given: chunks.append(len(given[3])) or spread(*given))
    with joblib.parallel_config(backend="dask"):
        result = pp.runscopf(net, outages, **OPTIONS)
    assert_same(result, local)
    assert sum(isinstance(data, parallel.Shared) for data in sent) == len(chunks) < sum(chunks)


@pytest.mark.slow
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


def test_batches_on_threads_give_the_same_digits(case, monkeypatch):
    monkeypatch.setattr("pandapower_scopf.powerflow.lanes.FEWEST_NODES_FOR_BATCHES", 0)
    monkeypatch.setattr(parallel, "Shared", type("NotForThreads", (), {}))
    alone, spread = (run_security_analysis(case[0], n_jobs=n_jobs) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(spread.contingencies, alone.contingencies, check_exact=True)
    pd.testing.assert_frame_equal(spread.violations, alone.violations, check_exact=True)


def places(n_jobs=None, **config):
    """Whether heavy work, with the GIL and without, all stays in the calling thread."""

    def where(_context, chunk):
        return [(os.getpid(), threading.get_ident())] * len(chunk)

    with joblib.parallel_config(**config):
        workers = parallel.Workers(n_jobs, Progress(False))
        found = [workers.map("", where, None, range(8), 10.0, frees_gil) for frees_gil in (False, True)]
    return [set(each) == set(where(None, [0])) for each in found]


@pytest.fixture
def four_cores(monkeypatch):
    monkeypatch.setattr(joblib._parallel_backends, "cpu_count", lambda: 4)


def places_by_default_and_on_request():
    with joblib.parallel_config(n_jobs=2):
        configured = places()
    return places(), places(2), configured


@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "loky"])
def test_a_users_joblib_worker_takes_one_core_unless_told_otherwise(backend, four_cores):
    for found in joblib.Parallel(2, backend=backend)([joblib.delayed(places_by_default_and_on_request)()]):
        assert found == ([True, True], [False, False], [False, False])


def test_a_users_dask_worker_takes_one_core_and_its_client_all():
    settings = {"n_workers": 1, "threads_per_worker": 4, "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(processes=False, host="127.0.0.1", **settings) as workers, Client(workers) as client:
        assert client.submit(places).result() == [True, True]
        with joblib.parallel_config(backend="dask"):
            assert joblib.Parallel()([joblib.delayed(places)()]) == [[True, True]]
            assert places() == [False, False]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="a new interpreter takes seconds")
def test_a_worker_of_another_pool_takes_one_core(four_cores):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert pool.submit(places).result() == [True, True]
        assert pool.submit(places, backend="threading").result() == [False, False]


def test_a_loop_without_workers_leaves_all_cores(four_cores):
    with joblib.parallel_config(backend="threading"):
        assert joblib.Parallel(1)([joblib.delayed(places)()]) == [[False, False]]


def squares_that_kill(deaths):
    """Work that logs its chunks, and whose last chunk kills its worker so many times, once the others are done."""

    def work(folder, chunk):
        with (folder / str(chunk[0])).open("a") as log:
            log.write(".")
        if chunk[0] == 5 and len((folder / "5").read_text()) <= deaths:
            while len(list(folder.iterdir())) < 6:
                time.sleep(0.01)
            time.sleep(0.5)
            os.kill(os.getpid(), signal.SIGKILL)
        return [item**2 for item in chunk]

    return work


@pytest.mark.slow
def test_a_killed_loky_worker_costs_only_its_chunk(tmp_path):
    found = parallel.Workers(2, Progress(False)).map("", squares_that_kill(1), tmp_path, range(12), 0.01)
    assert found == [item**2 for item in range(12)]
    assert [len((tmp_path / str(first)).read_text()) for first in range(6)] == [1, 1, 1, 1, 1, 2]


@pytest.mark.slow
def test_a_chunk_that_kills_every_worker_ends_the_run(tmp_path):
    with pytest.raises(BrokenExecutor):
        parallel.Workers(2, Progress(False)).map("", squares_that_kill(99), tmp_path, range(12), 0.01)
    assert len((tmp_path / "5").read_text()) == parallel.ATTEMPTS
