"""A compressed state past the nose of its curve, against the closed form for one line."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from small_nets import add_bus, add_line, empty_net
from stepped_nets import add_bank

from pandapower_scopf import runscopf
from pandapower_scopf.nlp.master import Master

LOAD_MW, X_OHM, VN_KV, BANK_STEPS = 75.0, 100.0, 110.0, 4


def remote_load():
    """After the loss of one of its two lines, it needs its bank. A feeder gives the equivalent something to replace."""
    net = empty_net()
    source, remote = add_bus(net), add_bus(net, min_vm_pu=0.8, max_vm_pu=1.3)
    net.bus["min_vm_pu_nminus1"] = 0.5
    pp.create_poly_cost(net, pp.create_ext_grid(net, source), "ext_grid", 10.0)
    pp.create_load(net, remote, LOAD_MW)
    for _ in range(2):
        add_line(net, source, remote, x_ohm=X_OHM)
    add_bank(net, remote, -10.0, BANK_STEPS)
    net.shunt["step"] = BANK_STEPS
    end = source
    for _ in range(12):
        add_line(net, end, end := add_bus(net))
        pp.create_load(net, end, 0.1)
    return net


def test_the_nlp_finds_the_reactive_power_that_is_missing(monkeypatch):
    solves, solve = [], Master.solve

    def record(master, problem, *arguments, **keywords):
        solves.append((master, problem))
        return solve(master, problem, *arguments, **keywords)

    monkeypatch.setattr(Master, "solve", record)
    runscopf(remote_load(), {"line": [0]}, compression="rei", selection="all", n_jobs=1)
    master, problem = solves[-1]
    key = next(key for key, state in problem.states.items() if key.role.name == "OUTAGE" and state.snapshot.compression)
    problem = replace(problem, states={key: problem.states[key]})

    with_bank, without = (solve(master, replace(problem, fixed_taps=np.array([step]))) for step in (BANK_STEPS, 0.0))
    assert with_bank.states[key].support == 0
    assert without.solved and not without.problem.rough
    missing_mvar = LOAD_MW**2 * X_OHM / VN_KV**2 - VN_KV**2 / (4 * X_OHM)
    assert without.states[key].support * master.grids[0].base_mva == pytest.approx(missing_mvar, rel=0.01)
