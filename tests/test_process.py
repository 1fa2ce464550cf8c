"""A well-behaved guest in the user's process: signals, threads, logging, stray files and a read-only install."""

import copy
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
import threadpoolctl
from small_nets import bundled, two_buses

import pandapower_scopf as scopf
from pandapower_scopf import one_period, parallel
from pandapower_scopf.adapter import periods, read
from pandapower_scopf.loop import independent
from pandapower_scopf.nlp.solver import ma27_hook
from pandapower_scopf.nlp.solver.derivatives import Derivatives
from pandapower_scopf.nlp.solver.ldl import KktSolver
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.process import ignored_warnings, one_blas_thread, sure_interrupts
from pandapower_scopf.progress import Progress
from pandapower_scopf.results import checks
from pandapower_scopf.results.nets import equivalents

OUTAGES = {"line": [1, 2]}
IGNORE_ALL = ("ignore", None, Warning, None, 0)
CALLBACKS = ("objective", "gradient", "constraints", "jacobian", "hessian")
PLACES = [(Derivatives, name) for name in CALLBACKS] + [(PowerFlow, "solve"), (read.OutageBuilder, "build")]
PLACES += [(KktSolver, name) for name in ("factor", "solve") if ma27_hook.is_available()]


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A shell starts background jobs with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def in_second_call(monkeypatch, owner, name, act):
    real, calls = getattr(owner, name), []

    def wrapped(*arguments, **keywords):
        calls.append(name)
        if len(calls) == 2:
            act()
        return real(*arguments, **keywords)

    monkeypatch.setattr(owner, name, wrapped)
    return calls


@pytest.mark.parametrize(("owner", "name"), PLACES, ids=lambda each: getattr(each, "__name__", each))
def test_ctrl_c_stops_the_run_and_leaves_the_net(monkeypatch, owner, name):
    net = bundled("case9")
    before = copy.deepcopy(net)
    calls = in_second_call(monkeypatch, owner, name, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        pp.runscopf(net, OUTAGES, n_jobs=1)
    assert len(calls) == 2
    assert_untouched(net, before)


def assert_untouched(net, before):
    assert net.keys() == before.keys()
    for key, table in before.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(net[key], table)


class Garbage:
    """Python prints what a finaliser raises, and carries on."""

    def __del__(self):
        signal.raise_signal(signal.SIGINT)


def with_a_lost_ctrl_c(monkeypatch, owner, name):
    """Returns a list that gets every NLP and power flow that begins afterwards."""
    real, lost, later = getattr(owner, name), [], []

    def wrapped(*arguments, **keywords):
        try:
            return real(*arguments, **keywords)
        finally:
            lost.append(Garbage() is None)

    def watch(owner, name):
        work = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: (lost and later.append(name), work(*a, **k))[1])

    watch(Derivatives, "gradient")
    watch(PowerFlow, "solve")
    monkeypatch.setattr(owner, name, wrapped)
    monkeypatch.setattr(sys, "unraisablehook", lambda _: None)
    return later


@pytest.mark.parametrize(
    ("owner", "name"), [(periods, "read_objective_costs"), (parallel.Workers, "map"), (one_period, "Result")]
)
def test_ctrl_c_in_a_finaliser_stops_before_the_next_nlp_and_leaves_the_net(monkeypatch, owner, name):
    net = two_buses(rating_mva=80)
    before = copy.deepcopy(net)
    later = with_a_lost_ctrl_c(monkeypatch, owner, name)
    with pytest.raises(KeyboardInterrupt):
        pp.runscopf(net, {"line": [0]}, n_jobs=1)
    assert "gradient" not in later
    assert_untouched(net, before)
    monkeypatch.undo()
    assert len(pp.runscopf(net, {"line": [0]}, n_jobs=1).rounds) > 1


def test_ctrl_c_in_a_finaliser_keeps_earlier_results_from_a_run_that_fails(monkeypatch):
    net = two_buses()
    pp.runscopf(net, [])
    net.load["p_mw"] = 5000.0
    before = copy.deepcopy(net)
    with_a_lost_ctrl_c(monkeypatch, independent, "iscopf")
    with pytest.raises(KeyboardInterrupt):
        pp.runscopf(net, [])
    assert_untouched(net, before)
    assert net.OPF_converged


def test_ctrl_c_in_a_finaliser_stops_an_analysis_before_its_outages(monkeypatch):
    later = with_a_lost_ctrl_c(monkeypatch, checks, "present_state")
    with pytest.raises(KeyboardInterrupt):
        scopf.run_security_analysis(bundled("case9"), n_jobs=1)
    assert not later


