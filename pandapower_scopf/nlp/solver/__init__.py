"""Solving a `Program`: its derivatives, the calls of Ipopt, and the LDL factorisation that Ipopt is given."""
