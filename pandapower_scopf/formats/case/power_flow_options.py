"""Set the options that runpp needs to find a case's power flow.

Stored voltages go into the result tables, but runpp is only told to start there if it needs to: `init="results"`
fails once a bus is added, or once an earlier run has left a bus without a voltage.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.results import init_element

from pandapower_scopf.process import ignored_warnings

# From the buses' complex voltages, those of each trafo3w's star point and ends.
Trafo3wVoltages = Callable[[np.ndarray], dict[str, np.ndarray]]

# Two solutions of one power flow lie much further apart than this.
SAME_SOLUTION_PU = 0.01
COLLAPSED_PU = 0.5
USUAL_TOLERANCE = 1e-8
ROUNDING_ERROR_PU = 1e-15
# runpp's Jacobian leaves out how loads follow the voltage, so with such loads it converges only linearly.
ITERATIONS_WITH_ZIP_LOADS = 100
# runpp's time for ZIP loads grows with the square of their number, so a trial takes more as constant power.
MOST_ZIP_LOADS_IN_TRIAL = 1000
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")


def start_flat_without_reactance(net: pandapowerNet) -> None:
    """Make runpp start flat if a branch has no reactance, since its usual DC start divides by that."""
    lacks_reactance = {
        "line": net.line.x_ohm_per_km == 0,
        "trafo": net.trafo.vk_percent.abs() == net.trafo.vkr_percent.abs(),
        "impedance": net.impedance.xft_pu == 0,
    }
    if any((lacks & net[table].in_service).any() for table, lacks in lacks_reactance.items()):
        pp.set_user_pf_options(net, init="flat")


def allow_for_rounding(net: pandapowerNet, z_pu: np.ndarray) -> None:
    """Widen runpp's tolerance where the smallest impedance needs that.

    Across a tiny impedance, the last digit of a voltage is worth more power than runpp's usual tolerance.
    """
    needed = ROUNDING_ERROR_PU / float(z_pu.min(initial=np.inf))
    if needed > net.user_pf_options.get("tolerance_mva", USUAL_TOLERANCE):
        pp.set_user_pf_options(net, tolerance_mva=needed)


def allow_for_zip_loads(net: pandapowerNet) -> None:
    """Give runpp more iterations if a load follows the voltage."""
    if net.load.filter(regex="^const_[iz]_").to_numpy().any():
        pp.set_user_pf_options(net, max_iteration=ITERATIONS_WITH_ZIP_LOADS)


def store_voltages(
    net: pandapowerNet, vm_pu: np.ndarray, va_degree: np.ndarray, trafo3w_voltages: Trafo3wVoltages | None = None
) -> pandapowerNet | None:
    """Write the case's voltages into the result tables, and tell runpp to start there if it needs to.

    Return a solved copy of the net, or None if the case stores no voltages or runpp finds no solution.
    """
    # A slack gen has no column for its angle, and keeps the one that it starts at.
    slack_degree = va_degree[net.bus.index.get_indexer(net.gen.bus[net.gen.slack])]
    slacks_differ = len(np.unique(slack_degree)) > 1
    is_stated = np.isfinite(vm_pu) & (vm_pu > 0)
    if not np.ptp(va_degree) or not (slacks_differ or is_stated[net.bus.in_service].all()):
        return None
    _write_voltages(net, np.where(is_stated, vm_pu, 1.0), va_degree, trafo3w_voltages)
    usual = None if slacks_differ else _solve_copy(net)
    if usual is not None and _agree(usual, net) and not slack_degree.any():
        return usual
    nearby = _solve_copy(net, init="results")
    if nearby is not None and not (_agree(nearby, net) or _is_as_sound(nearby, usual)):
        nearby = None  # Outdated voltages can lead to any solution.
    needs_stored_start = nearby is not None and (usual is None or slack_degree.any() or not _agree(usual, nearby))
    if slacks_differ or needs_stored_start:
        pp.set_user_pf_options(net, init="results")
        return nearby
    return usual


def find_start(net: pandapowerNet, trafo3w_voltages: Trafo3wVoltages) -> None:
    """Store a solution to start from, if runpp finds none by itself.

    From equal voltages, Newton's method fails where a ratio or a setpoint forces a difference across a tiny impedance.
    A star point can start where its windings put it, and the fast decoupled method copes with other branches.
    """
    if net.user_pf_options.get("init") == "results" or _is_sound(_solve_copy(net)):
        return
    if (start := _solve_copy(net, pp.rundcpp)) is None:
        return
    held = pd.concat([units[units.in_service].set_index("bus").vm_pu for units in (net.ext_grid, net.gen)])
    vm_pu = held.groupby(level=0).first().reindex(net.bus.index, fill_value=held.mean()).to_numpy()
    _write_voltages(start, vm_pu, start.res_bus.va_degree.fillna(0).to_numpy(), trafo3w_voltages)
    solved = _solve_copy(start, init="results")
    if (
        not _is_sound(solved)
        and (rough := _solve_copy(start, algorithm="fdxb", voltage_depend_loads=False)) is not None
    ):
        _copy_start(rough, start, trafo3w_voltages)
        solved = _solve_copy(start, init="results")
    if solved is not None and _is_sound(solved):
        _copy_start(solved, net, trafo3w_voltages)
        pp.set_user_pf_options(net, init="results")


def _copy_start(solved: pandapowerNet, net: pandapowerNet, trafo3w_voltages: Trafo3wVoltages) -> None:
    """Copy a solution's voltages into the net as its start.

    They are rounded, since runpp takes ZIP loads as constant power if its start solves the grid with that.
    """
    bus = solved.res_bus.fillna({"vm_pu": 1.0, "va_degree": 0.0}).round(6)
    _write_voltages(net, bus.vm_pu.to_numpy(), bus.va_degree.to_numpy(), trafo3w_voltages)


def _write_voltages(
    net: pandapowerNet, vm_pu: np.ndarray, va_degree: np.ndarray, trafo3w_voltages: Trafo3wVoltages | None
) -> None:
    """Write the buses' voltages into new result tables, and those that follow for the trafo3ws."""
    init_element(net, "bus")
    net.res_bus["vm_pu"], net.res_bus["va_degree"] = vm_pu, va_degree
    init_element(net, "trafo3w")
    for place, voltage_pu in trafo3w_voltages(_voltages_pu(net)).items() if trafo3w_voltages else ():
        net.res_trafo3w[f"vm_{place}_pu"] = np.abs(voltage_pu)
        net.res_trafo3w[f"va_{place}_degree"] = np.angle(voltage_pu, deg=True)


