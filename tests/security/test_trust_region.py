"""The loop that corrective actions and load shedding share, on a search whose outcomes are scripted."""

import numpy as np
import pytest

from pandapower_scopf.security.linear_step import Range
from pandapower_scopf.security.trust_region import Outcome, TrustRegionSearch
from pandapower_scopf.tuning.security import RADIUS_SHRINK


class ScriptedSearch(TrustRegionSearch):
    """Always starts from zero and proposes the farthest move. Its second control moves by whole numbers."""

    max_steps = 5
    max_rejections = 2
    first_radius = np.inf

    def __init__(self, outcomes):
        super().__init__(Range(np.zeros(2), np.full(2, 9.0)), whole=np.array([False, True]))
        self.outcomes, self.tried = iter(outcomes), []

    def begin_step(self, step):
        return np.zeros(2)

    def propose(self, region):
        return region.upper

    def try_move(self, move):
        self.tried.append(move)
        return next(self.outcomes)

    def length(self, change):
        return np.abs(change).max()

    def half_widths(self, radius):
        return np.full(2, radius)


def test_only_a_rejected_step_shrinks_the_region_and_whole_moves_stay_whole():
    search = ScriptedSearch([Outcome.ACCEPTED, Outcome.REJECTED, Outcome.FINISHED])
    search.run()
    radius = 9.0 * RADIUS_SHRINK
    np.testing.assert_array_equal(search.tried, [[9.0, 9.0], [9.0, 9.0], [radius, np.floor(radius)]])


@pytest.mark.parametrize(("outcome", "n_steps"), [(Outcome.FINISHED, 1), (Outcome.REJECTED, 3), (Outcome.ACCEPTED, 5)])
def test_the_search_ends_when_finished_or_out_of_rejections_or_steps(outcome, n_steps):
    search = ScriptedSearch([outcome] * 10)
    search.run()
    assert len(search.tried) == n_steps
