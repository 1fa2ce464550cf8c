"""What a planner reads: names, the advice by cause, the page, the workbook's layout and the grid's labels."""

import base64
import copy
import io
import re
import sys
from itertools import combinations
from xml.etree import ElementTree

import matplotlib
import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.image import imread
from matplotlib.text import Text
from small_nets import add_bus, add_line, bundled, two_buses

from pandapower_scopf import Contingency, NotConverged, NotSecure, ScopfWarning, run_security_analysis, runscopf
from pandapower_scopf.plotting import plot_grid, plot_loading, plot_redispatch
from pandapower_scopf.reports.summary import failure_lines

matplotlib.use("agg")
MARKUP = '=<img src="x"/> & $\\y$'
NAMES = ["name", "from_bus", "to_bus", "from_bus_name", "to_bus_name"]


def named_net():
    """After the loss of line 0, line 1 and the 10 MW gen cannot carry the load."""
    net = two_buses()
    net.line.loc[1, "max_i_ka"] *= 80 / 500
    net.gen["max_p_mw"] = 10.0
    net.bus["name"], net.line["name"], net.gen["name"] = ["Aston", "Bury"], ["North", MARKUP], "G1"
    return net


@pytest.fixture(scope="module")
def solved():
    net = named_net()
    with pytest.raises(NotSecure) as caught:
        runscopf(net, n_jobs=1)
    return net, caught.value.result, str(caught.value)


