"""The non-dominated filter against brute force."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from references import TIGHT, reference_case

from pandapower_scopf import runscopf
from pandapower_scopf.security.filter import find_non_dominated
from pandapower_scopf.security.measure import Violations

excess_by_limit = st.lists(st.sampled_from([0.0, 0.0, 0.25, 1.0, 3.0]), min_size=5, max_size=5).filter(any)


@settings(max_examples=200)
@given(st.lists(excess_by_limit, max_size=12))
def test_it_keeps_exactly_those_that_no_other_dominates(rows):
    excess = np.array(rows)
    expected = [
        k
        for k, own in enumerate(excess)
        if not any((other >= own).all() and ((other > own).any() or j < k) for j, other in enumerate(excess))
    ]
    found = find_non_dominated([Violations(np.flatnonzero(row), row[row > 0]) for row in excess])
    assert sorted(found) == expected


def test_it_keeps_states_out_of_the_nlp():
    in_nlp = [
        runscopf(*reference_case("pglib_opf_case30_as"), selection=selection, n_jobs=1, **TIGHT).contingencies.in_nlp
        for selection in ("non_dominated", "critical")
    ]
    assert 0 < in_nlp[0].sum() < in_nlp[1].sum()
