"""Read the voltages that a net's `user_pf_options` tell runpp to start from."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array


def stated_start(net: pandapowerNet, n_buses: int) -> tuple[Array, Array]:
    """Return the magnitudes, and the angles in radians, of the net's buses and then the inner ones, or NaN."""
    vm_pu = _read_column(net, "vm_pu", n_buses)
    va_degree = _read_column(net, "va_degree", n_buses)
    return np.where(vm_pu > 0, vm_pu, np.nan), np.radians(va_degree)


def _read_column(net: pandapowerNet, column: str, n_buses: int) -> Array:
    """Return the start of `vm_pu` or `va_degree`. Of the inner buses, only star points have one, from the results."""
    own = net.get("user_pf_options") or {}
    given = "results" if own.get("init") == "results" else own.get(f"init_{column}")
    values = np.full(n_buses, np.nan)
    values[: len(net.bus)] = _spread_over_buses(net, column, given)
    if isinstance(given, str) and given == "results":
        star = net.res_trafo3w[column.replace("_", "_internal_")].reindex(net.trafo3w.index)
        values[len(net.bus) : len(net.bus) + len(star)] = star.to_numpy(float)
    return values


def _spread_over_buses(net: pandapowerNet, column: str, given: Any) -> Array | float:
    """Turn the value of an `init` option into one number for each bus, or NaN."""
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
