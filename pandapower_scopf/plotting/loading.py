"""Draw the highest branch loading after each outage, at two dispatches."""

from __future__ import annotations

import inspect
import warnings
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.analysis import run_security_analysis
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.errors import InputError, NotConverged, ScopfWarning
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.plotting import canvas
from pandapower_scopf.process import ignored_warnings
from pandapower_scopf.results.period_analysis import PeriodAnalysis
from pandapower_scopf.results.result import Result, SecurityAnalysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 50
MOST_ON_LINEAR_AXIS = 300
MOST_CHARACTERS_ABREAST = 90
CHARACTER_INCH = 0.065
NO_SOLUTION_HEIGHT = 0.975  # of the axes


def plot_loading(
    result: Result | SecurityAnalysis,
    before: Result | SecurityAnalysis | Literal["setpoints"] | None = "setpoints",
    *,
    top: int | None = None,
    labels: tuple[str, str] = ("before", "after"),
    ax: Axes | None = None,
) -> Axes:
    """Draw the highest branch loading after each outage, before and after the optimisation, worst outage first.

    The marker shows the status. An insecure outage below the limit breaks another limit, such as a voltage. A corrected
    one has its loading after the actions, and a diverged one is a cross at the top. The dashed line is the limit after
    an outage; a band spans limits that differ. If `before` has no power flow, `result` is drawn alone, with a warning.

    Args:
        result: what is drawn as "after". A `SecurityAnalysis` without another `before` is drawn alone.
        before: "setpoints" analyses the net's own setpoints, which takes one security analysis. So does a `Result`
            that lacks some of the outages, such as a plain OPF. `None` draws `result` alone.
        top: draws only this many of the worst outages. Up to 50 are named; beyond 300 the axis is logarithmic.
        labels: the legend's names for `before` and `result`.
    """
    canvas.check_type("result", result, Result, SecurityAnalysis)
    if before is not None and not (isinstance(before, str) and before == "setpoints"):
        canvas.check_type('before, unless it is "setpoints" or None,', before, Result, SecurityAnalysis)
    if isinstance(result, PeriodAnalysis) or isinstance(before, PeriodAnalysis):
        raise InputError("plot_loading draws one case. For many time steps or scenarios, call plot_worst_loading.")
    if top is not None:
        canvas.check_top(top)
    if not isinstance(labels, tuple | list) or len(labels) != 2:
        raise InputError(f"labels must be two texts, such as ('OPF', 'SCOPF'), not {labels!r}.")
    after = result.contingencies
    earlier = _find_earlier_table(result, before) if len(after) else None
    names = _rank_outages([after] if earlier is None else [after, earlier])[:top]
    texts = [canvas.label_outage(after, name) for name in names] if len(names) <= MOST_NAMED else []
    upright = len(texts) * max(map(len, texts), default=0) > MOST_CHARACTERS_ABREAST
    ax = canvas.prepare_axes(ax, height_inch=3.8 + CHARACTER_INCH * max(map(len, texts)) if upright else 4.2)
    canvas.set_title(ax, "Highest branch loading after each outage")
    if after.empty:
        return canvas.say_empty(ax, "no contingencies")

    after, rank = after.loc[names], np.arange(1, len(names) + 1)
    # Markers shrink with the room that each outage has, which on a logarithmic axis falls with the rank.
    crowding = 5 * rank if len(names) > MOST_ON_LINEAR_AXIS else np.full(len(names), len(names))
    size = np.clip(1500 / crowding, 5, 36)
    if earlier is not None:
        earlier, joined = earlier.loc[names], crowding <= MOST_ON_LINEAR_AXIS
        ends = (table.max_loading_percent[joined] for table in (earlier, after))
        ax.vlines(rank[joined], *ends, color=canvas.LIGHT_GREY, linewidth=size[joined] / 24, zorder=1)
        _draw_before(ax, rank, earlier, str(labels[0]), size)
    _draw_after(ax, rank, after, "" if earlier is None else str(labels[1]), size)
    if isinstance(result, Result):
        _draw_limits(ax, result)
    _label_outages(ax, len(names), len(result.contingencies), texts, upright)
    ax.set_ylabel("loading (%)")
    ax.margins(y=0.12)
    ax.grid(axis="y", color=canvas.LIGHT_GREY, linewidth=0.4)
    for text in ax.legend(loc="best" if len(names) <= MOST_NAMED else "upper right", fontsize="small").get_texts():
        text.set(**canvas.PLAIN_TEXT)
    return ax


def _find_earlier_table(result: Result | SecurityAnalysis, before: object) -> pd.DataFrame | None:
    """Return the outages' table at the dispatch `before`, from a new analysis if need be, or None if there is none."""
    names = result.contingencies.index
    if isinstance(before, Result | SecurityAnalysis):
        missing = names.difference(before.contingencies.index)
        if missing.empty:
            return before.contingencies.loc[names]
        if isinstance(before, SecurityAnalysis) or isinstance(result, SecurityAnalysis):
            raise InputError(f"before has no contingency {missing[0]!r}. Give both the same list of contingencies.")
    if before is None or isinstance(result, SecurityAnalysis):
        return None
    if found := analyse_like(result, before.net_after(BASE_CASE) if isinstance(before, Result) else result._net):
        return found.contingencies
    message = "The setpoints before the optimisation have no power flow solution, so only the result is drawn."
    warnings.warn(f"{message} Pass a plain OPF as `before` to compare with that.", ScopfWarning, stacklevel=3)
    return None


