"""Random nets with the rarer tables, columns and options that runpp reads, on top of those of `random_nets`."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pandapower.toolbox import create_continuous_bus_index

from verification.oracle import power_flow
from verification.random_nets import FACTS, random_net

PF_OPTIONS = {
    "trafo_model": "pi",
    "trafo_loading": "power",
    "trafo3w_losses": "star",
    "switch_rx_ratio": 0.5,
    "voltage_depend_loads": False,
    "neglect_open_switch_branches": True,
    "consider_line_temperature": True,
    "delta_q": 1.5,
    "delta": 2.5,
    "init": "results",
}
N_GRIDS = 40  # building one takes longer than studying it, so each is the base of many nets


@cache
def _solved(seed, distributed_slack):
    net = random_net(seed, distributed_slack)
    if seed % 2:
        create_continuous_bus_index(net)  # without which runpp cannot solve a fixed ssc
    assert power_flow(net, enforce_q_lims=False, distributed_slack=distributed_slack)
    return net


def rich_net(seed, distributed_slack=False, share=0.3):
    """Each feature comes with probability `share`."""
    net, rng = copy.deepcopy(_solved(seed % N_GRIDS, distributed_slack)), np.random.default_rng([seed, 1])
    for name in ("load", "gen", "sgen"):
        net[name]["p_mw"] *= rng.uniform(0.8, 1.2, len(net[name]))
    net.line["length_km"] *= rng.uniform(0.8, 1.2, len(net.line))
    # runpp reports the P of a gen that shares the slack beside a ZIP load as if that load were at 1 pu.
    if distributed_slack:
        net.load.loc[
            net.load.bus.isin([*net.gen.bus, *net.ext_grid.bus]), ["const_z_p_percent", "const_i_p_percent"]
        ] = 0.0
    features = _Features(net, rng, distributed_slack)
    for name in sorted(vars(_Features)):
        if name.startswith("add_") and rng.random() < share:
            getattr(features, name)()
    pp.set_user_pf_options(net, **{name: value for name, value in PF_OPTIONS.items() if rng.random() < share / 2})
    net.line["temperature_degree_celsius"], net.line["alpha"] = 60.0, 0.004
    if len(net.trafo) and rng.random() < share:
        net.trafo[["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = 0.4, 0.3
    net.res_trafo = net.res_trafo.reindex(net.trafo.index)  # else a start from results drops them all
    if any(len(net[name]) for name in FACTS):  # runpp would start flat, which a 150-degree trafo leads astray
        pp.set_user_pf_options(net, init="results")
        net.res_ssc = net.res_ssc.reindex(net.ssc.index).assign(vm_internal_pu=1.0)
        net.res_ssc["va_internal_degree"] = net.res_bus.va_degree[net.ssc.bus].to_numpy()
    return net


def add_curves(net, curves):
    """`curves` maps (table, index) to the points' p_mw, q_min_mvar and q_max_mvar."""
    tables = []
    for number, ((name, index), points) in enumerate(curves.items()):
        net[name].loc[index, ["id_q_capability_characteristic", "curve_style"]] = number, "straightLineYValues"
        columns = dict(zip(("p_mw", "q_min_mvar", "q_max_mvar"), points, strict=True))
        tables.append(pd.DataFrame(columns, dtype=float).assign(id_q_capability_curve=number))
    net["q_capability_curve_table"] = pd.concat(tables, ignore_index=True)
    create_q_capability_characteristics_object(net)


