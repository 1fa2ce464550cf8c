"""Draw a schedule or a study of scenarios, with its periods along the horizontal axis."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.profiles import name_period
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.arrays import largest
from pandapower_scopf.plotting import canvas
from pandapower_scopf.reports.failures import FAILING
from pandapower_scopf.reports.plain_words import name_quantity
from pandapower_scopf.results.period_analysis import PeriodAnalysis
from pandapower_scopf.results.scenario_study import ScenarioStudy
from pandapower_scopf.results.schedule import Schedule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ByPeriod = Schedule | ScenarioStudy | PeriodAnalysis

SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1}
KINDS = {"ext_grid": "external grids", "gen": "generators", "sgen": "static generators", "storage": "storage"}
COLOURS = [f"C{number}" for number in range(10) if number != 7]  # that one is grey
MOST_TICKS, MOST_SINGLE_UNITS = 8, 40
LEGEND: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "fontsize": "small", "frameon": False}


def plot_dispatch(schedule: Schedule | ScenarioStudy, *, top: int = 8, ax: Axes | None = None) -> Axes:
    """Draw the units' injections, stacked, and the load. The `top` units that vary most get their own colour.

    More than 40 units are grouped by their `fuel` or `type`, or else by their table.
    """
    canvas.check_type("schedule", schedule, Schedule, ScenarioStudy)
    canvas.check_top(top)
    ax, edges = _prepare_time_axes(schedule, ax, "Dispatch", "MW")
    p_mw = pd.concat({name: sign * schedule.table(f"res_{name}", "p_mw") for name, sign in SIGNS.items()}, axis=1)
    p_mw = p_mw.astype(float).fillna(0.0)
    if p_mw.shape[1] > MOST_SINGLE_UNITS:
        p_mw = p_mw.T.groupby(_name_kinds(schedule._solved_results[0]._net, p_mw.columns)).sum().T
        shown = p_mw.abs().sum().nlargest(top).index
        labels = {kind: canvas.shorten(kind) for kind in shown}
    else:
        shown = (p_mw.max() - p_mw.min()).sort_values(ascending=False, kind="stable").index[:top]
        labels = {unit: _label_element(schedule, *unit) for unit in shown}
    layers = {"other units": p_mw.drop(columns=shown).sum(axis=1)} if p_mw.shape[1] > top else {}
    layers |= {labels[unit]: p_mw[unit] for unit in shown[::-1]}
    above, below = np.zeros((2, len(p_mw)))
    for number, (name, values) in enumerate(layers.items()):
        base = np.where(values < 0, below, above)
        colour = canvas.LIGHT_GREY if name == "other units" else COLOURS[number % len(COLOURS)]
        ax.stairs(base + values.to_numpy(), edges, baseline=base, fill=True, label=name, color=colour)
        above, below = above + values.clip(lower=0).to_numpy(), below + values.clip(upper=0).to_numpy()
    ax.stairs(schedule.table("res_load", "p_mw").sum(axis=1), edges, baseline=None, color=canvas.BLACK, label="load")
    return _add_legend(ax)


def _name_kinds(net: pandapowerNet, units: pd.Index) -> np.ndarray:
    """Return each unit's fuel, type or table. pandapower gives every sgen the type "wye", which says nothing."""
    kinds = {}
    for name, kind in KINDS.items():
        stated = pd.Series(kind, net[name].index, object)
        for column in net[name].columns.intersection(["type"]).append(net[name].columns.intersection(["fuel"])):
            stated = stated.mask(
                net[name][column].notna() & ~net[name][column].isin(["", "wye", "delta"]), net[name][column]
            )
        kinds[name] = stated
    return np.array([str(kinds[name][index]) for name, index in units], object)


