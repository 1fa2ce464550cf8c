"""AC security-constrained optimal power flow for pandapower. Importing this package adds `pandapower.runscopf`."""

import pandapower

from pandapower_scopf import plotting
from pandapower_scopf.adapter.contingencies import n_minus_1
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import InputError, NotConverged, NotSecure, ScopfWarning
from pandapower_scopf.formats import read_case, read_contingencies
from pandapower_scopf.results.equivalents import compress
from pandapower_scopf.results.result import Result, SecurityAnalysis
from pandapower_scopf.run import run_security_analysis, runscopf

pandapower.runscopf = runscopf

__all__ = [
    "Contingency",
    "InputError",
    "NotConverged",
    "NotSecure",
    "Result",
    "ScopfWarning",
    "SecurityAnalysis",
    "compress",
    "n_minus_1",
    "plotting",
    "read_case",
    "read_contingencies",
    "run_security_analysis",
    "runscopf",
]
