"""A solved case keeps its dispatch under a distributed slack. PYPOWER's single-slack power flow is the truth."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from pypower import api as pypower
from pypower.idx_brch import PF, QT
from pypower.idx_bus import BUS_TYPE, VA
from pypower.idx_gen import APF, PG, PMIN
from raw_cases import Grid, raw_text, surplus_mva
from scipy.io import savemat
from test_read_case import QUIET, branch_flows, case9, cost_in_net, with_second_unit

from pandapower_scopf import InputError, ScopfWarning, compress, read_case, run_security_analysis

pytestmark = [
    pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning"),
    pytest.mark.filterwarnings("ignore::PendingDeprecationWarning"),
]
TIGHT_MVA = 1.5


def solved(case, weights=None, swing_buses=(), turn_degree=0.0):
    case, converged = pypower.runpf(copy.deepcopy(case), QUIET)
    assert converged
    case = {name: case[name] for name in ("version", "baseMVA", "bus", "gen", "branch", "gencost")}
    case["bus"][list(swing_buses), BUS_TYPE] = 3
    case["bus"][:, VA] += turn_degree
    case["gen"][:, APF] = weights or 0
    return case


PUMPING = case9(("gen", 2, [PG, PMIN], -30))
CASES = {
    "all take part": solved(case9(), [1, 2, 3]),
    "reference without a weight": solved(case9(), [0, 2, 3]),
    "reference at an angle": solved(case9(), [1, 2, 3], turn_degree=0.3),
    "two machines at the swing bus": solved(with_second_unit(case9(), 0, 25), [1, 2, 3, 4]),
    "two swing buses": solved(case9(), [1, 2, 3], swing_buses=[1]),
    "no weights": solved(case9()),
    "two swing buses without weights": solved(case9(), swing_buses=[1]),
    "two swing buses without weights, one pumping": solved(PUMPING, swing_buses=[2]),
}


def checked_mva(net, **options):
    """The intact flows that the security analysis checks, which it reports once every branch is overloaded."""
    net = copy.deepcopy(net)
    net.line["max_i_ka"] = TIGHT_MVA / np.sqrt(3) / 345
    found = run_security_analysis(net, [], flow_limit="power", n_jobs=1, **options).violations
    return found[found.element == "line"].groupby("index").value.max().to_numpy() * TIGHT_MVA / 100


def stored_mva(case):
    flows = case["branch"][:, PF : QT + 1]
    return np.hypot(flows[:, ::2], flows[:, 1::2]).max(axis=1)


@pytest.mark.parametrize("name", CASES)
def test_a_solved_case_has_its_flows_with_either_slack(name):
    case = CASES[name]
    read = read_case(case)
    for distributed_slack in (False, True):
        assert checked_mva(read, distributed_slack=distributed_slack) == pytest.approx(stored_mva(case), abs=1e-4)
        net = copy.deepcopy(read)
        pp.runpp(net, distributed_slack=distributed_slack, numba=False)
        assert branch_flows(net) == pytest.approx(case["branch"][:, PF : QT + 1], abs=1e-4)
        assert net.res_bus.va_degree.tolist() == pytest.approx(case["bus"][:, VA], abs=1e-5)


@pytest.mark.parametrize("suffix", [".m", ".mat"])
def test_files_keep_the_dispatch_too(tmp_path, suffix):
    case, path = CASES["all take part"], tmp_path / f"case{suffix}"
    if suffix == ".mat":
        savemat(path, {"mpc": case})
    else:
        rows = {name: ";".join(" ".join(map(repr, row)) for row in case[name].tolist()) for name in list(case)[2:]}
        path.write_text(
            "mpc.version = '2';\nmpc.baseMVA = 100;\n" + "".join(f"mpc.{n} = [{r}];\n" for n, r in rows.items())
        )
    net = read_case(path)
    pp.runpp(net, distributed_slack=True, numba=False)
    assert branch_flows(net) == pytest.approx(case["branch"][:, PF : QT + 1], abs=1e-4)


def test_a_raw_file_keeps_its_dispatch(tmp_path):
    (tmp_path / "case.raw").write_text(raw_text(Grid()), "utf-8")
    single = read_case(tmp_path / "case.raw")
    pp.runpp(single, numba=False)
    grid = replace(Grid(), machines=((101, "1", single.res_ext_grid.p_mw[0], 1.03), *Grid().machines[1:]))
    (tmp_path / "case.raw").write_text(raw_text(grid), "utf-8")
    (tmp_path / "case.inl").write_text("101,1,4,1,0,1\n102,1,4,1,0,3\n102,G2,4,1,0,2\n0\n")
    with pytest.warns(ScopfWarning, match="line 17: a reference machine is a slack gen"):
        net = read_case(tmp_path / "case.raw")
    pp.runpp(net, distributed_slack=True, numba=False)
    assert max(map(abs, surplus_mva(grid, net).values())) < 1e-4
    assert net.gen[["source_id", "slack", "slack_weight"]].to_numpy().tolist() == [
        ["1", False, 3],
        ["G2", False, 2],
        ["1", True, 1],
    ]


@pytest.mark.parametrize("name", ["no weights", "two swing buses without weights"])
def test_the_reference_stays_an_ext_grid_where_that_keeps_its_output(name):
    case = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("error", ScopfWarning)
        net = read_case(case)
        run_security_analysis(net, [], distributed_slack=True, n_jobs=1)
    pp.runpp(net, numba=False)
    assert net.res_ext_grid.p_mw.tolist() == pytest.approx(case["gen"][case["bus"][:3, BUS_TYPE] == 3, PG])


def test_the_slack_gen_has_all_that_the_ext_grid_has():
    case = CASES["all take part"]
    with pytest.warns(ScopfWarning, match=r"runpp\(distributed_slack=True\) will not keep"):
        with_ext_grid = read_case(case, reference="ext_grid")
    net = read_case(case)
    shared = with_ext_grid.ext_grid.columns.drop(["va_degree", "scheduled_p_mw"])
    assert net.gen.loc[2, shared].equals(with_ext_grid.ext_grid.loc[0, shared])
    assert net.gen.dtypes.equals(with_ext_grid.gen.dtypes)
    assert cost_in_net(net, "gen", 2, "p", 50) == pytest.approx(np.polyval(case["gencost"][0, 4:], 50))
    with pytest.raises(InputError, match="reference must be"):
        read_case(case, reference="sgen")


def weighted_later(reference_weight, **options):
    net = read_case(CASES["no weights"], **options)
    net.gen["slack_weight"] = np.where(net.gen.slack, reference_weight, 2.0)
    net.ext_grid["slack_weight"] = reference_weight
    return net


@pytest.mark.parametrize("reference_weight", [1.0, 0.0])
def test_weights_set_after_reading_keep_the_dispatch(reference_weight):
    case, net = CASES["no weights"], weighted_later(reference_weight)
    with pytest.warns(ScopfWarning, match=r"keeps the scheduled_p_mw of ext_grid 0 .* reference='gen'"):
        assert checked_mva(net, distributed_slack=True) == pytest.approx(stored_mva(case), abs=1e-4)

    net.line["max_loading_percent"] = net.line["max_loading_percent_nminus1"] = 1.0
    found = run_security_analysis(net, {"gen": {"index": [1]}}, distributed_slack=True, enforce_q_lims=False, n_jobs=1)
    as_gen = weighted_later(reference_weight, reference="gen")
    pp.runpp(as_gen, distributed_slack=True, numba=False)
    assert branch_flows(as_gen) == pytest.approx(case["branch"][:, PF : QT + 1], abs=1e-4)
    as_gen.gen.loc[1, "in_service"] = False
    pp.runpp(as_gen, distributed_slack=True, numba=False)
    assert found.contingencies.max_loading_percent.max() == pytest.approx(as_gen.res_line.loading_percent.max())


@pytest.mark.parametrize("objective", ["deviation", "redispatch"])
@pytest.mark.parametrize("source", ["file", "user"])
def test_an_optimisation_counts_from_the_stored_dispatch(objective, source):
    case = CASES["no weights"]
    net = weighted_later(1.0) if source == "user" else read_case(CASES["all take part"])
    net.poly_cost[["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = 5.0
    result = pp.runscopf(net, [], objective=objective, distributed_slack=True, n_jobs=1)
    moves = result.dispatch[result.dispatch.quantity == "p_mw"].sort_values("name")
    assert moves.before.tolist() == pytest.approx(case["gen"][:, PG], abs=1e-4)
    assert moves.after.tolist() == pytest.approx(case["gen"][:, PG], abs=0.1)


@pytest.mark.parametrize("distributed_slack", [True, False])
def test_an_applied_dispatch_replaces_the_schedule(distributed_slack):
    net = weighted_later(1.0)
    result = pp.runscopf(net, [], distributed_slack=distributed_slack, n_jobs=1)
    assert abs(net.res_ext_grid.p_mw[0] - net.ext_grid.scheduled_p_mw[0]) > 10
    result.apply(net)
    pp.runpp(net, numba=False)
    expected = stored_mva({"branch": np.pad(branch_flows(net), [(0, 0), (PF, 0)])})
    assert checked_mva(net, distributed_slack=True) == pytest.approx(expected, abs=1e-3)


def test_a_dispatch_that_cannot_be_kept_is_announced():
    net = weighted_later(0.0)
    net.ext_grid["min_p_mw"] = 0.0
    with pytest.warns(ScopfWarning, match="this study and runpp lose the scheduled_p_mw of ext_grid 0"):
        pp.runscopf(net, [], distributed_slack=True, n_jobs=1)
    stale = copy.deepcopy(CASES["all take part"])
    stale["gen"][0, PG] = 0
    with pytest.warns(ScopfWarning, match="needs 71.95.* MW from the reference machines, whose PG is 0 MW"):
        read_case(stale)


@pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
def test_an_equivalent_keeps_the_dispatch_or_says_why_it_cannot():
    net = weighted_later(1.0)
    small = compress(net, {"line": [2]}, distributed_slack=True)
    pp.runpp(net, numba=False)
    assert small.res_ext_grid.p_mw.tolist() == pytest.approx(net.res_ext_grid.p_mw.tolist(), abs=1e-4)
    with pytest.raises(InputError, match="reference='gen'"):
        compress(weighted_later(0.0), {"line": [2]}, distributed_slack=True)
