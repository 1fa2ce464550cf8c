"""A branch's rates A, B and C as its three limits."""

from __future__ import annotations

import numpy as np

# pandapower needs a rating even where no limit applies; this one keeps loading_percent near zero.
UNRATED_MVA = 99_999.0


def ratings(rates_mva: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The MVA that count as 100%, and the three limits in percent of them."""
    normal_mva, b_mva, c_mva = np.where((rates_mva > 0) & np.isfinite(rates_mva), rates_mva, np.nan).T
    # Cases disagree on which of B and C is higher. The higher one can only be meant for the shorter time.
    emergency_mva, short_term_mva = np.fmin(b_mva, c_mva), np.maximum(b_mva, c_mva)
    rating_mva = np.where(np.isnan(normal_mva), np.nan_to_num(emergency_mva, nan=UNRATED_MVA), normal_mva)
    return rating_mva, {
        "max_loading_percent": normal_mva / rating_mva * 100,
        "max_loading_percent_nminus1": emergency_mva / rating_mva * 100,
        "max_loading_percent_short_term": short_term_mva / rating_mva * 100,
    }
