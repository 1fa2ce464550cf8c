"""Get the admittances exactly as `runpp` has them, from pandapower's own branch builder."""

from __future__ import annotations

import copy
import inspect

import numpy as np
import pandas as pd
from pandapower.auxiliary import _init_runpp_options, _select_is_elements_numba, pandapowerNet
from pandapower.build_branch import _build_branch_ppc
from pandapower.build_bus import _build_bus_ppc
from pandapower.pd2ppc import _init_ppc
from pandapower.pypower.idx_brch import BR_R, BR_STATUS, BR_X
from pandapower.pypower.makeYbus import branch_vectors
from pandapower.run import runpp

from pandapower_scopf.adapter.table import Table
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.process import ignored_warnings

SOLVER_OPTIONS = {"numba": False, "lightsim2grid": False, "distributed_slack": False, "init": "flat"}


def working_copy(net: pandapowerNet) -> pandapowerNet:
    """Return a deep copy without pandapower's caches, controllers and output writers, which can be large."""
    light = copy.copy(net)
    for key in ("_ppc", "_ppc_opf", "output_writer"):
        if key in light:
            light[key] = None if key.startswith("_") else light[key].iloc[:0]
    light["controller"] = net.controller.iloc[:0]
    profiles = light.get("profiles")  # SimBench's, which are large and which nothing changes
    private = copy.deepcopy(light, memo={id(profiles): profiles})
    if "z_ohm" in net.switch and net.switch.z_ohm.hasnans:  # runpp fuses such buses only when it uses numba
        private.switch["z_ohm"] = Table(net, "switch").number("z_ohm", 0.0)
    if "vsc" in net and len(net.vsc):
        # Even out of service, a vsc that was its island's slack keeps that island in runpp's equations.
        is_idle_slack = ~Table(net, "vsc").in_service & (net.vsc.control_mode_ac == "slack")
        private.vsc.loc[is_idle_slack, "control_mode_ac"] = "q_mvar"
    return private


class Admittances:
    """pandapower's branch builder, set up as runpp would. It changes `net`, so that must be a private copy."""

    def __init__(self, net: pandapowerNet, base_mva: float) -> None:
        self.net, self.base_mva = net, base_mva
        parameters = inspect.signature(runpp).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not inspect.Parameter.empty}
        own = net.get("user_pf_options") or {}
        net["user_pf_options"] = {key: value for key, value in own.items() if not key.startswith("init")}
        _init_runpp_options(net, **(defaults | SOLVER_OPTIONS), passed_parameters=SOLVER_OPTIONS)
        self.options = net._options
        net["_pd2ppc_lookups"] = {}
        net["_is_elements"] = _select_is_elements_numba(net)
        self._ppc = _init_ppc(net)
        _build_bus_ppc(net, self._ppc)

    @property
    def impedance_switches(self) -> Array:
        """The positions in `net.switch` of the closed bus-bus switches that have an impedance."""
        return np.flatnonzero(self.net._impedance_bb_switches)

    def series(self) -> dict[str, Array]:
        """Return the (n, 2, 2) admittances by table. A trafo3w's hv windings come first, then its mv and lv ones."""
        try:
            with ignored_warnings(), np.errstate(all="ignore"):
                _build_branch_ppc(self.net, self._ppc)
        except (UserWarning, ValueError) as error:
            raise InputError(f"pandapower cannot model the net's branches: {error}") from error
        rows = self._ppc["branch"].copy()
        usable = np.isfinite(rows[:, BR_R] + rows[:, BR_X]) & ((rows[:, BR_R] != 0) | (rows[:, BR_X] != 0))
        rows[:, BR_STATUS] = 1
        y = np.full((len(rows), 2, 2), np.nan, complex)
        with np.errstate(all="ignore"):
            unguarded = getattr(branch_vectors, "__wrapped__", branch_vectors)
            y_tt, y_ff, y_ft, y_tf = unguarded(rows[usable], usable.sum())
        y[usable] = np.stack([y_ff, y_ft, y_tf, y_tt], axis=1).reshape(-1, 2, 2) * self.net.sn_mva / self.base_mva
        return {table: y[start:end] for table, (start, end) in self.net._pd2ppc_lookups["branch"].items()}

    def shunts(self) -> Array:
        """Return each shunt's admittance.

        It is `(p_mw - 1j * q_mvar) * step * (bus kV / vn_kv)**2`, unless a characteristic lists the powers.
        """
        table = Table(self.net, "shunt")
        step = table.required("step")
        from_table = table.flag("step_dependency_table", False) & table.in_service
        power = (table.required("p_mw", ~from_table) - 1j * table.required("q_mvar", ~from_table)) * step
        if from_table.any():
            rows = find_characteristic_rows(table, from_table, "step", "shunt_characteristic_table")
            power[from_table] = rows.p_mw.to_numpy(float) - 1j * rows.q_mvar.to_numpy(float)
        bus_kv = self.net.bus.vn_kv.to_numpy(float)[table.bus()]
        vn_kv = table.number("vn_kv", bus_kv)
        table.reject(vn_kv <= 0, "vn_kv", "must be above zero.")
        return as_shunts(power * (bus_kv / np.where(vn_kv > 0, vn_kv, bus_kv)) ** 2 / self.base_mva)

    def star_point_losses(self) -> Array:
        """Return each trafo3w's magnetising admittance, as a shunt at its star point."""
        table = Table(self.net, "trafo3w")
        p_mw = table.number("pfe_kw") / 1000
        s_mva = table.number("sn_hv_mva") * table.number("i0_percent") / 100
        ratio = self.net.bus.vn_kv.to_numpy(float)[table.bus("hv_bus")] / table.number("vn_hv_kv")
        return as_shunts((p_mw - 1j * np.sqrt(np.maximum(s_mva**2 - p_mw**2, 0))) * ratio**2 / self.base_mva)


def as_shunts(admittance: Array) -> Array:
    """Return (n, 2, 2) branch admittances that draw current from their first end only."""
    y = np.zeros((len(admittance), 2, 2), complex)
    y[:, 0, 0] = admittance
    return y


def as_series(admittance: Array) -> Array:
    """Return (n, 2, 2) branch admittances `[[y, -y], [-y, y]]`."""
    return admittance[:, None, None] * np.array([[1, -1], [-1, 1]])


def find_characteristic_rows(table: Table, chosen: Array, column: str, source: str) -> pd.DataFrame:
    """Return the rows of the characteristic table `source` for the chosen elements' present tap positions."""
    if source not in table.net:
        table.fail(chosen, "id_characteristic_table", f"refers to net.{source}, which is missing.")
    listed = table.net[source]
    keys = pd.MultiIndex.from_arrays([listed.id_characteristic.astype(float), listed.step.astype(float)])
    if not keys.is_unique:
        raise InputError(f"net.{source} lists {keys[keys.duplicated()][0]} (id_characteristic, step) twice.")
    found = keys.get_indexer(pd.MultiIndex.from_arrays([table.number("id_characteristic_table"), table.number(column)]))
    table.reject(chosen & (found < 0), column, f"has no row in net.{source}. Add that step to the table.")
    return listed.iloc[found[chosen]]
