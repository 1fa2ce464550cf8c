"""Turn each branch into the one pandapower element that has exactly its admittances."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet
from pypower.idx_brch import ANGMAX, ANGMIN, BR_B, BR_R, BR_X, F_BUS, RATE_A, RATE_B, RATE_C, SHIFT, T_BUS, TAP

from pandapower_scopf.formats.case.data import MatpowerCase
from pandapower_scopf.formats.case.power_flow_options import allow_for_rounding
from pandapower_scopf.formats.case.ratings import convert_rates

# runpp's DC start misses a shift inside an impedance, and Newton may not recover from a larger false flow.
MAX_UNSEEN_SHIFT_FLOW_PU = 5.0
# For a branch out of service that has no impedance. It can be switched on, and then acts as a bus coupler.
IDLE_REACTANCE_PU = 1e-4


def add_branches(net: pandapowerNet, case: MatpowerCase) -> None:
    """Create a line for each branch without a ratio or shift, and else a trafo.

    A transformer with capacitive charging, which a pandapower trafo cannot have, becomes an impedance.
    """
    branch = case["branch"].copy()
    branch[branch[:, TAP] == 0, TAP] = 1.0
    is_short = (branch[:, BR_R] == 0) & (branch[:, BR_X] == 0)
    branch[is_short, BR_X] = IDLE_REACTANCE_PU
    case.warn("branch", is_short, f"out of service and without impedance, so BR_X is set to {IDLE_REACTANCE_PU:g}.")
    _move_charging_off_stiff_shifters(net, case, branch)
    from_kv, to_kv = _get_end_kv(net, branch)
    is_line = (from_kv == to_kv) & (branch[:, TAP] == 1) & (branch[:, SHIFT] == 0)
    is_impedance = ~is_line & (_convert_to_t_model(branch)[1].imag > 0)
    rating_mva, limits = convert_rates(branch[:, [RATE_A, RATE_B, RATE_C]], partial(case.warn, "branch"))
    limits["max_loading_percent"][is_impedance & np.isnan(limits["max_loading_percent"])] = 0.0
    source_row = np.arange(len(branch)) + 1
    columns = {
        "name": case.names("branch", [f"branch {row}" for row in source_row]),
        "in_service": case.in_service("branch"),
    }
    added_columns = {
        **limits,
        **_read_angle_limits(branch, is_turned=~is_impedance & (from_kv < to_kv)),
        "source_row": source_row,
        "source_from_bus": branch[:, F_BUS].astype(np.int64),
        "source_to_bus": branch[:, T_BUS].astype(np.int64),
    }
    for table, create, chosen in (
        ("line", _create_lines, is_line),
        ("trafo", _create_trafos, ~is_line & ~is_impedance),
        ("impedance", _create_impedances, is_impedance),
    ):
        if chosen.any():
            create(net, branch[chosen], rating_mva[chosen], **{name: v[chosen] for name, v in columns.items()})
        for name, values in added_columns.items():
            net[table][name] = values[chosen]

    allow_for_rounding(net, np.hypot(branch[:, BR_R], branch[:, BR_X])[columns["in_service"]])
    case.warn(
        "branch",
        is_impedance,
        "a pandapower trafo cannot have capacitive charging, so these transformers are in net.impedance. "
        "n_minus_1(net, ('line', 'trafo', 'impedance')) includes their outages.",
    )


def _read_angle_limits(branch: np.ndarray, is_turned: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns that limit the angle across each branch.

    MATPOWER writes no limit as 360 degrees, or as zero in both columns. A trafo counts from its hv side.
    """
    limits = branch[:, [ANGMIN, ANGMAX]]
    limits = np.where((np.abs(limits) < 360) & limits.any(axis=1, keepdims=True), limits, np.nan)
    lowest, highest = np.where(is_turned[:, None], -limits[:, ::-1], limits).T
    return {"min_va_diff_degree": lowest, "max_va_diff_degree": highest}


def _move_charging_off_stiff_shifters(net: pandapowerNet, case: MatpowerCase, branch: np.ndarray) -> None:
    """Put the capacitive charging of stiff phase shifters into shunts at their ends, so that they can be trafos."""
    shift_flow_pu = np.deg2rad(np.abs(branch[:, SHIFT])) / np.hypot(branch[:, BR_R], branch[:, BR_X])
    is_moved = (shift_flow_pu > MAX_UNSEEN_SHIFT_FLOW_PU) & (branch[:, BR_B] > 0)
    in_service = case.in_service("branch")
    for row in np.flatnonzero(is_moved):
        for bus, ratio in zip(_get_end_buses(branch[[row]]).ravel(), (branch[row, TAP], 1.0), strict=True):
            q_mvar = -branch[row, BR_B] / 2 / ratio**2 * net.sn_mva
            name = f"charging of branch {row + 1}"
            pp.create_shunt(net, bus, q_mvar, name=name, in_service=in_service[row], source_bus=bus)
    case.warn(
        "branch",
        is_moved,
        "the capacitive charging of these phase shifters, up to "
        f"{branch[is_moved, BR_B].max(initial=0) * net.sn_mva:.3g} Mvar, is in net.shunt. "
        "It stays connected in their outage, and does not count in their flow.",
    )
    branch[is_moved, BR_B] = 0.0


