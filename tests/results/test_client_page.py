"""A page that can go to someone without Python, and an error that fits on a screen."""

import html
import re
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from small_nets import bundled, two_buses

import pandapower_scopf as scopf
from pandapower_scopf import plotting
from pandapower_scopf.reports import page
from pandapower_scopf.reports.plain_words import reword
from verification.study_cases import day

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_scopf.ScopfWarning")

FILES = Path(__file__).parents[2] / "tutorials" / "files"


def read_text(answer):
    markup = page.render_page(answer._overview(whole=True), []).partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", markup)).split())


def test_the_verdict_stands_beside_its_files_limits_and_warnings():
    net = scopf.read_case(FILES / "valley.raw")
    scopf.read_monitored(FILES / "valley.mon", net)
    scopf.set_limits(net, loading_percent=0, loading_percent_nminus1=0, loading_percent_short_term=0)
    net.gen["switchable"] = True
    text = read_text(pp.runscopf(net, scopf.read_contingencies(FILES / "valley.con", net), on_insecure="warn"))
    opening = text.partition("Tables")[0]
    assert "input files valley.raw, valley.rop, valley.mon, valley.con" in opening and str(FILES) not in text
    assert "loading limits none" in opening and "branches with no limit" in opening
    assert re.search("Warnings of this run .*switchable has no effect", opening)


def test_a_warning_on_a_page_says_what_happened_and_not_what_to_pass():
    net = two_buses()
    net.gen["slack_weight"] = 1.0
    text = read_text(pp.runscopf(net))
    assert "the slack alone takes up each imbalance" in text and "Pass" not in text


@pytest.mark.parametrize("kind", ["result", "analysis", "schedule"])
def test_a_page_has_no_python_names_and_no_penalties(kind):
    net = two_buses(rating_mva=80)
    net.gen["max_p_mw"], net.gen["slack_weight"] = 10.0, 1.0
    options = {"on_insecure": "warn", "mode": "corrective", "max_lost_load_mw": 5.0}
    answer = {
        "result": lambda: pp.runscopf(net, **options),
        "analysis": lambda: scopf.run_security_analysis(net),
        "schedule": lambda: pp.runscopf_timeseries(net, day(net, [0.95, 1.0, 0.5]), **options),
    }[kind]()
    text = read_text(answer)
    assert re.findall(r"\S*(?:_|\(\)|=|net\.|penalt)\S*", text) == []
    assert re.search(r"loading 1\d\d\.\d%, limit 100\.0%", text)
    assert "rounds" not in text.partition("Appendix")[0]
    if kind == "schedule":
        failures = text.partition("What fails")[2].partition("Corrective actions")[0].partition("Tables")[0]
        assert "line 0 at 1" in failures and "line 0 at 0" not in failures and "fails in 2 cases" in failures


def test_a_users_own_names_are_not_reworded():
    assert (
        reword("after my_line -> line 1 'max_p_mw': p_mw 12.5, limit 10")
        == "after my_line -> line 1 'max_p_mw': active power 12.50 MW, limit 10.00 MW"
    )


def test_a_schedule_says_who_is_redispatched(tmp_path):
    net = two_buses(rating_mva=80, x_ohm=0.01)
    net.bus["max_vm_pu"] = 1.0
    ranges = {"min_p_mw": 0, "max_p_mw": 100, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_poly_cost(net, pp.create_sgen(net, 0, 100, controllable=True, name="wind", **ranges), "sgen", 0)
    net.poly_cost["redispatch_up_eur_per_mw"], net.poly_cost["redispatch_down_eur_per_mw"] = 50.0, [90.0, 0.0, 10.0]
    profiles = day(net, [1.0, 0.5]) | {("sgen", "p_mw"): pd.DataFrame({0: [100.0, 50.0]})}
    schedule = pp.runscopf_timeseries(net, profiles, objective="redispatch", step_min=30)
    sums = schedule.redispatch[["up_mwh", "down_mwh", "curtailed_mwh", "cost"]].sum()
    assert sums.tolist() == pytest.approx([10, 10, 10, schedule.objective], rel=2e-3)
    assert re.search(r"static generator 0 'wind' -20\.0", read_text(schedule))
    schedule.to_excel(tmp_path / "day.xlsx")
    sheets = pd.read_excel(tmp_path / "day.xlsx", sheet_name=None)
    assert sheets["time_steps"].redispatch_cost.tolist() == pytest.approx([600, 0], abs=1)
    assert sheets["redispatch_by_unit"].curtailed_mwh.sum() == pytest.approx(10, abs=0.1)


def test_many_units_are_drawn_by_their_type():
    net = two_buses()
    pp.create_sgens(net, [1] * 50, 1.0, type=["wind"] * 30 + ["PV"] * 20)
    legend = plotting.plot_dispatch(pp.runscopf_timeseries(net, day(net, [1.0, 0.9]), [])).get_legend()
    assert {text.get_text() for text in legend.get_texts()} == {"load", "wind", "PV", "external grids", "generators"}


def test_the_error_is_short_and_begins_with_the_open_ties():
    net = bundled("mv_oberrhein")
    with pytest.raises(scopf.NotSecure) as raised:
        pp.runscopf(net, {"line": net.line.index[:30]}, max_lost_load_mw=0)
    lines = str(raised.value).splitlines()
    assert "open ties" in lines[1] and len(lines) < 20 and len(str(raised.value)) < 1600
