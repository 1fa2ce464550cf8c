"""Put labels in two columns beside a drawing, each tied to its point by a thin line, so that none covers another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.plotting import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FONT_PT = 8.0
SMALLEST_FONT_PT = 4.0
LINE_EM = 1.45  # a line's height, and the width of its characters, in font sizes
CHARACTER_EM = 0.58
PT_PER_INCH = 72
WIDEST_COLUMN = 0.3  # of the axes


class Callout(NamedTuple):
    """A label, and the point that it is about."""

    point: Array
    text: str
    colour: str


def measure_column_inch(texts: Sequence[str]) -> tuple[float, float]:
    """Return the width and the height that each of the two columns needs."""
    em_inch = FONT_PT / PT_PER_INCH
    longest = max((len(line) for text in texts for line in text.split("\n")), default=0)
    return CHARACTER_EM * em_inch * longest, _measure_height_em(texts) * em_inch * (len(texts) + 1) / 2


def _measure_height_em(texts: Sequence[str]) -> float:
    return LINE_EM * (1 + max((text.count("\n") for text in texts), default=0))


def draw_callouts(ax: Axes, callouts: Sequence[Callout]) -> int:
    """Draw the first labels, as many as the axes have room for, and return their number."""
    if not callouts:
        return 0
    size_inch: Array = np.array(ax.get_position(original=True).size) * ax.figure.bbox.size / ax.figure.dpi
    width_inch, height_inch = size_inch
    texts = [callout.text for callout in callouts]
    needed_width_inch, needed_height_inch = measure_column_inch(texts)
    shrink = min(1, WIDEST_COLUMN * width_inch / needed_width_inch, height_inch / needed_height_inch)
    font_pt = max(FONT_PT * shrink, SMALLEST_FONT_PT)
    line_inch = _measure_height_em(texts) * font_pt / PT_PER_INCH
    column_inch = min(needed_width_inch * font_pt / FONT_PT, WIDEST_COLUMN * width_inch)
    most = max(int(height_inch / line_inch + 1e-6), 1)
    callouts = sorted(callouts[: 2 * most], key=lambda callout: callout.point[0])

    low, high = ax.dataLim.get_points().copy()
    centre, room_inch = (low + high) / 2, size_inch - (2 * column_inch, 0)
    per_inch = 1.04 * np.max((high - low) / room_inch) or 1.0
    half = size_inch * per_inch / 2
    ax.margins(0)
    ax.update_datalim([centre - half, centre + half])
    on_left = sum(callout.point[0] < centre[0] for callout in callouts)
    on_left = int(np.clip(on_left, len(callouts) - most, most))
    for side, column in ((-1, callouts[:on_left]), (1, callouts[on_left:])):
        x = centre[0] + side * ((high[0] - low[0]) / 2 + 0.1 * per_inch)
        column = sorted(column, key=lambda callout: callout.point[1])
        heights = _spread([callout.point[1] for callout in column], line_inch * per_inch, centre[1], half[1])
        for callout, y in zip(_untangle(column, x, heights), heights, strict=True):
            ax.annotate(
                callout.text,
                (callout.point[0], callout.point[1]),
                (x, y),
                ha="right" if side < 0 else "left",
                va="center",
                multialignment="right" if side < 0 else "left",
                color=callout.colour,
                fontsize=font_pt,
                arrowprops={"arrowstyle": "-", "color": callout.colour, "lw": 0.4, "alpha": 0.6, "shrinkB": 0}
                | {"relpos": ((1 - side) / 2, 0.5), "patchA": None},
                in_layout=False,
                **canvas.PLAIN_TEXT,
            )
    return len(callouts)


def _spread(wanted: list[float], gap: float, centre: float, half: float) -> Array:
    """Return ascending heights near the wanted ones, at least `gap` apart and within `half` of the centre."""
    offsets = gap * np.arange(len(wanted))
    starts = np.array(wanted) - offsets
    starts = (np.maximum.accumulate(starts) + np.minimum.accumulate(starts[::-1])[::-1]) / 2
    return np.clip(starts, centre - half + gap / 2, centre + half + gap / 2 - gap * len(wanted)) + offsets


def _untangle(column: list[Callout], x: float, heights: Array) -> list[Callout]:
    """Return the labels in the order with the least total length of lines, in which no two cross."""
    points = np.reshape([callout.point for callout in column], (-1, 2))
    lengths = np.hypot(points[:, 0] - x, points[:, 1] - heights[:, None])
    return [column[at] for at in linear_sum_assignment(lengths)[1]]
