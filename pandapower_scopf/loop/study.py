"""What stays the same through a run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pandapower_scopf.compression.region import Thresholds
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


def region_thresholds(options: Options) -> Thresholds:
    return Thresholds(
        vm=options.region_vm_pu,
        va=np.radians(options.region_va_degree),
        loading=options.region_loading_percent / 100,
        sensitivity=options.region_sensitivity_percent / 100,
    )
