"""Draw how far each unit's active power moves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pandapower_scopf.errors import InputError
from pandapower_scopf.plotting import canvas
from pandapower_scopf.reports.quantities import SWITCHINGS, describe_action
from pandapower_scopf.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SMALLEST_MOVE_MW = 0.01  # above the solver's noise
CONSUMERS = ("load", "storage")  # their p_mw counts consumption


def plot_redispatch(
    result: Result,
    before: Result | None = None,
    *,
    contingency: str | None = None,
    top: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Draw the change of each unit's injection in MW. A dcline's bar is the change of its flow.

    A load or storage that consumes less counts as up. After an outage, the slack's response is no action and has no
    bar, and switchings are listed below the axis.

    Args:
        before: another result for the same grid, such as a plain OPF; by default the net's own setpoints.
        contingency: draws the corrective actions after this outage instead.
        top: this many of the largest moves get a bar. The title sums up all of them.
    """
    canvas.check_type("result", result, Result)
    canvas.check_top(top)
    moves = _tabulate_moves(result, before, contingency)
    unknown = moves.index[moves.change_mw.isna()]
    moves = moves[moves.change_mw.abs() >= SMALLEST_MOVE_MW]
    shown = moves.loc[moves.change_mw.abs().nlargest(top).index].sort_values("change_mw")
    ax = canvas.prepare_axes(ax, height_inch=max(2.4, 1.2 + 0.23 * len(shown)))

    title = "Redispatch" if contingency is None else f"Corrective actions after {canvas.shorten(contingency)}"
    injected_mw = moves.change_mw[moves.index.get_level_values("element") != "dcline"]
    up_mw, down_mw = injected_mw.clip(lower=0).sum(), abs(injected_mw.clip(upper=0).sum())
    canvas.set_title(ax, f"{title}: {_format_mw(up_mw)} MW up, {_format_mw(down_mw)} MW down" if len(moves) else title)
    notes = [f"the largest {len(shown)} of {len(moves):,} moves"] if len(shown) < len(moves) else []
    if len(unknown):
        notes.append("without the slack: the net's own setpoints have no power flow solution")
    actions = result.corrective_actions
    switchings = actions[(actions.contingency == contingency) & actions.quantity.isin(SWITCHINGS)]
    for element, index, *action in switchings[["element", "index", "quantity", "before", "after"]].to_numpy():
        notes.append(
            f"and {describe_action(canvas.label_element(element, index, result._names.of(element, index)), *action)}"
        )
    ax.set_xlabel("\n".join(["change of injection (MW)", *notes]), **canvas.PLAIN_TEXT)
    if moves.empty:
        return canvas.say_empty(ax, "no unit changes its active power")

    colours = [canvas.BLUE if change > 0 else canvas.ORANGE for change in shown.change_mw]
    bars = ax.barh(range(len(shown)), shown.change_mw, color=colours)
    ax.bar_label(
        bars, [f"{'+' if mw > 0 else '−'}{_format_mw(abs(mw))}" for mw in shown.change_mw], padding=3, size="small"
    )
    names = [canvas.label_element(element, index, result._names.of(element, index)) for element, index in shown.index]
    ax.set_yticks(range(len(shown)), names, fontsize="small", **canvas.PLAIN_TEXT)
    ax.axvline(0, color=canvas.BLACK, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.12)
    padding = max(0.7, (6 - len(shown)) / 2)  # or a lone bar would fill the picture
    ax.set_ylim(-padding, len(shown) - 1 + padding)
    return ax


def _tabulate_moves(result: Result, before: Result | None, contingency: str | None) -> pd.DataFrame:
    """Return each unit's change of injection as `change_mw`, by element and index."""
    units = _select_active_power(result.dispatch)
    change_mw = units.after - units.before
    if contingency is not None:
        if before is not None:
            raise InputError("Give before or contingency, not both: corrective actions start from the result itself.")
        if not isinstance(contingency, str) or contingency not in result.contingencies.index:
            raise InputError(f"This result has no contingency {contingency!r}. See result.contingencies.index.")
        actions = _select_active_power(result.corrective_actions[result.corrective_actions.contingency == contingency])
        change_mw = actions.after - actions.before
    elif before is not None:
        canvas.check_type("before", before, Result)
        earlier = _select_active_power(before.dispatch)
        if len(unmatched := units.index.symmetric_difference(earlier.index)):
            element, index = unmatched[0]
            raise InputError(f"Only one of the results dispatches {element} {index}. Compare results of one grid.")
        change_mw = units.after - earlier.after
    consumes = change_mw.index.get_level_values("element").isin(CONSUMERS)
    return pd.DataFrame({"change_mw": change_mw.mask(consumes, -change_mw)})


def _select_active_power(setpoints: pd.DataFrame) -> pd.DataFrame:
    return setpoints[setpoints.quantity == "p_mw"].set_index(["element", "index"])


def _format_mw(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
