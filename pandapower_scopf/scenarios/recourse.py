"""How far each control may move, once it is known which scenario has come true."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.limits import read_reach
from pandapower_scopf.adapter.time_limits import Label, Ramp, arrange_series
from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.time_limits import Series
from pandapower_scopf.options import Options


def read_recourse(net: pandapowerNet, grid: Grid, options: Options, recourse_time_min: float) -> Array:
    """Return by way and control its corrective ramp times the time for recourse, in either mode."""
    acting = replace(options, mode="corrective", corrective_time_min=recourse_time_min)
    return read_reach(net, grid.base_mva, grid.units, grid.links, grid.taps, grid.intact, acting)


def arrange_recourse(grids: Sequence[Grid], reaches: Sequence[Array]) -> Series:
    """Arrange the units and taps of all scenarios by control. A unit whose P limits differ gets no ramp."""
    is_weather_bound = _find_varying_units(grids)
    by_scenario = []
    for grid, (down, up) in zip(grids, reaches, strict=True):
        units, taps, ramps = grid.units, grid.taps, dict[Label, Ramp]()
        for unit in np.flatnonzero(_find_dispatched_units(grid)).tolist():
            ramps[units.element[unit], units.index[unit]] = (
                Ramp(unit) if is_weather_bound[unit] else Ramp(unit, up[unit], fall=down[unit])
            )
        for device, control in enumerate(range(grid.first_tap_control, len(up))):
            ramps[taps.element[device], taps.index[device]] = Ramp(control, up[control])
        by_scenario.append(ramps)
    return arrange_series(by_scenario, list(by_scenario[0]), grids[0].base_mva, before={})


def _find_dispatched_units(grid: Grid) -> Array:
    """Mark the running units whose P is a setpoint. That of a slack, or of a dcline's far end, follows from those."""
    follows = grid.intact.slack | mask_of(grid.links.receiver, len(grid.units.bus))
    return grid.intact.unit_on & grid.units.controllable & ~follows


def _find_varying_units(grids: Sequence[Grid]) -> Array:
    """Mark the units whose P limits differ between the scenarios in which they run."""
    limits = np.array([np.where(grid.intact.unit_on, [grid.units.p_min, grid.units.p_max], np.nan) for grid in grids])
    return (np.fmin.reduce(limits) < np.fmax.reduce(limits)).any(axis=0)
