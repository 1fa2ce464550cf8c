"""Draw the grid with the limits that bind or fail, or with an outage's active region."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.contingencies import as_contingencies
from pandapower_scopf.adapter.decisions import Decisions
from pandapower_scopf.adapter.topology import Split, Toggle
from pandapower_scopf.contingency import BASE_CASE, Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.plotting import canvas
from pandapower_scopf.plotting.drawing import Drawing, Label
from pandapower_scopf.plotting.layout import BRANCH_TABLES, Element
from pandapower_scopf.reports import quantities, ranking, summary
from pandapower_scopf.reports.failures import FAILING
from pandapower_scopf.reports.names import Names
from pandapower_scopf.results.nets.equivalents import compress
from pandapower_scopf.results.plan import ReinforcementPlan
from pandapower_scopf.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BINDING_NAMED = 12
MOST_OUTAGES_NAMED = 12
KIND_OF_QUANTITY = {
    "loading_percent": "loading",
    "vm_pu": "voltage",
    "p_mw": "unit limit",
    "q_mvar": "unit limit",
    "va_diff_degree": "angle",
    "vm_drop_pu": "voltage step",
    "vm_rise_pu": "voltage step",
    "interface": "interface",
}


class Style(NamedTuple):
    """How limits in one state are marked. Hue is never the only difference between two styles."""

    colour: str
    weight: float
    bus_marker: str
    unit_marker: str


STYLES = {"binding": Style(canvas.BLUE, 0.6, "o", "s"), "violated": Style(canvas.RED, 1.15, "D", "^")}

CHANGE_MARKS = {  # the entry in the legend, and the marker
    "build": ("built", "P"),
    "remove": ("replaced", "X"),
    "open": ("kept open", "o"),
    "close": ("kept closed", "P"),
    "split": ("split bus", "*"),
}


def plot_grid(
    result: Result | ReinforcementPlan, contingency: str | None = None, *, top: int | None = 100, ax: Axes | None = None
) -> Axes:
    """Draw the grid with the limits that bind or are violated, and the outages behind them.

    Binding limits are blue and thin, violated ones red and thick. Outages that bind have a +, and failing ones a cross.
    Labels give each violated limit's worst value, the 12 worst outages with their cause, and 12 binding branches.

    Preventive switchings, split buses and a plan's investments are green.

    Args:
        result: or a plan. With scenarios, that shows the first one; pass `plan.result.scenarios[name]` for another.
        contingency: marks only this outage, its switchings and its limits; "base" those of the intact grid.
        top: the most violated elements that get a label, worst first; `None` labels all. The picture grows with them.
    """
    canvas.check_type("result", result, Result, ReinforcementPlan)
    result = result._first if isinstance(result, ReinforcementPlan) else result
    if top is not None:
        canvas.check_top(top)
    binding, violated = (
        _place_limits(result, each) for each in (result.binding, ranking.worst_first(result.violations))
    )
    binding = binding.sort_values("shadow_price", key=np.abs, ascending=False)
    table = result.contingencies
    if contingency is None:
        binding = binding[binding.quantity.map(KIND_OF_QUANTITY) != "unit limit"]  # most units sit at some limit
        worst = ranking.worst_outages_first(table, violated)
        title, named = "Binding and violated limits", worst.index[worst.status.isin(FAILING)]
        outages = {"outage that binds": table.index[table.binding].difference(named), "outage that fails": named}
    else:
        if not isinstance(contingency, str) or contingency not in (BASE_CASE, *result._listed):
            raise InputError(f"This result has no contingency {contingency!r}. See result.contingencies.index.")
        binding, violated = (limits[limits.contingency == contingency] for limits in (binding, violated))
        outages, title, named = {}, "Limits of the intact grid", []
        if contingency != BASE_CASE:
            named = [contingency]
            outages = {"outage": named}
            title = f"Limits after {canvas.label_outage(table, contingency)}: {table.status[contingency]}"
    actions = result.corrective_actions
    switched = actions[(actions.contingency == contingency) & actions.quantity.isin(quantities.SWITCHINGS)]
    opened, closed = _list_elements(switched[switched.after == 0]), _list_elements(switched[switched.after != 0])

    violations, spoken_of = _label_violations(result, violated), set(_list_elements(violated))
    # Many buses sit at their upper voltage limit, which is no news.
    binds = [at for at in _list_elements(binding) if at not in spoken_of and (contingency or at[0] != "bus")]
    changes = _list_changes(result._decided.decisions)
    labels = [
        *((at, f"{verb} {_label_element(result, at)}", canvas.GREEN) for verb in changes for at in changes[verb]),
        *violations[:top],
        *(_label_outage(result, name, violated) for name in named[:MOST_OUTAGES_NAMED]),
        *((at, f"open {_label_element(result, at)}", canvas.BLACK) for at in opened),
        *((at, f"close {_label_element(result, at)}", canvas.BLACK) for at in closed),
        *((at, _label_element(result, at), canvas.BLUE) for at in binds[:MOST_BINDING_NAMED]),
    ]
    drawing = Drawing(result._net, title, ax, labels=labels)
    _mark_limits(drawing, binding, "binding")
    _mark_limits(drawing, violated, "violated")
    drawing.encircle([at for at in _list_elements(violated) if at[0] != "bus"], canvas.RED)
    for label, names in outages.items():
        style = (canvas.BLUE, "+") if label == "outage that binds" else (canvas.BLACK, "x")
        drawing.mark_lost(_list_lost(result._listed[name] for name in names), label, *style)
    drawing.mark_lost(opened, "opened", canvas.GREEN, "o")
    drawing.mark(closed, "closed", canvas.GREEN, marker="P")
    for verb, elements in changes.items():
        label, marker = CHANGE_MARKS[verb]
        if marker in ("o", "X"):  # these rows are gone from the grid
            drawing.mark_lost(elements, label, canvas.GREEN, marker)
        else:
            drawing.mark(elements, label, canvas.GREEN, 1.4, marker)
    return drawing.finish(n_unlabelled=len(violations) - len(violations[:top]))


def _list_changes(decisions: Decisions) -> dict[str, list[Element]]:
    """Return the elements that the decisions change, by the verbs of `CHANGE_MARKS`."""
    builds, toggles = sorted(decisions.builds), [each for each in decisions.switchings if isinstance(each, Toggle)]
    return {
        "build": [(build.element, build.row) for build in builds],
        "remove": [(build.element, build.replaces) for build in builds if build.replaces is not None],
        "open": [(toggle.element, toggle.index) for toggle in toggles if not toggle.closes],
        "close": [(toggle.element, toggle.index) for toggle in toggles if toggle.closes],
        "split": [("bus", each.bus) for each in decisions.switchings if isinstance(each, Split)],
    }


def _mark_limits(drawing: Drawing, limits: pd.DataFrame, state: str) -> None:
    """Mark the elements of these limits, with one entry in the legend for each kind."""
    style = STYLES[state]
    for kind, own in limits.groupby(limits.quantity.map(KIND_OF_QUANTITY).fillna("other limit")):
        marker = style.unit_marker if kind == "unit limit" else style.bus_marker
        drawing.mark(_list_elements(own), f"{state} {kind}", style.colour, style.weight, marker)


def _place_limits(result: Result, limits: pd.DataFrame) -> pd.DataFrame:
    """Return the limits that have a place on the grid. An interface's stands on each of its branches."""
    limits = limits[limits.element != "constraint"].assign(interface=-1)
    if not (own := limits.element == "interface").any():
        return limits
    members = result._net.interface_branch.rename(columns={"element_index": "index"})[["interface", "element", "index"]]
    spread = limits[own].assign(interface=limits["index"][own], quantity="interface").drop(columns=["element", "index"])
    spread = spread.reset_index(names="order").merge(members, on="interface").set_index("order")
    return pd.concat([limits[~own], spread]).loc[limits.index]


