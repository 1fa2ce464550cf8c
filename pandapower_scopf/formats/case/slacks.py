"""Choose the generators that are slacks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


class Slacks(NamedTuple):
    """The chosen slacks, as masks over the generators, and the buses that they supply."""

    is_slack: np.ndarray
    stands_in: np.ndarray  # a slack for want of one at a reference bus
    bus_is_supplied: np.ndarray
    n_islands: int  # of those that are supplied


def label_parts(ends: np.ndarray, n_buses: int) -> np.ndarray:
    """Return a label for each bus, shared by those that the two rows of `ends` join."""
    return connected_components(coo_array((np.ones(ends.shape[1]), ends), shape=(n_buses,) * 2), directed=False)[1]


def choose_slacks(ends: np.ndarray, bus_is_reference: np.ndarray, gen_bus: np.ndarray, regulates: np.ndarray) -> Slacks:
    """Choose the first running generator of each reference bus. An island without one takes its first PV bus."""
    island = label_parts(ends, len(bus_is_reference))
    held_bus, first_of_bus = np.unique(gen_bus[regulates], return_index=True)
    is_reference = bus_is_reference[held_bus]
    stands_in = np.zeros_like(is_reference)
    stands_in[np.unique(island[held_bus], return_index=True)[1]] = True
    stands_in &= ~np.isin(island[held_bus], island[held_bus[is_reference]])
    first_gen, rows = np.flatnonzero(regulates)[first_of_bus], np.arange(len(gen_bus))
    return Slacks(
        np.isin(rows, first_gen[is_reference | stands_in]),
        np.isin(rows, first_gen[stands_in]),
        np.isin(island, island[held_bus]),
        len(np.unique(island[held_bus])),
    )
