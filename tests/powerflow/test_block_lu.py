"""The one block LU, as a single power flow and a batch use it."""

import numpy as np
import pytest

from pandapower_scopf.grid.response import PQ, REFERENCE
from pandapower_scopf.powerflow import block_lu
from pandapower_scopf.powerflow.jacobian import factor_jacobian, renew_rows
from pandapower_scopf.powerflow.lane_arrays import SHARED, lane_array
from pandapower_scopf.powerflow.system import Nodes, System
from pandapower_scopf.tuning.power_flow import PIVOT_NUDGE

LINE_Y = np.array([-10j, 10j, 10j, -10j])


@pytest.fixture
def two_nodes():
    """Return the pattern and the nodes of a load that one line ties to the reference."""
    pattern, _ = block_lu.analyse_pattern(2, np.array([[0, 1]]))
    kind, zeros = np.array([PQ, REFERENCE], np.int8), np.zeros(2)
    return pattern, Nodes(kind, np.zeros(2, complex), zeros, zeros, zeros, np.zeros(0), np.zeros((0, 4)))


def test_a_single_power_flow_nudges_a_singular_pivot(two_nodes):
    pattern, nodes = two_nodes
    factors = factor_jacobian(pattern, 0 * LINE_Y, nodes, np.ones(2, complex))
    x = np.array([[1.0, 1.0], [0.0, 0.0]])
    block_lu.solve(pattern, factors, x)
    np.testing.assert_allclose(x[0], 1 / PIVOT_NUDGE)


def test_a_batch_nudges_a_singular_pivot_in_its_own_lane_only(two_nodes):
    pattern, nodes = two_nodes
    factors = block_lu.derive_lane_factors(pattern, factor_jacobian(pattern, LINE_Y, nodes, np.ones(2, complex)))
    voltage, own_y = lane_array(2, 2), lane_array(4, 2)
    voltage[:, 0] = 1.0
    own_y[:, 1, 1:] = LINE_Y.imag[:, None]  # lane 0 has lost the line
    reference = Nodes(*(lane_array(1, parts) for parts in (1, 2, 1, 1, 1)), lane_array(0, 1), lane_array(0, 4))
    reference.kind[:] = REFERENCE
    system = System(
        y=LINE_Y,
        voltage=voltage,
        nodes=reference,
        s=lane_array(1, 2),
        shared_s=nodes.s_fixed,
        node_slot=np.array([SHARED, 0], np.int32),
        slot_node=np.array([1]),
        y_slot=np.arange(4, dtype=np.int32),
        own_y=own_y,
    )
    renew_rows(pattern, factors, system, np.full(2, 0b11, np.uint8), 0b11)
    x = lane_array(2, 2, np.float32)
    x[0] = 1.0
    block_lu.solve(pattern, factors, x)
    np.testing.assert_allclose(x[0, :, 0], 1 / PIVOT_NUDGE, rtol=1e-5)
    np.testing.assert_allclose(x[0, :, 1:], 0.1, rtol=1e-5)
