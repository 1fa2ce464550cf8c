"""`worst_by_branch` and `worst_by_bus` against runpp, and `cost_of_security` against whole runs."""

import pandas as pd
import pytest
from references import TIGHT, reference_case
from small_nets import bundled, two_buses

import pandapower_scopf as scopf
from pandapower_scopf import InputError, runscopf
from pandapower_scopf.security import worst
from verification.oracle import SIDES, loading_percent, power_flow, single_outages, with_outage

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")


def assert_worst_values(report, states):
    assert all(map(power_flow, states.values()))
    by_branch, vm_pu = report.worst_by_branch, pd.DataFrame({name: net.res_bus.vm_pu for name, net in states.items()})
    assert by_branch.max_loading_percent.dropna().is_monotonic_decreasing
    for element in SIDES:
        own = by_branch[by_branch.element == element].set_index("index").sort_index()
        assert own.index.tolist() == sorted(next(iter(states.values()))[element].index)
        loading = pd.DataFrame({name: loading_percent(net, element) for name, net in states.items() if len(own)})
        for index, row in own.iterrows():
            expected = loading.loc[index].max(), loading.at[index, row.contingency]
            assert expected == pytest.approx((row.max_loading_percent,) * 2, abs=2e-3)
    for end in ("min", "max"):
        for bus, row in report.worst_by_bus.iterrows():
            expected = vm_pu.loc[bus].agg(end), vm_pu.at[bus, row[f"{end}_contingency"]]
            assert expected == pytest.approx((row[f"{end}_vm_pu"],) * 2, abs=1e-6)


def test_an_analysis_has_the_worst_values_of_the_net_as_it_was(monkeypatch):
    monkeypatch.setattr(worst, "OUTAGES_PER_TASK", 3)
    net = bundled("example_multivoltage")
    listed = single_outages(net, "line")[:8]
    analysis, states = scopf.run_security_analysis(net, listed), {each.name: with_outage(net, each) for each in listed}
    name = net.line.name[0]
    net.load["p_mw"], net.line["name"] = 0.0, "changed"
    assert_worst_values(analysis, states)
    assert name in set(analysis.worst_by_branch.name)


def test_a_result_has_the_worst_values_after_its_actions():
    result = runscopf(*reference_case("pglib_opf_case5_pjm"), "corrective")
    assert "corrected" in set(result.contingencies.status)
    assert_worst_values(result, {name: result.net_after(name) for name in result.contingencies.index})


def test_without_outages_there_are_no_worst_values():
    result = runscopf(two_buses(), [])
    assert result.worst_by_branch.max_loading_percent.isna().all() and (result.worst_by_bus.min_contingency == "").all()
    assert result.cost_of_security().empty


@pytest.mark.slow(but="corrective")
@pytest.mark.parametrize("mode", ["preventive", "corrective"])
def test_a_saving_is_that_of_a_run_without_the_outage(mode, tmp_path):
    net, outages = reference_case("case39")
    result = runscopf(net, outages, mode, **TIGHT)
    table = result.cost_of_security(n=2)
    assert 0 < len(table) <= 2 and table.saving.is_monotonic_decreasing and table.saving.iloc[0] > 10
    for name, saving in table.saving.items():
        fewer = {element: [i for i in rows if f"{element} {i}" != name] for element, rows in outages.items()}
        assert result.objective - runscopf(net, fewer, mode, **TIGHT).objective == pytest.approx(saving, abs=1.0)
    result.to_excel(tmp_path / "a.xlsx")
    sheets = pd.read_excel(tmp_path / "a.xlsx", None)
    assert sheets["cost_of_security"].saving.tolist() == pytest.approx(table.saving.tolist())
    assert len(sheets["worst_by_branch"]) == 46 and len(sheets["worst_by_bus"]) == 39
    result.to_html(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("one outage would save", "worst loading of each branch", "worst voltages"))
    assert f"dropping {table.index[0]} saves" in str(result)


def test_relief_for_a_failing_outage_is_no_part_of_a_saving():
    net = two_buses(rating_mva=40, n_lines=3)
    net.gen["max_p_mw"], net.poly_cost["cp1_eur_per_mw"] = 50.0, [10.0, 11.0]
    listed = [scopf.Contingency("one", {"line": [0]}), scopf.Contingency("tower", {"line": [0, 1]})]
    result = runscopf(net, listed, on_insecure="warn")
    assert net.res_gen.p_mw[0] == pytest.approx(50, abs=0.01)
    assert result.cost_of_security().saving.to_dict() == pytest.approx({"one": (100 - 80) * (11 - 10)}, abs=0.01)
    with pytest.raises(InputError, match="n must be"):
        result.cost_of_security(0)