def analyse_like(result: Result, net: pandapowerNet) -> SecurityAnalysis | None:
    """Analyse the result's contingencies with its options at the setpoints of `net`. Return None if that diverges."""
    names = inspect.signature(run_security_analysis).parameters
    options = {name: value for name, value in result.options.items() if name in names}
    try:
        with ignored_warnings(ScopfWarning):  # the run gave them already
            return run_security_analysis(net, list(result._listed.values()), **options)
    except NotConverged:
        return None


def _rank_outages(tables: list[pd.DataFrame]) -> pd.Index:
    """Return the outages' names: first those that diverge, table by table, and then by their highest loading."""
    highest = pd.concat([table.max_loading_percent for table in tables], axis=1).max(axis=1)
    solved = [(table.status != "diverged").to_numpy() for table in reversed(tables)]
    return highest.index[np.lexsort([-highest.to_numpy(), *solved])]


def _draw_before(ax: Axes, rank: Array, table: pd.DataFrame, label: str, size: Array) -> None:
    """Draw the earlier loadings in grey."""
    solved = (table.status != "diverged").to_numpy()
    ax.scatter(rank[solved], table.max_loading_percent[solved], size[solved], canvas.GREY, linewidths=0, label=label)
    _draw_diverged(ax, rank[~solved], f"{label}: ", canvas.GREY, NO_SOLUTION_HEIGHT - 0.035)


def _draw_after(ax: Axes, rank: Array, table: pd.DataFrame, label: str, size: Array) -> None:
    """Draw the result's loadings, with a colour and a marker for each status."""
    prefix = f"{label}: " if label else ""
    styles = {"secure": (canvas.BLUE, "o"), "corrected": (canvas.GREEN, "s"), "insecure": (canvas.RED, "D")}
    for status, (colour, marker) in styles.items():
        if (chosen := (table.status == status).to_numpy()).any():
            entry = f"{prefix}{status} ({chosen.sum():,})"
            loading = table.max_loading_percent[chosen]
            area = np.maximum(size[chosen], 22 if status == "insecure" else 0)
            ax.scatter(rank[chosen], loading, area, colour, marker=marker, linewidths=0, label=entry, zorder=3)
    _draw_diverged(ax, rank[(table.status == "diverged").to_numpy()], prefix, canvas.RED, NO_SOLUTION_HEIGHT)


def _draw_diverged(ax: Axes, rank: Array, prefix: str, colour: str, height: float) -> None:
    """Draw the outages that have no loading as crosses along the upper edge."""
    if len(rank):
        label = f"{prefix}diverged ({len(rank):,})"
        ax.plot(rank, np.full(len(rank), height), "x", color=colour, transform=ax.get_xaxis_transform(), label=label)


def _draw_limits(ax: Axes, result: Result) -> None:
    """Draw the loading limit after an outage as a line, or as a band if the branches' limits differ."""
    study = result._solved
    stages = [Stage.OUTAGE, Stage.SHORT_TERM] if study.options.mode == "preventive" else [Stage.OUTAGE]
    by_branch_end = np.min([study.grid.limits.range_of(stage, Kind.LOADING)[1] for stage in stages], axis=0)
    limits_percent = 100 * by_branch_end[np.isfinite(by_branch_end)]
    if not len(limits_percent):
        return
    lowest, highest = limits_percent.min(), limits_percent.max()
    if np.isclose(lowest, highest):
        ax.axhline(lowest, color=canvas.BLACK, linewidth=1, linestyle="--", label=f"limit: {lowest:.4g}%", zorder=2)
    else:
        label = f"limits: {lowest:.4g} to {highest:.4g}%"
        ax.axhspan(lowest, highest, color=canvas.ORANGE, alpha=0.15, linewidth=0, label=label, zorder=0)


def _label_outages(ax: Axes, count: int, n_outages: int, texts: list[str], upright: bool) -> None:
    """Label the horizontal axis with the outages' names, or with their ranks if `texts` is empty."""
    extent = f"all {count:,}" if count == n_outages else f"the worst {count:,} of {n_outages:,}"
    if texts:
        rotation = 90 if upright else 0
        ax.set_xticks(range(1, count + 1), texts, rotation=rotation, fontsize="small", **canvas.PLAIN_TEXT)
        ax.set(xlim=(0.3, count + 0.7), xlabel=f"outage ({extent})")
    elif count <= MOST_ON_LINEAR_AXIS:
        ax.set(xlim=(0, count + 1), xlabel=f"rank of the outage ({extent})")
    else:
        ax.set(xscale="log", xlim=(0.85, count * 1.15), xlabel=f"rank of the outage ({extent})")
        ax.xaxis.set_major_formatter("{x:,.0f}")
