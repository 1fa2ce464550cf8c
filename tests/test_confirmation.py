"""The benchmarks' check by runpp sees each limit, however the net states it."""

import numpy as np
import pytest
from confirmation import runpp_status
from small_nets import bundled


@pytest.mark.parametrize(("after_outage", "expected"), [(None, "violated"), (np.nan, "violated"), (500.0, "within")])
@pytest.mark.parametrize(
    ("table", "normal", "column"),
    [("line", "max_loading_percent", "max_loading_percent_nminus1"), ("bus", "max_vm_pu", "max_vm_nminus1_pu")],
)
def test_the_normal_limit_holds_where_none_is_given_for_outages(table, normal, column, after_outage, expected):
    net = bundled("case9")
    assert runpp_status(net, distributed_slack=False) == "within"
    net[table][normal] = 0.95
    if after_outage is not None:
        net[table][column] = after_outage
    assert runpp_status(net, distributed_slack=False) == expected


def test_a_gen_keeps_its_minimum_unless_it_is_cut_off():
    net = bundled("case9")
    net.gen.loc[1, "min_p_mw"] = net.gen.p_mw[1] + 1
    assert runpp_status(net, distributed_slack=False) == "violated"
    net.line["in_service"] = (net.line.from_bus != net.gen.bus[1]) & (net.line.to_bus != net.gen.bus[1])
    assert runpp_status(net, distributed_slack=False) == "within"
