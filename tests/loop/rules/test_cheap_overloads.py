"""Which unforeseen overloads a large study lets pass, when overloads have a price."""

from dataclasses import replace

import pytest
from loop_steps import line, start_loop, take_step, with_effort
from small_nets import two_buses

from pandapower_scopf.loop.cheap_overloads import tolerate_cheap_overloads


def overload_by_more_than_was_paid(price, share_paid):
    """Line 0's outage overloads line 1 by 20 MVA. The iterate has the verdict of an NLP that paid for only a share."""
    search, first = start_loop(two_buses(rating_mva=80, x_ohm=0.2), {"line": [0]}, overload_price=price)
    search = with_effort(search, tolerates_cheap_overloads=True)
    paying = take_step(search, first)
    verdict = first.verdicts[line(0)]
    violations = verdict.lasting.violations
    unpaid = replace(verdict.lasting, violations=replace(violations, excess=(1 - share_paid) * violations.excess))
    return search, replace(paying, verdicts={line(0): replace(verdict, lasting=unpaid)})


@pytest.mark.parametrize(("share_paid", "is_tolerated"), [(0.5, False), (0.999, True)])
def test_only_an_overload_whose_price_is_lost_in_the_accuracy_passes(share_paid, is_tolerated):
    search, iterate = overload_by_more_than_was_paid(10, share_paid)
    assert iterate.critical == [line(0)]
    assert (tolerate_cheap_overloads(search, iterate).critical == []) == is_tolerated


def test_a_dispatch_that_pays_for_no_overload_tolerates_none():
    search, iterate = overload_by_more_than_was_paid(50, 1 - 1e-6)
    assert not iterate.optimum.paid_overloads
    assert tolerate_cheap_overloads(search, iterate).critical == [line(0)]
