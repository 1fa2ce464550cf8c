"""The LDL behind Ipopt, against dense algebra and against MUMPS."""

import ctypes
import logging
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pytest
from small_nets import bundled, two_buses

from pandapower_scopf import InputError
from pandapower_scopf.nlp.program import OBJECTIVE, Program
from pandapower_scopf.nlp.solver import ipopt, ldl, ma27_hook, true_ma27
from pandapower_scopf.nlp.solver.bulk_problem import BulkProblem
from pandapower_scopf.nlp.solver.ipopt_library import IPOPT
from pandapower_scopf.nlp.solver.ldl import MOST_SPOILT, KktSolver, Unsure
from pandapower_scopf.nlp.solver.pairing import UNPAIRED, Pivots, order_pairs
from pandapower_scopf.nlp.solver.patience import Patience
from pandapower_scopf.nlp.solver.supernodal import WIDEST, Factors
from verification.study_cases import study

IPOPT_VERSION = tuple(map(int, IPOPT.version.split(".")))
pytestmark = pytest.mark.skipif(
    IPOPT_VERSION < (3, 14) or sys.platform == "win32", reason="this Ipopt takes no other linear solver"
)


def factored(matrix, n_dual, partner=None):
    """Each entry comes as two halves, and from either triangle, as Ipopt may give them."""
    rows, columns = np.nonzero(np.triu(matrix))
    pivots = Pivots(np.arange(n_dual) if partner is None else np.array(partner))
    solver = KktSolver(len(matrix), np.append(rows, columns), np.append(columns, rows), pivots)
    return solver, solver.factor(np.tile(matrix[rows, columns] / 2, 2))


@pytest.fixture
def factorisations(monkeypatch):
    calls, factor = [], KktSolver.factor
    monkeypatch.setattr(KktSolver, "factor", lambda *arguments: calls.append(1) or factor(*arguments))
    return calls


@pytest.mark.parametrize("seed", range(8))
def test_solution_and_inertia(seed):
    rng = np.random.default_rng(seed)
    hessian = rng.normal(size=(40, 40)) * (rng.random((40, 40)) < 0.05)
    barrier = 10 ** rng.uniform(-4, 8, 40) * (rng.random(40) < 0.5) + 5 * (seed % 2)
    jacobian = rng.normal(size=(25, 40)) * (rng.random((25, 40)) < 0.1) + np.eye(25, 40)
    matrix = np.block([[hessian + hessian.T + np.diag(barrier), jacobian.T], [jacobian, np.zeros((25, 25))]])
    solver, n_negative = factored(matrix, 25)
    assert n_negative == (np.linalg.eigvalsh(matrix) < 0).sum()
    for mismatch in (1.0, 1e-5):  # far from a solution, and near one
        rhs = mismatch * rng.normal(size=65)
        x = solver.solve(rhs)
        assert np.abs(matrix @ x - rhs).max() <= 1e-8 * (np.abs(x).max() + np.abs(rhs).max())
    assert not solver.solve(np.zeros(65)).any()


def test_a_step_mends_a_constraint_whose_multiplier_is_huge():
    """A barrier pins the variable, so the shift of the diagonal would absorb the constraint's whole violation."""
    matrix = np.array([[1e13, 0.0, 1.0], [0.0, 1.0, 0.0], [1.0, 0.0, 0.0]])
    solver, _ = factored(matrix, 1)
    assert solver.solve(np.array([0.0, 1e3, 1e-2]))[0] == pytest.approx(1e-2, rel=ldl.CONSTRAINT_SHARE * 2)
    assert solver.solve(np.array([1e6, 0.0, 1e-5]))[0] == pytest.approx(1e-5, rel=ldl.CONSTRAINT_SHARE * 2)


def test_a_centring_step_keeps_the_constraints():
    """Near the optimum it all but cancels the affine step, so an error that is small beside it is not small."""
    solver, _ = factored(np.array([[1e13, 0.0, 1.0], [0.0, 1.0, 0.0], [1.0, 0.0, 0.0]]), 1)
    assert abs(solver.solve(np.array([1e6, 1.0, 0.0]))[0]) < 2e-9


