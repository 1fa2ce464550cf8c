"""Draw hosting capacities on the grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.errors import InputError
from pandapower_scopf.plotting import canvas
from pandapower_scopf.plotting.drawing import Drawing
from pandapower_scopf.reports.names import Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_hosting_capacity(net: pandapowerNet, capacity: pd.DataFrame, *, top: int = 6, ax: Axes | None = None) -> Axes:
    """Draw each bus of `capacity` in the colour of its `p_mw`, and the branches that stop any of them.

    Args:
        net: the one that was studied.
        capacity: the table of `hosting_capacity`.
        top: this many of the highest and as many of the lowest capacities get a label.
        ax: by default that of a new figure.
    """
    canvas.check_type("net", net, pandapowerNet)
    canvas.check_type("capacity", capacity, pd.DataFrame)
    canvas.check_top(top)
    if not {"p_mw", "element", "index"} <= set(capacity) or not capacity.index.isin(net.bus.index).all():
        raise InputError("capacity must be the table that hosting_capacity gave for this net.")
    p_mw, names = capacity.p_mw[np.isfinite(capacity.p_mw)].sort_values(), Names(net)
    labels = [
        (("bus", bus), f"{canvas.label_element('bus', bus, names.of('bus', bus))}:\n{p_mw[bus]:,.4g} MW", canvas.BLACK)
        for bus in dict.fromkeys([*p_mw.index[:top], *p_mw.index[-top:]])
    ]
    drawing = Drawing(net, "Hosting capacity", ax, labels=labels)
    stops = dict.fromkeys(zip(capacity.element, capacity["index"], strict=True))
    drawing.mark([each for each in stops if each in drawing.layout.paths], "limiting branch", canvas.RED, 0.5)
    drawing.mark([("bus", bus) for bus in capacity.index[np.isinf(capacity.p_mw)]], "unbounded", canvas.BLACK, 1.0, "s")
    if len(p_mw):
        x, y = np.transpose([drawing.layout.bus_xy[bus] for bus in p_mw.index])
        dots = drawing.ax.scatter(x, y, 20 + 40 * drawing.thickness, p_mw, zorder=5, vmin=0, label="capacity")
        drawing.ax.figure.colorbar(dots, ax=drawing.ax, label="MW", shrink=0.6)
    return drawing.finish()
