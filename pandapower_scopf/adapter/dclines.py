"""Read the two ends of each dcline, and the directions in which it may run."""

from __future__ import annotations

from typing import Any

import numpy as np

from pandapower_scopf.adapter.table import Table
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.links import Links


def read_dclines(table: Table, priced: Array, first_unit: int, base_mva: float) -> tuple[list[dict[str, Any]], Links]:
    """Return the fields of the units at the from ends and at the to ends, and the links between them.

    `priced` masks the dclines whose P has a cost. As in runpp, a `p_mw` of zero is backward.
    """
    p_mw, loss_mw = table.required("p_mw"), table.required("loss_mw")
    gain = table.required("loss_percent") / 100 - 1
    table.reject(gain >= 0, "loss_percent", "must be below 100.")
    lowest, highest = _read_range(table, np.where(priced, p_mw, 0.0))
    from_sends = (highest > 0) & ((p_mw > 0) | (lowest >= 0))
    least, most = np.where(from_sends, [lowest, highest], [-highest, -lowest])
    reversible = (loss_mw >= 0) & (-least * (1 - gain) > loss_mw)
    with np.errstate(invalid="ignore"):
        highest_injection = np.where(reversible, gain * least - loss_mw, -np.maximum(least, 0))
    ends = []
    for end, sends, sends_now, sign in (("from", from_sends, p_mw > 0, -1.0), ("to", ~from_sends, p_mw <= 0, 1.0)):
        q_min, q_max = table.limits(f"min_q_{end}_mvar", f"max_q_{end}_mvar")
        ends.append(
            {
                "bus": table.bus(f"{end}_bus"),
                "sign": sign,
                "vm": table.positive(f"vm_{end}_pu"),
                "p": np.where(sends_now, -np.abs(p_mw), -gain * np.abs(p_mw) - loss_mw),
                "p_min": np.where(sends, -most, -np.inf),
                "p_max": np.where(sends, highest_injection, np.inf),
                "q_min": q_min,
                "q_max": q_max,
            }
        )
    at_from, at_to = first_unit + np.arange(2 * len(table)).reshape(2, -1)
    sender, receiver = np.where(from_sends, [at_from, at_to], [at_to, at_from])
    columns = (sender, receiver, gain, loss_mw / base_mva, reversible)
    return ends, Links(*(values[table.in_service] for values in columns))


def _read_range(table: Table, priced_p_mw: Array) -> tuple[Array, Array]:
    """Return the lowest and highest `p_mw`.

    Without `min_p_mw`, `max_p_mw` holds both ways. But a price is meant for the stated direction, so a priced dcline
    keeps that.
    """
    stated = ~np.isnan(table.number("min_p_mw"))
    rating = table.number("max_p_mw", np.inf)
    table.reject(~stated & (rating < 0), "max_p_mw", "must not be negative without a min_p_mw.")
    lowest, highest = table.limits("min_p_mw", "max_p_mw", np.where(priced_p_mw > 0, 0.0, -rating))
    return lowest, np.where(~stated & (priced_p_mw < 0), 0.0, highest)