def _label_element(result: Result, element: Element) -> str:
    return canvas.label_element(*element, result._names.of(*element))


def _label_violations(result: Result, worst_first: pd.DataFrame) -> list[Label]:
    """Return a label for each violated limit of an element, with its worst value."""
    located = worst_first[worst_first.element != ""].assign(above=lambda table: table.value > table.limit)
    worst = located.drop_duplicates(["element", "index", "quantity", "above"])
    labels = []
    worst = worst[(worst.interface < 0) | ~worst.duplicated(["interface", "above"])]
    columns = ["element", "index", "quantity", "value", "limit", "interface"]
    for element, index, quantity, value, limit, interface in worst[columns].to_numpy():
        name, quantity = (("interface", interface), "p_mw") if interface >= 0 else ((element, index), quantity)
        excess = f"{quantities.format_value(quantity, value)} {'>' if value > limit else '<'} {limit:.5g}"
        labels.append(((element, index), f"{_label_element(result, name)}:\n{excess}", canvas.DARK_RED))
    return labels


def _label_outage(result: Result, name: str, violated: pd.DataFrame) -> Label:
    """Return an outage's label with its cause. Lost load is a violation without an element, so it is told here."""
    outage = result.contingencies.loc[name]
    what = f"outage, {outage.cause.replace('_', ' ') or outage.status}"
    if ((violated.contingency == name) & (violated.quantity == "lost_load_mw")).any():
        what = f"outage, cuts off {outage.lost_load_mw:,.1f} MW"
    text = f"{canvas.label_outage(result.contingencies, name)}:\n{what}"
    return _list_lost([result._listed[name]])[0], text, canvas.BLACK


