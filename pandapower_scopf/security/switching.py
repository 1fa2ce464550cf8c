"""The search for switchings after an outage. An estimate orders the candidates, and a full AC power flow decides.

It wants a secure state, then the least lost load, then the fewest switchings. Each number of switchings is tried
alone before the other controls join in, and one switching beats several moves.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.infeeds import turning_slacks
from pandapower_scopf.grid.levers import Switchable
from pandapower_scopf.grid.model import NO_ACTIONS, Actions
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.switching import Switchboard, Switched, Toggles, toggles_of
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.security.candidates import Candidates
from pandapower_scopf.security.dispatch_price import MovePrices, dispatch_price
from pandapower_scopf.security.losses import drawing_units, lost_power
from pandapower_scopf.security.pcopf import PostContingencyOpf
from pandapower_scopf.security.severity import Attempt, Severity

FIRST_TRIALS = 24  # power flows for the first switching, beside those that resupply
BEAM = 8  # topologies that get one more switching
FURTHER_TRIALS = 8  # power flows for each of them
WITH_CONTROLS = 2  # topologies of each depth that also get the post-contingency OPF
SHORTLIST = 8  # the least-violating topologies, which are compared by what securing them would cost
CLEAR_GAIN = 0.9  # an insecure topology counts as better only below this share of another's price


@dataclass(frozen=True)
class Topology:
    outage: Switched
    start: Attempt | None  # after the switchings alone; None where the power flow diverges
    attempt: Attempt | None  # with the other controls, where they were tried
    lost_load: float
    lost_gen: float
    radial: bool  # as far as `keep_radial` asks
    blackout: bool

    @property
    def severity(self) -> float:
        return self.attempt.severity if self.attempt else np.inf

    @property
    def allowed(self) -> bool:
        return self.attempt is not None and self.radial and not self.blackout

    @property
    def secure(self) -> bool:
        return self.allowed and not self.severity

    @property
    def n_actions(self) -> int:
        return len(self.outage.toggles) + (len(self.attempt.actions) if self.attempt else 0)


class Switching:
    """What the searches of one dispatch share."""

    def __init__(
        self, power_flow: PowerFlow, switchable: Switchable, pcopf: PostContingencyOpf | None, prices: MovePrices
    ) -> None:
        self.power_flow, self.switchable, self.pcopf, self.prices = power_flow, switchable, pcopf, prices
        self.grid, self.dispatch = power_flow.grid, power_flow.point.dispatch
        self.board, self.severity = Switchboard(self.grid, switchable), Severity(power_flow)
        p, units = self.dispatch.p * self.grid.intact.unit_on, self.grid.units
        self.load, self.generation = np.maximum(-p, 0) * units.is_load, np.maximum(p, 0) * ~units.slack
        self.draws = drawing_units(self.grid, self.dispatch)
        # Only then is a switching that is not enough worth handing to the NLP.
        free = units.controllable & ~units.slack | units.regulates & ~units.holds_vm | turning_slacks(self.grid)
        self.dispatch_can_help = bool((free & self.grid.intact.unit_on).any()) or len(self.grid.taps) > 0

    def search(
        self, outage: Switched, flow: Flow, values: Array, earlier: Outage | None, proposal: Actions | None, brief: bool
    ) -> Search:
        """`proposal` belongs to the `earlier` topology. A `brief` search tries no new one beyond single switchings."""
        return Search(
            self, outage, self.severity.judged(NO_ACTIONS, flow, values), toggles_of(earlier), proposal, brief
        )

    def lost_load(self, outage: Outage) -> float:
        """Summed exactly, so that the same loads compare as equal."""
        return math.fsum(self.load[outage.units])

    def is_blackout(self, outage: Outage) -> bool:
        most_mw = self.grid.levers.max_lost_load_mw
        return len(outage.units) > 0 and bool(lost_power(self.grid, self.dispatch, [outage], most_mw).blackout[0])


class Search:
    def __init__(
        self,
        shared: Switching,
        outage: Switched,
        start: Attempt,
        earlier: Toggles,
        proposal: Actions | None,
        brief: bool,
    ) -> None:
        self.shared, self.proposal, self.brief = shared, proposal, brief
        self.fault, self.graph = shared.board.fault(outage), shared.board.graph
        usable = all(toggle < len(self.fault.usable) and self.fault.usable[toggle] for toggle in earlier)
        self.earlier = earlier if usable else ()
        self.root = self._topology(outage, start)
        self.found: dict[Toggles, Topology | None] = {(): self.root}
        self._prices: dict[Toggles, float] = {}
        closings = np.flatnonzero(self.fault.usable & ~self.graph.opens).tolist()
        part = self.graph.parts(self.graph.toggled(self.fault.blocks, closings))
        bus = shared.grid.units.bus
        reached = self.fault.unit_on & np.isin(part[bus], part[[self.graph.source, *bus[outage.new_slacks]]])
        self.least = replace(outage, units=outage.units[~reached[outage.units]])
        self.least_lost = shared.lost_load(self.least)

    def best(self) -> Topology:
        root = self._with_controls(self.root)
        # Where the NLP leans on the moves, a switching may spare the dispatch what they leave to it.
        if self._is_enough(root) and root.n_actions <= (self.proposal is None):
            return root
        deepest = 0 if self.shared.is_blackout(self.least) else self.shared.switchable.max_switchings
        for depth in range(1, deepest + 1):
            if found := self._switch_once_more(depth):
                return found
            if self._is_enough(root):
                return root
            for topology in self._worth_controls(depth) if self.shared.pcopf else ():
                if self._is_enough(found := self._with_controls(topology)):
                    return found
        if secure := [topology for topology in self.topologies() if topology.secure]:
            return min(secure, key=_preference)
        if not self.shared.dispatch_can_help:
            return root
        present = self.found.get(self.earlier) or root
        rivals = [each for each in (root, *self._shortlist(self.least_violating(len(self.found)))) if each.allowed]
        if not (rivals := [each for each in rivals if each is not present]):
            return present if present.allowed else root
        cheapest = min(rivals, key=self._price)
        return present if present.allowed and self._price(cheapest) >= CLEAR_GAIN * self._price(present) else cheapest

    def topologies(self, depth: int | None = None) -> list[Topology]:
        return [found for toggles, found in self.found.items() if found and depth in (None, len(toggles))]

    def least_violating(self, count: int) -> list[Topology]:
        """Of the switched topologies that were tried."""
        allowed = [each for each in self.topologies() if each.allowed and each.outage.toggles]
        return sorted(allowed, key=lambda each: (each.lost_load, each.severity))[:count]

    def _is_enough(self, topology: Topology) -> bool:
        return topology.secure and topology.lost_load <= self.least_lost

    def _switch_once_more(self, depth: int) -> Topology | None:
        """One that cuts off generation is taken only when no other of this depth will do."""
        for topology in self._trials(depth):
            if self._is_enough(topology) and topology.lost_gen <= self.root.lost_gen:
                return topology
        return min(filter(self._is_enough, self.topologies(depth)), key=_preference, default=None)

    def _trials(self, depth: int) -> Iterable[Topology]:
        shared = self.shared
        if len(self.earlier) == depth:
            yield from self._solved(self.root, [self.earlier])
        if self.brief and depth > 1:
            return
        for parent in self._beam(depth - 2, BEAM):
            pairs = Candidates(shared.board, shared.dispatch, self.fault, parent.outage).through_idle_parts()
            yield from islice(self._solved(parent, pairs), FIRST_TRIALS)
        for parent in self._beam(depth - 1, BEAM):
            candidates = Candidates(shared.board, shared.dispatch, self.fault, parent.outage)
            yield from self._solved(parent, candidates.resupplying())
            if parent.start is None or parent.start.severity or not parent.radial:
                yield from self._solved(parent, candidates.waking())
                toggles, cuts = candidates.relieving(shared.severity, parent.start, parent.radial)
                yield from islice(self._solved(parent, zip(toggles)), FIRST_TRIALS if depth == 1 else FURTHER_TRIALS)
                yield from self._bisected(parent, cuts)

    def _bisected(self, parent: Topology, cuts: list[int]) -> Iterable[Topology]:
        """Towards the opening that gives up the least load. The estimate is too hopeful under a heavy overload."""
        while cuts:
            middle = len(cuts) // 2
            yield from self._solved(parent, [(cuts[middle],)])
            found = self.found[tuple(sorted((*parent.outage.toggles, cuts[middle])))]
            cuts = cuts[:middle] if found and not found.severity else cuts[middle + 1 :]

    def _beam(self, depth: int, count: int) -> list[Topology]:
        return sorted(self.topologies(depth), key=lambda each: (each.lost_load, each.severity))[:count]

    def _solved(self, parent: Topology, additions: Iterable[Toggles]) -> Iterable[Topology]:
        """Skips, without a power flow, what was tried before and what is not permitted."""
        shared, lost_before = self.shared, self.root.outage.units
        for added in additions:
            toggles = tuple(sorted(parent.outage.toggles + added))
            if toggles in self.found:
                continue
            self.found[toggles] = None
            is_last = len(toggles) == shared.switchable.max_switchings
            if (is_last or not parent.radial) and not self._is_radial(toggles):
                continue
            outage = shared.board.after(self.fault, parent.outage, toggles)
            if outage is None or shared.draws[np.setdiff1d(outage.units, lost_before, assume_unique=True)].any():
                continue
            flow = shared.power_flow.solve(outage)
            attempt = shared.severity.judged(NO_ACTIONS, flow) if flow else None
            self.found[toggles] = topology = self._topology(outage, attempt)
            yield topology

    def _is_radial(self, toggles: Toggles) -> bool:
        return not self.shared.switchable.keep_radial or self.graph.stays_radial(self.fault.blocks, toggles)

    def _topology(self, outage: Switched, attempt: Attempt | None) -> Topology:
        shared, lost = self.shared, outage.units
        load, radial = shared.lost_load(outage), self._is_radial(outage.toggles)
        return Topology(
            outage, attempt, attempt, load, shared.generation[lost].sum(), radial, shared.is_blackout(outage)
        )

    def _price(self, topology: Topology) -> float:
        shared, toggles, start = self.shared, topology.outage.toggles, topology.start
        if start and toggles not in self._prices:
            self._prices[toggles] = dispatch_price(shared.prices, shared.severity, shared.power_flow.point, start)
        return self._prices.get(toggles, np.inf)

    def _shortlist(self, ranked: list[Topology]) -> list[Topology]:
        """The first few, and those that wake a standby tap or shunt, whose present step says little of its use."""
        taps = self.shared.grid.taps
        standby = taps.branch[self.shared.grid.standby[taps.device]]
        return ranked[:SHORTLIST] + [
            each for each in ranked[SHORTLIST:] if np.isin(standby, each.outage.branches).any()
        ]

    def _worth_controls(self, depth: int) -> Iterable[Topology]:
        """The earlier one, and those that are clearly better than the root."""
        root, count = self.root, WITH_CONTROLS - self.brief
        to_beat = min((each.lost_load for each in self.topologies() if each.secure), default=np.inf)
        hopeful = [each for each in self._beam(depth, len(self.found)) if each.allowed and each.lost_load < to_beat]
        yield from (each for each in hopeful if each.outage.toggles == self.earlier)
        hopeful = self._shortlist([each for each in hopeful if each.outage.toggles != self.earlier])
        for each in sorted(hopeful, key=lambda each: (each.lost_load, self._price(each)))[:count]:
            if each.lost_load < root.lost_load or self._price(each) < CLEAR_GAIN * self._price(root):
                yield each

    def _with_controls(self, topology: Topology) -> Topology:
        start, toggles, pcopf = topology.attempt, topology.outage.toggles, self.shared.pcopf
        if pcopf and start and topology.severity:
            proposal = self.proposal if toggles == self.earlier else None
            attempt = pcopf.correct(topology.outage, start.flow, start.values, proposal, self.brief)
            self.found[toggles] = topology = replace(topology, attempt=attempt)
        return topology


def _preference(topology: Topology) -> tuple[float, int, float]:
    return topology.lost_load, topology.n_actions, topology.lost_gen
