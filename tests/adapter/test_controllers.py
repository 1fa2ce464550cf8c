"""A schedule reads a net's controllers as pandapower's own time series does."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DERController
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pandapower.timeseries.data_source import DataSource
from small_nets import two_buses

from pandapower_scopf import InputError, ScopfWarning, runscopf_timeseries


class Formula(DataSource):
    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        return (6.0 + 3.0 * time_step) * scale_factor


class SharesOfPeak(DFData):
    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        return 10.0 * super().get_time_step_value(time_step, profile_name, scale_factor)


class Rising(ConstControl):
    def time_step(self, net, time):
        net.sgen.loc[self.element_index, "p_mw"] = 2.0 + time
        self.applied = False


def data(*values, source=DFData):
    return source(pd.DataFrame({"a": values, "b": np.multiply(values, 2)}, dtype=float))


def control(net, rows, names, source, **values):
    return ConstControl(net, "sgen", "p_mw", rows, names, source, **values)


SETUPS = {
    "own source": lambda net: control(net, 0, "a", Formula(), scale_factor=2),
    "own frame": lambda net: control(net, [0, 1], ["a", "b"], data(1, 2, 3, source=SharesOfPeak)),
    "own controller": lambda net: Rising(net, "sgen", "p_mw", [1]),
    "array of factors": lambda net: control(net, [0, 1], "a", data(1, 2, 3), scale_factor=np.array([3.0, 5.0])),
    "order": lambda net: [control(net, 0, "b", data(1, 2, 3), order=1), control(net, [0, 1], "a", data(4, 5, 6))],
    "level": lambda net: [
        control(net, 0, "b", data(1, 2, 3), level=1, order=0),
        control(net, 0, "a", data(4, 5, 6), level=0, order=5),
    ],
    "longer data": lambda net: [control(net, 0, "a", data(1, 2, 3, 4)), control(net, 1, "a", data(4, 5, 6))],
    "out of service": lambda net: [
        control(net, 0, "a", data(1, 2, 3)),
        control(net, 0, "b", Formula(), in_service=False),
    ],
}


def net_with(setup):
    net = two_buses()
    pp.create_sgens(net, [1, 1], 1.0, sn_mva=50.0)
    setup(net)
    return net


def by_pandapower(net, time_steps):
    writer = OutputWriter(net := copy.deepcopy(net), log_variables=[("res_sgen", "p_mw")])
    run_timeseries(net, time_steps, verbose=False, numba=False, recycle=False)
    return writer.output["res_sgen.p_mw"]


@pytest.mark.filterwarnings("error::pandapower_scopf.ScopfWarning")
@pytest.mark.parametrize("name", SETUPS)
def test_controllers_write_what_they_write_in_pandapower(name):
    net = net_with(SETUPS[name])
    found = runscopf_timeseries(net, None, [], time_steps=(0, 2)).table("res_sgen", "p_mw")
    assert found.to_numpy() == pytest.approx(by_pandapower(net, (0, 2)).to_numpy())
    assert net.sgen.p_mw.tolist() == [1, 1]


def test_the_first_controller_tells_the_time_steps():
    net = net_with(lambda net: [control(net, 0, "a", data(1, 2)), control(net, 1, "a", data(4, 5, 6))])
    assert runscopf_timeseries(net, None, []).table("res_sgen", "p_mw").to_numpy().tolist() == [[1, 4], [2, 5]]


def test_a_der_controller_gives_its_profile_and_is_said_not_to_run():
    net = net_with(lambda net: DERController(net, [0, 1], data_source=data(5, 6), p_profile=["a", "b"]))
    with pytest.warns(ScopfWarning, match="DERController. are not run"):
        found = runscopf_timeseries(net, None, []).table("res_sgen", "p_mw")
    assert found.to_numpy() == pytest.approx(by_pandapower(net, range(2)).to_numpy(), abs=0.01)


@pytest.mark.parametrize(
    ("setup", "time_steps", "message"),
    [
        (lambda net: control(net, 0, "a", Formula()), None, "controller 0 does not tell its time steps"),
        (lambda net: control(net, 0, "c", data(1, 2)), None, "controller 0 .* no column 'c'"),
        (lambda net: control(net, [0, 1], "a", data(1, 2), scale_factor=np.ones(3)), None, "each of its 2 elements"),
        (SETUPS["longer data"], None, "controller 1 has no row for the time step 3"),
        (SETUPS["own source"], (0, 10**9), "more than 35,136 time steps"),
    ],
)
def test_a_controller_that_cannot_be_read_is_named(setup, time_steps, message):
    with pytest.raises(InputError, match=message):
        runscopf_timeseries(net_with(setup), None, [], time_steps=time_steps)