@pytest.fixture(scope="module")
def corrected():
    net = named_net()
    net.gen["max_p_mw"], net.gen["ramp_mw_per_min"] = 100.0, 100.0
    return runscopf(net, mode="corrective", n_jobs=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_tables_name_the_element_its_buses_and_the_outage(solved, corrected):
    _, result, _ = solved
    north = "line 0 'North' from 'Aston' to 'Bury'"
    assert result.contingencies.loc["line 0", [*NAMES, "outage"]].tolist() == ["North", 0, 1, "Aston", "Bury", north]
    assert result.violations[[*NAMES, "outage"]].values.tolist() == [[MARKUP, 0, 1, "Aston", "Bury", north]]
    for table in (result.dispatch, result.binding, corrected.corrective_actions):
        assert table.query("element == 'gen'")[NAMES].values.tolist()[0] == ["G1", 1, -1, "Bury", ""]


def test_names_of_other_elements_and_of_several():
    net = named_net()
    spur = add_bus(net, name=7.0)
    coupler = pp.create_switch(net, 1, spur, "b", name="K")
    pp.create_load(net, spur, 1)
    outages = [Contingency("k", {"switch": [coupler]}), Contingency("both", {"bus": [spur], "load": [1]})]
    analysis = run_security_analysis(net, outages, max_lost_load_mw=0, n_jobs=1)
    assert analysis.contingencies.outage.tolist() == ["switch 0 'K' from 'Bury' to '7'", "bus 2 '7', load 1 at '7'"]
    assert analysis.violations[NAMES].values.tolist() == [["", -1, -1, "", ""]] * 2


def test_errors_and_the_summary_give_names_beside_the_released_phrase(solved):
    _, result, error = solved
    for text in (error, repr(result)):
        assert re.search(
            r"after line 0 -> line 1: loading_percent 112\.5\d*, limit 100; the best .* leaves it at 112\.5",
            text,
        )
        assert f"line 0 'North' from 'Aston' to 'Bury'; line 1 '{MARKUP}' from" in text
    net = named_net()
    net.line.loc[0, "max_loading_percent"] = 1.0
    with pytest.raises(NotConverged, match=r"line 0: loading_percent .*, limit 1 \('North' from 'Aston' to 'Bury'\)"):
        runscopf(net, [])


@pytest.mark.parametrize(("form", "suffix"), [("json", "json"), ("pickle", "p"), ("excel", "xlsx"), ("sqlite", "db")])
def test_names_survive_pandapowers_files(solved, tmp_path, form, suffix):
    net, result, _ = solved
    path = str(tmp_path / f"net.{suffix}")
    getattr(pp, f"to_{form}")(net, path, **({"include_results": True} if form == "sqlite" else {}))
    loaded, columns = getattr(pp, f"from_{form}")(path), [*NAMES[1:], "outage"]
    for name in ("contingencies", "violations"):
        assert loaded[f"res_scopf_{name}"][columns].values.tolist() == getattr(result, name)[columns].values.tolist()


def test_each_cause_has_its_own_advice():
    outages = [
        ("fine", "secure", "", ""),
        ("A", "insecure", "unsecurable", ""),
        ("B", "insecure", "unsecurable", ""),
        ("C", "diverged", "unsecurable", ""),
        ("D", "insecure", "conflict", "fine, other"),
        ("E", "insecure", "conflict", "base"),
        ("F", "insecure", "lost_load", ""),
        ("G", "insecure", "undecided", ""),
    ]
    limits = [
        ("A", "line", 1, "loading_percent", 190.0, 100.0, 95.0),  # the worst here, but another dispatch keeps it
        ("A", "line", 2, "loading_percent", 120.0, 100.0, 112.5),
        ("B", "bus", 3, "vm_pu", 0.88, 0.9, 0.89),
        ("D", "line", 1, "loading_percent", 105.0, 100.0, np.nan),
        ("E", "line", 1, "loading_percent", 104.0, 100.0, np.nan),
        ("F", "line", 1, "loading_percent", 300.0, 100.0, np.nan),
        ("F", "", -1, "lost_load_mw", 60.0, 50.0, np.nan),
        ("G", "line", 1, "loading_percent", 101.0, 100.0, np.nan),
    ]
    lines = failure_lines(
        pd.DataFrame(outages, columns=["contingency", "status", "cause", "conflicts_with"])
        .set_index("contingency")
        .assign(max_loading_percent=100.0),
        pd.DataFrame(limits, columns=["contingency", "element", "index", "quantity", "value", "limit", "best_value"]),
    )
    assert [line.strip() for line in lines if not line.endswith(".")] == [
        "3 outages that no dispatch was found to secure:",
        "after A -> line 1: loading_percent 190, limit 100; "
        "the best dispatch for this outage alone leaves line 2 at 112.5%",
        "after B -> bus 3: vm_pu 0.88, limit 0.9; the best dispatch for this outage alone leaves it at 0.89 pu",
        "no power flow solution after C",
        "2 outages that some setting would secure, but not beside the other states:",
        "after D -> line 1: loading_percent 105, limit 100; conflicts with fine, other",
        "after E -> line 1: loading_percent 104, limit 100; conflicts with the limits of the intact grid (base)",
        "1 outage with too much load cut off:",
        "after F -> lost_load_mw 60, limit 50 and line 1: loading_percent 300, limit 100",
        "1 outage left undecided when a cap ended the run:",
        "after G -> line 1: loading_percent 101, limit 100",
    ]


def test_an_outage_that_only_inherits_a_violation_is_not_called_diverged():
    net = two_buses()
    net.bus.loc[0, "max_vm_pu"] = 0.95
    text = repr(run_security_analysis(net, n_jobs=1))
    assert "after line 0 -> what the base case violates" in text and "no power flow" not in text


def page_of(result, folder):
    result.to_html(folder / "study.html")
    return ElementTree.parse(folder / "study.html").getroot()


def text_of(element):
    return " ".join(element.itertext())


def test_the_page_is_self_contained_and_names_stay_text(solved, tmp_path):
    page = page_of(solved[1], tmp_path)
    assert "NOT secure" in text_of(page.find("body/h1")) and not pyplot.get_fignums()
    for expected in ("1 of 2 contingencies is not secure", "leaves it at 112.5", MARKUP):
        assert expected in text_of(page)
    sources = [part.get("src") or part.get("href") for part in page.iter() if {"src", "href"} & set(part.attrib)]
    assert len(sources) == 4 and not page.findall(".//script")
    for source in sources:
        assert imread(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))).std() > 0.01


