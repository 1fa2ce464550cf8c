"""AC security-constrained optimal power flow for pandapower."""

from pandapower_scopf.contingency import Contingency, n_minus_1
from pandapower_scopf.errors import InputError, NotConverged, NotSecure, ScopfWarning

__all__ = ["Contingency", "InputError", "NotConverged", "NotSecure", "ScopfWarning", "n_minus_1"]
