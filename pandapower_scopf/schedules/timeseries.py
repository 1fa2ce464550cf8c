"""`runscopf_timeseries`: check the input, read each time step, and solve window by window."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.controllers import find_replaced_controllers
from pandapower_scopf.adapter.default_limits import find_default_limits
from pandapower_scopf.adapter.members import is_number
from pandapower_scopf.adapter.notices import announce_controllers, announce_unused_weights
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.profiles import Profiles, announce_idle_profiles, read_profiles
from pandapower_scopf.adapter.read import check_same_grid
from pandapower_scopf.adapter.table import check_is_net, each_warning_once
from pandapower_scopf.errors import InputError
from pandapower_scopf.nlp.solver.ipopt_call import log_linear_solver
from pandapower_scopf.options import Mode, options_from
from pandapower_scopf.process import one_blas_thread, sure_interrupts
from pandapower_scopf.progress import Progress
from pandapower_scopf.results.announcements import announce_periods, explaining_infeasibility
from pandapower_scopf.results.periods import list_warm_periods
from pandapower_scopf.results.result import Result
from pandapower_scopf.results.schedule import Schedule
from pandapower_scopf.run_record import records_its_run
from pandapower_scopf.schedules.periods import read_step
from pandapower_scopf.schedules.rolling import RollingHorizon
from pandapower_scopf.schedules.windows import Timeline


@sure_interrupts()
@each_warning_once()
@records_its_run
def runscopf_timeseries(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    contingencies: Any = "n-1",
    mode: Mode = "preventive",
    *,
    step_min: float = 60,
    time_steps: Iterable[Any] | None = None,
    horizon: int | None = None,
    overlap: int = 0,
    warm_start: Schedule | Result | None = None,
    **options: Any,
) -> Schedule:
    """Find the cheapest schedule in which each time step is secure, and which keeps ramps and storage limits.

    Args:
        net: does not change.
        profiles: `{(table, column): DataFrame}`, with a row for each time step and a column for each index. `None`
            reads the net's `ConstControl`s.
        contingencies: as for `runscopf`.
        mode: as for `runscopf`.
        step_min: the length of each time step.
        time_steps: the rows to use, or a tuple of the first and the last; by default all.
        horizon: solve windows of this many time steps, one after another.
        overlap: the time steps at the end of each window that the next solves again.
        warm_start: an earlier schedule of the same grid, or one result for all time steps.
        **options: those of `runscopf`.

    Raises:
        InputError: before any solve.
        NotConverged: no schedule keeps the limits of the intact grid. Unless `on_insecure` is "raise", a step that
            cannot keep them on its own raises nothing, and is just not secure.
        NotSecure: some contingencies stay insecure; its `result` is the least-violating schedule.
    """
    chosen = options_from("runscopf_timeseries", options | {"mode": mode})
    deadline, hours = chosen.deadline(), _check_timing(step_min, horizon, overlap)
    check_is_net(net)
    announce_unused_weights(net, chosen)
    chosen = chosen.complete_from(net)
    if not isinstance(warm_start, Schedule | Result | None):
        raise InputError(f"warm_start must be a Schedule or a Result, not {type(warm_start).__name__}.")
    earlier = list_warm_periods(warm_start)
    varying = read_profiles(net, profiles, time_steps, step_min)
    _announce_unused(net, varying, profiles is None, chosen.objective)
    reader = PeriodReader(net, varying, contingencies, chosen)

    with Progress(chosen.progress) as bar, one_blas_thread():
        base_mva = earlier[0].grid.base_mva if earlier else reader.choose_base_mva()
        timeline = Timeline(reader.read_each(partial(read_step, reader, base_mva, step_min), deadline, bar), hours)
        timeline.check_fixed_storage()
        if earlier:
            check_same_grid(timeline.steps[0].period.grid, earlier[0].grid)
        log_linear_solver(chosen.ipopt_options or {})
        with explaining_infeasibility(net):
            rolling = RollingHorizon(timeline, reader, [each.warm_start for each in earlier], bar)
            results = rolling.solve(horizon, overlap, deadline)
    schedule = Schedule(
        varying.labels, results, find_default_limits(net), step_min=step_min, horizon=horizon, overlap=overlap
    )
    announce_periods(schedule, "schedule")
    return schedule


def _check_timing(step_min: Any, horizon: Any, overlap: Any) -> float:
    """Check the arguments that cut up the time, and return a step's length in hours."""
    if not (is_number(step_min) and 0 < step_min < np.inf):
        raise InputError(f"step_min must be a number above zero, not {step_min!r}.")
    for name, value, least in (("horizon", 1 if horizon is None else horizon, 1), ("overlap", overlap, 0)):
        if not (is_number(value) and isinstance(value, Integral) and int(value) >= least):
            raise InputError(f"{name} must be a whole number of time steps, {least} or more, not {value!r}.")
    if overlap >= (horizon or 1):
        raise InputError(f"overlap={overlap} needs a horizon that is longer.")
    return step_min / 60


def _announce_unused(net: pandapowerNet, profiles: Profiles, reads_controllers: bool, objective: str) -> None:
    others = copy.copy(net)
    others["controller"] = net.controller.drop(find_replaced_controllers(net) if reads_controllers else [])
    announce_controllers(others)
    if objective in ("cost", "losses"):
        announce_idle_profiles(net, profiles)
