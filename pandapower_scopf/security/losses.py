"""Add up the load and the generation that outages disconnect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.limits import POWER_TOLERANCE
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.outage import Outage

ROUNDING_MW = 1e-9  # losing exactly the allowed load is no blackout


@dataclass(frozen=True)
class Losses:
    """What each outage disconnects, and whether that is a blackout."""

    load_mw: Array
    gen_mw: Array
    charging_mw: Array  # what storages, pumps and other units that are no loads were drawing
    allowed_mw: Array
    blackout: Array
    new_slack: Array  # the gens that take over, as text


def drawing_units(grid: Grid, dispatch: Dispatch) -> Array:
    """Return a mask of the units that draw power: loads, charging storages, pumps and dclines' sending ends."""
    units = grid.units
    charges = (dispatch.p < -POWER_TOLERANCE) & ~units.slack & (units.resistance == 0)
    return grid.intact.unit_on & np.where(units.is_load, dispatch.p < 0, charges)


def find_lost_power(
    grid: Grid, dispatch: Dispatch, outages: Sequence[Outage], max_lost_load_mw: float | None
) -> Losses:
    """Return what each outage disconnects.

    By default an outage may cut off half of each island's load. Losing every slack is always a blackout.
    """
    units, intact = grid.units, grid.intact
    p_mw = np.where(intact.unit_on, dispatch.p * grid.base_mva, 0.0)
    is_dcline = units.element == "dcline"
    load_mw = np.where(units.is_load, np.maximum(-p_mw, 0), 0.0)
    gen_mw = np.where(is_dcline, 0.0, np.maximum(p_mw, 0))
    charging_mw = np.where(drawing_units(grid, dispatch) & ~units.is_load & ~is_dcline, -p_mw, 0.0)
    _, island = np.unique(intact.island[intact.wiring.unit_node], return_inverse=True)
    half_mw = sum_by(island, load_mw, island.max() + 1) / 2
    count = len(outages)
    new_slacks = [", ".join(f"gen {units.index[gen]}" for gen in outage.new_slacks) for outage in outages]
    losses = Losses(
        load_mw=np.zeros(count),
        gen_mw=np.zeros(count),
        charging_mw=np.zeros(count),
        allowed_mw=np.zeros(count),
        blackout=np.zeros(count, bool),
        new_slack=np.array(new_slacks, object),
    )
    for k, outage in enumerate(outages):
        lost = outage.units
        if not len(lost):
            continue
        losses.load_mw[k] = load_mw[lost].sum()
        losses.gen_mw[k] = gen_mw[lost].sum()
        losses.charging_mw[k] = charging_mw[lost].sum()
        if max_lost_load_mw is None:
            by_island = sum_by(island[lost], load_mw[lost], len(half_mw))
            worst = np.argmax(by_island - half_mw)
            counted_mw, losses.allowed_mw[k] = by_island[worst], half_mw[worst]
        else:
            counted_mw, losses.allowed_mw[k] = losses.load_mw[k], max_lost_load_mw
        is_waived = outage.waivers and outage.waivers.allows_lost_load
        loses_too_much = not is_waived and counted_mw > losses.allowed_mw[k] + ROUNDING_MW
        losses.blackout[k] = loses_too_much or outage.leaves_no_slack(intact)
    return losses
