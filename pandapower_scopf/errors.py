"""The errors and the warning that users see."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pandapower.auxiliary import OPFNotConverged

if TYPE_CHECKING:
    from pandapower_scopf.results.periods import PeriodResults
    from pandapower_scopf.results.plan import ReinforcementPlan
    from pandapower_scopf.results.result import Result


class InputError(ValueError):
    """The net, the contingencies, a file or an option cannot be used as given."""


class NotConverged(OPFNotConverged):
    """No dispatch was found that keeps the limits of the intact grid."""


class PeriodsInConflict(NotConverged):
    """The same for time steps or scenarios, where a limit between them takes part, such as a ramp."""


class NoPowerFlow(NotConverged):
    """Some `periods` of a study have no power flow at any dispatch that was tried, even beyond their limits."""

    def __init__(self, message: str, periods: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.periods = periods


class NotSecure(OPFNotConverged):
    """Some contingencies stay insecure; `result` holds the least-violating dispatch."""

    def __init__(self, message: str, result: Result | PeriodResults | ReinforcementPlan) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.result)


class ScopfWarning(UserWarning):
    """Something about the input or the result that the user should know."""
