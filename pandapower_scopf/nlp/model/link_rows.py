"""Soft limits between periods, as rows that a coupling fills in and later reads as `Link`s."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.nlp.model.coupling import Link
from pandapower_scopf.nlp.program import SLACK_PRICE, Program
from pandapower_scopf.nlp.solver.ipopt import NlpSolution
from pandapower_scopf.tuning.nlp import BINDING_MULTIPLIER


class LinkNames(NamedTuple):
    """What each column of some limits is about, in the user's terms."""

    element: Array | str
    row: Array  # the index in the element's table
    quantity: Array | str
    scale: Array  # the user's units per internal unit; negative for a lower limit

    def negate(self) -> LinkNames:
        """Return the names of the lower limits."""
        return self._replace(scale=-self.scale)


@dataclass(frozen=True)
class LinkRows:
    is_limited: Array  # by period and column. The other arrays have an entry for each that is
    period: Array
    names: LinkNames
    bound: Array
    upper: Array  # the bound less its back-off
    rows: Array
    slack: Array
    penalty: float

    def read(self, solution: NlpSolution) -> list[Link]:
        """Return the limits that bind or are broken."""
        value = solution.values[self.rows] + solution.x[self.slack] * SLACK_PRICE / self.penalty
        multiplier, excess, scale = solution.row_multipliers[self.rows], value - self.bound, self.names.scale
        binds = (multiplier > BINDING_MULTIPLIER) & (multiplier > self.upper - value)
        price = np.where(binds, multiplier, 0.0) / np.abs(scale)
        in_users_units = value * scale + 0.0, self.bound * scale + 0.0
        columns = self.period, self.names.element, self.names.row, self.names.quantity, *in_users_units, price, excess
        return list(map(Link, *(np.asarray(column)[binds | (excess > 0)].tolist() for column in columns)))


def add_link_rows(
    program: Program, key: Hashable, names: LinkNames, bound: Array, penalty: float, backoff: Array | float = 0.0
) -> LinkRows:
    """Add an empty row `... <= bound - backoff` for each period and column whose bound is finite."""
    is_limited, upper = np.isfinite(bound), bound - backoff
    rows = program.rows(key, np.flatnonzero(is_limited), -np.inf, upper[is_limited])
    slack = program.soften((key, "slack"), np.flatnonzero(is_limited), rows, penalty)
    own_names = LinkNames._make(np.broadcast_to(column, bound.shape)[is_limited] for column in names)
    period = np.nonzero(is_limited)[0]
    return LinkRows(is_limited, period, own_names, bound[is_limited], upper[is_limited], rows, slack, penalty)