def test_many_dear_limits_do_not_hold_the_step_back():
    """There are more of them than refinements, so the factors themselves have to be right."""
    barrier = np.logspace(8, 12, 3 * ldl.MAX_REFINEMENTS)
    unit = np.eye(len(barrier))
    solver, _ = factored(np.block([[np.diag(barrier), unit], [unit, 0 * unit]]), len(barrier))
    step = solver.solve(np.repeat([0.0, 1e-5], len(barrier)))[: len(barrier)]
    assert step == pytest.approx(1e-5, rel=ldl.CONSTRAINT_SHARE * 2)


def test_a_zero_pivot_in_the_first_matrix_leaks_no_memory(monkeypatch):
    """QDLDL frees nothing of a solver that fails to be built."""
    import qdldl

    begun, built, build = [], [], qdldl.Solver

    def counted(*arguments, **options):
        begun.append(1)
        built.append(build(*arguments, **options))
        return built[-1]

    monkeypatch.setattr(qdldl, "Solver", counted)
    undoes_the_shift = -ldl.PRIMAL_SHIFT
    factored(np.array([[undoes_the_shift, 0.0, 0.0], [0.0, 1.0, 1.0], [0.0, 1.0, 0.0]]), 1, [1])
    assert len(begun) == len(built) == 1


def test_it_refuses_a_system_without_a_solution():
    solver, _ = factored(np.array([[1.0, 1.0, 1.0], [1.0, 0.0, 0.0], [1.0, 0.0, 0.0]]), 2, [0, UNPAIRED])
    with pytest.raises(Unsure, match="residual"), np.errstate(all="ignore"):
        solver.solve(np.array([0.0, 1.0, -1.0]))


@pytest.mark.parametrize("entry", [np.nan, 2.0])
def test_an_impossible_inertia_asks_for_regularisation_and_is_refused_if_that_does_not_help(entry):
    solver = KktSolver(2, np.array([0, 1, 1]), np.array([0, 0, 1]), Pivots(np.array([0])))
    values = np.array([1.0, 1.0, entry])
    assert {solver.factor(values) for _ in range(MOST_SPOILT)} == {2}
    with pytest.raises(Unsure, match="inertia"):
        solver.factor(values)


@pytest.mark.filterwarnings("ignore")
def test_it_finds_the_optimum_of_mumps_which_a_user_may_choose(factorisations, caplog):
    net, outages = study("case39", skip={"line": [21, 29]})
    pivoting = pp.runscopf(net, outages, n_jobs=1, ipopt_options={"linear_solver": "mumps"})
    assert not factorisations
    with caplog.at_level(logging.DEBUG, "pandapower_scopf"):
        assert pp.runscopf(net, outages, n_jobs=1).cost == pytest.approx(pivoting.cost, rel=1e-5)
    assert factorisations and "MUMPS takes over" not in caplog.text


@pytest.mark.parametrize("fault", ["unavailable", "wrong factors", "wrong inertia"])
def test_mumps_takes_over(monkeypatch, fault):
    expected = pp.runscopf(bundled("case9"), [], ipopt_options={"linear_solver": "mumps"}).cost
    if fault == "unavailable":
        monkeypatch.setattr(ma27_hook, "is_available", lambda: False)
    elif fault == "wrong factors":
        monkeypatch.setattr(ldl, "DUAL_SHIFTS", (1e3,))
        monkeypatch.setattr(ldl, "MAX_REFINEMENTS", 1)
    else:
        factor = KktSolver.factor
        monkeypatch.setattr(KktSolver, "factor", lambda *arguments: factor(*arguments) + 1)
    assert pp.runscopf(bundled("case9"), []).cost == expected


def test_every_ipopt_from_3_14_on_takes_it():
    assert ma27_hook.obstacle() is None


@pytest.mark.parametrize(
    ("options", "obstacle", "expected"),
    [
        (None, None, "the linear solver LDL"),
        ({"linear_solver": "mumps"}, None, "the linear solver mumps"),
        (None, "no way in", "default linear solver, not the faster LDL: no way in"),
    ],
)
def test_a_run_logs_its_linear_solver_once(monkeypatch, caplog, factorisations, options, obstacle, expected):
    if obstacle:
        monkeypatch.setattr(ma27_hook, "obstacle", lambda: obstacle)
    with caplog.at_level(logging.INFO, "pandapower_scopf"):
        assert len(pp.runscopf(two_buses(rating_mva=80), {"line": [0]}, ipopt_options=options).rounds) > 1
    (said,) = (message for message in caplog.messages if "linear solver" in message)
    assert expected in said and bool(factorisations) == expected.endswith("LDL")


