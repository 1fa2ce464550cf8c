"""What the NLP leaves violated. Post-contingency limits are soft, so it has a solution even where they conflict."""

from __future__ import annotations

from typing import NamedTuple

from pandapower_scopf.grid.study import Case, StateKey
from pandapower_scopf.loop.iterate import NO_LIMIT, Iterate


class Remainder(NamedTuple):
    """What the NLP leaves violated of one outage."""

    penalty: float  # the violations times their multipliers
    size: float  # the largest of them, weighted by kind
    limit: int  # the one that costs most


def find_remainders(iterate: Iterate) -> dict[Case, Remainder]:
    """Return the outages that the NLP did not secure and that are not given up, each by its dearest state."""
    remainders = dict[Case, Remainder]()
    for key in iterate.optimum.states:
        remainder = measure_remainder(iterate, key)
        if remainder.size > 0 and key.case not in iterate.given_up:
            remainders[key.case] = max(remainder, remainders.get(key.case, remainder))
    return remainders


def measure_remainder(iterate: Iterate, key: StateKey) -> Remainder:
    """Measure a state's violations beyond their tolerance, or else the fictitious power that it still needs."""
    state, limits = iterate.optimum.states[key], iterate.get_limits(key.case)
    forecast = state.forecast
    excess = forecast.excess.copy()
    excess[excess <= limits.tolerance_of(forecast.limit)] = 0.0
    if not excess.any():
        return Remainder(penalty=state.support * state.support_price, size=state.support, limit=NO_LIMIT)
    paid, weighted = excess * forecast.price, excess * limits.weight_of(forecast.limit)
    return Remainder(penalty=float(paid.sum()), size=float(weighted.max()), limit=int(forecast.limit[paid.argmax()]))
