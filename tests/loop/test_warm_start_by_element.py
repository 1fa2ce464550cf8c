"""A warm start finds its elements again in a grid that is numbered differently."""

import pandapower as pp
import pytest

from pandapower_scopf import runscopf
from verification.oracle import confirm
from verification.study_cases import study


def open_a_line(net, outages):
    net.line.loc[17, "in_service"] = False


def open_one_end(net, outages):
    pp.create_switch(net, net.line.from_bus[17], 17, "l", closed=False)


def split_a_bus(net, outages):
    """Two lines move to a bar of their own, whose coupler is open."""
    bus = net.line.to_bus[19]
    bar = pp.create_bus(net, net.bus.vn_kv[bus])
    net.bus.loc[bar] = net.bus.loc[bus]
    pp.create_switch(net, bus, bar, "b", closed=False)
    net.line.loc[[17, 19], "to_bus"] = bar


def stop_a_unit(net, outages):
    net.gen.loc[net.gen.max_p_mw.idxmin(), "in_service"] = False


def add_a_line(net, outages):
    net.line.loc[net.line.index.max() + 1] = net.line.loc[9]
    net.line[["from_bus", "to_bus", "parallel"]] = net.line[["from_bus", "to_bus", "parallel"]].astype(int)


@pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
@pytest.mark.parametrize("change", [open_a_line, open_one_end, split_a_bus, stop_a_unit, add_a_line])
@pytest.mark.parametrize("options", [{"compression": "rei"}, {"mode": "corrective", "corrective_time_min": 3}])
@pytest.mark.slow(but="options0")
def test_a_warm_start_keeps_its_active_set_and_ends_as_a_cold_one(change, options):
    net, outages = study("pglib_opf_case30_as", 110, skip={"line": [17, 35]})
    options = {"on_insecure": "set_aside", "n_jobs": 1} | options
    earlier = runscopf(net, outages, **options)
    change(net, outages)
    cold, warm = (runscopf(net, outages, warm_start=start, **options) for start in (None, earlier))
    assert warm.rounds.in_nlp[1] >= earlier.contingencies.in_nlp.sum() > cold.rounds.in_nlp[1] == 0
    assert warm.contingencies.cause.equals(cold.contingencies.cause)
    assert warm.cost == pytest.approx(cold.cost, rel=1e-3)
    confirm(warm)
