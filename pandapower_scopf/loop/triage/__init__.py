"""Deciding which outages can be secured at all: screening, the feasibility subproblem, exchanges and diagnosis."""