class Parabola:
    """Someone else's problem."""

    def objective(self, x):
        return ((x - 3) ** 2).sum()

    def gradient(self, x):
        return 2 * (x - 3)

    def hessian(self, _x, _multipliers, objective_factor):
        return np.full(2, 2 * objective_factor)

    def hessianstructure(self):
        return np.arange(2), np.arange(2)

    def constraints(self, _x):
        return np.zeros(0)

    jacobian = constraints

    def jacobianstructure(self):
        return np.zeros(0, int), np.zeros(0, int)

    def intermediate(self, *_):
        return True

    def solved_with_ma27(self):
        problem = BulkProblem(2, 0, self, [0.0, 0.0], [2.0, 5.0], [], [])
        for option in {"linear_solver": "ma27", "print_level": 0, "sb": "yes"}.items():
            problem.add_option(*option)
        return problem.solve(np.ones(2))


def during_our_solve(monkeypatch, work):
    factor, done = KktSolver.factor, []

    def factor_after_it(*arguments):
        monkeypatch.setattr(KktSolver, "factor", factor)
        with ThreadPoolExecutor(1) as pool:
            done.append(pool.submit(work).result())
        return factor(*arguments)

    monkeypatch.setattr(KktSolver, "factor", factor_after_it)
    assert pp.runscopf(two_buses(), []).cost == pytest.approx(1000, abs=0.01)
    return done[0]


def test_another_threads_solve_gets_the_true_ma27(monkeypatch):
    """HSL's licence keeps it out of the tests, so a library of our routines plays its part."""
    stand_in, called = ma27_hook._Session(Pivots(np.zeros(0, int)), []), set()

    def exported(name, method, n_arguments):
        def routine(*addresses):
            called.add(name)
            if method in ("analyse", "factor"):
                ma27_hook.view(addresses[12 if method == "analyse" else 14], ma27_hook.INFO_SIZE)[:] = 1
            if method == "analyse":
                ma27_hook._integer(addresses[8]).value = 1
            getattr(stand_in, method)(*addresses)

        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(routine)

    routines = [("ma27ad", "analyse", 14), ("ma27bd", "factor", 15), ("ma27cd", "solve", 12)]
    library = {each[0]: exported(*each) for each in [*routines, ("ma27id", "set_defaults", 2)]}
    monkeypatch.setattr(true_ma27, "_find_routine", library.__getitem__)
    info = during_our_solve(monkeypatch, Parabola().solved_with_ma27)
    assert info["status"] == 0 and info["x"] == pytest.approx([2, 3], abs=1e-6) and called == set(library)


def test_another_threads_solve_is_told_why_it_finds_no_ma27(monkeypatch, caplog):
    monkeypatch.setattr(true_ma27, "LIBRARIES", ("no_such_library",))
    info = during_our_solve(monkeypatch, Parabola().solved_with_ma27)
    assert info["status"] < 0 and "RTLD_GLOBAL" in caplog.text


def test_our_own_solve_with_the_true_ma27_waits_for_the_hook_to_go(monkeypatch, caplog):
    waits, wait = threading.Event(), ma27_hook.installed._changed.wait
    monkeypatch.setattr(ma27_hook.installed._changed, "wait", lambda *timeout: waits.set() or wait(*timeout))
    options = {"linear_solver": "MA27", "hsllib": "no_such_library"}
    with ThreadPoolExecutor(1) as pool:
        with ma27_hook.installed():
            theirs = pool.submit(pp.runscopf, two_buses(), [], ipopt_options=options)
            theirs.add_done_callback(lambda _: waits.set())
            waits.wait()
        with pytest.raises(InputError, match="Is the linear solver installed"):
            theirs.result()
    assert "another thread" not in caplog.text


