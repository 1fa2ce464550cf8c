"""Draw the objective and the number of outages, round by round."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pandapower_scopf.plotting import canvas
from pandapower_scopf.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OBJECTIVE_LABEL = {
    "cost": "cost",
    "redispatch": "cost of redispatch",
    "deviation": "deviation (MW²)",
    "losses": "losses (MW)",
}
BAR_WIDTH = 0.38
MOST_WITH_COUNTS = 15


def plot_convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw each round's objective on the returned axes, and on a twin, the critical outages and those in the NLP.

    The dotted line is the objective of the dispatch that was returned, which need not be the last round's.
    """
    canvas.check_type("result", result, Result)
    ax, rounds = canvas.prepare_axes(ax), result.rounds
    ending = "converged" if result.stopped_by == "converged" else f"stopped by {result.stopped_by}"
    canvas.set_title(ax, f"Rounds: {ending}, {'secure' if result.secure else 'NOT secure'}")
    ax.plot(rounds.index, rounds.objective, "o-", color=canvas.BLUE, markersize=4, label="objective")
    ax.axhline(result.objective, color=canvas.BLUE, linewidth=0.8, linestyle=":", label="result")
    ax.set(xlabel="round", xlim=(0.4, len(rounds) + 0.6))
    ax.set_ylabel(OBJECTIVE_LABEL[result._solved.options.objective], color=canvas.BLUE)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.yaxis.set_major_formatter("{x:z,.10g}")
    lowest, highest = ax.get_ylim()
    ax.set_ylim(lowest, highest + 0.18 * (highest - lowest))  # room for the legend

    counts = ax.twinx()
    for column, label, colour, side in (
        ("critical", "critical outages", canvas.ORANGE, -0.5),
        ("in_nlp", "outages in the NLP", canvas.LIGHT_GREY, 0.5),
    ):
        bars = counts.bar(rounds.index + side * BAR_WIDTH, rounds[column], BAR_WIDTH, color=colour, label=label)
        if len(rounds) <= MOST_WITH_COUNTS:
            counts.bar_label(bars, fontsize="x-small")
    # The first round can find thousands of critical outages, and the last ones a handful.
    most = max(rounds.critical.max(), rounds.in_nlp.max(), 1)
    if most > 100:
        counts.set_yscale("symlog", linthresh=1, linscale=0.3)
        counts.yaxis.set_major_formatter("{x:,.0f}")
    else:
        counts.locator_params(axis="y", integer=True)
    counts.set(ylabel="outages", ylim=(0, most**1.3 if most > 100 else most * 1.3))
    counts.spines["top"].set_visible(False)
    ax.set_zorder(counts.get_zorder() + 1)
    ax.patch.set_visible(False)
    handles = ax.get_legend_handles_labels()[0] + counts.get_legend_handles_labels()[0]
    ax.legend(handles=handles, loc="upper center", ncols=4, fontsize="small", frameon=False, columnspacing=1)
    return ax
