"""What an NLP that leaves limits violated says about which outages conflict."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compression.neighbourhood import nearest_nodes
from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.limits import KIND_WEIGHT
from pandapower_scopf.loop import constants
from pandapower_scopf.loop.selection import Selection
from pandapower_scopf.loop.study import Study
from pandapower_scopf.nlp.master import Optimum


class Remainder(NamedTuple):
    """What the NLP leaves violated of one outage."""

    penalty: float  # the violations times their multipliers
    severity: float  # the worst of them, weighted by kind


def left_violated(study: Study, optimum: Optimum) -> dict[str, Remainder]:
    """The outages that the NLP does not secure, those that pay most for it first."""
    limits, left = study.grid.limits, dict[str, Remainder]()
    for key, forecast in optimum.forecasts.items():
        violated = forecast.excess > limits.tolerance_of(forecast.limit)
        if (support := optimum.support.get(key, 0.0)) > 0:
            found = Remainder(support * optimum.support_price[key], support)
        elif violated.any():
            weighted = forecast.excess * KIND_WEIGHT[limits.kind(forecast.limit)] * violated
            paid = (forecast.excess * forecast.price) @ violated
            found = Remainder(float(paid), float(weighted.max()))
        else:
            continue
        left[key[0]] = max(found, left.get(key[0], found))
    return dict(sorted(left.items(), key=lambda item: -item[1].penalty))


def pressures(study: Study, optimum: Optimum) -> defaultdict[str, float]:
    """The sum of each outage's multipliers, in units of the penalty."""
    pressure = defaultdict[str, float](float)
    for key, forecast in optimum.forecasts.items():
        pressure[key[0]] += (forecast.price / KIND_WEIGHT[study.grid.limits.kind(forecast.limit)]).sum()
        pressure[key[0]] += optimum.support_price.get(key, 0.0)
    return pressure


def concede(selection: Selection, optimum: Optimum, names: Iterable[str]) -> None:
    """Take outages out of the NLP, and note the limit that defeats each and the outages that are in its way."""
    study, pressure = selection.study, pressures(selection.study, optimum)
    worst = {
        name: int(forecast.limit[np.argmax(forecast.excess * forecast.price)])
        for (name, _), forecast in optimum.forecasts.items()
        if len(forecast.limit)
    }
    names, area = list(names), cache(lambda name: neighbourhood(study, name, worst.get(name, -1)))
    for name in names:
        others = [other for other in pressure if other not in names and other not in selection.conceded]
        others = [other for other in others if pressure[other] > constants.BLOCKING_SHARE**2 * pressure[name]]
        if len(names) > 1:
            near = [other for other in others if (area(name) & area(other)).any()]
            others = near or others
        others.sort(key=lambda other: -pressure[other])
        record = selection.concede(name)
        record.limit = worst.get(name, -1)
        record.blockers = tuple(o for o in others if pressure[o] > constants.BLOCKING_SHARE * pressure[others[0]])


def apart(study: Study, limit_by_name: Mapping[str, int]) -> Iterator[list[str]]:
    """The outages in groups, within which no two neighbourhoods overlap."""
    waiting = {name: neighbourhood(study, name, limit) for name, limit in limit_by_name.items()}
    while waiting:
        taken, group = np.zeros(study.grid.intact.n_nodes, bool), []
        for name in list(waiting):
            if not (waiting[name] & taken).any():
                taken |= waiting.pop(name)
                group.append(name)
        yield group


def neighbourhood(study: Study, name: str, limit: int) -> Array:
    """A mask of the nodes around an outage and one of its limits, if that is not -1."""
    grid = study.grid
    nodes = nearest_nodes(grid, study.outages[name], np.array([limit] if limit >= 0 else [], np.int64))
    return mask_of(nodes[: constants.NEIGHBOURHOOD_NODES], grid.intact.n_nodes)