def test_the_page_words_the_actions_and_does_without_matplotlib(corrected, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.warns(ScopfWarning, match="no pictures"):
        text = text_of(page_of(corrected, tmp_path))
    after_mw = corrected.net_after("line 0").gen.p_mw[0]
    assert f"gen 0 'G1' at 'Bury': active power from 0.00 MW to {after_mw:.2f} MW" in text and "penalty" not in text


def test_a_penalty_is_admitted_wherever_prices_appear_and_only_then(solved, tmp_path):
    with pytest.warns(ScopfWarning) as caught:
        clean = runscopf(named_net(), on_insecure="set_aside", n_jobs=1)
    for result, message, expected in ((*solved[1:], True), (clean, str(caught[-1].message), False)):
        result.to_excel(tmp_path / "study.xlsx")
        first_sheet = str(list(openpyxl.load_workbook(tmp_path / "study.xlsx").active.values))
        for text in (message, repr(result), result._repr_html_(), first_sheet):
            assert ("include a penalty" in text) == expected
        assert set(result.binding.includes_penalty) == {expected}


def test_the_workbook_opens_on_the_verdict_and_sorts_the_worst_first(solved, tmp_path):
    solved[1].to_excel(path := tmp_path / "study.xlsx")
    first = openpyxl.load_workbook(path).active
    facts = dict(first.values)
    assert facts["SCOPF result (preventive)"] == "NOT secure" and facts["insecure"] == 1
    assert facts["cost"] == pytest.approx(solved[1].objective) and "leaves it at" in facts["line 0"]
    assert first.sheet_properties.pageSetUpPr.fitToPage and first.page_setup.fitToHeight == 1

    net = bundled("case9")
    net.line["max_loading_percent"], net.bus["min_vm_pu"] = 66.0, 0.93
    run_security_analysis(net, n_jobs=1).to_excel(path)
    sheets, cells = pd.read_excel(path, sheet_name=None), openpyxl.load_workbook(path)["violations"]
    assert sheets["violations"].query("quantity == 'loading_percent'").value.is_monotonic_decreasing
    assert sheets["contingencies"].status.is_monotonic_increasing and sheets["contingencies"].status.nunique() > 1
    formats = {quantity.value: value.number_format for quantity, value in cells[f"D2:E{cells.max_row}"]}
    assert (formats["loading_percent"], formats["vm_pu"]) == ("#,##0.0", "#,##0.0000")
    assert cells.freeze_panes == "A2" and cells.auto_filter.ref == cells.dimensions


def test_pictures_give_names(solved):
    _, result, _ = solved
    assert "line 0 (North, Aston–Bury)" in [text.get_text() for text in plot_loading(result, None).get_xticklabels()]
    assert "gen 0 (G1, at Bury)" in [text.get_text() for text in plot_redispatch(result).get_yticklabels()]
    assert f"line 1 ({MARKUP}, Aston–Bury):\n112.5% > 100" in [text.get_text() for text in plot_grid(result).texts]


@pytest.mark.parametrize("count", [8, 70])
def test_each_violation_has_a_label_within_the_picture_that_covers_no_other(solved, count):
    result = copy.deepcopy(solved[1])
    for _ in range(count):
        add_line(result._net, 0, 1)
    result.violations = result.violations.loc[[0] * count].assign(index=range(count))
    ax = plot_grid(result)
    ax.figure.draw_without_rendering()
    assert sum("112.5%" in text.get_text() for text in ax.texts) == count
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert f"{count - 3} more are marked" in plot_grid(result, top=3).get_legend().get_title().get_text()


def test_a_switching_is_worded_and_drawn(tmp_path):
    net = named_net()
    net.line["in_service"], net.line["switchable"] = [True, False], [False, True]
    net.line["name"], net.line["max_i_ka"] = ["North", "Spare"], 1.0
    result = runscopf(net, {"line": [0]}, "corrective", n_jobs=1)
    assert "close line 1 'Spare' from 'Aston' to 'Bury'" in text_of(page_of(result, tmp_path))
    assert "close line 1 (Spare, Aston–Bury)" in [text.get_text() for text in plot_grid(result, "line 0").texts]
    assert "close line 1 (Spare" in plot_redispatch(result, contingency="line 0").get_xlabel()


@pytest.mark.filterwarnings("ignore:.*not secure")
def test_every_kind_of_result_has_a_page_and_a_workbook(tmp_path):
    weak, priced = two_buses(x_ohm=150), two_buses()
    weak.gen["max_p_mw"] = 1.0
    priced.poly_cost[["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = 5.0, 1.0
    results = {
        "no power flow solution": runscopf(weak, on_insecure="warn", n_jobs=1),
        "No contingency was studied": runscopf(priced, [], objective="redispatch"),
        "1 of 2 contingencies is not secure": run_security_analysis(named_net(), n_jobs=1),
    }
    for expected, result in results.items():
        result.to_excel(tmp_path / "study.xlsx")
        assert expected in str(list(openpyxl.load_workbook(tmp_path / "study.xlsx").active.values))
        assert expected in text_of(page_of(result, tmp_path))
