"""Our pools of threads and workers neither hang a forked child nor disturb the user's own HiGHS."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import highspy
import joblib
import pandapower as pp
import pytest
from scipy.optimize import linprog
from small_nets import bundled

from pandapower_scopf import parallel
from pandapower_scopf.process import SharedSetting, call_in_side_thread, one_blas_thread, threads
from pandapower_scopf.progress import Progress
from pandapower_scopf.security import highs

pytestmark = pytest.mark.filterwarnings("ignore")
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")

HANG_S = 120  # only ends a test that would otherwise never end
USERS_THREADS = os.cpu_count() + 1  # never HiGHS's default


def corrective_cost():
    """Return the cost of a run whose limit on the number of actions needs HiGHS's integer search."""
    net = bundled("case39")
    net.line["max_loading_percent_nminus1"] = net.trafo["max_loading_percent_nminus1"] = 130.0
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.89, 1.11
    outages = {"line": [0, 2, 8, 10, 17, 26]}
    return pp.runscopf(net, outages, "corrective", max_actions=2, on_insecure="set_aside", n_jobs=1).cost


@pytest.fixture(scope="module")
def cost():
    with pytest.MonkeyPatch.context() as patch:
        solves = []
        patch.setattr(highs, "call_in_side_thread", lambda run: solves.append(run) or call_in_side_thread(run))
        found = corrective_cost()
    assert solves
    return found


def solve_with_highspy():
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("threads", USERS_THREADS)
    solver.minimize(solver.addVariable(lb=3, ub=9))
    return solver.getObjectiveValue()


def solve_with_scipy():
    return linprog([1], bounds=(3, 9), options={"threads": USERS_THREADS}).fun


def in_new_thread(function):
    """HiGHS keeps a pool for each thread, so a new thread stands for a new program."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def in_child(function, start_method="fork"):
    """Return what `function` gives in a child process, which must also end by itself."""
    context = multiprocessing.get_context(start_method)
    answers = context.SimpleQueue()
    child = context.Process(target=send_answer, args=(function, answers))
    child.start()
    child.join(HANG_S)
    exit_code = child.exitcode
    child.kill()
    assert exit_code == 0
    return answers.get()


def send_answer(function, answers):
    answers.put(function())


@pytest.mark.parametrize("users_solve", [solve_with_highspy, solve_with_scipy])
def test_the_users_highs_works_before_and_after_a_run(users_solve, cost):
    assert in_new_thread(lambda: [corrective_cost(), users_solve()]) == [cost, 3]
    assert in_new_thread(lambda: [users_solve(), corrective_cost(), users_solve()]) == [3, cost, 3]


def test_threads_each_solve_a_net_and_a_program_of_their_own(cost):
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda _: [corrective_cost(), solve_with_highspy()], range(3)))
    assert answers == [[cost, 3]] * 3


def test_a_run_leaves_no_thread_behind(cost):
    before = set(threading.enumerate())
    assert corrective_cost() == cost
    assert set(threading.enumerate()) <= before


def test_an_error_in_the_side_thread_reaches_the_caller():
    with one_blas_thread():
        with pytest.raises(ZeroDivisionError):
            call_in_side_thread(lambda: 1 / 0)
        assert call_in_side_thread(threading.get_ident) != threading.get_ident()


def test_the_side_thread_serves_a_thread_that_outlives_the_main_one():
    script = """
import threading
from pandapower_scopf.process import call_in_side_thread

def work():
    threading.main_thread().join()
    print(call_in_side_thread(lambda: 3))

threading.Thread(target=work).start()
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=HANG_S)
    assert ran.stdout.strip() == "3", ran.stderr


@needs_fork
def test_a_forked_child_solves_after_its_parent_has(cost):
    assert corrective_cost() == cost
    assert in_child(lambda: [corrective_cost(), solve_with_highspy()]) == [cost, 3]


@needs_fork
def test_a_forked_child_solves_after_the_users_highs_in_its_parent(cost):
    def solve_and_fork():
        assert solve_with_highspy() == 3
        return in_child(corrective_cost)

    assert in_child(solve_and_fork) == cost


@needs_fork
def test_a_child_that_is_forked_during_a_run_gets_its_own_side_thread():
    with one_blas_thread():
        assert call_in_side_thread(os.getpid) == os.getpid()
        assert in_child(lambda: call_in_side_thread(os.getppid)) == os.getpid()


def parents_of_workers():
    """Return the processes whose workers did our work, and then the user's own work through joblib."""

    def report_parent(_context, chunk):
        return [os.getppid()] * len(chunk)

    ours = parallel.Workers(2, Progress(False)).map("", report_parent, None, range(6), 1.0)
    users = joblib.Parallel(2)(joblib.delayed(os.getppid)() for _ in range(2))
    return set(ours + users)


def has_own_workers():
    return parents_of_workers() == {os.getpid()}


@pytest.mark.parametrize("start_method", [pytest.param("fork", marks=needs_fork), "spawn"])
@pytest.mark.slow
def test_a_child_starts_and_stops_workers_of_its_own(start_method):
    assert has_own_workers()
    assert in_child(has_own_workers, start_method)
    assert has_own_workers()


@needs_fork
def test_a_forked_child_does_not_wait_for_what_another_thread_held():
    made = []

    @SharedSetting
    @contextmanager
    def setting():
        made.append("setting")
        yield
        made.clear()

    has_entered, may_leave = threading.Event(), threading.Event()

    def hold():
        with setting(), setting._changed, threads._blas_lock:
            has_entered.set()
            may_leave.wait()

    def use():
        with one_blas_thread(), setting.undone():
            return list(made)

    holder = threading.Thread(target=hold)
    holder.start()
    has_entered.wait()
    try:
        assert in_child(use) == []
        assert made == ["setting"]
    finally:
        may_leave.set()
        holder.join()
