"""Nets that are small enough to work out on paper."""

import copy
from functools import cache

import pandapower as pp
import pandapower.networks

MW_PER_KA = 3**0.5 * 110


@cache
def _bundled(name):
    return getattr(pandapower.networks, name)() if name else pp.create_empty_network(sn_mva=100)


def bundled(name):
    """A fresh copy of one of pandapower's nets, which are slow to load."""
    return copy.deepcopy(_bundled(name))


def empty_net():
    return bundled(None)


def add_bus(net, vn_kv=110, **values):
    return pp.create_bus(net, vn_kv, **{"min_vm_pu": 0.9, "max_vm_pu": 1.1} | values)


def add_line(net, start, end, rating_mva=500, r_ohm=0.0, x_ohm=2.0, **values):
    values = {"max_loading_percent": 100} | values
    return pp.create_line_from_parameters(net, start, end, 1, r_ohm, x_ohm, 0, rating_mva / MW_PER_KA, **values)


def add_gen(net, bus, price, max_p_mw=200, **values):
    limits = {"min_p_mw": 0, "max_p_mw": max_p_mw, "min_q_mvar": -100, "max_q_mvar": 100, "controllable": True}
    gen = pp.create_gen(net, bus, **{"p_mw": 0} | limits | values)
    pp.create_poly_cost(net, gen, "gen", price)
    return gen


def two_buses(rating_mva=500, n_lines=2, **line_values):
    """An ext_grid at 10 per MW feeds 100 MW of load over lossless lines. A gen beside the load costs 50 per MW."""
    net = empty_net()
    source, sink = add_bus(net), add_bus(net)
    pp.create_poly_cost(net, pp.create_ext_grid(net, source), "ext_grid", 10)
    for _ in range(n_lines):
        add_line(net, source, sink, rating_mva, **line_values)
    pp.create_load(net, sink, 100)
    add_gen(net, sink, 50)
    return net


def substation(**trafo_values):
    """A cheap 110 kV ext_grid feeds 20 kV load through a 150-degree trafo. A dear gen stands beside the load."""
    net = empty_net()
    high, low = add_bus(net), add_bus(net, 20)
    pp.create_poly_cost(net, pp.create_ext_grid(net, high), "ext_grid", 10)
    values = {"sn_mva": 40, "vn_hv_kv": 110, "vn_lv_kv": 20, "vkr_percent": 0.3, "vk_percent": 12, "pfe_kw": 30}
    values |= {"i0_percent": 0.1, "shift_degree": 150, "max_loading_percent": 100} | trafo_values
    pp.create_transformer_from_parameters(net, high, low, **values)
    pp.create_load(net, low, 50, 5)
    add_gen(net, low, 50)
    return net


def two_corridors(prices):
    """The gen must give 60 MW or more for the outages of one pair of lines, and 40 or less for the other pair."""
    net = empty_net()
    source, town, plant = add_bus(net), add_bus(net), add_bus(net)
    pp.create_poly_cost(net, pp.create_ext_grid(net, source), "ext_grid", prices[0])
    for start, end in ((source, town), (source, town), (plant, town), (plant, town)):
        add_line(net, start, end, 40, x_ohm=0.2, max_loading_percent=200, max_loading_percent_nminus1=100)
    pp.create_load(net, town, 100)
    add_gen(net, plant, prices[1], controllable=True)
    net.bus["max_vm_pu"] = 1.0
    return net
