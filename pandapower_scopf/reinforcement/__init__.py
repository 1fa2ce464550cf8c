"""The cheapest set of candidates that makes a grid secure."""

from pandapower_scopf.reinforcement.planning import plan_reinforcement

__all__ = ["plan_reinforcement"]
