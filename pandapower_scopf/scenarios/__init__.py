"""A secure dispatch for each of several scenarios, all within reach of the forecast's."""

from pandapower_scopf.scenarios.study import runscopf_scenarios

__all__ = ["runscopf_scenarios"]