def test_it_does_not_pose_as_ma27(factorisations):
    """Not to a user who asks for the true one, and not to other users of Ipopt afterwards."""
    pp.runscopf(bundled("case9"), [])
    factorisations.clear()
    with pytest.raises(InputError, match="Is the linear solver installed"):
        pp.runscopf(bundled("case9"), [], ipopt_options={"linear_solver": "ma27", "hsllib": "no_such_library"})
    assert not factorisations


@pytest.mark.parametrize(
    ("options", "deadline", "expected"),
    [
        ({}, np.inf, "converged"),
        ({"max_iter": 1}, np.inf, "Maximum number of iterations"),
        ({}, 0, "premature termination"),
    ],
)
def test_a_solution_says_what_ended_it(options, deadline, expected):
    program = Program()
    x = program.variables("x", np.arange(2), 3.0, lower=0.1)
    program.product(OBJECTIVE, 1.0, x, 4)
    program.linear(program.rows("sum", np.arange(1), 2.0, 2.0), x, 1.0)
    solution = ipopt.solve(program, options, patience=Patience(deadline))
    assert solution.solved == (expected == "converged")
    assert solution.solved or expected in solution.message
    assert not solution.solved or solution.x[x] == pytest.approx(1.0)


def test_a_chain_of_grids_fills_in_no_further_than_to_the_next():
    """Minimum degree alone would merge the fronts of many time steps."""
    rng, count, size, n_ties = np.random.default_rng(0), 12, 60, 20
    ring = np.roll(np.eye(size), 1, axis=1) + np.eye(size)[rng.permutation(size)]
    ramps = np.diag(np.arange(size) < n_ties)
    matrix = np.kron(np.eye(count), ring) + np.kron(np.eye(count, k=1), ramps)
    matrix = matrix * rng.normal(size=matrix.shape)
    matrix = matrix + matrix.T + 20 * np.eye(len(matrix))
    pairs = np.arange(len(matrix) // 2)
    factors, _ = factored_in_pairs(matrix, last=pairs[2 * pairs % size < n_ties])
    rhs = rng.normal(size=len(matrix))
    assert factors.solve(rhs) == pytest.approx(np.linalg.solve(matrix, rhs), abs=1e-12)
    assert 2 * np.diff(factors._panels.first_row).max() <= size + n_ties


def factored_in_pairs(matrix, **plan):
    rows, columns = np.nonzero(np.triu(matrix))
    order = order_pairs(Pivots(np.zeros(0, int), **plan), len(matrix) // 2, rows // 2, columns // 2)
    factors = Factors(order, rows, columns)
    return factors, factors.update(matrix[rows, columns])


@pytest.mark.parametrize("density", [0.01, 0.05, 1.0])
def test_factors_of_many_panels(density):
    rng, size = np.random.default_rng(0), 450
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    matrix = matrix + matrix.T + np.diag(rng.choice([-80.0, 80.0], size))
    (factors, n_negative), rhs = factored_in_pairs(matrix), rng.normal(size=size)
    assert n_negative == (np.linalg.eigvalsh(matrix) < 0).sum()
    assert factors.solve(rhs) == pytest.approx(np.linalg.solve(matrix, rhs), abs=1e-12)
    assert np.diff(factors._panels.first_column).max() == WIDEST


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"mode": "corrective"}, {"distributed_slack": True, "enforce_p_lims": True}])
def test_the_pivots_seldom_need_refinement_beside_very_short_lines(monkeypatch, options):
    """Their large admittances spoil factors that pivot on single numbers, and Ipopt then crawls."""
    net, outages = study("case39", skip={"line": [21, 29]}, ramp_percent=1)
    net.line.loc[[3, 8, 15], "length_km"] *= 1e-3
    net.gen["slack_weight"] = 1.0
    asked, used, solve, by_factors = [], [], KktSolver.solve, Factors.solve
    monkeypatch.setattr(KktSolver, "solve", lambda *arguments: asked.append(1) or solve(*arguments))
    monkeypatch.setattr(Factors, "solve", lambda *arguments: used.append(1) or by_factors(*arguments))
    pp.runscopf(net, outages, n_jobs=1, compression="rei", on_insecure="set_aside", **options)
    assert 0 < len(used) < 1.25 * len(asked)