class _Features:
    def __init__(self, net, rng, distributed_slack):
        self.net, self.rng, self.distributed_slack = net, rng, distributed_slack
        meshed = net.line.from_bus[net.line.in_service]
        self.buses = net.bus.index[(net.bus.vn_kv == 110) & net.bus.index.isin(meshed) & net.res_bus.vm_pu.notna()]
        self.mesh = net.line[net.line.from_bus.isin(self.buses) & net.line.to_bus.isin(self.buses)]

    def anywhere(self):
        return self.rng.choice(self.buses)

    def neighbours(self):
        return self.mesh[["from_bus", "to_bus"]].iloc[self.rng.integers(len(self.mesh))].tolist()

    def unregulated(self):
        """A bus whose voltage nothing holds, or None."""
        net = self.net
        held = [*net.gen.bus, *net.ext_grid.bus, *net.dcline.from_bus, *net.dcline.to_bus, *net.svc.bus, *net.ssc.bus]
        free = self.buses.difference(
            [*held, *net.switch.bus[net.switch.et == "b"], *net.switch.element[net.switch.et == "b"]]
        )
        return self.rng.choice(free) if len(free) else None

    def coin(self):
        return bool(self.rng.random() < 0.5)

    def create(self, element, *arguments, **values):
        """pandapower refuses to add rows to a table with a column of flags that it does not know."""
        table = element.split("_from")[0].replace("transformer", "trafo")
        flags = (
            self.net[table].pop("controllable")
            if table in ("trafo", "shunt") and "controllable" in self.net[table]
            else None
        )
        index = getattr(pp, f"create_{element}")(self.net, *arguments, **values)
        if flags is not None:
            self.net[table]["controllable"] = flags.reindex(self.net[table].index, fill_value=False)
        return index

    def trafo(self, **values):
        taps = {"tap_side": self.rng.choice(["hv", "lv"]), "tap_neutral": 0, "tap_min": -2, "tap_max": 2}
        taps |= {"tap_pos": int(self.rng.integers(-1, 2)), "max_loading_percent": 100}
        ends = values.pop("ends", None) or self.neighbours()
        return self.create("transformer_from_parameters", *ends, 80, 110, 110, 0.3, 14, 20, 0.05, **taps | values)

    def make_controllable(self, name, index):
        table = self.net[name]
        table["controllable"] = table.get("controllable", False) | (table.index == index)

    def add_angle_limits(self):
        self.net.line["max_va_diff_degree"], self.net.line["min_va_diff_degree"] = self.rng.uniform(3, 6), -5.0

    def add_asymmetric_units(self):
        self.create("asymmetric_load", self.anywhere(), 1, 2, 0.5, 0.2, 0.3, 0.1, scaling=0.9)
        self.create("asymmetric_sgen", self.anywhere(), 0.5, 1, 0.5, 0.1, 0, 0.2)

    def add_capability_curves(self):
        curves = {}
        for name in ("gen", "sgen"):
            for index, row in self.net[name].iterrows():
                p_mw = row.max_p_mw * np.array([0.1, 0.5, self.rng.choice([0.8, 1.0])])
                q_mvar = row.max_q_mvar * self.rng.uniform(0.5, 1.1, (2, 3))
                curves[name, index] = p_mw, -q_mvar[0], q_mvar[1]
        add_curves(self.net, curves)

    def add_controllable_load(self):
        limits = {"min_p_mw": 1, "max_p_mw": 6, "min_q_mvar": 0, "max_q_mvar": 2, "scaling": 0.8}
        load = self.create("load", self.anywhere(), 4, 1, controllable=True, ramp_mw_per_min=0.2, **limits)
        self.create("poly_cost", load, "load", -self.rng.uniform(20, 60))

    def add_dcline_directions(self):
        lines = self.net.dcline
        lines["p_mw"], lines["min_p_mw"] = self.rng.choice([0.0, -8.0, 8.0]), self.rng.choice([np.nan, -10.0, 3.0])
        lines["ramp_mw_per_min"] = 2.0

    def add_fixed_gen(self):
        gens = self.net.gen
        alone = ~gens.bus.duplicated(keep=False) & ~gens.slack
        gens.loc[gens.index[alone][:1], ["controllable", "scaling"]] = False, 1.1

    def add_gen_rated_in_mva(self):
        gens = self.net.gen
        index = gens.max_p_mw.where(gens.in_service).idxmax()
        if not (self.distributed_slack or gens.reactive_capability_curve.any()):
            gens.loc[index, ["sn_mva", "max_p_mw"]] = gens.max_p_mw[index] if self.coin() else np.nan, np.nan

    def add_phase_shifter(self):
        kind = self.rng.choice(["Ratio", "Symmetrical", "Ideal"])
        step = {"tap_step_degree": 1.0} if kind == "Ideal" else {"tap_step_percent": 1.0, "tap_step_degree": 90.0}
        second = {"side": "lv", "neutral": 0, "pos": 1, "step_percent": 0.5, "step_degree": 0, "changer_type": "Ratio"}
        trafo = self.trafo(tap_changer_type=kind, **step, **{f"tap2_{name}": value for name, value in second.items()})
        if self.coin():
            self.make_controllable("trafo", trafo)

    def add_reactive_prices(self):
        self.net.poly_cost["cq2_eur_per_mvar2"] = self.rng.uniform(0, 0.1, len(self.net.poly_cost))

    def add_second_slack_gen(self):
        gens = self.net.gen
        alone = (
            gens.in_service
            & ~gens.bus.duplicated(keep=False)
            & ~gens.slack
            & (self.net.bus.vn_kv[gens.bus] == 110).to_numpy()
        )
        if not self.net.ext_grid.va_degree.abs().gt(2).any():
            gens.loc[gens.index[alone][:1], "slack"] = True

    def add_shunt_table(self):
        step = np.arange(4)
        rows = {"id_characteristic": 0, "step": step, "q_mvar": -1.5 * step**1.3, "p_mw": 0.01 * step}
        self.net["shunt_characteristic_table"] = pd.DataFrame(rows)
        shunt = self.create(
            "shunt", self.anywhere(), -1, step=2, max_step=3, step_dependency_table=True, id_characteristic_table=0
        )
        if self.coin():
            self.make_controllable("shunt", shunt)

    def add_ssc(self):
        if (bus := self.unregulated()) is not None:
            vm_pu, has_gaps = self.net.res_bus.vm_pu[bus] + 0.003, self.net.bus.index.max() >= len(self.net.bus)
            self.create(
                "ssc", bus, self.rng.choice([0, 2.0]), 30, vm_pu, vm_pu + 0.02, controllable=has_gaps or self.coin()
            )

    def add_star_point_tap(self):
        self.net.trafo3w[["tap_at_star_point", "tap_step_degree", "tap_side"]] = (
            True,
            0.0,
            self.rng.choice(["hv", "mv", "lv"]),
        )

    def add_svc(self):
        if (bus := self.unregulated()) is not None:
            self.create("svc", bus, 100, -200, self.net.res_bus.vm_pu[bus] + 0.003, 118, controllable=self.coin())

    def add_switches_without_ohms(self):
        if not self.net.switch.z_ohm.any():
            self.net.switch["z_ohm"] = np.where(self.net.switch.et == "b", 0.0, np.nan)

    def add_tap_table(self):
        step = np.arange(-2, 3)
        rows = {"id_characteristic": 0, "step": step, "voltage_ratio": 1 + 0.005 * step, "angle_deg": 0.7 * step}
        self.net["trafo_characteristic_table"] = pd.DataFrame(
            rows | {"vk_percent": 14 + 0.3 * step, "vkr_percent": 0.3}
        )
        shared = {"tap_changer_type": "Tabular", "tap_dependency_table": True, "id_characteristic_table": 0}
        trafos = [self.trafo(**shared) for _ in range(2)]
        if self.coin():
            self.make_controllable("trafo", self.rng.choice(trafos))

    def add_tcsc(self):
        self.create("tcsc", *self.neighbours(), 5, -20, 0, self.rng.uniform(90, 110), controllable=False)

    def add_twin_slack_gen(self):
        gens = self.net.gen
        for first in gens[gens.slack].head(1).itertuples():
            if not self.distributed_slack and self.coin():
                gens.loc[gens.slack, "slack_weight"] = 0.0
            limits = {"min_p_mw": -30, "max_p_mw": 60, "min_q_mvar": -10, "max_q_mvar": 40}
            weight = gens.slack_weight[first.Index]
            twin = self.create(
                "gen", first.bus, 5, first.vm_pu, slack=True, slack_weight=weight, controllable=True, **limits
            )
            self.create("poly_cost", twin, "gen", self.rng.uniform(20, 60))
