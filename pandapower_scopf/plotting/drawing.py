"""Draw the whole grid in grey, with marks and labels on top of it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.plotting import canvas
from pandapower_scopf.plotting.callouts import WIDEST_COLUMN, Callout, draw_callouts, measure_column_inch
from pandapower_scopf.plotting.layout import Element, Layout, layout_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BUSES_WITHOUT_RINGS = 100
MOST_ON_TWO_LINES = 30  # labels; more take one line each
GRID_INCH = (5.6, 5.4)
AXES_BOX = (0.01, 0.1, 0.98, 0.84)  # about where the layout will put the axes, which the labels must know earlier

Label = tuple[Element, str, str]  # its text and colour


class Drawing:
    """A picture of the grid in the making. It takes its labels first, since they decide the figure's size."""

    def __init__(
        self, net: pandapowerNet, title: str, ax: Axes | None, background: str = "", labels: Sequence[Label] = ()
    ) -> None:
        if len(labels) > MOST_ON_TWO_LINES:
            labels = [(element, text.replace("\n", " "), colour) for element, text, colour in labels]
        self.net, self.labels = net, labels
        self.layout: Layout = layout_of(net)
        column_inch, height_inch = measure_column_inch([text for _, text, _ in labels])
        width_inch = max(8.0, GRID_INCH[0] + 2 * column_inch, column_inch / WIDEST_COLUMN)
        self.ax = canvas.prepare_axes(ax, width_inch / AXES_BOX[2], max(GRID_INCH[1], height_inch) / AXES_BOX[3])
        if ax is None:
            self.ax.set_position(AXES_BOX)
            self.ax.set_in_layout(True)
        self.thickness = float(np.clip(12 / np.sqrt(len(net.bus)), 0.3, 1.4))
        self.legend: dict[str, dict[str, Any]] = {background: {"color": canvas.LIGHT_GREY}} if background else {}
        canvas.set_title(self.ax, title)
        paths, off = self.layout.paths, self.layout.out_of_service
        self._draw_lines([element for element in paths if element not in off], canvas.LIGHT_GREY, self.thickness)
        self._draw_lines([element for element in paths if element in off], canvas.LIGHT_GREY, self.thickness, ls=":")
        self._draw_dots([("bus", index) for index in net.bus.index], canvas.GREY, 6 * self.thickness**2, linewidths=0)

    def mark(
        self, elements: Collection[Element], label: str, colour: str, weight: float = 1.0, marker: str = "o"
    ) -> None:
        """Mark branches as thick lines, and buses and units as dots at their bus."""
        branches = [element for element in elements if element in self.layout.paths]
        others = [element for element in elements if element not in self.layout.paths]
        scale = weight * (1 + self.thickness)
        self._draw_lines(branches, colour, 1.8 * scale, label=label, zorder=3, capstyle="round")
        self._draw_dots(
            others, colour, max(10 * scale**2, 14, 30 * weight**2), label=label, marker=marker, zorder=4, linewidths=0
        )
        if elements:
            style = {"color": colour, "linewidth": 3 * weight, "linestyle": "-" if branches else ""}
            self.legend[label] = style | {"marker": marker if others else ""}

    def encircle(self, elements: list[Element], colour: str) -> None:
        """Put rings around these elements in a large grid, where a short branch would vanish under the other marks."""
        if elements and len(self.net.bus) > MOST_BUSES_WITHOUT_RINGS:
            x, y = np.transpose([self._find_centre(element) for element in elements])
            self.ax.scatter(x, y, 110, facecolors="none", edgecolors=colour, linewidths=1.0, zorder=5)

    def mark_lost(self, lost: list[Element], label: str, colour: str, marker: str = "x") -> None:
        """Mark elements with a symbol, and branches among them with a dashed line too."""
        branches = [element for element in lost if element in self.layout.paths]
        self._draw_lines(branches, colour, 1.0, linestyle="--", zorder=5)
        self._draw_dots(lost, colour, 20 + 25 * self.thickness, label=label, marker=marker, zorder=6)
        if lost:
            self.legend[label] = {"color": colour, "marker": marker, "linestyle": "--", "linewidth": 1}

    def finish(self, n_unlabelled: int = 0) -> Axes:
        """Add the labels and the legend, and return the axes."""
        from matplotlib.lines import Line2D

        callouts = [Callout(self._find_centre(element), text, colour) for element, text, colour in self.labels]
        n_unlabelled += len(callouts) - draw_callouts(self.ax, callouts)
        self.ax.autoscale_view()
        self.ax.set_aspect("equal", adjustable="datalim")
        self.ax.set_axis_off()
        handles = [Line2D([], [], label=label, **style) for label, style in self.legend.items()]
        notes = [self.layout.note, "" if handles else "no limit to mark"]
        notes += [f"{n_unlabelled:,} more are marked but not labelled"] if n_unlabelled else []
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

    def _find_centre(self, element: Element) -> Array:
        """Return the middle of a branch, or the position of a bus or of a unit's bus."""
        table, index = element
        if (path := self.layout.paths.get(element)) is not None:
            return path[1] if table == "trafo3w" else (path[(len(path) - 1) // 2] + path[len(path) // 2]) / 2
        return self.layout.bus_xy[index if table == "bus" else self.net[table].bus.at[index]]

    def _draw_lines(self, elements: list[Element], colour: str, width: float, zorder: int = 1, **style: Any) -> None:
        from matplotlib.collections import LineCollection

        if elements:
            paths = [self.layout.paths[element] for element in elements]
            self.ax.add_collection(LineCollection(paths, colors=colour, linewidths=width, zorder=zorder, **style))

    def _draw_dots(self, elements: list[Element], colour: str, area: float, zorder: int = 2, **style: Any) -> None:
        if elements:
            x, y = np.transpose([self._find_centre(element) for element in elements])
            self.ax.scatter(x, y, area, colour, zorder=zorder, **style)