def plot_active_region(
    source: Result | pandapowerNet, contingency: Any, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Draw the buses and branches that an outage's equivalent keeps, within the whole grid.

    Args:
        source: a result, with a name from `result.equivalents` as `contingency`; or a net, with the contingency
            and the options that `compress` takes.
    """
    canvas.check_type("source", source, Result, pandapowerNet)
    if isinstance(source, Result):
        if options:
            raise InputError(f"A result's regions are fixed, so {', '.join(options)} can only be given with a net.")
        if not isinstance(contingency, str) or contingency not in source.equivalents:
            compressed = summary.first_names(list(source.equivalents)) or "none"
            raise InputError(
                f"This result has no equivalent for {contingency!r}. It has: {compressed}. "
                "For any other outage, pass the net instead of the result."
            )
        net, outage, small = source._net, source._listed[contingency], source.equivalents[contingency]
    else:
        net, small = source, compress(source, contingency, **options)
        (outage,) = as_contingencies(net, contingency)

    buses = [("bus", index) for index in small.bus.index.intersection(net.bus.index)]
    lost, names = _list_lost([outage]), Names(net)
    labels = [(at, canvas.label_element(*at, names.of(*at)), canvas.DARK_RED) for at in lost[:MOST_OUTAGES_NAMED]]
    title = f"Active region of {canvas.shorten(outage.name)}: {len(buses):,} of {len(net.bus):,} buses"
    drawing = Drawing(net, title, ax, background="replaced by the equivalent", labels=labels)
    kept = [(table, index) for table in (*BRANCH_TABLES, "switch") for index in small[table].index]
    branches = [branch for branch in kept if branch in drawing.layout.paths and branch not in lost]
    drawing.mark([*buses, *branches], "kept", canvas.BLUE, 0.55)
    drawing.mark_lost(lost, "outage", canvas.RED)
    return drawing.finish()


def _list_elements(limits: pd.DataFrame) -> list[Element]:
    """Return each element of a table once, in its order. Lost load has no element, and is left out."""
    located = limits[limits.element != ""]
    return list(dict.fromkeys(zip(located.element, located["index"], strict=True)))


def _list_lost(outages: Iterable[Contingency]) -> list[Element]:
    return [(table, index) for outage in outages for table, rows in outage.touched.items() for index in rows]
