"""The errors and the warning that users see."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pandapower.auxiliary import OPFNotConverged

if TYPE_CHECKING:
    from pandapower_scopf.results.result import Result
    from pandapower_scopf.results.schedule import Schedule


class InputError(ValueError):
    """The net, the contingencies, a file or an option cannot be used as given."""


class NotConverged(OPFNotConverged):
    """No dispatch was found that keeps the limits of the intact grid."""


class TimeStepsInConflict(NotConverged):
    """The same for a schedule, where a ramp, a storage's energy or a summed constraint takes part."""


class NotSecure(OPFNotConverged):
    """Some contingencies stay insecure; `result` holds the least-violating dispatch."""

    def __init__(self, message: str, result: Result | Schedule) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.result)


class ScopfWarning(UserWarning):
    """Something about the input or the result that the user should know."""
