"""Two small situations in which the rules of the loop are tried one by one."""

from typing import NamedTuple

import pytest
from loop_steps import start_loop, take_step
from small_nets import two_corridors

from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.rounds import filter_contingencies
from pandapower_scopf.loop.search import Search
from verification.study_cases import study


class Step(NamedTuple):
    search: Search
    present: Iterate
    proposed: Iterate


@pytest.fixture(scope="package")
def miss():
    """The first step on the compressed New England grid in which a power flow breaks a limit that the NLP had kept."""
    search, present = start_loop(*study("case39", skip={"line": [21, 29]}), compression="rei")
    for _ in range(5):
        proposed = take_step(search, present)
        if any(model.is_mispredicted for model in proposed.models.values()):
            return Step(search, present, proposed)
        present = filter_contingencies(search, proposed)
    pytest.fail("The equivalents have become too good for this grid.")


@pytest.fixture(scope="package")
def conflict():
    """The second step for lines 0 and 1, which need 60 MW of the gen, and line 2, which allows 40. Line 2 stalls."""
    search, first = start_loop(two_corridors((10, 50)), {"line": [0, 1, 2]}, selection="critical")
    present = take_step(search, first)
    return Step(search, present, take_step(search, present))