def test_ctrl_c_in_a_finaliser_stops_after_the_chunk(monkeypatch):
    monkeypatch.setattr(sys, "unraisablehook", lambda _: None)
    chunks = []

    def work(_context, chunk):
        chunks.append(Garbage() is None)
        return chunk

    with pytest.raises(KeyboardInterrupt), sure_interrupts():
        parallel.Workers(1, Progress(False)).map("", work, None, range(5), parallel.CHUNK_S)
    assert len(chunks) == 1


def test_ctrl_c_in_a_finaliser_ends_compress(monkeypatch):
    with_a_lost_ctrl_c(monkeypatch, equivalents, "present_state")
    with pytest.raises(KeyboardInterrupt):
        scopf.compress(bundled("case9"), {"line": [1]})


@pytest.mark.parametrize("name", CALLBACKS)
def test_an_error_in_a_callback_is_not_lost(monkeypatch, name):
    in_second_call(monkeypatch, Derivatives, name, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pp.runscopf(bundled("case9"), [])


@pytest.mark.parametrize("instead", [None, SystemError])
def test_ctrl_c_survives_a_library_that_catches_it(instead):
    with pytest.raises(KeyboardInterrupt), sure_interrupts():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if instead:
                raise instead from None


def blas_threads():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set from a thread that then ends, since threadpoolctl reserves OpenBLAS for the thread that limits it."""
    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpoolctl.threadpool_limits, 2, "blas")
    assert 2 in blas_threads()
    yield blas_threads()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpoolctl.threadpool_limits, before)


def test_the_first_thread_in_may_be_the_first_one_out(two_blas_threads):
    entered, may_leave = threading.Event(), threading.Event()

    def first():
        with one_blas_thread(), ignored_warnings():
            entered.set()
            may_leave.wait()

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        (other := threading.Thread(target=first)).start()
        entered.wait()
        warnings.warn("another thread's filter must not hide this", stacklevel=1)
        with one_blas_thread(), ignored_warnings():
            assert blas_threads() == {1}
            may_leave.set()
            other.join()
            warnings.warn("hidden", stacklevel=1)
        assert (len(shown), warnings.filters, blas_threads()) == (1, filters, two_blas_threads)


def test_runs_in_threads_agree_and_leave_nothing_behind(two_blas_threads):
    def cost(k):
        options = {"linear_solver": "mumps"} if k % 2 else None
        return pp.runscopf(bundled("case9"), OUTAGES, n_jobs=1, ipopt_options=options).cost

    expected = [cost(0), cost(1)] * 3
    ignoring_all = warnings.filters.count(IGNORE_ALL)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(cost, range(6))) == expected
    assert (blas_threads(), warnings.filters.count(IGNORE_ALL)) == (two_blas_threads, ignoring_all)


def test_an_ipopt_opt_is_read_only_on_request(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("max_iter 1\n")
    assert pp.runscopf(bundled("case9"), []).secure
    with pytest.raises(scopf.NotConverged):
        pp.runscopf(bundled("case9"), [], ipopt_options={"option_file_name": "ipopt.opt"})


def test_info_logging_gives_the_rounds_and_no_callbacks(caplog):
    with caplog.at_level(logging.INFO), caplog.at_level(logging.INFO, "cyipopt"):
        pp.runscopf(bundled("case9"), OUTAGES)
    sources = {record.name.split(".")[0] for record in caplog.records}
    assert "pandapower_scopf" in sources and "cyipopt" not in sources


@pytest.mark.slow
def test_a_read_only_install_compiles_without_a_cache_and_says_so(tmp_path):
    """Root ignores permissions, so a plain file stands where each cache folder would go."""
    source = Path(scopf.__file__).parent
    copied = shutil.copytree(source, tmp_path / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in copied.rglob("__init__.py"):
        (marker.parent / "__pycache__").touch()
    settings = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    script = (
        "import numpy as np; from pandapower_scopf.powerflow.block_lu import analyse_pattern;"
        "print(analyse_pattern(2, np.array([[0, 1]]))[0].lower_column)"
    )
    settings |= {"HOME": os.devnull, "PYTHONPATH": str(tmp_path)}
    ran = subprocess.run([sys.executable, "-c", script], env=settings, cwd=tmp_path, capture_output=True, text=True)
    assert ran.stdout.strip() == "[0]", ran.stderr
    assert ran.stderr.count("is compiling") == 1 and "NUMBA_CACHE_DIR" in ran.stderr
