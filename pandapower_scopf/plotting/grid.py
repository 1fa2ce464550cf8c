"""The grid, with the limits that bind or fail, or with an outage's active region."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.contingencies import as_contingencies
from pandapower_scopf.contingency import BASE_CASE, Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.plotting import canvas
from pandapower_scopf.plotting.layout import BRANCH_TABLES, Element, Layout, layout_of
from pandapower_scopf.results import ranking, summary
from pandapower_scopf.results.equivalents import compress
from pandapower_scopf.results.failures import FAILING
from pandapower_scopf.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 12
MOST_BUSES_WITHOUT_RINGS = 100
LIMIT_KINDS = {  # the quantities, and the marker at a bus
    "loading": (["loading_percent"], "o"),
    "voltage": (["vm_pu"], "o"),
    "unit limit": (["p_mw", "q_mvar"], "s"),
}
NAME_STYLE: dict[str, Any] = {
    "fontsize": "small",
    "bbox": {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8},
    "zorder": 5.5,
}
NAME_SIZE = np.array([0.11, 0.04])  # about, as a share of the grid's extent
SIDES = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1)])


def plot_grid(result: Result, contingency: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The grid with the branch and voltage limits that bind or are violated, and the outages behind them.

    Args:
        contingency: marks only this outage and its limits, also those of units; "base" those of the intact grid.
    """
    canvas.check_type("result", result, Result)
    binding, violated = result.binding, ranking.worst_first(result.violations)
    binding = binding.sort_values("shadow_price", key=np.abs, ascending=False)
    if contingency is None:
        binding = binding[binding.quantity.isin(["loading_percent", "vm_pu"])]  # most units sit at some limit
        status, title = result.contingencies.status, "Binding and violated limits"
        failing = status.index[status.isin(FAILING)]
        outages = {"outage that binds": status.index[result.contingencies.binding], "outage that fails": failing}
    else:
        if not isinstance(contingency, str) or contingency not in (BASE_CASE, *result._listed):
            raise InputError(f"This result has no contingency {contingency!r}. See result.contingencies.index.")
        binding, violated = (table[table.contingency == contingency] for table in (binding, violated))
        outages, title = {}, "Limits of the intact grid"
        if contingency != BASE_CASE:
            outages = {"outage": [contingency]}
            title = f"Limits after {canvas.label_of(contingency)}: {result.contingencies.status[contingency]}"

    drawing = _Drawing(result._net, title, ax)
    for limits, state, colour in ((binding, "binding", canvas.ORANGE), (violated, "violated", canvas.RED)):
        for kind, (quantities, marker) in LIMIT_KINDS.items():
            drawing.mark(_limited(limits[limits.quantity.isin(quantities)]), f"{state} {kind}", colour, marker=marker)
    drawing.encircle(_limited(violated), canvas.RED)
    for label, names in outages.items():
        colour = canvas.BLUE if label == "outage that binds" else canvas.BLACK
        drawing.mark_lost([result._listed[name] for name in names], label, colour)
    drawing.name([element for element in _limited(violated) + _limited(binding) if contingency or element[0] != "bus"])
    return drawing.finish()


