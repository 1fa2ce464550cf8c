"""`runscopf_timeseries`: check the input, read each time step, and solve window by window."""

from __future__ import annotations

import copy
import time
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.admittances import working_copy
from pandapower_scopf.adapter.contingencies import as_contingencies
from pandapower_scopf.adapter.controllers import find_replaced_controllers
from pandapower_scopf.adapter.default_limits import find_default_limits
from pandapower_scopf.adapter.members import is_number
from pandapower_scopf.adapter.notices import announce_controllers, announce_unused_weights
from pandapower_scopf.adapter.profiles import Profiles, announce_idle_profiles, read_profiles
from pandapower_scopf.adapter.read import announce_idle_contingencies, check_same_grid
from pandapower_scopf.adapter.table import check_is_net, each_warning_once
from pandapower_scopf.adapter.units import typical_mva
from pandapower_scopf.errors import InputError, NotConverged
from pandapower_scopf.nlp.solver.ipopt_call import log_linear_solver
from pandapower_scopf.options import Mode, options_from
from pandapower_scopf.process import one_blas_thread, raise_lost_interrupt, sure_interrupts
from pandapower_scopf.progress import Progress
from pandapower_scopf.results.announcements import announce_schedule, explain_infeasibility
from pandapower_scopf.results.result import Result
from pandapower_scopf.results.schedule import Schedule
from pandapower_scopf.schedules.periods import Step, StepReader, at_time_step
from pandapower_scopf.schedules.rolling import RollingHorizon
from pandapower_scopf.schedules.windows import Timeline, windows

READING_GRACE_S = 10.0  # past the time limit; a short schedule is still read, so that it gets its capped answer


@sure_interrupts()
@each_warning_once()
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
        NotConverged: no schedule keeps the limits of the intact grid.
        NotSecure: some contingencies stay insecure; its `result` is the least-violating schedule.
    """
    chosen = options_from("runscopf_timeseries", options | {"mode": mode})
    deadline, hours = chosen.deadline(), _check_timing(step_min, horizon, overlap)
    check_is_net(net)
    announce_unused_weights(net, chosen)
    chosen = chosen.complete_from(net)
    if not isinstance(warm_start, Schedule | Result | None):
        raise InputError(f"warm_start must be a Schedule or a Result, not {type(warm_start).__name__}.")
    earlier = [
        each._solved
        for each in (warm_start.steps.values() if isinstance(warm_start, Schedule) else filter(None, [warm_start]))
    ]
    varying, private = read_profiles(net, profiles, time_steps, step_min), working_copy(net)
    _announce_unused(net, varying, profiles is None, chosen.objective)
    listed = as_contingencies(ever := varying.ever_in_service(private), contingencies)
    announce_idle_contingencies(ever, listed)
    labels, by_name = [str(label) for label in varying.time_steps], {entry.name: entry for entry in listed}

    with Progress(chosen.progress) as bar, one_blas_thread():
        base_mva = earlier[0].grid.base_mva if earlier else _choose_base_mva(private, varying)
        reader = StepReader(private, varying, listed, chosen, step_min)
        timeline = Timeline(_read_steps(reader, len(labels), base_mva, deadline, bar), labels, hours)
        timeline.check_fixed_storage()
        if earlier:
            check_same_grid(timeline.steps[0].period.grid, earlier[0].grid)
        log_linear_solver(chosen.ipopt_options or {})
        rolling = RollingHorizon(timeline, varying, by_name, chosen, earlier, bar)
        try:
            results = rolling.solve(windows(len(labels), horizon, overlap), deadline)
        except NotConverged as error:
            error.args = (explain_infeasibility(net, error),)
            raise
    schedule = Schedule(
        varying.time_steps, results, find_default_limits(net), step_min=step_min, horizon=horizon, overlap=overlap
    )
    announce_schedule(schedule)
    return schedule


def _read_steps(reader: StepReader, n_steps: int, base_mva: float, deadline: float, bar: Progress) -> list[Step]:
    """Read every time step, unless that alone would end far past the time limit."""
    steps, started = list[Step](), time.monotonic()
    bar.start("reading time steps", n_steps)
    for step in range(n_steps):
        now = time.monotonic()
        if now > deadline and step > 1 and (left_s := (now - started) / step * (n_steps - step)) > READING_GRACE_S:
            raise InputError(
                f"time_limit_s ran out after {step:,} of {n_steps:,} time steps were read, and the others would take "
                f"about {left_s:,.0f} s more. Raise it, or choose fewer time_steps."
            )
        steps.append(reader.read(step, base_mva))
        bar.advance(1)
        raise_lost_interrupt()
    return steps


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


def _choose_base_mva(net: pandapowerNet, profiles: Profiles) -> float:
    """Choose one per-unit base for all time steps: the median of those that a few of them would get."""
    found = []
    for step in np.unique(np.linspace(0, len(profiles.time_steps) - 1, 8).astype(int)):
        with at_time_step(profiles.time_steps[step]):
            found.append(typical_mva(profiles.at(net, step)))
    return float(np.sort(found)[len(found) // 2])
