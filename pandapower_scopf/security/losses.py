"""The load and generation that outages disconnect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.limits import POWER_TOLERANCE
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.outage import Outage


@dataclass(frozen=True)
class Losses:
    """By outage."""

    load_mw: Array
    gen_mw: Array
    charging_mw: Array  # what storages, pumps and other units that are no loads were drawing
    allowed_mw: Array
    blackout: Array
    new_slack: Array  # the gens that take over, as text


def drawing_units(grid: Grid, dispatch: Dispatch) -> Array:
    """By unit: a load, a charging storage, a pump or a dcline's sending end."""
    units = grid.units
    charges = (dispatch.p < -POWER_TOLERANCE) & ~units.slack & (units.resistance == 0)
    return grid.intact.unit_on & np.where(units.is_load, dispatch.p < 0, charges)


def lost_power(grid: Grid, dispatch: Dispatch, outages: Sequence[Outage], max_lost_load_mw: float | None) -> Losses:
    """By default an outage may cut off half of each island's load. Losing every slack is always a blackout."""
    units, intact = grid.units, grid.intact
    p_mw = dispatch.p * grid.base_mva * intact.unit_on
    load_mw = np.maximum(-p_mw, 0) * units.is_load
    gen_mw = np.maximum(p_mw, 0) * (units.element != "dcline")
    charging_mw = -p_mw * (drawing_units(grid, dispatch) & ~units.is_load & (units.element != "dcline"))
    island = np.unique(intact.island[intact.wiring.unit_node], return_inverse=True)[1]
    half_mw = sum_by(island, load_mw, island.max() + 1) / 2
    count = len(outages)
    new_slack = np.array([", ".join(f"gen {units.index[gen]}" for gen in each.new_slacks) for each in outages], object)
    losses = Losses(
        np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count, bool), new_slack
    )
    for k, outage in enumerate(outages):
        if not len(lost := outage.units):
            continue
        losses.load_mw[k], losses.gen_mw[k] = load_mw[lost].sum(), gen_mw[lost].sum()
        losses.charging_mw[k] = charging_mw[lost].sum() + 0.0
        if max_lost_load_mw is None:
            by_island = sum_by(island[lost], load_mw[lost], len(half_mw))
            worst = np.argmax(by_island - half_mw)
            losses.allowed_mw[k], losses.blackout[k] = half_mw[worst], by_island[worst] > half_mw[worst] + 1e-9
        else:
            losses.allowed_mw[k], losses.blackout[k] = max_lost_load_mw, losses.load_mw[k] > max_lost_load_mw + 1e-9
        if outage.waivers and outage.waivers.allows_lost_load:
            losses.blackout[k] = False
        losses.blackout[k] |= outage.leaves_no_slack(intact)
    return losses
