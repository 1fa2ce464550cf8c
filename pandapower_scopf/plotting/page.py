"""Draw the pictures on the page that `to_html` writes."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import warn
from pandapower_scopf.plotting import canvas, schedule
from pandapower_scopf.plotting.convergence import plot_convergence
from pandapower_scopf.plotting.grid import plot_grid
from pandapower_scopf.plotting.loading import MOST_NAMED, analyse_like, plot_loading
from pandapower_scopf.plotting.redispatch import plot_redispatch
from pandapower_scopf.reports.page import Picture, pictures_of
from pandapower_scopf.results.period_result import ResultWithoutDispatch
from pandapower_scopf.results.plan import ReinforcementPlan
from pandapower_scopf.results.result import Result, SecurityAnalysis
from pandapower_scopf.results.scenario_study import ScenarioStudy
from pandapower_scopf.results.schedule import Schedule

DPI, PAGE_PX_PER_INCH = 150, 96
WORST_NAMED = 25
ROUNDS_CAPTION = "How the run went, round by round."


@pictures_of.register
def _draw_pictures(result: Result | SecurityAnalysis | Schedule | ScenarioStudy | ReinforcementPlan) -> list[Picture]:
    """Return the pictures of a result's page, or a note that matplotlib is missing."""
    if find_spec("matplotlib") is None:
        warn(f"The page has no pictures. {canvas.NEEDS_MATPLOTLIB}")
        return [Picture("This page was written without matplotlib, and so has no pictures.", b"", 0)]
    result = result.result if isinstance(result, ReinforcementPlan) else result
    plots = _list_period_plots(result) if isinstance(result, schedule.ByPeriod) else _list_plots(result)
    return [_draw_picture(caption, plot) for caption, plot in plots]


def _list_plots(result: Result | SecurityAnalysis) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yield the caption of each picture of a result or an analysis, with the function that draws it."""
    if isinstance(result, ResultWithoutDispatch):
        return
    if isinstance(result, Result):
        yield "Where limits are violated or reached, each with its worst value.", partial(plot_grid, result)
    if len(result.contingencies):
        before = None
        note = ""
        if isinstance(result, Result):
            before = analyse_like(result, result._net)
            note = " The net's own setpoints have no power flow."
        if before:
            note = ' "Before" is at the net\'s own setpoints.'
        loading = partial(plot_loading, result, before)
        if len(result.contingencies) > MOST_NAMED:
            yield f"The outages with the highest loadings.{note}", partial(loading, top=WORST_NAMED)
        yield f"The highest branch loading after each outage.{note}", loading
    if isinstance(result, Result):
        yield "How far the units move from the net's own setpoints.", partial(plot_redispatch, result)
        yield ROUNDS_CAPTION, partial(plot_convergence, result)


def _list_period_plots(result: schedule.ByPeriod) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yield the caption of each picture of many periods, with the function that draws it."""
    if not isinstance(result, SecurityAnalysis):
        if changed := next((each for each in result._solved_results if each._decided.decisions.actions), None):
            label = result._labels[changed._row]
            yield f"The changes to the grid, and the limits at {label}.", partial(plot_grid, changed)
        yield "What each unit injects.", partial(schedule.plot_dispatch, result)
        if result._solved_results[0]._orders.states:
            yield "When each committable unit runs.", partial(schedule.plot_commitment, result)
        if isinstance(result, Schedule) and result.table("res_storage", "soc_percent").notna().to_numpy().any():
            yield "The storage at the end of each time step.", partial(schedule.plot_state_of_charge, result)
        caption = "What one more MWh of load costs, with the price of security in it."
        yield caption, partial(schedule.plot_prices, result)
    if len(result.contingencies):
        yield "The highest branch loading after any outage.", partial(schedule.plot_worst_loading, result)
    if not result.secure:
        yield "When each outage fails.", partial(schedule.plot_failures, result)
    if not isinstance(result, SecurityAnalysis):
        yield "When each limit binds.", partial(schedule.plot_binding, result)


def _draw_picture(caption: str, plot: Callable[[], Any]) -> Picture:
    """Draw one plot into a PNG. If the input does not allow that, return a note in its place."""
    try:
        with canvas.off_screen():
            figure = plot().figure
    except InputError as error:  # such as broken geodata, which should not cost the whole report
        warn(f"The page lacks a picture: {error}")
        return Picture(f"A picture could not be drawn: {error}", b"", 0)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=DPI, facecolor="white", metadata={"Software": None})
    return Picture(caption, png.getvalue(), round(figure.get_figwidth() * PAGE_PX_PER_INCH), caption == ROUNDS_CAPTION)
