"""The security analysis module. Between full sweeps it checks only the outages that were near their limits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import largest
from pandapower_scopf.grid.limits import KIND_WEIGHT
from pandapower_scopf.loop.selection import Selection
from pandapower_scopf.loop.study import Study
from pandapower_scopf.nlp.master import Optimum
from pandapower_scopf.parallel import Workers
from pandapower_scopf.security.analysis import analyse
from pandapower_scopf.security.losses import Losses, lost_power
from pandapower_scopf.security.verdict import Request, Setting, Verdict

ALWAYS_SWEEP_UP_TO = 300
WATCHED_SHARE = np.array([0.05, 0.01, 0.005, 0.0])  # of all outages: those nearest a limit of each Kind


@dataclass(frozen=True)
class Assessment:
    optimum: Optimum
    whole_steps: bool
    verdicts: dict[str, Verdict]
    losses: Losses
    blackouts: frozenset[str]

    @property
    def complete(self) -> bool:
        return len(self.verdicts) == len(self.losses.blackout)

    @property
    def mendable(self) -> dict[str, Verdict]:
        return {name: verdict for name, verdict in self.verdicts.items() if name not in self.blackouts}

    @property
    def n_failing(self) -> int:
        return sum(not verdict.within_limits for verdict in self.mendable.values())


class Checker:
    def __init__(self, study: Study, workers: Workers, selection: Selection) -> None:
        self.study, self.workers, self.selection = study, workers, selection
        self.latest: dict[str, Verdict] = {}

    def check(self, optimum: Optimum, whole_steps: bool, everything: bool) -> Assessment:
        everything |= len(self.study.outages) <= ALWAYS_SWEEP_UP_TO
        return self._extended(self._unchecked(optimum, whole_steps), None if everything else self._watched())

    def repeated(self, earlier: Assessment) -> Assessment:
        """An earlier run's dispatch under the present outages, with its actions as proposals."""
        actions = {name: verdict.actions for name, verdict in earlier.verdicts.items() if len(verdict.actions)}
        requests = {name: Request(outage, proposal=actions.get(name)) for name, outage in self.study.outages.items()}
        assessment = self._unchecked(earlier.optimum, earlier.whole_steps)
        return replace(assessment, verdicts=self._analysed(assessment, requests))

    def completed(self, assessment: Assessment) -> Assessment:
        return self._extended(assessment, None)

    def severity(self, assessment: Assessment) -> float:
        """The sum of all violations. A diverged outage counts as a 100% overload."""
        total = 0.0
        for verdict in assessment.mendable.values():
            total += not verdict.converged
            for found in (verdict.lasting.violations, verdict.short_term.violations):
                total += found.excess @ KIND_WEIGHT[self.study.grid.limits.kind(found.limit)] if len(found) else 0.0
        return total

    def _unchecked(self, optimum: Optimum, whole_steps: bool) -> Assessment:
        study = self.study
        outages, options = list(study.outages.values()), study.options
        losses = lost_power(study.grid, optimum.point.dispatch, outages, options.max_lost_load_mw)
        blackouts = frozenset(name for name, lost in zip(study.outages, losses.blackout, strict=True) if lost)
        return Assessment(optimum, whole_steps, {}, losses, blackouts)

    def _analysed(self, assessment: Assessment, requests: dict[str, Request]) -> dict[str, Verdict]:
        setting = Setting(self.study.grid, assessment.optimum.point, assessment.whole_steps)
        return dict(zip(requests, analyse(self.workers, setting, list(requests.values())), strict=True))

    def _extended(self, assessment: Assessment, wanted: set[str] | None) -> Assessment:
        known = assessment.verdicts
        names = [name for name in self.study.outages if name not in known and (wanted is None or name in wanted)]
        found = self._analysed(assessment, {name: self.selection.request(name) for name in names})
        self.latest |= found
        found |= known
        return replace(assessment, verdicts={name: found[name] for name in self.study.outages if name in found})

    def _watched(self) -> set[str]:
        names = list(self.latest)
        watched = {name for name, _ in self.selection.states} | (self.study.outages.keys() - self.latest.keys())
        watched |= {name for name in names if not self.latest[name].within_limits}
        excess = np.array([self.latest[name].untouched.extremes[3:] for name in names]).reshape(-1, 4)
        for nearness, share in zip(excess.T, WATCHED_SHARE, strict=True):
            watched |= {names[k] for k in largest(nearness, max(10, int(share * len(names))))}
        return watched