def plot_commitment(schedule: Schedule | ScenarioStudy, *, top: int = 40, ax: Axes | None = None) -> Axes:
    """Draw when each committable unit runs. Of more than `top`, it shows those that start and stop most often."""
    canvas.check_type("schedule", schedule, Schedule, ScenarioStudy)
    canvas.check_top(top)
    running, units = (
        schedule._tabulate_running().to_numpy(bool),
        [unit for unit, *_ in schedule._solved_results[0]._orders.states],
    )
    shown = sorted(largest((running[1:] != running[:-1]).sum(axis=0), top), key=lambda k: -running[:, k].sum())
    periods = [np.flatnonzero(running[:, k]).tolist() for k in shown]
    labels = [_label_element(schedule, *units[k].label) for k in shown]
    title = "Who runs when" + (f": the {top} of {len(units):,} units that change most" if len(units) > top else "")
    return _draw_bars(schedule, periods, labels, title, canvas.GREEN, ax)


def plot_state_of_charge(schedule: Schedule, *, top: int = 8, ax: Axes | None = None) -> Axes:
    """Draw the state of charge from the start to the end of each time step, for the `top` storages that hold most."""
    canvas.check_type("schedule", schedule, Schedule)
    canvas.check_top(top)
    ax, edges = _prepare_time_axes(schedule, ax, "State of charge", "%")
    soc_percent = schedule.table("res_storage", "soc_percent").dropna(axis=1)
    if soc_percent.empty:
        return canvas.say_empty(ax, "no storage has a state of charge")
    for index in schedule.table("res_storage", "e_mwh")[soc_percent.columns].max().nlargest(top).index:
        start = schedule._solved_results[0]._net.storage.soc_percent[index]
        ax.plot(edges, [start, *soc_percent[index]], label=_label_element(schedule, "storage", index))
    ax.update_datalim([(0, 0), (0, 100)])
    return _add_legend(ax)


def plot_prices(schedule: Schedule | ScenarioStudy, *, ax: Axes | None = None) -> Axes:
    """Draw the median and the range of the buses' `lam_p`."""
    canvas.check_type("schedule", schedule, Schedule, ScenarioStudy)
    ax, edges = _prepare_time_axes(schedule, ax, "Prices at the buses", "per MWh")
    prices = schedule.table("res_bus", "lam_p")
    lowest, highest = prices.min(axis=1).to_numpy(), prices.max(axis=1).to_numpy()
    ax.stairs(highest, edges, baseline=lowest, fill=True, color=canvas.BLUE, alpha=0.25, label="range")
    ax.stairs(prices.median(axis=1), edges, baseline=None, color=canvas.BLUE, linewidth=1.5, label="median")
    ax.use_sticky_edges = False
    return _add_legend(ax)


def plot_worst_loading(schedule: ByPeriod, *, ax: Axes | None = None) -> Axes:
    """Draw the highest branch loading after any outage, and after any secure one."""
    ax, edges = _prepare_time_axes(schedule, ax, "Highest loading after an outage", "%")
    if schedule.contingencies.empty:
        return canvas.say_empty(ax, "no contingency was studied")
    tables = _split_contingencies(schedule)
    secure = [table.max_loading_percent[~table.status.isin(FAILING)].max() for table in tables]
    if not schedule.secure:
        ax.stairs(
            schedule._period_table.max_loading_percent, edges, baseline=None, color=canvas.RED, label="all outages"
        )
    ax.stairs(secure, edges, baseline=None, color=canvas.BLUE, linewidth=1.5, label="secure outages")
    low, high = ax.get_ylim()
    ax.set_ylim(low - 1, high + 1)  # a limit that binds all day would have its rounding errors magnified
    return _add_legend(ax)


def plot_failures(schedule: ByPeriod, *, top: int = 25, ax: Axes | None = None) -> Axes:
    """Draw when each outage fails, for the `top` that do so most often."""
    canvas.check_type("schedule", schedule, Schedule, ScenarioStudy, PeriodAnalysis)
    tables = _split_contingencies(schedule)
    by_period = [table.index[table.status.isin(FAILING)].tolist() for table in tables]
    labels = {name: canvas.label_outage(tables[0], name) for name in {name for own in by_period for name in own}}
    return _draw_marks(schedule, by_period, labels, "Outages that fail", canvas.RED, top, ax)


