"""Districts, in which feasibility subproblems are solved."""

import networkx as nx
import numpy as np
import pytest
from small_nets import add_bus, add_line, two_buses

from pandapower_scopf import runscopf
from pandapower_scopf.adapter.read import read_grid, read_outages
from pandapower_scopf.compression.neighbourhood import enclosing_nodes
from pandapower_scopf.grid.arrays import NO_INDICES
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.options import Options
from pandapower_scopf.powerflow.power_flow import PowerFlow, own_state
from pandapower_scopf.security.measure import measure
from verification.oracle import confirm, single_outages
from verification.rich_nets import rich_net
from verification.study_cases import study

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")


def test_a_region_ends_where_the_ties_are_few():
    """A mesh of 25 buses hangs on a larger one by two lines."""
    net = two_buses()
    meshes = [{node: add_bus(net) for node in nx.grid_2d_graph(size, size)} for size in (5, 7)]
    for buses, size in zip(meshes, (5, 7), strict=True):
        for start, end in nx.grid_2d_graph(size, size).edges:
            add_line(net, buses[start], buses[end])
    small, large = meshes
    for start, end in ((1, large[6, 6]), (small[4, 0], large[0, 0]), (small[4, 4], large[0, 4])):
        add_line(net, start, end)
    grid = read_grid(net, Options(), optimise=False)
    (outage,) = read_outages(net, grid, single_outages(net, "line")[2:3])
    inside = enclosing_nodes(grid, outage, NO_INDICES, 45)[grid.intact.wiring.bus_node]
    border = set(net.line.to_bus[inside[net.line.from_bus] & ~inside[net.line.to_bus]])
    border |= set(net.line.from_bus[inside[net.line.to_bus] & ~inside[net.line.from_bus]])
    assert len(border) == 2 and set(net.bus.index[inside]) <= set(small.values()) and inside.sum() >= 23


@pytest.mark.parametrize("seed", range(6))
def test_a_district_has_the_power_flow_and_the_limits_of_the_whole_grid(seed):
    net = rich_net(seed, distributed_slack=False, share=0.5)
    grid = read_grid(net, Options(mode="corrective", enforce_q_lims=False), optimise=True)
    point = own_state(grid)
    inner = grid.intact.live & (np.random.default_rng(seed).random(grid.intact.n_nodes) < 0.5)
    district = District(grid, point, inner)
    own, whole = (PowerFlow(*each).solve() for each in ((district.grid, district.point), (grid, point)))
    assert own.voltage == pytest.approx(whole.voltage[district.nodes], abs=1e-7)
    limits = np.flatnonzero(district.grid.limits.kind(np.arange(len(district.limits))) <= Kind.VM)
    found = district.grid.limits.excess(Stage.OUTAGE, limits, measure(district.grid, own))
    expected = grid.limits.excess(Stage.OUTAGE, district.limits[limits], measure(grid, whole))
    assert np.isfinite(expected).any() and found == pytest.approx(expected, abs=1e-6, nan_ok=True)


@pytest.mark.slow(but="preventive")
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_districts_do_not_change_the_answer(retune, mode):
    net, outages = study("pglib_opf_case57_ieee", ramp_percent=0.5)
    expected = runscopf(net, outages, mode, on_insecure="set_aside", n_jobs=1)
    retune(district_nodes=30)
    result = runscopf(net, outages, mode, on_insecure="set_aside", n_jobs=1)
    assert not result.secure and result.contingencies.status.equals(expected.contingencies.status)
    assert result.cost == pytest.approx(expected.cost, rel=1e-3)


@pytest.mark.slow(but="^0$")
@pytest.mark.parametrize("seed", range(12))
def test_districts_hold_every_kind_of_element(retune, seed):
    retune(district_nodes=6)
    net = rich_net(seed, share=0.5)
    net.line["max_loading_percent_nminus1"] = 0.4 * net.line.max_loading_percent
    mode = ("preventive", "corrective")[seed % 2]
    confirm(runscopf(net, single_outages(net, "line", "gen")[-8:], mode, on_insecure="set_aside", n_jobs=1))
