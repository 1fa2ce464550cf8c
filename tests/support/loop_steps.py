"""The loop taken step by step, for tests of its single rules."""

from dataclasses import replace

import numpy as np

from pandapower_scopf.adapter.contingencies import as_contingencies
from pandapower_scopf.adapter.read import read_grid, read_study_outages
from pandapower_scopf.adapter.redispatch import read_objective_costs
from pandapower_scopf.grid.study import Case, Period, Role, StateKey, Study
from pandapower_scopf.loop.iscopf import start_search
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.proposal import propose_dispatch
from pandapower_scopf.loop.rounds import filter_contingencies, verify_dispatch
from pandapower_scopf.loop.solves import solve_base_opf
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.options import Options
from pandapower_scopf.powerflow.start import cold_start
from pandapower_scopf.progress import Progress


def line(index):
    return Case(0, f"line {index}")


def state_of(case):
    return StateKey(case, Role.OUTAGE)


def read_study(net, outages, **options):
    chosen = Options(n_jobs=1, on_insecure="set_aside", **options).complete_from(net)
    grid = read_grid(net, chosen, optimise=True)
    listed = read_study_outages(net, grid, as_contingencies(net, outages))
    return Study([Period(grid, read_objective_costs(net, grid, chosen), listed)], chosen)


def start_loop(net, outages, **options):
    """The search and its iterate after the first round, with strict rules, the mild penalty and no screening."""
    return start_study(read_study(net, outages, **options))


def start_study(study):
    starts = [cold_start(grid) for grid in study.grids]
    search = replace(start_search(study, Master.of(study, starts), Progress(False), np.inf), screen=None)
    return search, filter_contingencies(search, verify_dispatch(search, Iterate(study, solve_base_opf(search, starts))))


def take_step(search, iterate):
    """The NLP's next dispatch with its power flows, before anything is given up or rejected."""
    return verify_dispatch(search, propose_dispatch(search, iterate))


def with_effort(search, **changes):
    return replace(search, effort=replace(search.effort, **changes))


def with_tuning(search, **changes):
    return replace(search, tuning=replace(search.tuning, **changes))


def with_models(iterate, keys=None, **changes):
    """The iterate with these fields set in the models of some states, or of all."""
    changed = {key: iterate.models[key]._replace(**changes) for key in keys or iterate.models}
    return replace(iterate, models={**iterate.models, **changed})
