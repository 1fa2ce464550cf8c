"""pandapower's own functions on a solved net: time series, the toolbox and its files."""

import copy
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from fixtures.format_2 import save
from fixtures.format_3 import save as format_3
from pandapower import toolbox
from pandapower.control import ConstControl
from pandapower.grid_equivalents import get_equivalent
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from small_nets import bundled, two_buses

from pandapower_scopf import runscopf

pytestmark = pytest.mark.filterwarnings("ignore:.*not secure", "ignore::FutureWarning", "ignore::DeprecationWarning")
FORMATS = {"json": "json", "p": "pickle", "xlsx": "excel", "db": "sqlite"}
TABLES = ("contingencies", "violations", "binding", "corrective_actions", "rounds")


@pytest.mark.filterwarnings("error:net.controller")
@pytest.mark.parametrize(
    ("load_mw", "on_insecure", "fails"),
    [(250.0, "warn", True), (120.0, "raise", True), (120.0, "warn", False), (120.0, "set_aside", False)],
)
def test_a_time_series_marks_a_failed_step_and_carries_on_through_an_accepted_one(load_mw, on_insecure, fails):
    net = two_buses(rating_mva=90)
    net.gen["in_service"] = False
    ConstControl(net, "load", "p_mw", [0], ["p"], DFData(pd.DataFrame({"p": [50.0, load_mw, 60.0]})))
    writer = OutputWriter(net, output_path=None, log_variables=[("res_load", "p_mw")])
    run_timeseries(net, range(3), fails, verbose=False, run=runscopf, on_insecure=on_insecure)
    assert writer.output["Parameters"].powerflow_failed.tolist() == [False, fails, False]
    assert writer.output["res_load.p_mw"][0].tolist() == [50, 0 if fails else load_mw, 60]


@pytest.fixture(scope="module")
def solved():
    net = bundled("case9")
    runscopf(net, {"line": [1, 2]})
    return net


def statuses_by_name(net):
    return net.res_scopf_contingencies.set_index("contingency").status.to_dict()


def saved_and_opened(net, folder, suffix):
    path = str(folder / f"net.{suffix}")
    getattr(pp, f"to_{FORMATS[suffix]}")(net, path, **({"include_results": True} if suffix == "db" else {}))
    return getattr(pp, f"from_{FORMATS[suffix]}")(path)


@pytest.mark.slow(but="json")
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_solved_net_passes_through_one_file_after_another(solved, tmp_path, suffix):
    net = saved_and_opened(saved_and_opened(solved, tmp_path, suffix), tmp_path, "p")
    assert statuses_by_name(net) == {"line 1": "secure", "line 2": "secure"}
    assert net.res_cost == pytest.approx(solved.res_cost)
    for name in (f"res_scopf_{name}" for name in TABLES):
        if len(solved[name]) or suffix != "xlsx":  # to_excel leaves out all empty tables
            assert list(net[name]) == list(solved[name])


def test_the_toolbox_works_on_a_solved_net(solved):
    net = copy.deepcopy(solved)
    assert toolbox.nets_equal(net, solved)
    merged = toolbox.merge_nets(net, solved, validate=False)
    assert len(merged.bus) == 18 and merged.res_scopf_contingencies.contingency.tolist() == ["line 1", "line 2"] * 2
    toolbox.create_continuous_elements_index(net, start=5)
    assert len(toolbox.select_subnet(net, [5, 8], include_results=True, keep_everything_else=True).bus) == 2
    pp.runpp(net, numba=False)
    assert len(get_equivalent(net, "ward", [8], [5], numba=False).bus) == 2
    toolbox.clear_result_tables(net)
    assert net.res_scopf_contingencies.empty


def opened_fixture(suffix, number=1):
    path = Path(__file__).parent / f"fixtures/format_{number}/solved.{suffix}"
    return getattr(pp, f"from_{FORMATS[suffix]}")(str(path))


@pytest.mark.parametrize("suffix", ["json", "p", "xlsx", "db"])
def test_nets_saved_by_the_first_release_open_whole(suffix):
    net = opened_fixture(suffix)
    assert net.res_scopf_contingencies.status.to_dict() == {
        "line 0": "corrected",
        "line 1": "corrected",
        "line 2": "insecure",
    }
    assert net.res_cost == pytest.approx(1450, abs=0.5)
    assert all(isinstance(net[f"res_scopf_{name}"], pd.DataFrame) for name in TABLES)
    assert set(net.res_scopf_corrective_actions.contingency) == {"line 0", "line 1"}
    assert set(net.res_scopf_violations.contingency) == {"line 2"}
    assert net["res_scopf_binding"]["index"].to_dict() == {0: 1, 1: 0}
    assert len(net.res_bus) == len(net.bus) and len(net.res_scopf_binding) and len(net.res_scopf_rounds)


def test_the_attribute_is_the_numbered_entry_itself(solved):
    assert solved.res_scopf_contingencies is solved["res_scopf_contingencies"]
    assert solved.res_scopf_contingencies.contingency.to_dict() == {0: "line 1", 1: "line 2"}


@pytest.mark.parametrize("suffix", FORMATS)
def test_nets_saved_by_the_second_release_open_whole_and_solve_again(suffix):
    net, given = opened_fixture(suffix, 2), save.unsolved()
    for table, columns in save.COLUMNS.items():
        assert net[table][list(columns)].to_dict() == given[table][list(columns)].to_dict()
    statuses = {"line 0": "corrected", "line 1": "corrected", "line 2": "insecure", "line 3": "corrected"}
    saved = {name: net[f"res_scopf_{name}"] for name in (*TABLES, "redispatch")}
    assert [len(table) for table in saved.values()] == [4, 1, 2, 5, 3, 2]
    assert net.res_bus.lam_p.notna().all() and "tap_pos" in net.res_trafo and "step" in net.res_shunt
    for solved_again in (False, True):
        if solved_again:
            runscopf(net, save.OUTAGES, **save.OPTIONS)
        assert statuses_by_name(net) == statuses
        # Of 100 MW, the line that is left carries 77, and the gen ramps by 15.
        assert net.res_scopf_redispatch.up_mw.tolist() == pytest.approx([0, 8], abs=0.05)
        assert net.res_scopf_violations.value.tolist() == pytest.approx([5])
        assert set(net.res_scopf_binding.contingency) == {"line 0", "line 1"}
        assert net.res_scopf_corrective_actions.query("element == 'line'")["index"].tolist() == [4]
        assert net.res_cost == pytest.approx(1592.8, abs=2)
    for name, table in saved.items():
        assert name == "rounds" or set(table) <= set(net[f"res_scopf_{name}"])


@pytest.mark.parametrize("suffix", FORMATS)
def test_nets_saved_by_the_third_release_open_whole_and_solve_again(suffix):
    net, given = opened_fixture(suffix, 3), format_3.unsolved()
    for table, columns in format_3.COLUMNS.items():
        assert net[table][list(columns)].to_dict() == given[table][list(columns)].to_dict()
    for table in ("interface_branch", "constraint_term"):
        assert net[table].to_numpy().tolist() == given[table].to_numpy().tolist()
    for solved_again in (False, True):
        if solved_again:
            runscopf(net)
        assert net.res_interface.p_mw.tolist() == pytest.approx([60], abs=1e-3)
        assert net.res_constraint.value.tolist() == pytest.approx([20], abs=1e-3)
        assert net["res_scopf_contingencies"].contingency.tolist() == ["line 0", "line 1"]
        assert "corridor" in net.res_scopf_binding.name.tolist()
