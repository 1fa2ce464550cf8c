"""The voltages that a net's `user_pf_options` tell runpp to start from."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array


def stated_start(net: pandapowerNet, n_buses: int) -> tuple[Array, Array]:
    """Magnitudes, and angles in radians, for the net's buses and then the inner ones. NaN where none is stated."""
    own = net.get("user_pf_options") or {}
    start = np.full((2, n_buses), np.nan)
    for values, column in zip(start, ("vm_pu", "va_degree"), strict=True):
        given = "results" if own.get("init") == "results" else own.get(f"init_{column}")
        values[: len(net.bus)] = _by_bus(net, column, given)
        if isinstance(given, str) and given == "results":
            star = net.res_trafo3w[column.replace("_", "_internal_")].reindex(net.trafo3w.index)
            values[len(net.bus) :][: len(star)] = star.to_numpy(float)
    return np.where(start[0] > 0, start[0], np.nan), np.radians(start[1])


def _by_bus(net: pandapowerNet, column: str, given: Any) -> Array | float:
    if isinstance(given, str):
        given = net.res_bus.get(column) if given == "results" else None
    if given is None:
        return np.nan
    try:
        values = given.reindex(net.bus.index) if isinstance(given, pd.Series) else given
        return np.broadcast_to(np.asarray(values, float), len(net.bus))
    except (TypeError, ValueError):
        raise InputError(
            f"net.user_pf_options: the start for {column} must be a number, or one number for each bus. "
            "Correct it, or remove the init option."
        ) from None