def _get_end_buses(branch: np.ndarray) -> np.ndarray:
    return branch[:, [F_BUS, T_BUS]].astype(np.int64).T


def _get_end_kv(net: pandapowerNet, branch: np.ndarray) -> list[np.ndarray]:
    return [net.bus.vn_kv.loc[buses].to_numpy() for buses in _get_end_buses(branch)]


def _convert_to_t_model(branch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the series impedance and magnetising admittance of the T circuit that equals MATPOWER's pi circuit.

    They are `z / k` and `y * k` in per unit, with `k = 1 + z * y / 4`. The T circuit is runpp's default.
    """
    z_pu, y_pu = branch[:, BR_R] + 1j * branch[:, BR_X], 1j * branch[:, BR_B]
    factor = 1 + z_pu * y_pu / 4
    return z_pu / factor, y_pu * factor


def _create_lines(net: pandapowerNet, branch: np.ndarray, rating_mva: np.ndarray, **columns: Any) -> None:
    """Create lines of 1 km with the branches' impedances in ohm."""
    vn_kv = _get_end_kv(net, branch)[0]
    base_ohm = vn_kv**2 / net.sn_mva
    pp.create_lines_from_parameters(
        net,
        *_get_end_buses(branch),
        length_km=1.0,
        r_ohm_per_km=branch[:, BR_R] * base_ohm,
        x_ohm_per_km=branch[:, BR_X] * base_ohm,
        c_nf_per_km=branch[:, BR_B] / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
        max_i_ka=rating_mva / (np.sqrt(3) * vn_kv),
        **columns,
    )


def _create_trafos(net: pandapowerNet, branch: np.ndarray, rating_mva: np.ndarray, **columns: Any) -> None:
    """Create trafos whose off-nominal ratio is one tap position at the branch's from end."""
    from_bus, to_bus = _get_end_buses(branch)
    from_kv, to_kv = _get_end_kv(net, branch)
    from_is_hv = from_kv >= to_kv
    z_pu, y_pu = _convert_to_t_model(branch)
    z_percent = z_pu * rating_mva / net.sn_mva * 100
    off_nominal_percent = (branch[:, TAP] - 1) * 100
    pp.create_transformers_from_parameters(
        net,
        hv_buses=np.where(from_is_hv, from_bus, to_bus),
        lv_buses=np.where(from_is_hv, to_bus, from_bus),
        sn_mva=rating_mva,
        vn_hv_kv=np.maximum(from_kv, to_kv),
        vn_lv_kv=np.minimum(from_kv, to_kv),
        vkr_percent=z_percent.real,
        vk_percent=np.where(z_percent.imag < 0, -1, 1) * np.abs(z_percent),
        pfe_kw=y_pu.real * net.sn_mva * 1e3,
        i0_percent=np.abs(y_pu) * net.sn_mva / rating_mva * 100,
        shift_degree=np.where(from_is_hv, 1, -1) * branch[:, SHIFT],
        tap_changer_type="Ratio",
        tap_side=np.where(from_is_hv, "hv", "lv").tolist(),
        tap_neutral=0,
        tap_pos=np.sign(off_nominal_percent),
        tap_step_percent=np.abs(off_nominal_percent),
        **columns,
    )


def _create_impedances(net: pandapowerNet, branch: np.ndarray, rating_mva: np.ndarray, **columns: Any) -> None:
    """Create impedances. Each has four free admittances, so it holds ratio, shift and charging in one element."""
    z_pu = (branch[:, BR_R] + 1j * branch[:, BR_X]) * rating_mva / net.sn_mva
    y_end_pu = 1 / z_pu + 0.5j * branch[:, BR_B] * net.sn_mva / rating_mva
    ratio = branch[:, TAP] * np.exp(1j * np.deg2rad(branch[:, SHIFT]))
    z_from_pu, z_to_pu = z_pu * ratio.conj(), z_pu * ratio
    y_from_pu, y_to_pu = y_end_pu / branch[:, TAP] ** 2 - 1 / z_from_pu, y_end_pu - 1 / z_to_pu
    pp.create_impedances(
        net,
        *_get_end_buses(branch),
        sn_mva=rating_mva,
        rft_pu=z_from_pu.real,
        xft_pu=z_from_pu.imag,
        rtf_pu=z_to_pu.real,
        xtf_pu=z_to_pu.imag,
        gf_pu=y_from_pu.real,
        bf_pu=y_from_pu.imag,
        gt_pu=y_to_pu.real,
        bt_pu=y_to_pu.imag,
        **columns,
    )