def plot_active_region(
    source: Result | pandapowerNet, contingency: Any, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The buses and branches that an outage's equivalent keeps, within the whole grid.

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
    title = f"Active region of {canvas.label_of(outage.name)}: {len(buses):,} of {len(net.bus):,} buses"
    drawing = _Drawing(net, title, ax, background="replaced by the equivalent")
    kept = [(table, index) for table in (*BRANCH_TABLES, "switch") for index in small[table].index]
    branches = [branch for branch in kept if branch in drawing.layout.paths and branch not in _lost([outage])]
    drawing.mark([*buses, *branches], "kept", canvas.BLUE, 0.55)
    drawing.mark_lost([outage], "outage", canvas.RED)
    return drawing.finish()


def _limited(limits: pd.DataFrame) -> list[Element]:
    """Each element once, in the table's order. Lost load is a violation without an element."""
    located = limits[limits.element != ""]
    return list(dict.fromkeys(zip(located.element, located["index"], strict=True)))


def _lost(outages: Iterable[Contingency]) -> list[Element]:
    return [(table, index) for outage in outages for table, rows in outage.elements.items() for index in rows]


class _Drawing:
    """The whole grid in grey, and marks on top of it."""

    def __init__(self, net: pandapowerNet, title: str, ax: Axes | None, background: str = "") -> None:
        self.net = net
        self.layout: Layout = layout_of(net)
        self.ax = canvas.axes_for(ax, 8.0, 6.0)
        self.thickness = float(np.clip(12 / np.sqrt(len(net.bus)), 0.3, 1.4))
        self.legend: dict[str, dict[str, Any]] = {background: {"color": canvas.LIGHT_GREY}} if background else {}
        self.marked: list[Array] = []  # points that names keep away from
        canvas.set_title(self.ax, title)
        paths, off = self.layout.paths, self.layout.out_of_service
        self._lines([element for element in paths if element not in off], canvas.LIGHT_GREY, self.thickness)
        self._lines([element for element in paths if element in off], canvas.LIGHT_GREY, self.thickness, ls=":")
        self._dots([("bus", index) for index in net.bus.index], canvas.GREY, 6 * self.thickness**2, linewidths=0)

    def mark(
        self, elements: Collection[Element], label: str, colour: str, weight: float = 1.0, marker: str = "o"
    ) -> None:
        """Branches as thick lines; buses, and units at their bus, as dots."""
        branches = [element for element in elements if element in self.layout.paths]
        others = [element for element in elements if element not in self.layout.paths]
        self.marked += [self._centre(element) for element in elements]
        self.marked += [point for branch in branches for point in self.layout.paths[branch]]
        scale = weight * (1 + self.thickness)
        self._lines(branches, colour, 1.8 * scale, label=label, zorder=3, capstyle="round")
        self._dots(others, colour, max(10 * scale**2, 14), label=label, marker=marker, zorder=4, linewidths=0)
        if elements:
            style = {"color": colour, "linewidth": 3 * weight, "linestyle": "-" if branches else ""}
            self.legend[label] = style | {"marker": marker if others else ""}

    def encircle(self, elements: list[Element], colour: str) -> None:
        """In a large grid, a short branch would vanish under the other marks."""
        if elements and len(self.net.bus) > MOST_BUSES_WITHOUT_RINGS:
            x, y = np.transpose([self._centre(element) for element in elements])
            self.ax.scatter(x, y, 220, facecolors="none", edgecolors=colour, linewidths=1.5, zorder=5)

    def mark_lost(self, outages: Iterable[Contingency], label: str, colour: str) -> None:
        lost = _lost(outages)
        self.marked += [self._centre(element) for element in lost]
        branches = [element for element in lost if element in self.layout.paths]
        self._lines(branches, colour, 1.0, linestyle="--", zorder=5)
        self._dots(lost, colour, 20 + 25 * self.thickness, label=label, marker="x", zorder=6)
        if lost:
            self.legend[label] = {"color": colour, "marker": "x", "linestyle": "--", "linewidth": 1}

    def name(self, elements: list[Element]) -> None:
        """Names the first elements, each on the side with the most room, unless that would cover another name."""
        size = NAME_SIZE * (np.ptp(list(self.layout.bus_xy.values()), axis=0).max() or 1.0)
        names: list[Array] = []
        for table, index in dict.fromkeys(elements):
            point = self._centre((table, index))
            spots = [point + side * size * 0.7 for side in SIDES]
            free = [i for i, spot in enumerate(spots) if all((np.abs(spot - other) > size).any() for other in names)]
            if not free:
                continue
            others = np.array([other for other in self.marked if (other != point).any()]).reshape(-1, 2)
            best = max(free, key=lambda i: (np.abs(others - spots[i]) / size).max(axis=1).min(initial=np.inf))
            names.append(spots[best])
            right, up = SIDES[best]
            self.ax.annotate(
                f"{table} {index}",
                (point[0], point[1]),
                (6 * right, 5 * up),
                textcoords="offset points",
                ha="left" if right > 0 else "right",
                va="bottom" if up > 0 else "top",
                **NAME_STYLE,
            )
            if len(names) == MOST_NAMED:
                return

    def finish(self) -> Axes:
        from matplotlib.lines import Line2D

        self.ax.autoscale_view()
        self.ax.set_aspect("equal", adjustable="datalim")
        self.ax.set_axis_off()
        handles = [Line2D([], [], label=label, **style) for label, style in self.legend.items()]
        notes = [self.layout.note, "" if handles else "no limit to mark"]
        self.ax.legend(
            handles=handles,
            title="; ".join(filter(None, notes)),
            title_fontsize="small",
            fontsize="small",
            loc="upper center",
            bbox_to_anchor=(0.5, 0.0),
            ncols=3 if len(handles) > 4 else 4,
            frameon=False,
        )
        return self.ax

    def _centre(self, element: Element) -> Array:
        table, index = element
        if (path := self.layout.paths.get(element)) is not None:
            return path[1] if table == "trafo3w" else (path[(len(path) - 1) // 2] + path[len(path) // 2]) / 2
        return self.layout.bus_xy[index if table == "bus" else self.net[table].bus.at[index]]

    def _lines(self, elements: list[Element], colour: str, width: float, zorder: int = 1, **style: Any) -> None:
        from matplotlib.collections import LineCollection

        if elements:
            paths = [self.layout.paths[element] for element in elements]
            self.ax.add_collection(LineCollection(paths, colors=colour, linewidths=width, zorder=zorder, **style))

    def _dots(self, elements: list[Element], colour: str, area: float, zorder: int = 2, **style: Any) -> None:
        if elements:
            x, y = np.transpose([self._centre(element) for element in elements])
            self.ax.scatter(x, y, area, colour, zorder=zorder, **style)
