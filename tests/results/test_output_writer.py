"""pandapower's OutputWriter logs our results in a time series."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from small_nets import substation, two_buses

from pandapower_scopf import runscopf

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning", "ignore::FutureWarning")
OUTAGES = "res_scopf_contingencies"


def logged(net, loads_mw, variables, writing=None, **options):
    ConstControl(net, "load", "p_mw", [0], ["p"], DFData(pd.DataFrame({"p": loads_mw}, dtype=float)))
    writer = OutputWriter(net, log_variables=variables, **writing or {})
    run_timeseries(net, range(len(loads_mw)), True, verbose=False, run=runscopf, **options)
    return writer.output


def without_gen():
    """Either line alone carries 100 MW."""
    net = two_buses(rating_mva=100)
    net.gen["in_service"] = False
    return net


@pytest.fixture(scope="module")
def series():
    """The first step has no dispatch, and the last no secure one."""
    variables = [(OUTAGES, column) for column in ("max_loading_percent", "status", "binding")]
    variables += [(OUTAGES, "min_vm_pu", [1]), (OUTAGES, "max_vm_pu", ["line 1", "line 7"])]
    variables += [(OUTAGES, "max_loading_percent", None, np.max, "worst"), ("res_scopf_rounds", "objective")]
    variables += [("res_scopf_violations", "value"), ("res_scopf_violations", "limit", None, np.max, "highest")]
    net = without_gen()
    return net, logged(net, [500, 50, 150], variables, contingencies={"line": [0, 1]}, on_insecure="warn")


def test_each_outage_gets_a_column_by_its_name(series):
    _, output = series
    loading = output[f"{OUTAGES}.max_loading_percent"]
    assert loading.columns.tolist() == ["line 0", "line 1", "worst"]
    assert loading.loc[1:].to_numpy() == pytest.approx(np.array([[50] * 3, [150] * 3]), rel=1e-3)
    assert output[f"{OUTAGES}.status"]["line 1"][1:].tolist() == ["secure", "insecure"]
    assert output[f"{OUTAGES}.binding"].loc[1].tolist() == [0, 0]
    assert loading.loc[0, ["line 0", "line 1"]].isna().all() and output["Parameters"].powerflow_failed[0]


def test_outages_are_chosen_by_number_or_name(series):
    net, output = series
    last = net.res_scopf_contingencies.set_index("contingency").loc["line 1"]
    assert output[f"{OUTAGES}.min_vm_pu"].loc[2].to_dict() == {1: last.min_vm_pu}
    assert output[f"{OUTAGES}.max_vm_pu"].loc[2].dropna().to_dict() == {"line 1": last.max_vm_pu}


def test_a_row_that_only_some_steps_have_is_nan_in_the_others(series):
    _, output = series
    values = output["res_scopf_violations.value"]
    assert set(values) == {"line 0: line 1 loading_percent", "line 1: line 0 loading_percent"}
    assert values.loc[1].isna().all() and values.loc[2].tolist() == pytest.approx([150, 150], rel=1e-3)
    assert output["res_scopf_violations.limit"].highest[1:].tolist() == pytest.approx([np.nan, 100], nan_ok=True)
    assert output["res_scopf_rounds.objective"].loc[1, 1] == pytest.approx(500, rel=1e-3)


def test_the_net_can_be_saved_with_its_writer_and_run_again(series):
    net = pp.from_json_string(pp.to_json(series[0]))
    run_timeseries(net, [1], verbose=False, run=runscopf, contingencies={"line": [1]})
    output = net.output_writer.object[0].output
    assert output[f"{OUTAGES}.status"].to_dict() == {"line 1": {1: "secure"}}


@pytest.mark.parametrize("suffix", [".p", ".json", ".csv", ".xlsx"])
def test_it_is_dumped_to_files(tmp_path, suffix):
    writing = {"output_path": str(tmp_path), "output_file_type": suffix, "csv_separator": ","}
    logged(without_gen(), [50, 80], [(OUTAGES, "max_loading_percent")], writing, contingencies={"line": [1]})
    read = {".p": pd.read_pickle, ".json": pd.read_json, ".csv": pd.read_csv, ".xlsx": pd.read_excel}[suffix]
    table = read(tmp_path / OUTAGES / f"max_loading_percent{suffix}")
    assert table["line 1"].tolist() == pytest.approx([50, 80], rel=1e-3)


def test_actions_and_redispatch_are_logged_by_unit():
    net = two_buses(rating_mva=100)
    net.gen["ramp_mw_per_min"] = 2.0
    net.poly_cost[["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = 5.0
    variables = [("res_scopf_redispatch", "up_mw"), ("res_scopf_corrective_actions", "after")]
    options = {"mode": "corrective", "objective": "redispatch", "corrective_time_min": 10, "flow_limit": "power"}
    output = logged(net, [50, 150], variables, contingencies={"line": [0]}, **options)
    assert output["res_scopf_redispatch.up_mw"]["gen 0"].tolist() == pytest.approx([0, 30], abs=0.1)
    after = output["res_scopf_corrective_actions.after"]["line 0: gen 0 p_mw"]
    assert after.tolist() == pytest.approx([np.nan, 50], abs=0.1, nan_ok=True)


def test_prices_taps_and_steps_are_logged():
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 1.0, "tap_pos": 1}
    net = substation(tap_changer_type="Ratio", **taps)
    pp.create_shunt(net, 1, -0.5, step=2, max_step=3)
    variables = [("res_bus", "lam_p"), ("res_trafo", "tap_pos"), ("res_shunt", "step")]
    output = logged(net, [20, 60], variables, contingencies=[])
    assert output["res_bus.lam_p"][1].tolist() == pytest.approx([10, 50], rel=0.01)
    assert (output["res_trafo.tap_pos"][0].tolist(), output["res_shunt.step"][0].tolist()) == ([1, 1], [2, 2])


def test_an_unknown_column_is_reported(caplog):
    logged(without_gen(), [50], [(OUTAGES, "loading")], contingencies=[])
    assert f"cannot log {OUTAGES}.loading" in caplog.text