def _voltages_pu(net: pandapowerNet) -> np.ndarray:
    return net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.deg2rad(net.res_bus.va_degree.to_numpy()))


def _agree(solved: pandapowerNet, other: pandapowerNet) -> bool:
    return not (np.abs(_voltages_pu(solved) - _voltages_pu(other)) > SAME_SOLUTION_PU).any()


def _is_sound(solved: pandapowerNet | None) -> bool:
    """Tell whether there is a solution in which no voltage has collapsed."""
    if solved is None:
        return False
    return not ((solved.res_bus.vm_pu < COLLAPSED_PU).any() or (solved.res_trafo3w.vm_internal_pu < COLLAPSED_PU).any())


def _is_as_sound(solved: pandapowerNet, other: pandapowerNet | None) -> bool:
    """Tell whether a solution is sound, and has no higher losses than the other.

    Of two solutions, the normal one carries the same powers with less current, and so with lower losses.
    """

    def losses_mva(net: pandapowerNet) -> float:
        return sum(net[f"res_{table}"][column].sum() for table in BRANCH_TABLES for column in ("pl_mw", "ql_mvar"))

    rounding_mva = 1e-3 * solved.sn_mva
    return _is_sound(solved) and (other is None or losses_mva(solved) <= losses_mva(other) + rounding_mva)


def _solve_copy(net: pandapowerNet, run: Callable[..., None] = pp.runpp, **options: Any) -> pandapowerNet | None:
    """Return a solved copy of the net, or None if the power flow fails."""
    trial = copy.deepcopy(net)
    options = {"voltage_depend_loads": len(net.load) <= MOST_ZIP_LOADS_IN_TRIAL} | options
    try:
        with ignored_warnings(), np.errstate(all="ignore"):
            run(trial, numba=False, lightsim2grid=False, **options)  # Compiling takes longer than solving.
    except Exception:  # A failing start shows as all kinds of errors, and reading does not depend on it.
        return None
    return trial
