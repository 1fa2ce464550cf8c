"""Runs can be told apart by their options and their reports."""

import datetime
import importlib.metadata
from html import escape

import openpyxl
import pandas as pd
import pytest
from small_nets import two_buses

import pandapower_scopf as scopf
from pandapower_scopf.plotting import page

PROFILES = {("load", "p_mw"): pd.DataFrame([[90.0], [100.0]])}
RUNS = {
    "analysis": lambda net, **options: scopf.run_security_analysis(net, **options),
    "dispatch": lambda net, **options: scopf.runscopf(net, **options),
    "schedule": lambda net, **options: scopf.runscopf_timeseries(net, PROFILES, **options),
}


def test_the_version_is_the_installed_one():
    assert scopf.__version__ == importlib.metadata.version("pandapower-scopf")


@pytest.mark.parametrize("kind", RUNS)
def test_reports_name_the_run_and_the_options_repeat_it(kind, tmp_path):
    net, title, today = two_buses(), "=Winter <b>", datetime.date.today()
    net.name = "<i>Nordvest"
    result = RUNS[kind](net, vm_tolerance_pu=0.002)
    assert result.options["vm_tolerance_pu"] == 0.002 and result.options.enforce_q_lims is True
    assert RUNS[kind](net, **result.options).options == result.options

    result.to_html(tmp_path / "a.html", title=title)
    result.to_excel(tmp_path / "a.xlsx", title=title)
    text, sheet = (tmp_path / "a.html").read_text(encoding="utf-8"), openpyxl.load_workbook(tmp_path / "a.xlsx").active
    facts = dict(sheet.values)
    assert (sheet["A2"].value, sheet["A2"].data_type) == (title, "s") and f"<h1>{escape(title)}" in text
    assert facts["net"] == "<i>Nordvest, 2 buses" and facts["version"].endswith(scopf.__version__)
    assert "vm_tolerance_pu=0.002" in facts["options"] and "enforce_q_lims" not in facts["options"]
    assert today <= datetime.datetime.fromisoformat(facts["date"]).date() <= datetime.date.today()
    assert all(escape(facts[label]) in text for label in ("net", "version", "date", "study"))
    assert "voltage tolerance in pu: 0.002" in text
    with pytest.raises(scopf.InputError, match="title must be"):
        result.to_html(tmp_path / "a.html", title=2026)


def test_the_pages_loading_plot_has_the_nets_own_setpoints():
    result = scopf.runscopf(two_buses(rating_mva=80))
    (plot,) = (plot for caption, plot in page._list_plots(result) if "loading" in caption)
    (before,) = (points for points in plot().collections if points.get_label() == "before")
    assert before.get_offsets()[:, 1].tolist() == pytest.approx([125, 125], abs=0.5)
