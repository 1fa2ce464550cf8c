"""The cases in which a capacity has to hold: the net as it is, or each of its scenarios."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.admittances import working_copy
from pandapower_scopf.adapter.availability import cap_sgens_at_setpoints
from pandapower_scopf.adapter.contingencies import as_contingencies
from pandapower_scopf.adapter.profiles import find_sgens_bound_by_profile
from pandapower_scopf.adapter.read import announce_idle_contingencies
from pandapower_scopf.adapter.scenarios import read_scenarios
from pandapower_scopf.capacity.baseline import Baseline
from pandapower_scopf.capacity.search import Capacity
from pandapower_scopf.capacity.setup import Setup, check_baseline
from pandapower_scopf.progress import Progress
from pandapower_scopf.security.analysis import power_flow_seconds

ROUNDS = 6  # about, for one capacity


class Variants:
    """The net in each scenario, or just once if there are none."""

    def __init__(self, net: pandapowerNet, scenarios: Any, contingencies: Any) -> None:
        self._net, self._profiles = net, None if scenarios is None else read_scenarios(net, scenarios)
        self.names: list[Hashable] = list(self._profiles.labels) if self._profiles else [None]
        ever_in_service = self._profiles.ever_in_service(net) if self._profiles else net
        self.contingencies = as_contingencies(ever_in_service, contingencies)
        announce_idle_contingencies(ever_in_service, self.contingencies)

    def copy_net(self, row: int, redispatch: bool, moved_sgens: Collection[int] = ()) -> pandapowerNet:
        """Return a private copy of one scenario's net. A redispatch may curtail its wind, but not raise it."""
        if not self._profiles:
            return working_copy(self._net)
        net = working_copy(self._profiles.at(self._net, row))
        bound = find_sgens_bound_by_profile(self._profiles).difference(list(moved_sgens))
        return cap_sgens_at_setpoints(net, bound) if redispatch else net

    def naming(self, row: int) -> AbstractContextManager[None]:
        """Say which scenario an error in the enclosed work is about."""
        return self._profiles.naming(row) if self._profiles else nullcontext()

    def describe(self, row: int) -> str:
        return f" in scenario {self.names[row]}" if self._profiles else ""


class Case(NamedTuple):
    """One scenario, solved at 0 MW of new power."""

    setup: Setup
    baseline: Baseline

    def on_one_core(self) -> Case:
        return self._replace(setup=replace(self.setup, options=replace(self.setup.options, n_jobs=1)))

    def guess_seconds(self) -> float:
        """Guess the time that one capacity takes."""
        period = self.setup.period
        return ROUNDS * (0.03 + (len(period.outages) + 200) * power_flow_seconds(period.grid))


def check_cases(
    variants: Variants, nets: Sequence[pandapowerNet], setups: Sequence[Setup], negligible_percent: float, bar: Progress
) -> list[Case]:
    """Solve each scenario at 0 MW."""
    return [
        Case(setup, check_baseline(net, setup, variants.contingencies, negligible_percent, bar, variants.describe(row)))
        for row, (net, setup) in enumerate(zip(nets, setups, strict=True))
    ]


class Least(NamedTuple):
    """The smallest capacity of any case."""

    capacity: Capacity
    case: int


def find_least(by_case: Sequence[Capacity]) -> Least:
    case = min(range(len(by_case)), key=lambda case: by_case[case].p_mw)
    return Least(by_case[case], case)


def list_failing(cases: Iterable[Case]) -> list[str]:
    """Name the outages that fail at 0 MW in any case."""
    return list(dict.fromkeys(name for case in cases for name in case.baseline.failing))
