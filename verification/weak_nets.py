"""Small seeded nets that need reinforcing, and their cheapest plan by trying every set of candidates."""

import copy
import warnings
from functools import cache
from itertools import combinations

import numpy as np
import pandapower as pp

import pandapower_scopf as scopf

MW_PER_KA = 3**0.5 * 110
CANDIDATE_TABLES = ("line", "shunt", "gen")


@cache
def _empty_net():
    return pp.create_empty_network(sn_mva=100)


def make_empty_net():
    return copy.deepcopy(_empty_net())


def weak_net(seed):
    """A ring of five to seven buses with a chord. It has four to ten candidates, and every other net has a gen."""
    random, net = np.random.default_rng(seed), make_empty_net()
    n_buses = random.integers(5, 8)
    buses = pp.create_buses(net, n_buses, 110, min_vm_pu=0.93, max_vm_pu=1.06)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.03), "ext_grid", 20)
    p_mw = random.uniform(10, 30, n_buses - 1)
    pp.create_loads(net, buses[1:], p_mw, 0.3 * p_mw)

    def add_line(start, end, rating_mva, **values):
        length_km = random.uniform(8, 25)
        values |= {"max_loading_percent": 100.0}
        pp.create_line_from_parameters(net, start, end, length_km, 0.08, 0.35, 9, rating_mva / MW_PER_KA, **values)

    def add_gen(**values):
        ranges = {"min_p_mw": 0, "max_p_mw": random.uniform(15, 40), "min_q_mvar": -15, "max_q_mvar": 15}
        gen = pp.create_gen(net, random.choice(buses[1:]), 0, controllable=True, **ranges, **values)
        pp.create_poly_cost(net, gen, "gen", random.uniform(30, 60))

    for start, end in [*zip(buses, np.roll(buses, -1), strict=True), (1, n_buses - 2)]:
        add_line(start, end, p_mw.sum() * random.uniform(0.55, 1.15))
    if seed % 2:
        add_gen()
    existing = net.line.copy()
    for kind in random.choice(
        ["new", "parallel", "uprate", "shunt", "gen"], random.integers(4, 11), p=[0.35, 0.25, 0.2, 0.1, 0.1]
    ):
        offer = {"in_service": False, "construction_cost": float(random.integers(10, 100))}
        old = existing.iloc[random.integers(len(existing))]
        if kind == "new":
            add_line(*random.choice(buses, 2, replace=False, p=_favour_the_infeed(n_buses)), p_mw.sum() * 0.8, **offer)
        elif kind == "parallel":
            scopf.create_parallel_candidates(net, "line", [old.name], offer["construction_cost"])
        elif kind == "uprate":
            add_line(old.from_bus, old.to_bus, p_mw.sum() * 1.3, replaces=old.name, **offer)
        elif kind == "shunt":
            pp.create_shunt(net, random.choice(buses[1:]), -random.uniform(5, 15), **offer)
        else:
            add_gen(**offer)
    return net


def _favour_the_infeed(n_buses):
    weights = np.append(n_buses / 2, np.ones(n_buses - 1))
    return weights / weights.sum()


def list_candidates(net):
    """Each as its table, its index and its cost."""
    costs = ((name, net[name].get("construction_cost")) for name in CANDIDATE_TABLES)
    return [(name, index, cost) for name, own in costs if own is not None for index, cost in own.dropna().items()]


def with_built(net, built):
    """A copy with these candidates in service, written without the package's help."""
    changed = copy.copy(net)
    for name in CANDIDATE_TABLES:
        changed[name] = net[name].copy()
    for name, index, *_ in built:
        changed[name].loc[index, "in_service"] = True
        if "replaces" in net[name] and not np.isnan(old := net[name].replaces[index]):
            changed[name].loc[int(old), "in_service"] = False
    return changed


def can_be_secured(net, **options):
    """By a cold run. Without a gen there is nothing to dispatch, and the much quicker analysis decides."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scopf.ScopfWarning)
        try:
            if not net.gen.in_service.any():
                return scopf.run_security_analysis(net, n_jobs=1).secure
            return pp.runscopf(net, on_insecure="set_aside", n_jobs=1, **options).secure
        except scopf.NotConverged:
            return False


def find_cheapest_by_enumeration(net, below=np.inf, **options):
    """The cost of the cheapest secure set among those that cost less than `below`, or None if there is none."""
    candidates = list_candidates(net)
    sets = [each for size in range(len(candidates) + 1) for each in combinations(candidates, size)]
    for cost, built in sorted((sum(cost for *_, cost in each), each) for each in sets):
        if cost < below and can_be_secured(with_built(net, built), **options):
            return cost
    return None
