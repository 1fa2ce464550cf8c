"""The options that runpp needs to find a case's power flow.

Stored voltages go into the result tables, but runpp is only told to start there if it needs to: `init="results"`
fails once a bus is added, or once an earlier run has left a bus without a voltage.
"""

from __future__ import annotations

import copy
import warnings

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet
from pandapower.results import init_element

# Two solutions of one power flow lie much further apart than this.
SAME_SOLUTION_PU = 0.01
USUAL_TOLERANCE = 1e-8
ROUNDING_ERROR_PU = 1e-15


def start_flat_without_reactance(net: pandapowerNet) -> None:
    """runpp's usual DC start divides by the reactance."""
    lacks_reactance = {
        "line": net.line.x_ohm_per_km == 0,
        "trafo": net.trafo.vk_percent.abs() == net.trafo.vkr_percent.abs(),
        "impedance": net.impedance.xft_pu == 0,
    }
    if any((lacks & net[table].in_service).any() for table, lacks in lacks_reactance.items()):
        pp.set_user_pf_options(net, init="flat")


def allow_for_rounding(net: pandapowerNet, z_pu: np.ndarray) -> None:
    """Across a tiny impedance, the last digit of a voltage is worth more power than runpp's usual tolerance."""
    needed = ROUNDING_ERROR_PU / float(z_pu.min(initial=np.inf))
    if needed > net.user_pf_options.get("tolerance_mva", USUAL_TOLERANCE):
        pp.set_user_pf_options(net, tolerance_mva=needed)


def store_voltages(
    net: pandapowerNet, vm_pu: np.ndarray, va_degree: np.ndarray, trafo3w_pu: dict[str, np.ndarray] | None = None
) -> None:
    if not np.ptp(va_degree) or not (np.isfinite(vm_pu) & (vm_pu > 0))[net.bus.in_service].all():
        return
    init_element(net, "bus")
    net.res_bus["vm_pu"], net.res_bus["va_degree"] = vm_pu, va_degree
    init_element(net, "trafo3w")
    for place, voltage_pu in (trafo3w_pu or {}).items():
        net.res_trafo3w[f"vm_{place}_pu"] = np.abs(voltage_pu)
        net.res_trafo3w[f"va_{place}_degree"] = np.angle(voltage_pu, deg=True)
    usual = _solution(net, "auto")
    if usual is not None and _agree(usual, vm_pu * np.exp(1j * np.deg2rad(va_degree))):
        return
    nearby = _solution(net, "results")
    if nearby is not None and (usual is None or not _agree(usual, nearby)):
        pp.set_user_pf_options(net, init="results")


def _agree(solved_pu: np.ndarray, other_pu: np.ndarray) -> bool:
    return not (np.abs(solved_pu - other_pu) > SAME_SOLUTION_PU).any()


def _solution(net: pandapowerNet, init: str) -> np.ndarray | None:
    trial = copy.deepcopy(net)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            # Compiling takes longer than solving, and runpp's time for ZIP loads grows with the square of their number.
            pp.runpp(trial, init=init, numba=False, lightsim2grid=False, voltage_depend_loads=False)
    except Exception:  # A failing start shows as all kinds of errors, and reading does not depend on it.
        return None
    return trial.res_bus.vm_pu.to_numpy() * np.exp(1j * np.deg2rad(trial.res_bus.va_degree.to_numpy()))
