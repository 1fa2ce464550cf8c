"""Express how bad a post-contingency state is as one number, which searches for corrective actions can compare."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest, mask_of
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.security.measure import Violations, measure, violations
from pandapower_scopf.tuning.security import WORST_OF_EACH_KIND


@dataclass(frozen=True)
class Attempt:
    """Some actions, with the power flow that they lead to and what it violates."""

    actions: Actions
    flow: Flow
    values: Array  # of every limited quantity
    violations: Violations
    severity: float

    @property
    def is_secure(self) -> bool:
        return not len(self.violations)

    def with_values(self, limits: Array) -> Array:
        """Return those of `limits` that have a value here. A saturated unit's P has none, as it keeps its limits."""
        return limits[np.isfinite(self.values[limits // 2])]


def less_severe(first: Attempt, second: Attempt) -> Attempt:
    """Return the less severe of two attempts, and the first in a tie."""
    return second if second.severity < first.severity else first


class Severity:
    """The weights that make violations of different kinds comparable."""

    def __init__(self, power_flow: PowerFlow) -> None:
        self.grid = power_flow.grid
        self._shares = np.ones(len(self.grid.units.bus))
        self._shares[power_flow.intact.response.balancing] = power_flow.intact.response.group_share

    def assess(self, actions: Actions, flow: Flow, values: Array | None = None) -> Attempt:
        """Measure a power flow, unless its `values` are given. Its severity is `weight @ excess` over the worst."""
        values = measure(self.grid, flow) if values is None else values
        found = violations(self.grid, Stage.OUTAGE, values)
        leading = self.worst(found)
        return Attempt(actions, flow, values, found, float(self.weight(leading.limit) @ leading.excess))

    def weight(self, limit: Array) -> Array:
        """Return the factors that turn each excess into power. A unit's excess counts as the imbalance behind it."""
        limits, rating = self.grid.limits, self.grid.limits.rating(self.grid, limit)
        weight = limits.weight_of(limit) * np.where(rating > 0, rating, 1.0)
        is_p = limits.kind(limit) == Kind.P
        weight[is_p] /= self._shares[limits.position(limit[is_p])]
        return weight

    def worst(self, found: Violations) -> Violations:
        """Return the largest weighted violations of each kind of limit."""
        if len(found) <= WORST_OF_EACH_KIND:
            return found
        kind, score = self.grid.limits.kind(found.limit), found.excess * self.weight(found.limit)
        chosen = [largest(np.where(kind == each, score, -np.inf), WORST_OF_EACH_KIND) for each in np.unique(kind)]
        return found.only(mask_of(np.concatenate(chosen), len(found)))
