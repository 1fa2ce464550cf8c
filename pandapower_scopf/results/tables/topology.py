"""The tables of the preventive switchings and of the investments."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.decisions import Decided, Worth
from pandapower_scopf.adapter.topology import Action, Toggle

TOPOLOGY_COLUMNS = {"action": np.int64, "element": object, "index": np.int64, "quantity": object} | {
    "before": float,
    "after": float,
    "saving": float,
    "secures": object,
}
BUILT_COLUMNS = {"element": object, "index": np.int64, "construction_cost": float, "needed_for": object}
NO_TOPOLOGY = pd.DataFrame(columns=list(TOPOLOGY_COLUMNS)).astype(TOPOLOGY_COLUMNS)


def tabulate_topology(net: pandapowerNet, decided: Decided, labels: pd.Index | None) -> pd.DataFrame:
    """Tabulate each cell that an action has changed in `net`. `labels` name the periods, if there are many."""
    rows, number = [], 0
    for move in decided.decisions.moves:
        worth = decided.worths.get(move, Worth())
        for action in move:
            number += 1
            rows += [(number, *cell, worth.saving, _name_secured(worth, labels)) for cell in _list_cells(net, action)]
    return pd.DataFrame(rows, columns=list(TOPOLOGY_COLUMNS)).astype(TOPOLOGY_COLUMNS) if rows else NO_TOPOLOGY


def tabulate_built(decided: Decided, labels: pd.Index | None) -> pd.DataFrame:
    """Tabulate the investments, the dearest first."""
    builds = sorted(decided.decisions.builds, key=lambda build: (-build.cost, build))
    rows = [(*build[:3], _name_secured(decided.worths.get(build, Worth()), labels)) for build in builds]
    replaces = np.array([-1 if build.replaces is None else build.replaces for build in builds], np.int64)
    return pd.DataFrame(rows, columns=list(BUILT_COLUMNS)).astype(BUILT_COLUMNS).assign(replaces=replaces)


def _list_cells(net: pandapowerNet, action: Action) -> Iterator[tuple]:
    if isinstance(action, Toggle):
        yield *action.cell, float(not action.closes), float(action.closes)
    else:
        yield from ((*cell, action.bus, action.find_second_bar(net)) for cell in action.moved)


def _name_secured(worth: Worth, labels: pd.Index | None) -> str:
    return ", ".join(name if labels is None else f"{name} at {labels[row]}" for row, name in worth.secures)
