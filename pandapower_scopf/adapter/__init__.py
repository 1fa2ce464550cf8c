"""Translate between pandapower's tables and the arrays of `grid`."""
