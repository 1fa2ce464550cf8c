"""The interface of whatever ties the periods of a study together.

Each period is an intact grid with its own outages. Time steps form a chain of them, and scenarios form a star. A
coupling gives each period a weight in the objective, and adds the rows between their dispatches.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.nlp.model.base_state import BaseState
from pandapower_scopf.nlp.program import Program
from pandapower_scopf.nlp.solver.ipopt import NlpSolution

if TYPE_CHECKING:
    from pandapower_scopf.linear.program import LinearProgram


class Link(NamedTuple):
    """A limit between periods, such as a ramp, in the user's terms and units."""

    period: int
    element: str
    row: int
    quantity: str
    value: float
    limit: float
    price: float  # 0 unless it binds
    excess: float  # in per unit


@dataclass(frozen=True)
class LinkReport:
    """What a solution does to the limits between its periods."""

    links: Sequence[Link] = ()  # those that bind or are broken
    pays_penalty: bool = False  # for missing an aim that is not a limit
    # A coupling may relax a limit that is not convex. These tell the master problem to solve again on a tangent.
    hidden_excess: float = 0.0  # the most by which a true limit is exceeded beyond what the NLP saw
    tangent: Array | None = None  # at this solution


class CouplingTerms(NamedTuple):
    """What the master problem tells a coupling about the NLP that it adds its rows to."""

    penalty: float  # on a broken link, as on a limit of the intact grid
    cost_weight: float
    barrier: float  # that the solve ends at
    tangent: Array | None  # from an earlier `LinkReport`, once the relaxation has proved too loose


class CouplingRows(ABC):
    """A coupling's part of one program."""

    @abstractmethod
    def report(self, solution: NlpSolution, points: Sequence[Point]) -> LinkReport:
        """Read the links from the solution, whose dispatches are the `points`."""


@dataclass(frozen=True)
class Coupling(ABC):
    """Subclass this for a new way to tie periods together. `scenarios/star.py` is the shortest example."""

    noun: ClassVar[str] = "period"  # for messages
    links_noun: ClassVar[str] = "limits between the periods"

    labels: Sequence[str]  # by period, for messages
    weights: Sequence[float]  # by period, in the objective

    @property
    def penalty_factor(self) -> float:
        """How many periods' costs may have to rise to secure one outage. Its penalty has to outweigh them all."""
        return 1.0

    @abstractmethod
    def add_rows(self, program: Program, bases: Sequence[BaseState], terms: CouplingTerms) -> CouplingRows:
        """Add the rows between the periods' intact grids."""

    @abstractmethod
    def find_neighbours(self, period: int) -> list[int]:
        """List the periods that are most like this one. A new state starts with the limits that it has there."""

    def add_linear_rows(self, program: LinearProgram, settings: Sequence[Array], grids: Sequence[Grid]) -> None:  # noqa: B027
        """Add the same limits to a linear model, whose variables by period are the `settings`.

        Without them, a commitment is chosen as if the periods were free, and only its SCOPF keeps these limits.
        """

    def isolate(self, period: int, points: Sequence[Point]) -> Coupling | None:
        """Return what holds for this period in a feasibility subproblem, which has no other period.

        By default nothing does. The other periods can adapt, so an outage that fails even then is truly hopeless.
        """
        return None
