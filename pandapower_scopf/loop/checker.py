"""The security analysis module. Between full sweeps it checks only the outages that were near their limits."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pandapower_scopf.grid.arrays import largest
from pandapower_scopf.grid.limits import KIND_WEIGHT, Kind
from pandapower_scopf.loop.constants import ALWAYS_SWEEP_UP_TO, SEVERE, WATCHED_SHARE
from pandapower_scopf.loop.selection import Selection
from pandapower_scopf.loop.study import Study
from pandapower_scopf.nlp.master import Optimum
from pandapower_scopf.parallel import Workers
from pandapower_scopf.security.analysis import analyse
from pandapower_scopf.security.dispatch_price import MovePrices
from pandapower_scopf.security.losses import Losses, lost_power
from pandapower_scopf.security.verdict import Setting, Verdict


@dataclass(frozen=True)
class Assessment:
    """A dispatch and the power flows of some or all outages at it."""

    study: Study
    optimum: Optimum
    verdicts: dict[str, Verdict]
    prices: MovePrices | None = None

    @property
    def setting(self) -> Setting:
        fixed = self.optimum.problem.fixed_steps
        return Setting(
            self.study.grid, self.optimum.point, len(fixed) > 0 and not np.isnan(fixed).any(), None, self.prices
        )

    @property
    def complete(self) -> bool:
        return len(self.verdicts) == len(self.study.outages)

    @cached_property
    def losses(self) -> Losses:
        """As reported: a switching that is not enough does not count."""
        return self._lost({name: verdict for name, verdict in self.verdicts.items() if verdict.within_limits})

    @cached_property
    def mendable(self) -> dict[str, Verdict]:
        """All but the blackouts."""
        blackout = self._lost(self.verdicts).blackout
        return {
            name: verdict for (name, verdict), lost in zip(self.verdicts.items(), blackout, strict=True) if not lost
        }

    @cached_property
    def failing(self) -> list[str]:
        return [
            name for name, verdict in self.verdicts.items() if not (verdict.within_limits and name in self.mendable)
        ]

    def severity(self, name: str) -> float:
        """The outage's worst violation, weighted by its kind. To diverge counts as 1."""
        return self._worst(name)[0] if self.verdicts[name].converged else 1.0

    def is_severe(self, name: str) -> bool:
        verdict, kind = self.verdicts[name], self.study.grid.limits.kind
        found = verdict.lasting.violations, verdict.short_term.violations
        return not verdict.converged or any((each.excess > SEVERE[kind(each.limit)]).any() for each in found)

    def worst_limit(self, name: str) -> int:
        """-1 if the outage violates none."""
        return self._worst(name)[1]

    def _worst(self, name: str) -> tuple[float, int]:
        verdict, worst = self.verdicts[name], (0.0, -1)
        for found in filter(len, (verdict.lasting.violations, verdict.short_term.violations)):
            weighted = found.excess * KIND_WEIGHT[self.study.grid.limits.kind(found.limit)]
            worst = max(worst, (float(weighted.max()), int(found.limit[weighted.argmax()])))
        return worst

    def _lost(self, acting: Mapping[str, Verdict]) -> Losses:
        study = self.study
        outages = [(name in acting and acting[name].switched) or study.outages[name] for name in self.verdicts]
        return lost_power(study.grid, self.optimum.point.dispatch, outages, study.options.max_lost_load_mw)


class Checker:
    def __init__(self, study: Study, workers: Workers) -> None:
        self.study, self.workers = study, workers
        self.latest: dict[str, Verdict] = {}

    def check(self, known: Assessment, selection: Selection, wanted: Collection[str]) -> Assessment:
        """`known`, with the `wanted` outages that it lacks."""
        names = [name for name in self.study.outages if name in wanted and name not in known.verdicts]
        requests = [selection.request(name, self.latest.get(name)) for name in names]
        found = dict(zip(names, analyse(self.workers, known.setting, requests), strict=True))
        self.latest |= found
        found |= known.verdicts
        return replace(known, verdicts={name: found[name] for name in self.study.outages if name in found})

    def watch_list(self, selection: Selection) -> Collection[str]:
        if len(self.study.outages) <= ALWAYS_SWEEP_UP_TO:
            return self.study.outages
        hopeless = {name for name in selection.conceded if selection.is_settled(name)}
        names = [name for name in self.latest if name not in hopeless]
        watched = {name for name, _ in selection.states} | (self.study.outages.keys() - self.latest.keys())
        excess = np.array([self.latest[name].untouched.extremes[3:7] for name in names]).reshape(-1, 4)
        violating = np.array([not self.latest[name].within_limits for name in names], bool)
        # Nearly every outage may break the slack's limit, and the worst of them stand for the others.
        by_units = violating & (excess[:, : Kind.P] <= self.study.grid.limits.tolerance[: Kind.P]).all(axis=1)
        by_units &= (excess[:, Kind.P :] > 0).any(axis=1)
        worst = largest(np.where(by_units, excess[:, Kind.P :].max(axis=1), 0.0), ALWAYS_SWEEP_UP_TO, above=0.0)
        watched |= {names[k] for k in [*np.flatnonzero(violating & ~by_units), *worst]}
        for nearness, share in zip(excess.T, WATCHED_SHARE, strict=True):
            watched |= {names[k] for k in largest(nearness, max(10, int(share * len(names))))}
        return watched
