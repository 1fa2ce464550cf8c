"""Every way to Ipopt gives the same answers: cyipopt's library, cyipopt's own class, and the library in CasADi."""

import json
import logging
import subprocess
import sys
from importlib.util import find_spec

import pandapower as pp
import pandapower.networks as pn
import pytest
from references import reference_case
from small_nets import bundled, two_buses

from pandapower_scopf import InputError
from pandapower_scopf.nlp.solver import ipopt_call, ipopt_library
from pandapower_scopf.nlp.solver.cyipopt_problem import CyipoptProblem
from pandapower_scopf.nlp.solver.derivatives import Derivatives

needs_cyipopt = pytest.mark.skipif(not find_spec("cyipopt"), reason="cyipopt is not installed")
needs_casadi = pytest.mark.skipif(not find_spec("casadi"), reason="CasADi is not installed")

OUTAGES = {"line": [1, 2, 4, 5]}


@pytest.fixture(params=["as installed", pytest.param("cyipopt's class", marks=needs_cyipopt)])
def each_problem_class(request, monkeypatch):
    if request.param == "cyipopt's class":
        monkeypatch.setattr(ipopt_call, "Problem", CyipoptProblem)


@needs_cyipopt
def test_whole_arrays_give_ipopt_what_cyipopt_gives_it(monkeypatch):
    bulk = pp.runscopf(*reference_case("pglib_opf_case5_pjm"), n_jobs=1)
    monkeypatch.setattr(ipopt_call, "Problem", CyipoptProblem)
    plain = pp.runscopf(*reference_case("pglib_opf_case5_pjm"), n_jobs=1)
    assert bulk.objective == plain.objective and bulk.rounds.iterations.equals(plain.rounds.iterations)


@pytest.mark.parametrize(
    "options", [{"max_iter": 1.0}, {"max_iter": 2**32 + 1}, {"no_such_option": 1}, {"tol": None}, {1: 1}], ids=str
)
def test_a_wrong_option_is_refused(each_problem_class, options):
    with pytest.raises(InputError, match="Ipopt refused the option"):
        pp.runscopf(two_buses(), [], ipopt_options=options)


@pytest.mark.parametrize("callback", ["objective", "hessian"])
def test_an_error_in_a_callback_is_raised(each_problem_class, monkeypatch, callback):
    monkeypatch.setattr(Derivatives, callback, lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pp.runscopf(two_buses(), [])


@needs_cyipopt
def test_cyipopts_class_logs_no_callbacks_and_keeps_no_filter(monkeypatch, caplog):
    import cyipopt

    monkeypatch.setattr(ipopt_call, "Problem", CyipoptProblem)
    cyipopt.set_logging_level(logging.INFO)  # as when logging is set up before the import
    try:
        with caplog.at_level(logging.INFO):
            pp.runscopf(bundled("case9"), OUTAGES)
    finally:
        cyipopt.set_logging_level()
    sources = {record.name.split(".")[0] for record in caplog.records}
    assert "pandapower_scopf" in sources and "cyipopt" not in sources
    assert not logging.getLogger("cyipopt").filters


@needs_cyipopt
def test_cyipopt_is_preferred():
    assert ipopt_library.find_ipopt().package == "cyipopt"


def test_a_missing_ipopt_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match="Install cyipopt, or CasADi"):
        ipopt_library.find_ipopt()


WITHOUT_CYIPOPT = """
import json, sys
sys.modules["cyipopt"] = None

import pandapower as pp
import pandapower.networks as pn
from pandapower_scopf.nlp.solver.ipopt_library import IPOPT
from pandapower_scopf.nlp.solver.ldl import KktSolver

def count_blas_threads():
    return IPOPT.own_openblas.openblas_get_num_threads() if IPOPT.own_openblas else None

def solve(**options):
    return pp.runscopf(pn.case9(), json.loads(sys.argv[1]), n_jobs=1, **options).cost

def factor_and_count(*arguments, factor=KktSolver.factor):
    found["blas_threads_in_ldl"].append(count_blas_threads())
    return factor(*arguments)

KktSolver.factor = factor_and_count
if IPOPT.own_openblas:
    IPOPT.own_openblas.openblas_set_num_threads(2)
found = {"package": IPOPT.package, "blas_threads_in_ldl": []}
found["ldl_cost"] = solve()
found["mumps_cost"] = solve(ipopt_options={"linear_solver": "mumps"})
found["blas_threads_after"] = count_blas_threads()
found["is_casadi_imported"] = "casadi" in sys.modules

import casadi
x = casadi.SX.sym("x")
users_solver = casadi.nlpsol("users", "ipopt", {"x": x, "f": (x - 3) ** 2})
found["users_x"] = float(users_solver()["x"])
found["cost_after_users_solve"] = solve()
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def through_casadi():
    """What a process finds that has CasADi and no cyipopt."""
    ran = subprocess.run([sys.executable, "-c", WITHOUT_CYIPOPT, json.dumps(OUTAGES)], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout.splitlines()[-1])


@needs_casadi
def test_casadis_ipopt_finds_the_same_optimum(through_casadi):
    cost = pp.runscopf(pn.case9(), OUTAGES, n_jobs=1).cost
    assert through_casadi["package"] == "CasADi" and not through_casadi["is_casadi_imported"]
    assert through_casadi["ldl_cost"] == pytest.approx(cost, rel=1e-6)
    assert through_casadi["mumps_cost"] == pytest.approx(cost, rel=1e-6)


@needs_casadi
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has both LDL and CasADi's own OpenBLAS")
def test_casadis_ipopt_uses_ldl_and_one_blas_thread(through_casadi):
    assert set(through_casadi["blas_threads_in_ldl"]) == {1}
    assert through_casadi["blas_threads_after"] == 2


@needs_casadi
def test_the_users_own_casadi_works_beside_ours(through_casadi):
    assert through_casadi["users_x"] == pytest.approx(3)
    assert through_casadi["cost_after_users_solve"] == through_casadi["ldl_cost"]
