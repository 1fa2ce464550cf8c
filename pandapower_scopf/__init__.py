"""AC security-constrained optimal power flow for pandapower. Importing this package adds `pandapower.runscopf`."""

import pandapower

from pandapower_scopf import plotting
from pandapower_scopf.adapter.candidates import create_parallel_candidates
from pandapower_scopf.adapter.constraints import create_constraint
from pandapower_scopf.adapter.contingencies import n_minus_1
from pandapower_scopf.adapter.default_limits import set_limits
from pandapower_scopf.adapter.interfaces import branches_between, create_interface
from pandapower_scopf.analysis import run_security_analysis
from pandapower_scopf.capacity import TransferCapacity, hosting_capacity, transfer_capacity
from pandapower_scopf.contingency import Change, Contingency
from pandapower_scopf.errors import InputError, NotConverged, NotSecure, ScopfWarning
from pandapower_scopf.formats import read_case, read_contingencies
from pandapower_scopf.formats.monitored import read_monitored
from pandapower_scopf.formats.profiles import read_profiles, read_scenarios
from pandapower_scopf.formats.writing import write_case
from pandapower_scopf.reinforcement import plan_reinforcement
from pandapower_scopf.results.nets.equivalents import compress
from pandapower_scopf.results.plan import ReinforcementPlan
from pandapower_scopf.results.result import Result, SecurityAnalysis
from pandapower_scopf.results.scenario_study import ScenarioStudy
from pandapower_scopf.results.schedule import Schedule
from pandapower_scopf.scenarios import runscopf_scenarios
from pandapower_scopf.schedules import runscopf_timeseries
from pandapower_scopf.studies import runscopf
from pandapower_scopf.version import __version__

pandapower.runscopf = runscopf
pandapower.runscopf_scenarios = runscopf_scenarios
pandapower.runscopf_timeseries = runscopf_timeseries

__all__ = [
    "Change",
    "Contingency",
    "InputError",
    "NotConverged",
    "NotSecure",
    "ReinforcementPlan",
    "Result",
    "ScenarioStudy",
    "Schedule",
    "ScopfWarning",
    "SecurityAnalysis",
    "TransferCapacity",
    "__version__",
    "branches_between",
    "compress",
    "create_constraint",
    "create_interface",
    "create_parallel_candidates",
    "hosting_capacity",
    "n_minus_1",
    "plan_reinforcement",
    "plotting",
    "read_case",
    "read_contingencies",
    "read_monitored",
    "read_profiles",
    "read_scenarios",
    "run_security_analysis",
    "runscopf",
    "runscopf_scenarios",
    "runscopf_timeseries",
    "set_limits",
    "transfer_capacity",
    "write_case",
]
