"""Seeded random nets that mix everything an ordinary pandapower net can hold."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
from pandapower.toolbox import create_continuous_bus_index

from pandapower_scopf import Contingency
from verification.oracle import SIDES, loading_percent, power_flow, single_outages

FACTS = ("svc", "ssc", "tcsc")
EVERY_ELEMENT = (
    *("line", "trafo", "trafo3w", "impedance", "gen", "sgen", "ext_grid"),
    *("load", "storage", "shunt", "dcline", "bus", "switch"),
    *FACTS,
)


def random_net(seed, distributed_slack=False):
    """A meshed 110 kV grid with lower levels, costs and limits, some of which its outages break.

    For a distributed slack it is a single island.
    """
    return copy.deepcopy(_built(seed, distributed_slack, 0.6))


def complete_net(distributed_slack=False):
    """A random net that has every feature."""
    return copy.deepcopy(_built(26, distributed_slack, 1.0))


def random_contingencies(net, seed, count):
    """Single outages of different kinds of element, and a quarter as many of two or three elements."""
    rng = np.random.default_rng(seed)
    kinds = [name for name in EVERY_ELEMENT if name not in FACTS or len(net[name])]
    by_kind = [found for name in rng.permutation(kinds) if (found := single_outages(net, str(name)))]
    drawn = [kind[rng.integers(len(kind))] for kind in (by_kind * count)[:count]]
    everything = [entry for kind in by_kind for entry in kind]
    for _ in range(count // 4):
        lost, members = {}, [everything[k] for k in rng.choice(len(everything), rng.integers(2, 4), replace=False)]
        for member in members:
            for name, rows in member.elements.items():
                lost.setdefault(name, []).extend(rows)
        drawn.append(Contingency(" and ".join(member.name for member in members), lost))
    return list({entry.name: entry for entry in drawn}.values())


@cache
def _built(seed, distributed_slack, feature_share):
    return _Builder(seed, distributed_slack, feature_share).net


@cache
def _empty_net(sn_mva):
    return pp.create_empty_network(sn_mva=sn_mva)


class _Builder:
    def __init__(self, seed, distributed_slack, feature_share):
        self.rng = rng = np.random.default_rng(seed)
        self.net = copy.deepcopy(_empty_net(float(rng.choice([1, 100]))))
        self.net["solver_base_mva"] = 10  # the units' typical size
        self._indices = iter(rng.permutation(2000).tolist())
        self.ring = [self.bus(110) for _ in range(rng.integers(6, 9))]
        self.add_mesh()
        self.add_units()
        features = [self.add_busbar, self.add_substation, self.add_trafo3w, self.add_wards, self.add_dcline]
        features += [self.add_idle_rows, self.add_second_ext_grid, self.add_impedance, self.make_loads_zip]
        for feature in features + ([] if distributed_slack else [self.add_island]):
            if rng.random() < feature_share:
                feature()
        if distributed_slack and len(self.net.xward):
            create_continuous_bus_index(self.net)  # runpp fails otherwise
        self.add_costs()
        self.add_limits()

    def create(self, element, *arguments, **values):
        return getattr(pp, f"create_{element}")(self.net, *arguments, index=next(self._indices), **values)

    def bus(self, vn_kv, **values):
        return self.create("bus", vn_kv, geodata=tuple(self.rng.random(2).tolist()), **values)

    def anywhere(self):
        return self.ring[self.rng.integers(len(self.ring))]

    def line(self, start, end, length_km=None, **values):
        length_km = length_km or self.rng.uniform(10, 30)
        return self.create("line_from_parameters", start, end, length_km, 0.1, 0.39, 9.0, 0.6, **values)

    def load(self, bus, p_mw, **values):
        p_mw *= self.rng.uniform(0.6, 1.4)
        return self.create("load", bus, p_mw, p_mw * self.rng.uniform(0.1, 0.4), **values)

    def gen(self, bus, max_p_mw, q_mvar, **values):
        limits = {"min_p_mw": 0, "max_p_mw": max_p_mw, "min_q_mvar": -q_mvar, "max_q_mvar": q_mvar}
        values = {"vm_pu": self.rng.uniform(1.01, 1.03), "slack_weight": self.rng.uniform(0.2, 1)} | limits | values
        return self.create("gen", bus, 0.3 * max_p_mw, controllable=True, **values)

    def ext_grid(self, bus, **values):
        limits = {"min_p_mw": -150, "max_p_mw": 150, "min_q_mvar": -120, "max_q_mvar": 120}
        return self.create("ext_grid", bus, 1.02, controllable=self.rng.random() < 0.5, **limits, **values)

    def add_mesh(self):
        ring, rng = self.ring, self.rng
        for start, end in [*zip(ring, ring[1:] + ring[:1], strict=True), (ring[1], ring[4]), (ring[2], ring[5])]:
            line = self.line(start, end, parallel=rng.choice([1, 1, 2]), df=rng.choice([1, 0.9]), g_us_per_km=0.1)
            if rng.random() < 0.25:
                self.create("switch", end, line, "l")
        self.create("switch", ring[3], self.line(ring[0], ring[3]), "l", closed=False)

    def add_units(self):
        ring, rng = self.ring, self.rng
        slack_bus = ring[0]
        if rng.random() < 0.4:
            self.line(slack_bus := self.bus(110), ring[0], 5)
        if rng.random() < 0.75:
            self.ext_grid(slack_bus, va_degree=rng.choice([0, 20]))
        else:
            self.gen(slack_bus, 250, 120, slack=True, vm_pu=1.02)
        self.gen(ring[2], rng.uniform(90, 140), rng.uniform(15, 40), scaling=0.9)
        self.gen(ring[4], rng.uniform(40, 80), rng.uniform(4, 20))
        if rng.random() < 0.4:
            self.gen(ring[4], 20, 3, vm_pu=self.net.gen.vm_pu.iloc[-1])
        for bus in ring[1:]:
            self.load(bus, 16, scaling=rng.choice([1, 0.8]))
        ranges = {"min_q_mvar": -3, "max_q_mvar": 3, "max_p_mw": 10}
        self.create("sgen", self.anywhere(), 6, 1, min_p_mw=0, controllable=rng.random() < 0.5, **ranges)
        self.create("storage", self.anywhere(), 2, 20, 0.5, min_p_mw=-5, controllable=rng.random() < 0.5, **ranges)
        self.create("shunt", self.anywhere(), -3, 0.01, vn_kv=115, step=2, max_step=4)

    def add_busbar(self):
        section, spur = self.bus(110), self.bus(110)
        self.create("switch", self.ring[3], section, "b")
        self.create("switch", section, spur, "b", z_ohm=self.rng.choice([0, 0.5]))
        self.line(section, self.ring[5])
        self.load(section, 8)
        self.load(spur, 4)

    def add_substation(self):
        rng, low, feeder, high = self.rng, self.bus(20), self.bus(20), self.anywhere()
        for parallel in rng.choice([1, 2], rng.integers(1, 3)):
            trafo = self.create("transformer", high, low, "40 MVA 110/20 kV", tap_pos=-1, parallel=parallel)
            self.create("switch", low, trafo, "t")
        self.net.trafo["tap_side"] = rng.choice(["hv", "lv"])
        self.line(low, feeder, 2)
        self.load(low, 10)
        self.create("motor", feeder, 2, 0.85, efficiency_percent=92, loading_percent=80)
        self.gen(feeder, 6, 1.5)

    def add_trafo3w(self):
        middle, low = self.bus(20), self.bus(10)
        trafo = self.create("transformer3w", self.anywhere(), middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=-1)
        self.net.trafo3w[["shift_mv_degree", "shift_lv_degree"]] = [0.0, 150.0]
        self.create("switch", low, trafo, "t3")
        self.load(middle, 6)
        self.load(low, 5)

    def add_wards(self):
        self.create("ward", self.anywhere(), 3, 1, 1, -2)
        self.create("xward", self.ring[3], 2, 1, 0.5, 0.5, r_ohm=2, x_ohm=40, vm_pu=1.01)

    def add_dcline(self):
        limits = {f"{end}_q_{side}_mvar": q for side in ("from", "to") for end, q in (("min", -8), ("max", 8))}
        self.create("dcline", self.ring[1], self.ring[5], 10, 2, 0.2, 1.01, 1.015, max_p_mw=25, **limits)

    def add_impedance(self):
        self.create("impedance", self.ring[1], self.ring[3], 0.02, 0.1, 80, rtf_pu=0.022, xtf_pu=0.105, bf_pu=0.01)

    def add_second_ext_grid(self):
        self.line(bus := self.bus(110), self.ring[5])
        self.ext_grid(bus, va_degree=self.net.ext_grid.va_degree.sum() - 1, slack_weight=0.5)

    def add_idle_rows(self):
        self.line(self.ring[0], self.ring[2], in_service=False)
        self.line(self.anywhere(), self.bus(110, in_service=False))
        self.gen(self.anywhere(), 500, 50, in_service=False)
        self.load(self.anywhere(), 50, in_service=False)

    def make_loads_zip(self):
        for name in ("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"):
            self.net.load[name] = self.rng.choice([0.0, 20.0, 45.0], len(self.net.load))

    def add_island(self):
        buses = [self.bus(110) for _ in range(3)]
        for start, end in zip(buses, buses[1:] + buses[:1], strict=True):
            self.line(start, end)
        self.ext_grid(buses[0])
        self.load(buses[1], 12)
        self.gen(buses[2], 25, 10)

    def add_costs(self):
        for name in ("ext_grid", "gen", "sgen", "storage"):
            for index in self.net[name].index:
                price = self.rng.uniform(20, 60) * (-1 if name == "storage" else 1)
                if name == "gen" and self.rng.random() < 0.3:
                    self.create("pwl_cost", index, name, [[0, 20, price], [20, 500, price + 15]])
                else:
                    self.create("poly_cost", index, name, price, cp2_eur_per_mw2=0.05)

    def add_limits(self):
        net = self.net
        solved = copy.deepcopy(net)
        assert power_flow(solved)
        for name in SIDES:
            if len(net[name]):
                loading = loading_percent(solved, name).fillna(0)
                net[name]["max_loading_percent"] = (1.2 * loading + 25).round()
                net[name]["max_loading_percent_nminus1"] = (1.3 * loading + 30).round()
        net.bus[["min_vm_pu", "max_vm_pu", "min_vm_nminus1_pu", "max_vm_nminus1_pu"]] = [0.93, 1.08, 0.92, 1.1]
