import numpy as np
import pytest

from pandapower_scopf.grid.limits import Limits
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.loop.tracker import FREE, TETHERED, Review, Standing, Tracked, Watch

ONE_LOADING = Limits(np.array([0, 1, 1, 1, 1]), np.ones((3, 2)), np.full(4, 1e-3))
ONE_MOVE = Actions(np.array([0]), np.array([0.1]))


@pytest.mark.parametrize(
    ("proposal", "small_grid", "expected"),
    [
        (ONE_MOVE, False, [(FREE, 0), (TETHERED, 0), (0, 0), (0, 1)]),
        (ONE_MOVE, True, [(FREE, 0), (FREE, 1), (FREE, 2), (FREE, 3)]),
        (None, False, [(FREE, 0), (FREE, 1), (FREE, 2), (FREE, 3)]),
    ],
)
def test_a_mispredicted_state_of_a_large_grid_has_its_actions_held_before_its_region_grows(
    proposal, small_grid, expected
):
    tracked, found = Tracked(Standing.PURSUED, {0: Watch(predicted=0.0)}, proposal=proposal), []
    for _ in expected:
        tracked.review(ONE_LOADING, np.array([0.05]), small_grid, Review())
        found.append((tracked.freedom, tracked.level))
    assert found == expected
