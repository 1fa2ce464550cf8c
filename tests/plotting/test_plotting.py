"""The pictures hold the result's own numbers, and survive odd results, names and nets."""

import json
import subprocess
import sys

import matplotlib
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from pandapower_scopf import (
    Contingency,
    InputError,
    ScopfWarning,
    SecurityAnalysis,
    compress,
    run_security_analysis,
    runscopf,
)
from pandapower_scopf.plotting import plot_active_region, plot_convergence, plot_grid, plot_loading, plot_redispatch
from pandapower_scopf.plotting.layout import layout_of

matplotlib.use("agg")
RESULT_PICTURES = [plot_loading, plot_redispatch, plot_convergence, plot_grid]
BAD_MATH = r"$\nonsense{$"  # mathtext would raise on it


@pytest.fixture(autouse=True)
def render_open_figures():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()


@pytest.fixture(scope="module")
def opf():
    return runscopf(pandapower.networks.case5(), [])


@pytest.fixture(scope="module")
def secure():
    return runscopf(pandapower.networks.case5())


@pytest.fixture(scope="module")
def troubled():
    """Line 1 overloads its twin, and without line 2 the load at bus 2 cannot be carried."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110, min_vm_pu=0.8, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    for end, length_km, max_i_ka in ((1, 10, 0.2), (1, 10, 0.4), (2, 10, 1), (2, 900, 1)):
        pp.create_line_from_parameters(net, 0, end, length_km, 0.1, 0.4, 0, max_i_ka, max_loading_percent=100)
    pp.create_loads(net, [1, 2], 50)
    with pytest.warns(ScopfWarning, match="not secure"):
        result = runscopf(net, on_insecure="warn")
    assert result.contingencies.status.tolist() == ["secure", "insecure", "diverged", "secure"]
    return result


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ticks(labels):
    return [label.get_text() for label in labels]


def loadings(ax, series):
    (points,) = [found.get_offsets() for found in ax.collections if found.get_label().startswith(series)]
    names = ticks(ax.get_xticklabels())
    return {names[int(rank) - 1]: loading for rank, loading in points}


def bars(ax):
    return dict(zip(ticks(ax.get_yticklabels()), (bar.get_width() for bar in ax.patches), strict=True))


def marked_paths(ax, label):
    found = [part for part in ax.collections if isinstance(part, LineCollection) and part.get_label() == label]
    return sorted(path.tolist() for part in found for path in part.get_segments())


def line_paths(net, lines):
    ends = net.line.loc[lines, ["from_bus", "to_bus"]].to_numpy()
    return sorted([json.loads(net.bus.geo[bus])["coordinates"] for bus in pair] for pair in ends)


def test_the_package_imports_without_matplotlib_and_says_how_to_get_it():
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import pandapower.networks, pandapower_scopf\n"
        "analysis = pandapower_scopf.run_security_analysis(pandapower.networks.case5(), [])\n"
        "pandapower_scopf.plotting.plot_loading(analysis)"
    )
    last_line = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.splitlines()[-1]
    assert last_line.startswith("ImportError") and 'pip install ".[plot]"' in last_line


@pytest.mark.parametrize("picture", RESULT_PICTURES)
@pytest.mark.parametrize("name", ["opf", "secure", "troubled"])
def test_each_picture_draws_on_the_given_axes(picture, name, request):
    ax = Figure().subplots()
    assert picture(request.getfixturevalue(name), ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_title("left") and not pyplot.get_fignums()


def test_loading_compares_with_the_nets_own_setpoints(secure):
    ax = plot_loading(secure)
    own = run_security_analysis(pandapower.networks.case5()).contingencies
    assert loadings(ax, "before") == pytest.approx(own.max_loading_percent.to_dict())
    assert loadings(ax, "after") == pytest.approx(secure.contingencies.max_loading_percent.to_dict())
    assert legend_of(ax) == ["before", "after: secure (6)", "limit: 100%"]


def test_loading_analyses_a_plain_opf_as_runpp_does(secure, opf):
    ax = plot_loading(secure, opf, top=2, labels=("OPF", "SCOPF"))
    expected = {}
    for line in range(6):
        net = opf.net_after("base")
        net.line.loc[line, "in_service"] = False
        pp.runpp(net, enforce_q_lims=True, numba=False)
        expected[f"line {line}"] = net.res_line.loading_percent.max()
    assert loadings(ax, "OPF") == pytest.approx(pd.Series(expected).nlargest(2).to_dict(), abs=0.01)
    assert "the worst 2 of 6" in ax.get_xlabel()


def test_loading_puts_diverged_and_insecure_outages_first(troubled):
    ax = plot_loading(troubled, None)
    assert ticks(ax.get_xticklabels())[:2] == ["line 2", "line 1"]
    assert legend_of(ax) == ["secure (2)", "insecure (1)", "diverged (1)", "limit: 100%"]


def test_loading_shows_differing_limits_as_a_band():
    net = pandapower.networks.case5()
    net.line["max_loading_percent_nminus1"] = [110.0, *[150.0] * 5]
    assert "limits: 110 to 150%" in legend_of(plot_loading(runscopf(net), None))


def test_loading_keeps_all_of_13000_outages_without_naming_them(secure):
    table = pd.DataFrame({"status": "secure", "max_loading_percent": np.linspace(50, 99, 13_000)}).rename(index=str)
    ax = plot_loading(SecurityAnalysis(True, table, secure.violations))
    points = ax.collections[0].get_offsets()
    assert len(points) == 13_000 and points[0].tolist() == [1, 99]
    assert ax.get_xscale() == "log" and len(ax.get_xticks()) < 12


def test_setpoints_without_a_power_flow_solution_are_reported():
    net = pandapower.networks.case5()
    net.gen.loc[2, "p_mw"] = 1e6
    result = runscopf(net)
    with pytest.warns(ScopfWarning, match="no power flow solution"):
        assert legend_of(plot_loading(result))[0] == "secure (6)"
    ax = plot_redispatch(result)
    assert "without the slack" in ax.get_xlabel() and "ext_grid 0" not in bars(ax)


def test_empty_pictures_say_why(opf):
    assert ticks(plot_loading(opf).texts) == ["no contingencies"]
    assert ticks(plot_redispatch(opf, opf).texts) == ["no unit changes its active power"]


def test_redispatch_is_the_change_of_injection():
    net = pandapower.networks.case5()
    pp.create_storage(net, 1, 0, 100, min_p_mw=-20, max_p_mw=20, min_q_mvar=0, max_q_mvar=0, controllable=True)
    pp.create_poly_cost(net, 0, "storage", -1)
    result = runscopf(net)
    found = bars(plot_redispatch(result))
    assert found["gen 2"] == pytest.approx(net.res_gen.p_mw[2] - net.gen.p_mw[2], abs=1e-3)
    assert found["storage 0"] == pytest.approx(20, abs=1e-3) and net.res_storage.p_mw[0] < 0

    ax = plot_redispatch(result, top=1)
    assert list(bars(ax)) == [max(found, key=lambda unit: abs(found[unit]))]
    assert f"the largest 1 of {len(found)}" in ax.get_xlabel()
    assert f"{sum(mw for mw in found.values() if mw > 0):,.0f} MW up" in ax.get_title("left")


def test_redispatch_between_results_and_after_an_outage(secure, opf):
    change_mw = secure.net_after("base").gen.p_mw - opf.net_after("base").gen.p_mw
    assert bars(plot_redispatch(secure, opf))["gen 2"] == pytest.approx(change_mw[2])

    corrective = runscopf(pandapower.networks.case5(), mode="corrective")
    change_mw = corrective.net_after("line 2").gen.p_mw - corrective.net_after("base").gen.p_mw
    assert bars(plot_redispatch(corrective, contingency="line 2"))["gen 2"] == pytest.approx(change_mw[2])


def test_convergence_draws_the_rounds(secure):
    ax = plot_convergence(secure)
    assert ax.lines[0].get_ydata().tolist() == secure.rounds.objective.tolist()
    heights = [bar.get_height() for bar in ax.figure.axes[1].patches]
    assert heights == [*secure.rounds.critical, *secure.rounds.in_nlp]


def test_grid_marks_the_binding_lines_at_their_geodata(secure):
    net, binding = pandapower.networks.case5(), secure.binding.query("element == 'line'")
    ax = plot_grid(secure)
    assert marked_paths(ax, "binding loading") == line_paths(net, binding["index"].unique()) != []
    assert set(ticks(ax.texts)) == {f"line {line}" for line in binding["index"]}

    name = binding.contingency.iloc[-1]
    ax = plot_grid(secure, name)
    assert marked_paths(ax, "binding loading") == line_paths(net, binding["index"][binding.contingency == name])
    assert "outage" in legend_of(ax)


def test_grid_without_geodata_marks_violations_and_says_that_it_is_schematic(troubled):
    ax = plot_grid(troubled)
    assert len(marked_paths(ax, "violated loading")) == 1 and "outage that fails" in legend_of(ax)
    assert "schematic" in ax.get_legend().get_title().get_text()
    assert plot_grid(troubled, "line 2").get_title("left").endswith("diverged")


def test_grid_marks_the_loss_of_any_element():
    net = pandapower.networks.example_multivoltage()
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 150.0
    tables = ("line", "trafo", "trafo3w", "impedance", "sgen", "load", "shunt", "bus")
    lost = {table: [net[table].index[-1]] for table in tables}
    lost["switch"] = net.switch.drop_duplicates("et").index.tolist()
    with pytest.warns(ScopfWarning):
        result = runscopf(net, [Contingency("all", lost)], max_lost_load_mw=0, on_insecure="warn")
    (crosses,) = [part for part in plot_grid(result, "all").collections if part.get_label() == "outage"]
    assert np.isfinite(crosses.get_offsets()).all() and len(crosses.get_offsets()) == sum(map(len, lost.values()))


def test_active_region_is_what_compress_keeps():
    net = pandapower.networks.case118()
    small, ax = compress(net, {"line": [50]}), plot_active_region(net, {"line": [50]})
    assert f"{(~small.bus.equivalent).sum()} of 118 buses" in ax.get_title("left")
    assert len(marked_paths(ax, "kept")) == len(small.line) + len(small.trafo) - 1
    assert all(path in marked_paths(ax, "kept") for path in line_paths(net, small.line.index.drop(50)))


def test_active_region_of_a_result_is_its_equivalent():
    net = pandapower.networks.case39()
    net.line["max_loading_percent_nminus1"] = 140.0
    result = runscopf(net, {"line": [0]}, compression="rei")
    small = result.equivalents["line 0"]
    ax = plot_active_region(result, "line 0")
    (buses,) = [part for part in ax.collections if isinstance(part, PathCollection) and part.get_label() == "kept"]
    kept = [json.loads(geo)["coordinates"] for geo in small.bus.geo[~small.bus.equivalent]]
    assert sorted(buses.get_offsets().tolist()) == sorted(kept) and len(kept) < len(net.bus)


def test_names_are_plain_text_in_every_picture():
    net = pandapower.networks.case5()
    net.gen["name"] = BAD_MATH
    outages = [Contingency(BAD_MATH, {"line": [2]}), Contingency("two\nlines" + "x" * 500 + " end", {"line": [1]})]
    result = runscopf(net, outages)
    names = ticks(plot_loading(result, labels=(BAD_MATH, BAD_MATH)).get_xticklabels())
    assert BAD_MATH in names and any(name.startswith("two lines") and name.endswith("end") for name in names)
    assert max(map(len, names)) <= 28
    assert f"gen 2 ({BAD_MATH})" in bars(plot_redispatch(result))
    for ax in (
        plot_redispatch(result, contingency=BAD_MATH),
        plot_grid(result, BAD_MATH),
        plot_active_region(net, outages[0]),
    ):
        assert BAD_MATH in ax.get_title("left")


@pytest.mark.parametrize("case", ["case9", "case118", pytest.param("case1354pegase", marks=pytest.mark.slow)])
def test_schematic_layout_keeps_neighbours_close_and_buses_apart(case):
    net = getattr(pandapower.networks, case)()
    net.bus["geo"] = None
    pp.create_buses(net, 2, 110)  # islands
    layout = layout_of(net)
    distances = pdist(np.array(list(layout.bus_xy.values())))
    lengths = [np.linalg.norm(path[0] - path[-1]) for path in layout.paths.values()]
    assert distances.min() > 0 and np.mean(lengths) < 0.6 * distances.mean()
    assert net.bus.geo.isna().all()


def test_partial_geodata_and_line_routes_are_used():
    net = pandapower.networks.case9()
    route = [[0.0, 0.0], [1.0, 5.0], [2.0, 0.0]]
    net.line.loc[1, "geo"] = json.dumps({"type": "LineString", "coordinates": route})
    net.bus.loc[0, "geo"] = None
    layout = layout_of(net)
    assert layout.paths["line", 1].tolist() == route
    assert layout.bus_xy[0].tolist() == json.loads(net.bus.geo[3])["coordinates"]
    assert "without geodata (1)" in layout.note

    net.bus.loc[4, "geo"] = "north"
    with pytest.raises(InputError, match=r"net.bus.geo at index 4"):
        layout_of(net)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda result: plot_grid(result.net_after("base")),
            "must be a Result or a ReinforcementPlan, not pandapowerNet",
        ),
        (lambda result: plot_grid(result, "line 99"), "no contingency 'line 99'"),
        (lambda result: plot_loading(result, "opf"), "before"),
        (lambda result: plot_loading(result, result.contingencies), "not DataFrame"),
        (lambda result: plot_loading(result, run_security_analysis(result.net_after("base"), [])), "no contingency"),
        (lambda result: plot_loading(result, top=0), "top must be"),
        (lambda result: plot_loading(result, labels="ab"), "labels must be"),
        (lambda result: plot_convergence(result, ax=Figure()), "ax must be"),
        (lambda result: plot_redispatch(result, result, contingency="line 0"), "not both"),
        (lambda result: plot_redispatch(result, contingency="line 99"), "no contingency"),
        (lambda result: plot_redispatch(result, runscopf(pandapower.networks.case9(), [])), "one grid"),
        (lambda result: plot_active_region(result, "line 5"), "no equivalent for 'line 5'"),
        (lambda result: plot_active_region(result, "line 2", region_vm_pu=0.1), "only be given with a net"),
    ],
)
def test_bad_arguments_name_their_cause_and_leave_no_figure(secure, call, cause):
    with pytest.raises(InputError, match=cause):
        call(secure)
    assert not pyplot.get_fignums()
