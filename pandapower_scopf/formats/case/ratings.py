"""Turn a branch's rates A, B and C into its three limits."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.default_limits import NO_LIMIT, find_default_limits

# pandapower needs a rating even where no limit applies; this one keeps loading_percent near zero.
UNRATED_MVA = 99_999.0
# PSS/E's own examples fill an unused rate with this.
PLACEHOLDER_MVA = 1.0


def convert_rates(
    rates_mva: np.ndarray, remark_on: Callable[[np.ndarray, str], None]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the MVA that count as 100%, and the three limits in percent of them, by column."""
    stated_mva = np.where((rates_mva > 0) & np.isfinite(rates_mva), rates_mva, np.nan).T
    normal_mva, is_placeholder = stated_mva[0], _find_placeholders(stated_mva[0], stated_mva[1:])
    b_mva, c_mva = np.where(is_placeholder, np.nan, stated_mva[1:])
    # Cases disagree on which of B and C is higher. The higher one can only be meant for the shorter time.
    emergency_mva, short_term_mva = np.fmin(b_mva, c_mva), np.maximum(b_mva, c_mva)
    remark_on(
        is_placeholder[0] | is_placeholder[1], f"a rate B or C of up to {PLACEHOLDER_MVA:g} MVA is taken as not given."
    )
    remark_on(emergency_mva < normal_mva, "a rate B or C is below rate A, and is still the limit after an outage.")
    is_doubtful = (normal_mva == PLACEHOLDER_MVA) & (emergency_mva > 10 * normal_mva)
    remark_on(is_doubtful, f"a rate A of {PLACEHOLDER_MVA:g} MVA looks like a placeholder, but is the normal limit.")
    rating_mva = np.where(np.isnan(normal_mva), np.nan_to_num(emergency_mva, nan=UNRATED_MVA), normal_mva)
    return rating_mva, {
        "max_loading_percent": normal_mva / rating_mva * 100,
        "max_loading_percent_nminus1": emergency_mva / rating_mva * 100,
        "max_loading_percent_short_term": short_term_mva / rating_mva * 100,
    }


def state_missing_ratings(net: pandapowerNet) -> pandapowerNet:
    """Write "no limit" into each table in which no branch has a rate A, since NaN would mean the default there."""
    for name, column in find_default_limits(net):
        if column == "max_loading_percent":
            net[name][column] = NO_LIMIT[column]
    return net


def _find_placeholders(normal_mva: np.ndarray, b_and_c_mva: np.ndarray) -> np.ndarray:
    """Tell which rates B and C only fill their field.

    A small rate is real on a small branch, so it also has to be out of proportion to the branch's others.
    """
    without_a = (b_and_c_mva == PLACEHOLDER_MVA) | (b_and_c_mva < b_and_c_mva[::-1] / 2)
    return (b_and_c_mva <= PLACEHOLDER_MVA) & np.where(np.isnan(normal_mva), without_a, b_and_c_mva <= normal_mva / 2)
