"""Search for switchings after an outage. An estimate orders the candidates, and a full AC power flow decides.

The search wants a secure state, then the least lost load, then the fewest switchings. The *depth* of a topology is its
number of switchings. Each depth is tried alone before the other controls join in, and one switching beats several
moves.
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
from pandapower_scopf.security.dispatch_price import MovePrices, price_dispatch
from pandapower_scopf.security.losses import drawing_units, find_lost_power
from pandapower_scopf.security.pcopf import Hints, PostContingencyOpf
from pandapower_scopf.security.severity import Attempt, Severity
from pandapower_scopf.tuning import security as tuning


@dataclass(frozen=True)
class Topology:
    """The outage with some switchings, and what they lead to."""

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
        p, units = np.where(self.grid.intact.unit_on, self.dispatch.p, 0.0), self.grid.units
        self.load = np.where(units.is_load, np.maximum(-p, 0), 0.0)
        self.generation = np.where(units.slack, 0.0, np.maximum(p, 0))
        self.draws = drawing_units(self.grid, self.dispatch)
        # Only then is a switching that is not enough worth handing to the NLP.
        free = (units.controllable & ~units.slack) | (units.regulates & ~units.holds_vm) | turning_slacks(self.grid)
        self.dispatch_can_help = bool((free & self.grid.intact.unit_on).any()) or len(self.grid.taps) > 0

    def start_search(
        self,
        outage: Switched,
        flow: Flow,
        values: Array,
        earlier: Outage | None,
        proposal: Actions | None = None,
        is_brief: bool = False,
    ) -> Search:
        """Return the search for one outage, whose power flow without actions is `flow`.

        The `earlier` topology is tried first, and `proposal` belongs to it. A brief search tries no new topology
        beyond single switchings.
        """
        start = self.severity.assess(NO_ACTIONS, flow, values)
        return Search(self, outage, start, toggles_of(earlier), proposal, is_brief)

    def lost_load(self, outage: Outage) -> float:
        """Return the load that is cut off. It is summed exactly, so that the same loads compare as equal."""
        return math.fsum(self.load[outage.units])

    def is_blackout(self, outage: Outage) -> bool:
        most_mw = self.grid.levers.max_lost_load_mw
        return len(outage.units) > 0 and bool(find_lost_power(self.grid, self.dispatch, [outage], most_mw).blackout[0])


class Search:
    """A beam search over the switchings of one outage. Its `root` is the topology with none."""

    def __init__(
        self,
        shared: Switching,
        outage: Switched,
        start: Attempt,
        earlier: Toggles,
        proposal: Actions | None,
        is_brief: bool,
    ) -> None:
        self.shared, self.proposal, self.is_brief = shared, proposal, is_brief
        self.fault, self.graph = shared.board.fault(outage), shared.board.graph
        usable = all(toggle < len(self.fault.usable) and self.fault.usable[toggle] for toggle in earlier)
        self.earlier = earlier if usable else ()
        self.root = self._build_topology(outage, start)
        # None stands for switchings that are not permitted.
        self.found: dict[Toggles, Topology | None] = {(): self.root}
        self._prices: dict[Toggles, float] = {}
        # What stays cut off even with every switch closed.
        closings = np.flatnonzero(self.fault.usable & ~self.graph.opens).tolist()
        part = self.graph.parts(self.graph.toggled(self.fault.blocks, closings))
        bus = shared.grid.units.bus
        reached = self.fault.unit_on & np.isin(part[bus], part[[self.graph.source, *bus[outage.new_slacks]]])
        self.least = replace(outage, units=outage.units[~reached[outage.units]])
        self.least_lost = shared.lost_load(self.least)

    def find_best(self) -> Topology:
        """Return the best topology with its actions. If none is secure, it is the one that the dispatch should help."""
        root = self._add_controls(self.root)
        # Where the NLP leans on the moves, a switching may spare the dispatch what they leave to it.
        unbeatable_actions = 1 if self.proposal is None else 0
        if self._is_enough(root) and root.n_actions <= unbeatable_actions:
            return root
        if enough := self._deepen(root):
            return enough
        if secure := [topology for topology in self.topologies() if topology.secure]:
            return min(secure, key=_preference)
        return self._choose_insecure(root) if self.shared.dispatch_can_help else root

    def _deepen(self, root: Topology) -> Topology | None:
        """Allow one more switching at a time, and return the first topology that is enough."""
        if self.shared.is_blackout(self.least):
            return None
        for depth in range(1, self.shared.switchable.max_switchings + 1):
            if found := self._switch_once_more(depth):
                return found
            if self._is_enough(root):
                return root
            if not self.shared.pcopf:
                continue
            for topology in self._select_for_controls(depth):
                with_controls = self._add_controls(topology)
                if self._is_enough(with_controls):
                    return with_controls
        return None

    def _choose_insecure(self, root: Topology) -> Topology:
        """Return the topology that is cheapest for the dispatch to secure. The earlier one wins a near tie."""
        present = self.found.get(self.earlier) or root
        shortlist = self._shortlist(self.least_violating(len(self.found)))
        rivals = [each for each in (root, *shortlist) if each.allowed and each is not present]
        if not rivals:
            return present if present.allowed else root
        cheapest = min(rivals, key=self._price)
        if present.allowed and self._price(cheapest) >= tuning.CLEAR_GAIN * self._price(present):
            return present
        return cheapest

    def topologies(self, depth: int | None = None) -> list[Topology]:
        """Return the permitted topologies that were tried: all, or those of one depth."""
        return [found for toggles, found in self.found.items() if found and depth in (None, len(toggles))]

    def least_violating(self, count: int) -> list[Topology]:
        """Return the switched topologies that lose the least load, and among those violate the least."""
        allowed = [each for each in self.topologies() if each.allowed and each.outage.toggles]
        return sorted(allowed, key=lambda each: (each.lost_load, each.severity))[:count]

    def _is_enough(self, topology: Topology) -> bool:
        """Return whether a topology is secure and resupplies all the load that can be reached."""
        return topology.secure and topology.lost_load <= self.least_lost

    def _switch_once_more(self, depth: int) -> Topology | None:
        """Return a topology of this depth that is enough. One that cuts off generation is the last choice."""
        for topology in self._try_depth(depth):
            if self._is_enough(topology) and topology.lost_gen <= self.root.lost_gen:
                return topology
        return min(filter(self._is_enough, self.topologies(depth)), key=_preference, default=None)

    def _try_depth(self, depth: int) -> Iterable[Topology]:
        """Solve and yield the topologies of one depth, the most promising first."""
        shared = self.shared
        if len(self.earlier) == depth:
            yield from self._try_additions(self.root, [self.earlier])
        if self.is_brief and depth > 1:
            return
        for parent in self._beam(depth - 2, tuning.BEAM_WIDTH):
            pairs = Candidates(shared.board, shared.dispatch, self.fault, parent.outage).find_pairs_through_idle_parts()
            yield from islice(self._try_additions(parent, pairs), tuning.FIRST_SWITCHING_TRIES)
        for parent in self._beam(depth - 1, tuning.BEAM_WIDTH):
            candidates = Candidates(shared.board, shared.dispatch, self.fault, parent.outage)
            yield from self._try_additions(parent, candidates.find_resupplying())
            if parent.start is None or parent.start.severity or not parent.radial:
                yield from self._try_additions(parent, candidates.find_waking())
                relieving = candidates.find_relieving(shared.severity, parent.start, parent.radial)
                n_tries = tuning.FIRST_SWITCHING_TRIES if depth == 1 else tuning.FURTHER_SWITCHING_TRIES
                singles = [(toggle,) for toggle in relieving.keeping_load]
                yield from islice(self._try_additions(parent, singles), n_tries)
                yield from self._bisect_cuts(parent, relieving.dropping_load)

    def _bisect_cuts(self, parent: Topology, cuts: list[int]) -> Iterable[Topology]:
        """Bisect for the opening that is enough and drops the least load.

        The estimate alone is too hopeful under a heavy overload.
        """
        while cuts:
            middle = len(cuts) // 2
            yield from self._try_additions(parent, [(cuts[middle],)])
            found = self.found[tuple(sorted((*parent.outage.toggles, cuts[middle])))]
            cuts = cuts[:middle] if found and not found.severity else cuts[middle + 1 :]

    def _beam(self, depth: int, count: int) -> list[Topology]:
        """Return the best topologies of one depth, which are worth further switchings."""
        return sorted(self.topologies(depth), key=lambda each: (each.lost_load, each.severity))[:count]

    def _try_additions(self, parent: Topology, additions: Iterable[Toggles]) -> Iterable[Topology]:
        """Solve and yield `parent` with each addition. Skip what was tried before and what is not permitted."""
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
            attempt = shared.severity.assess(NO_ACTIONS, flow) if flow else None
            self.found[toggles] = topology = self._build_topology(outage, attempt)
            yield topology

    def _is_radial(self, toggles: Toggles) -> bool:
        return not self.shared.switchable.keep_radial or self.graph.stays_radial(self.fault.blocks, toggles)

    def _build_topology(self, outage: Switched, attempt: Attempt | None) -> Topology:
        """Return the topology of a switched outage, with what it cuts off and whether it stays radial."""
        shared, lost = self.shared, outage.units
        return Topology(
            outage=outage,
            start=attempt,
            attempt=attempt,
            lost_load=shared.lost_load(outage),
            lost_gen=shared.generation[lost].sum(),
            radial=self._is_radial(outage.toggles),
            blackout=shared.is_blackout(outage),
        )

    def _price(self, topology: Topology) -> float:
        """Return what securing a topology would cost the dispatch, and infinity if its power flow diverges."""
        shared, toggles, start = self.shared, topology.outage.toggles, topology.start
        if start and toggles not in self._prices:
            self._prices[toggles] = price_dispatch(shared.prices, shared.severity, shared.power_flow.point, start)
        return self._prices.get(toggles, np.inf)

    def _shortlist(self, ranked: list[Topology]) -> list[Topology]:
        """Return the first few, and those that wake a standby tap or shunt, whose present position says little."""
        taps = self.shared.grid.taps
        standby = taps.branch[self.shared.grid.standby[taps.device]]
        first, others = ranked[: tuning.SHORTLIST], ranked[tuning.SHORTLIST :]
        return first + [each for each in others if np.isin(standby, each.outage.branches).any()]

    def _select_for_controls(self, depth: int) -> Iterable[Topology]:
        """Yield the topologies worth corrective actions: the earlier one, and those clearly better than the root."""
        root = self.root
        count = tuning.BRIEF_TOPOLOGIES_WITH_CONTROLS if self.is_brief else tuning.TOPOLOGIES_WITH_CONTROLS
        to_beat = min((each.lost_load for each in self.topologies() if each.secure), default=np.inf)
        hopeful = [each for each in self._beam(depth, len(self.found)) if each.allowed and each.lost_load < to_beat]
        yield from (each for each in hopeful if each.outage.toggles == self.earlier)
        hopeful = self._shortlist([each for each in hopeful if each.outage.toggles != self.earlier])
        for each in sorted(hopeful, key=lambda each: (each.lost_load, self._price(each)))[:count]:
            if each.lost_load < root.lost_load or self._price(each) < tuning.CLEAR_GAIN * self._price(root):
                yield each

    def _add_controls(self, topology: Topology) -> Topology:
        """Return a violating topology with the best corrective actions found, and any other as it is."""
        start, toggles, pcopf = topology.attempt, topology.outage.toggles, self.shared.pcopf
        if pcopf and start and topology.severity:
            proposal = self.proposal if toggles == self.earlier else None
            attempt = pcopf.correct(topology.outage, start.flow, start.values, Hints(proposal, is_brief=self.is_brief))
            self.found[toggles] = topology = replace(topology, attempt=attempt)
        return topology


def _preference(topology: Topology) -> tuple[float, int, float]:
    """Return the sort key of secure topologies."""
    return topology.lost_load, topology.n_actions, topology.lost_gen
