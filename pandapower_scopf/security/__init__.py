"""Contingency power flows, their violations and the non-dominated filter."""