def plot_binding(schedule: Schedule | ScenarioStudy, *, top: int = 25, ax: Axes | None = None) -> Axes:
    """Draw when each limit binds, for the `top` that do so most often.

    The intact grid's voltages and the units' ranges are left out.
    """
    canvas.check_type("schedule", schedule, Schedule, ScenarioStudy)
    by_period = []
    for table in schedule._binding_by_period:
        is_range = table.quantity.isin(["p_mw", "q_mvar", "vm_pu"]) & (table.element != "interface")
        shown = table[~is_range | (table.contingency != BASE_CASE)]
        by_period.append(list(dict.fromkeys(zip(shown.element, shown["index"], shown.quantity, strict=True))))
    labels = {
        limit: f"{_label_element(schedule, *limit[:2])}: {name_quantity(limit[2])}"
        for own in by_period
        for limit in own
    }
    return _draw_marks(schedule, by_period, labels, "Limits that bind", canvas.BLUE, top, ax)


def _split_contingencies(schedule: ByPeriod) -> list[pd.DataFrame]:
    """Return each period's table of contingencies. They go by place, since an hour may occur twice."""
    table = schedule.contingencies.droplevel(0)
    size = len(table) // len(schedule._labels)
    return [table.iloc[period * size : (period + 1) * size] for period in range(len(schedule._labels))]


def _draw_marks(
    schedule: ByPeriod, by_period: list[list], labels: dict, title: str, colour: str, top: int, ax: Axes | None
) -> Axes:
    """Draw a row for each of the most frequent keys of `labels`, with a bar in each period that lists it."""
    canvas.check_top(top)
    periods = {row: [k for k, own in enumerate(by_period) if row in own] for row in sorted(labels)}
    shown = sorted(periods, key=lambda row: -len(periods[row]))[:top]
    title += f": the {len(shown)} most frequent of {len(periods):,}" if len(periods) > top else ""
    return _draw_bars(schedule, [periods[row] for row in shown], [labels[row] for row in shown], title, colour, ax)


def _draw_bars(
    schedule: ByPeriod, periods: list[list[int]], labels: list[str], title: str, colour: str, ax: Axes | None
) -> Axes:
    """Draw a row for each label, with a bar in each of its periods."""
    ax, _ = _prepare_time_axes(schedule, ax, title, "", max(2.2, 1.3 + 0.23 * len(labels)))
    if not labels:
        return canvas.say_empty(ax, "none")
    for height, own in enumerate(periods):
        ax.broken_barh([(k, 1) for k in own], (height - 0.4, 0.8), color=colour)
    ax.set_yticks(range(len(labels)), labels, fontsize="small", **canvas.PLAIN_TEXT)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    return ax


def _prepare_time_axes(
    schedule: ByPeriod, ax: Axes | None, title: str, unit: str, height_inch: float = 3.4
) -> tuple[Axes, np.ndarray]:
    """Return the axes and the periods' edges. Periods are counted, so that a change of the clocks leaves no gap."""
    canvas.check_type("schedule", schedule, Schedule, ScenarioStudy, PeriodAnalysis)
    ax, labels = canvas.prepare_axes(ax, height_inch=height_inch), schedule._labels
    ticks = np.arange(0, len(labels), math.ceil(len(labels) / MOST_TICKS))
    texts = labels[ticks].strftime("%H:%M\n%d %b") if isinstance(labels, pd.DatetimeIndex) else labels[ticks].map(str)
    # A time step's label is its start, but a scenario's name belongs under its middle.
    ax.set_xticks(ticks + (0.5 if labels.name == "scenario" else 0.0), list(texts), **canvas.PLAIN_TEXT)
    ax.set(xlim=(0, len(labels)), xlabel=name_period(labels), ylabel=unit)
    canvas.set_title(ax, title)
    return ax, np.arange(len(labels) + 1)


def _label_element(schedule: Schedule | ScenarioStudy, element: str, index: int) -> str:
    return canvas.label_element(element, index, schedule._solved_results[0]._names.of(element, index))


def _add_legend(ax: Axes) -> Axes:
    ax.autoscale_view(scalex=False)
    for text in ax.legend(reverse=True, **LEGEND).get_texts():
        text.set(**canvas.PLAIN_TEXT)
    return ax
