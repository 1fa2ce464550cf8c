"""A secure dispatch for each of several time steps, with ramps and storage between them."""

from pandapower_scopf.schedules.timeseries import runscopf_timeseries

__all__ = ["runscopf_timeseries"]
