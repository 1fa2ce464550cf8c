"""What a run leaves on the net, and the forms of contingency that it takes."""

import copy
import pickle
import tempfile

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from references import reference_case
from small_nets import substation, two_buses

import pandapower_scopf
from pandapower_scopf import Contingency, InputError, n_minus_1, run_security_analysis, runscopf
from verification.oracle import assert_same_tables, input_tables
from verification.random_nets import complete_net

TABLES = ("contingencies", "violations", "binding", "corrective_actions", "rounds")
LIMIT_COLUMNS = ["contingency", "element", "index", "quantity", "value", "limit"]


@pytest.fixture(scope="module")
def solved():
    """A net whose result tables all have rows."""
    net, outages = reference_case("pglib_opf_case5_pjm")
    listed = [Contingency(f"line {i}", {"line": [i]}) for i in outages["line"]]
    with pytest.warns(pandapower_scopf.ScopfWarning, match="not secure"):
        result = runscopf(net, [*listed, Contingency("7", {"load": [0, 1, 2]})], "corrective", on_insecure="warn")
    assert all(len(getattr(result, name)) for name in TABLES)
    return net, result


def test_importing_adds_runscopf_to_pandapower():
    assert pp.runscopf is runscopf


def test_the_tables_have_their_documented_columns(solved):
    net, result = solved
    assert result.violations.columns.tolist()[:6] == LIMIT_COLUMNS
    assert result.binding.columns.tolist()[:7] == [*LIMIT_COLUMNS, "shadow_price"]
    assert result.corrective_actions.columns.tolist()[:6] == [*LIMIT_COLUMNS[:4], "before", "after"]
    assert result.contingencies.columns.tolist()[:8] == [
        *("status", "in_nlp", "binding", "max_loading_percent"),
        *("min_vm_pu", "max_vm_pu", "lost_load_mw", "lost_gen_mw"),
    ]
    assert set(result.contingencies.query("binding").index) == set(result.binding.contingency) - {"base"}
    for name in TABLES:
        table = getattr(result, name)
        np.testing.assert_equal(net[f"res_scopf_{name}"][table.columns].values.tolist(), table.values.tolist())


def through_json(net):
    return pp.from_json_string(pp.to_json(net))


def through_pickle(net):
    return pickle.loads(pickle.dumps(net))


def through_pickle_file(net):
    with tempfile.TemporaryDirectory() as folder:
        pp.to_pickle(net, f"{folder}/net.p")
        return pp.from_pickle(f"{folder}/net.p")


@pytest.mark.parametrize("round_trip", [through_json, through_pickle, through_pickle_file])
@pytest.mark.parametrize("with_contingencies", [True, False])
def test_a_solved_net_can_be_saved(solved, round_trip, with_contingencies):
    net = copy.deepcopy(solved[0])
    if not with_contingencies:
        runscopf(net, [])
    loaded = round_trip(net)
    assert (loaded.res_cost, loaded.OPF_converged) == (pytest.approx(net.res_cost), net.OPF_converged)
    for name in ("bus", *(f"scopf_{table}" for table in TABLES)):
        expected = net[f"res_{name}"]
        pd.testing.assert_frame_equal(
            loaded[f"res_{name}"], expected, check_names=False, check_index_type=False, check_dtype=len(expected) > 0
        )


@pytest.mark.filterwarnings("ignore:.*not secure")
def test_input_tables_never_change():
    net = complete_net()
    net.trafo["controllable"] = net.shunt["controllable"] = True
    before = input_tables(net)
    result = runscopf(net, n_minus_1(net)[:3], "corrective", on_insecure="warn", n_jobs=1)
    result.net_after(result.contingencies.index[0])
    assert_same_tables(input_tables(net), before)


def test_a_result_does_not_follow_later_changes_of_the_net():
    net = two_buses()
    result = runscopf(net)
    net.load["p_mw"] = 5.0
    result.net_after("line 0").load["p_mw"] = 6.0
    assert result.net_after("line 0").load.p_mw[0] == 100


def test_unknown_names_and_foreign_nets_are_refused():
    result = runscopf(two_buses())
    with pytest.raises(InputError, match="no contingency 'line 5'"):
        result.net_after("line 5")
    other = substation()
    other.gen.index = [4]
    with pytest.raises(InputError, match="net.gen has no index 0"):
        result.apply(other)


@pytest.mark.parametrize(
    "form",
    [
        "n-1",
        {"line": [0, 1]},
        {"line": {"index": pd.Index([0, 1])}},
        [Contingency("line 0", {"line": 0}), Contingency("line 1", {"line": [1]})],
    ],
)
def test_every_form_of_list_gives_the_same_table(form):
    table = run_security_analysis(two_buses(rating_mva=80), form).contingencies
    assert table.max_loading_percent.to_dict() == pytest.approx({"line 0": 125, "line 1": 125}, abs=0.01)


def test_n_minus_1_lists_rows_in_service_from_a_voltage_up():
    net = complete_net()
    lines = net.line[net.line.in_service & (net.bus.vn_kv[net.line.from_bus] == 110).to_numpy()]
    assert len(lines) < net.line.in_service.sum()
    expected = [f"line {i}" for i in lines.index] + [f"trafo {i}" for i in net.trafo.index]
    assert [entry.name for entry in n_minus_1(net, ["line", "trafo"], min_vn_kv=100)] == expected


def test_warnings_point_at_the_callers_line():
    net = two_buses()
    net.line["max_loading_percent_short_term"] = 90.0
    with pytest.warns(pandapower_scopf.ScopfWarning, match="short_term is below the lasting limit") as caught:
        runscopf(net)
    assert caught[0].filename == __file__
