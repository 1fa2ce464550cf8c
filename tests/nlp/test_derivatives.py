"""The derivatives that Ipopt gets in real runs, and the power flow's sensitivities, against finite differences."""

import numpy as np
import pytest
from scipy import sparse
from stepped_nets import TAP_KINDS

from pandapower_scopf import runscopf
from pandapower_scopf.adapter.read import read_grid, read_outages
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.nlp.solver import ipopt_call
from pandapower_scopf.options import Options
from pandapower_scopf.powerflow.power_flow import MISMATCH_TOLERANCE, PowerFlow, present_state
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.measure import measure
from verification.oracle import single_outages
from verification.random_nets import complete_net

STEP = 1e-6


def net_with_every_control(distributed_slack):
    net = complete_net(distributed_slack)
    assert net.load.const_z_p_percent.any()
    for column, value in TAP_KINDS["ratio at an angle"].items():
        net.trafo[column] = value
    for name in ("trafo", "trafo3w", "shunt"):
        net[name][["controllable", "ramp_steps_per_min"]] = [True, 0.2]
    net.gen["ramp_vm_pu_per_min"], net.dcline["ramp_mw_per_min"] = 1e-3, 0.5
    net.line[["max_loading_percent_nminus1", "max_loading_percent_short_term"]] = [30.0, 45.0]
    net.trafo["max_loading_percent"] = net.trafo["max_loading_percent_nminus1"] = 30.0
    return net


def central_differences(function, x):
    return np.array([(function(x + step) - function(x - step)) / (2 * STEP) for step in STEP * np.eye(len(x))]).T


def assert_exact_derivatives(problem, n_variables, n_rows):
    rng = np.random.default_rng(0)
    x = problem.start[problem.free] + rng.normal(0, 0.01, n_variables)
    multipliers, factor = rng.normal(size=n_rows), 0.7

    def jacobian(at):
        return sparse.coo_array((problem.jacobian(at), problem.jacobianstructure()), (n_rows, n_variables))

    def lagrangian_gradient(at):
        return factor * problem.gradient(at) + multipliers @ jacobian(at)

    rows, columns = problem.hessianstructure()
    assert (rows >= columns).all()
    lower = sparse.coo_array((problem.hessian(x, multipliers, factor), (rows, columns)), (n_variables,) * 2).toarray()
    for exact, function in (
        (problem.gradient(x), problem.objective),
        (jacobian(x).toarray(), problem.constraints),
        (lower + np.tril(lower, -1).T, lagrangian_gradient),
    ):
        rounding = 1e-9 * np.abs(exact).max() + 1e-15 * np.abs(function(x)).max() / STEP
        np.testing.assert_allclose(exact, central_differences(function, x), rtol=1e-5, atol=rounding)


@pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"mode": "preventive", "compression": "none", "flow_limit": "current", "objective": "cost"},
        {"mode": "corrective", "compression": "none", "flow_limit": "power", "objective": "losses"},
        {"mode": "corrective", "compression": "rei", "flow_limit": "current", "distributed_slack": True},
        {"mode": "preventive", "compression": "rei", "flow_limit": "power", "objective": "deviation"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_the_nlp(monkeypatch, options):
    problems, create = [], ipopt_call.Problem

    def record(n_variables, n_rows, problem, *bounds):
        problems.append((problem, n_variables, n_rows))
        return create(n_variables, n_rows, problem, *bounds)

    monkeypatch.setattr(ipopt_call, "Problem", record)
    net = net_with_every_control(options.get("distributed_slack", False))
    assert len(net.pwl_cost)
    outages = {"line": net.line.index[:1], "gen": net.gen.index[net.gen.in_service][-1:]}
    runscopf(net, outages, selection="all", discrete=False, on_insecure="warn", max_rounds=3, n_jobs=1, **options)
    largest = max(problems, key=lambda entry: entry[1])
    assert largest[1] > 1.5 * problems[0][1]
    assert_exact_derivatives(*largest)


@pytest.mark.parametrize("distributed_slack", [False, True])
@pytest.mark.parametrize(("element", "flow_limit"), [("line", "current"), ("gen", "power"), ("bus", "current")])
@pytest.mark.parametrize("zip_loads", [False, True])
def test_the_sensitivities(distributed_slack, flow_limit, element, zip_loads):
    net = net_with_every_control(distributed_slack)
    if not zip_loads:
        net.load[[column for column in net.load if column.startswith("const_")]] = 0.0
    # With all three at once, runpp's result depends on the path that its iteration takes.
    response = {"distributed_slack": distributed_slack, "enforce_q_lims": not (distributed_slack and zip_loads)}
    grid = read_grid(net, Options(mode="corrective", flow_limit=flow_limit, **response), optimise=True)
    (outage,) = read_outages(net, grid, single_outages(net, element)[1:2])
    solver = PowerFlow(grid, present_state(grid)[0])
    flow = solver.solve(outage)
    values = measure(grid, flow)
    quantities = np.flatnonzero(np.abs(values) > 1e-3)
    exact = Sensitivity(grid, flow).of_limits(2 * quantities)
    for control in np.flatnonzero(grid.reach):
        step = 1e-2 * grid.reach[control]
        up, down = (solver.solve(outage, Actions(np.array([control]), np.array([sign * step]))) for sign in (1, -1))
        assert np.array_equal(up.switched, down.switched)
        found = (measure(grid, up) - measure(grid, down))[quantities] / (2 * step)
        np.testing.assert_allclose(
            exact[:, control], found, atol=2e-3 * np.abs(found).max() + MISMATCH_TOLERANCE / step, err_msg=control
        )
