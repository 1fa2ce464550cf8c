"""`run_security_analysis` of many time steps or scenarios, against a call for each and runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from small_nets import add_bus, add_line, bundled, two_buses

from pandapower_scopf import InputError, n_minus_1, run_security_analysis
from verification.oracle import assert_same_tables, confirm_analysis, input_tables
from verification.study_cases import day

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")
ROWS = {
    "time_step": pd.DatetimeIndex(["2027-01-12 06:00", "2027-01-12 07:00", "2027-01-12 18:00"], tz="Europe/Berlin"),
    "scenario": pd.Index(["light", "maintenance", "heavy"]),
}


def varying_net(rows):
    """Line 4 is out of service in the second period, and the third is overloaded."""
    net = bundled("case9")
    profiles = day(net, [0.7, 0.9, 1.5]) | {("line", "in_service"): pd.DataFrame({4: [True, False, True]})}
    return net, {key: table.set_axis(rows) for key, table in profiles.items()}


@pytest.mark.parametrize(
    ("column", "n_jobs"), [("time_step", 1), ("scenario", 1), pytest.param("scenario", 2, marks=pytest.mark.slow)]
)
def test_each_period_is_what_a_call_of_its_own_finds(column, n_jobs):
    net, profiles = varying_net(ROWS[column])
    before, outages = input_tables(net), n_minus_1(net)
    analysis = run_security_analysis(net, outages, profiles=profiles, n_jobs=n_jobs)
    assert_same_tables(input_tables(net), before)
    assert analysis.contingencies.index.names == [column, "contingency"] and analysis.violations.columns[0] == column
    apart = {}
    for row in ROWS[column]:
        own = copy.deepcopy(net)
        for (table, name), values in profiles.items():
            own[table].loc[values.columns, name] = values.loc[row]
        apart[row] = run_security_analysis(own, outages)
        confirm_analysis(own, outages, apart[row])
        pd.testing.assert_frame_equal(analysis.contingencies.loc[row], apart[row].contingencies, atol=1e-6)
        violations = analysis.violations[analysis.violations[column] == row].drop(columns=column)
        pd.testing.assert_frame_equal(
            violations.reset_index(drop=True), apart[row].violations, atol=1e-6, check_dtype=False
        )

    loadings = pd.DataFrame(
        {row: each.worst_by_branch.set_index("index").max_loading_percent for row, each in apart.items()}
    )
    worst = analysis.worst_by_branch.set_index("index").loc[loadings.index]
    assert worst.max_loading_percent.to_numpy() == pytest.approx(loadings.max(axis=1).to_numpy())
    is_clear = loadings.max(axis=1) > loadings.median(axis=1) + 1e-3
    assert worst[column][is_clear].tolist() == loadings.idxmax(axis=1)[is_clear].tolist()
    lowest = pd.DataFrame({row: each.worst_by_bus.min_vm_pu for row, each in apart.items()}).loc[4]
    assert analysis.worst_by_bus.loc[4, ["min_vm_pu", f"min_{column}"]].tolist() == [
        pytest.approx(lowest.min()),
        lowest.idxmin(),
    ]


def test_a_period_without_a_power_flow_is_just_not_secure():
    loads = {("load", "p_mw"): pd.DataFrame({0: [50, 90_000, 60]})}
    analysis = run_security_analysis(two_buses(), {"line": [0]}, profiles=loads)
    assert analysis.contingencies.status.tolist() == ["secure", "diverged", "secure"] and not analysis.secure
    assert analysis.violations[["time_step", "contingency", "quantity"]].to_numpy().tolist() == [
        [1, "base", "power_flow"]
    ]
    assert analysis.worst_by_branch.time_step[0] == 2
    assert not run_security_analysis(two_buses(), [], profiles=loads).secure
    assert run_security_analysis(two_buses(), [], profiles=loads, time_steps=[0, 2]).secure


@pytest.mark.parametrize("column", ROWS)
def test_the_reports_name_the_periods(column, tmp_path):
    net, profiles = varying_net(ROWS[column])
    analysis = run_security_analysis(net, profiles=profiles)
    analysis.to_html(tmp_path / "page.html")
    analysis.to_excel(tmp_path / "book.xlsx")
    assert f"line 0 at {ROWS[column][2]}" in (tmp_path / "page.html").read_text(encoding="utf-8")
    sheets = pd.read_excel(tmp_path / "book.xlsx", sheet_name=None)
    failing = (analysis.contingencies.status != "secure").groupby(level=0, sort=False).sum()
    assert sheets[f"{column}s"].failing.tolist() == failing.tolist() and column in sheets["worst_by_branch"]
    assert f"{column.replace('_', ' ')}s not secure" in repr(analysis) and "<table" in analysis._repr_html_()


def test_scenarios_may_be_numbered():
    loads = {("load", "p_mw"): pd.DataFrame({0: [50, 60]}, [2035, 2030])}
    analysis = run_security_analysis(two_buses(), {"line": [0]}, scenarios=loads)
    assert analysis.contingencies.index.get_level_values("scenario").tolist() == [2035, 2030]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"profiles": {}, "scenarios": {}}, "not both"),
        ({"time_steps": [0]}, "time_steps picks rows"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({0: [1, 2]}, ["a", "a"])}}, "'a' twice"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({0: [1, np.inf]})}}, "In time step 1: net.load"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        run_security_analysis(two_buses(), **arguments)


def test_an_sgen_keeps_its_reactive_limits_and_a_parted_slack_follows_each_periods_load():
    """After line 0, the slack stays with load 1 and the gen takes over the rest. Without that load, the slack trips."""
    net = two_buses(n_lines=1)
    add_line(net, 1, far := add_bus(net))
    pp.create_load(net, 0, 5)
    pp.create_sgen(net, far, 10, min_q_mvar=-5, max_q_mvar=5)
    profiles = {("load", "p_mw"): pd.DataFrame({1: [5, 0]}), ("sgen", "q_mvar"): pd.DataFrame({0: [2, 50]})}
    analysis = run_security_analysis(net, {"line": [0, 1]}, profiles=profiles)
    net.load.loc[1, "p_mw"], net.sgen["q_mvar"] = 0.0, 50.0
    alone = run_security_analysis(net, {"line": [0, 1]})
    pd.testing.assert_frame_equal(analysis.contingencies.loc[1], alone.contingencies, atol=1e-9)
