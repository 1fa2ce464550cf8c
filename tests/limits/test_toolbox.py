"""Interfaces and constraints through pandapower's toolbox."""

import pandapower as pp
import pytest
from pandapower.toolbox import create_continuous_elements_index, merge_nets, reindex_elements, select_subnet
from small_nets import bundled

from pandapower_scopf import InputError, create_constraint, create_interface


def limited_case9():
    net = bundled("case9")
    net.line.loc[1, "name"], net.gen.loc[0, "name"] = "corridor", "coal"
    create_interface(net, [("line", 1, "from")], max_p_mw=20)
    create_constraint(net, [("gen", 0, "p_mw", 1)], max_value=100)
    return net


def merged(net):
    return merge_nets(bundled("case9"), net, validate=False, net2_reindex_log_level=None)


def reversed_rows(net):
    for name in ("line", "gen"):
        reindex_elements(net, name, net[name].index[::-1])
    return net


def shifted_twice(net):
    create_continuous_elements_index(net, start=3)
    create_interface(net, [("line", 3, "from")], max_p_mw=900)
    return reversed_rows(net)


@pytest.mark.parametrize("change", [merged, reversed_rows, shifted_twice])
def test_limits_stay_on_their_elements_when_those_are_renumbered(change):
    net = change(limited_case9())
    pp.runscopf(net, [])
    assert net.res_line.p_from_mw[net.line.name == "corridor"].item() == pytest.approx(20, abs=1e-3)
    assert net.res_gen.p_mw[net.gen.name == "coal"].item() == pytest.approx(100, abs=1e-3)


def test_merging_two_nets_with_interfaces_is_refused():
    net = merge_nets(limited_case9(), limited_case9(), validate=False, net2_reindex_log_level=None)
    with pytest.raises(InputError, match="net.interface, index 1.* has no rows"):
        pp.runscopf(net, [])


def test_a_solved_net_gives_a_subnet_with_its_results():
    pp.runscopf(net := limited_case9(), [])
    part = select_subnet(net, net.bus.index, include_results=True)
    assert part.res_bus.equals(net.res_bus) and "interface" not in part
