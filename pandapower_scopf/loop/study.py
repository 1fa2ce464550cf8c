"""What stays the same through a run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from pandapower_scopf.grid.costs import Costs
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.options import Options


@dataclass(frozen=True)
class Study:
    grid: Grid
    costs: Costs
    outages: Mapping[str, Outage]
    options: Options
