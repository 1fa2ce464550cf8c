"""`run_security_analysis`: check the net's own setpoints, once or in each time step or scenario."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.contingencies import as_contingencies
from pandapower_scopf.adapter.default_limits import find_default_limits
from pandapower_scopf.adapter.levers import find_resupplying_ties
from pandapower_scopf.adapter.notices import announce_controllers, announce_unused_weights
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.profiles import Profiles, read_profiles
from pandapower_scopf.adapter.read import announce_idle_contingencies, read_grid, read_study_outages
from pandapower_scopf.adapter.scenarios import has_named_rows, read_scenarios
from pandapower_scopf.adapter.table import check_is_net, each_warning_once
from pandapower_scopf.errors import InputError
from pandapower_scopf.options import FlowLimit, Options, names_unknown_options
from pandapower_scopf.parallel import Workers
from pandapower_scopf.process import one_blas_thread, sure_interrupts
from pandapower_scopf.progress import Progress
from pandapower_scopf.reports.names import Names
from pandapower_scopf.reports.origin import Origin
from pandapower_scopf.results import period_overview
from pandapower_scopf.results.checks import GivenCase, check_case, check_cases
from pandapower_scopf.results.coverage import Coverage
from pandapower_scopf.results.period_analysis import PeriodAnalysis
from pandapower_scopf.results.plausibility import announce_unlimited_voltages
from pandapower_scopf.results.result import SecurityAnalysis
from pandapower_scopf.results.tables.worst import States, WorstTables
from pandapower_scopf.run_record import records_its_run
from pandapower_scopf.security.verdict import Setting

INPUTS = ("net", "contingencies", "profiles", "time_steps", "scenarios")

Frames = Mapping[tuple[str, str], pd.DataFrame]


@names_unknown_options()
@sure_interrupts()
@each_warning_once()
@records_its_run
def run_security_analysis(
    net: pandapowerNet,
    contingencies: Any = "n-1",
    *,
    profiles: Frames | None = None,
    time_steps: Iterable[Any] | None = None,
    scenarios: Frames | None = None,
    enforce_q_lims: bool = Options.enforce_q_lims,
    distributed_slack: bool | None = Options.distributed_slack,
    enforce_p_lims: bool = Options.enforce_p_lims,
    flow_limit: FlowLimit | None = Options.flow_limit,
    loading_tolerance_percent: float = Options.loading_tolerance_percent,
    vm_tolerance_pu: float = Options.vm_tolerance_pu,
    max_lost_load_mw: float | None = Options.max_lost_load_mw,
    n_jobs: int | None = Options.n_jobs,
    progress: bool | None = Options.progress,
) -> SecurityAnalysis:
    """Check the net's present setpoints against each contingency with a full AC power flow.

    Args:
        net: does not change.
        contingencies: as for `runscopf`.
        profiles: as for `runscopf_timeseries`. Each row is checked at its own setpoints, and the tables get the column
            `time_step` in front. Rows that have names are taken as scenarios.
        time_steps: the rows of `profiles` to check; by default all.
        scenarios: as for `runscopf_scenarios`, in place of `profiles`. The tables get the column `scenario`.
        enforce_q_lims: whether a gen turns PQ at its reactive limit.
        distributed_slack: whether the units share an imbalance by `slack_weight`. `None` follows `net.user_pf_options`.
        enforce_p_lims: with a distributed slack, whether a unit stops at its P limit while the others share the rest.
        flow_limit: whether ratings are a "current" or a "power". `None` follows each branch's column of that name.
        loading_tolerance_percent: the points by which a loading may exceed its limit.
        vm_tolerance_pu: the same for a voltage.
        max_lost_load_mw: the most load that a secure outage may cut off. `None` is half of its island's load.
        n_jobs: the number of cores, as in joblib. `None` uses all once a run is large enough to gain.
        progress: whether to show a bar. `None` shows one in a terminal or a notebook after five seconds.

    Raises:
        InputError: before any power flow.
        NotConverged: the intact grid has no power flow. A time step or a scenario without one is just not secure.
    """
    given = {name: value for name, value in locals().items() if name not in INPUTS}
    chosen = Options(**given)
    check_is_net(net)
    announce_unused_weights(net, chosen)
    chosen = chosen.complete_from(net)
    origin = Origin.of(net, {name: getattr(chosen, name) for name in given})
    if varying := _read_periods(net, profiles, time_steps, scenarios):
        announce_controllers(net)
        return _analyse_periods(net, PeriodReader(net, varying, contingencies, chosen, optimise=False), origin)
    return _analyse_once(net, contingencies, chosen, origin)


def _read_periods(net: pandapowerNet, profiles: Any, time_steps: Any, scenarios: Any) -> Profiles | None:
    if profiles is not None and scenarios is not None:
        raise InputError("Give profiles or scenarios, and not both.")
    if profiles is not None and not has_named_rows(profiles):
        return read_profiles(net, profiles, time_steps, step_min=None)
    if time_steps is not None:
        raise InputError("time_steps picks rows of profiles, which must be numbers or timestamps.")
    named = scenarios if profiles is None else profiles
    return None if named is None else read_scenarios(net, named)


def _analyse_once(net: pandapowerNet, contingencies: Any, options: Options, origin: Origin) -> SecurityAnalysis:
    listed = as_contingencies(net, contingencies)
    grid = read_grid(net, options, optimise=False)
    announce_idle_contingencies(net, listed)
    case = GivenCase(grid, read_study_outages(net, grid, listed))
    with Progress(options.progress) as bar, one_blas_thread():
        checked = check_case(Workers(options.n_jobs, bar), case, options.max_lost_load_mw)
    assert checked.point
    names = Names(net, {entry.name: entry for entry in listed}).frozen()
    announce_unlimited_voltages(grid, checked.vm, checked.contingencies)
    return SecurityAnalysis(
        secure=checked.is_secure,
        contingencies=names.added_to(checked.contingencies),
        violations=names.added_to(checked.violations),
        unsupplied_load_mw=grid.unsupplied_load_mw,
        _open_ties=find_resupplying_ties(grid, case.outages.values()),
        _defaults=find_default_limits(net),
        _coverage=Coverage(grid, checked.point, case.states, checked.unlimited),
        _worst=WorstTables([States(Setting(grid, checked.point), case.states)], names, options),
        _origin=origin,
    )


def _analyse_periods(net: pandapowerNet, reader: PeriodReader, origin: Origin) -> PeriodAnalysis:
    options, labels = reader.options, reader.profiles.labels
    with Progress(options.progress) as bar, one_blas_thread():
        cases = reader.read_each(partial(_read_case, reader, reader.choose_base_mva()), np.inf, bar)
        found = check_cases(Workers(options.n_jobs, bar), cases, options.max_lost_load_mw)
    coverages, states, open_ties = {}, [], dict[str, None]()
    for row, (case, checked) in enumerate(zip(cases, found, strict=True)):
        if checked.point:
            announce_unlimited_voltages(case.grid, checked.vm, checked.contingencies)
            coverages[row] = Coverage(case.grid, checked.point, case.states, checked.unlimited)
            states.append(States(Setting(case.grid, checked.point), case.states))
            open_ties |= dict.fromkeys(find_resupplying_ties(case.grid, case.outages.values()))
    names = Names(net, reader.contingencies).frozen()
    by_outage = names.added_to(pd.concat([each.contingencies for each in found]))
    rows = pd.MultiIndex.from_arrays([labels.repeat(len(reader.contingencies)), by_outage.index])
    return PeriodAnalysis(
        secure=all(each.is_secure for each in found),
        contingencies=by_outage.set_axis(rows),
        violations=names.added_to(period_overview.stack(labels, [each.violations for each in found])),
        unsupplied_load_mw=max(case.grid.unsupplied_load_mw for case in cases),
        _open_ties=tuple(open_ties),
        _defaults=find_default_limits(net),
        _worst=WorstTables(states, names, options, labels[list(coverages)]) if states else None,
        _origin=origin,
        _labels=labels,
        _coverages=coverages,
    )


def _read_case(reader: PeriodReader, base_mva: float, row: int) -> GivenCase:
    return GivenCase(*reader.read_grid(reader.profiles.at(reader.net, row), row, base_mva))
