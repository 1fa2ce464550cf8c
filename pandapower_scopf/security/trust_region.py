"""Search for moves of the controls by linear programs within a trust region, and check each by an AC power flow.

Corrective actions and load shedding both search in this way. Each says what its model is, and which step it accepts.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.security.linear_step import MoveProblem, Range, smallest_moves
from pandapower_scopf.tuning.security import RADIUS_SHRINK, SMALLEST_MOVE


class Outcome(Enum):
    """What the power flows say of a step."""

    ACCEPTED = auto()
    REJECTED = auto()
    FINISHED = auto()  # no further step is needed


class TrustRegionSearch(ABC):
    """One search on one outage. A subclass keeps the iterates, and `run` keeps the trust region."""

    max_steps: int
    first_radius: float
    max_rejections: float = np.inf

    def __init__(self, allowed: Range, whole: Array) -> None:
        """`allowed` is the range of each move, and `whole` marks the moves that are whole numbers."""
        self.allowed, self.whole = allowed, whole

    def run(self) -> None:
        """Take steps until none is needed or promises a gain, or until too many are taken or rejected."""
        radius, n_rejections = self.first_radius, 0
        for step in range(self.max_steps):
            centre = self.begin_step(step)
            if centre is None:
                return
            move = self.propose(self._region(centre, radius))
            if move is None:
                return
            outcome = self.try_move(move)
            if outcome is Outcome.FINISHED:
                return
            if outcome is Outcome.REJECTED:
                radius = RADIUS_SHRINK * self.length(move - centre)
                n_rejections += 1
                if n_rejections > self.max_rejections:
                    return

    def _region(self, centre: Array, radius: float) -> Range:
        widths = self.half_widths(radius)
        widths = np.where(self.whole, np.floor(widths), widths)
        return Range(np.maximum(self.allowed.lower, centre - widths), np.minimum(self.allowed.upper, centre + widths))

    @abstractmethod
    def begin_step(self, step: int) -> Array | None:
        """Return the moves of the iterate that this step starts from, or None to end the search."""

    @abstractmethod
    def propose(self, region: Range) -> Array | None:
        """Return the moves that the linear model finds best in the region, or None if they promise too little."""

    @abstractmethod
    def try_move(self, move: Array) -> Outcome:
        """Solve the power flow with these moves, and make them the iterate if they are accepted."""

    @abstractmethod
    def length(self, change: Array) -> float:
        """Return the length of a change of the moves, in the measure of the radius."""

    @abstractmethod
    def half_widths(self, radius: float) -> Array:
        """Return how far each move may change within this radius."""


class LinearModel(NamedTuple):
    """The tangents to some limits at one iterate, and the prices of moves and violations."""

    # by control
    now: Array  # the iterate's moves
    dead_band: Array  # see `PostContingencyOpf.dead_band`
    effort: Array
    whole: Array
    # by limit
    excess: Array
    back_off: Array  # how far inside the limit the step aims
    penalty: Array
    gradient: Array  # (limit, control)
    max_moves: int | None  # how many controls may move


class Prediction(NamedTuple):
    move: Array
    excess: Array  # by limit: what the tangents expect after the move. It is at least minus the back-off.


def solve_linear_model(model: LinearModel, region: Range, origin: Array, exact: bool = False) -> Prediction:
    """Return the moves in the region that keep the tangents at the least effort, which counts from `origin`.

    The tangent of a limit is `excess + back_off + gradient @ (move - now) <= 0`. Unless `exact`, a solution among the
    most promising controls will do.
    """
    now, band = model.now, model.dead_band
    # Only the part of a move beyond the dead band has an effect, and a saturated unit can only leave its limit.
    lower = np.where(band >= 0, np.minimum(region.lower + band, now), now)
    upper = np.where(band <= 0, np.maximum(region.upper + band, now), now)
    problem = MoveProblem(
        gradient=model.gradient,
        needed=model.excess + model.back_off - model.gradient @ (now - origin),
        penalty=model.penalty,
        effort=model.effort,
        lower=lower - origin,
        upper=upper - origin,
        whole=model.whole,
    )
    found = smallest_moves(problem, model.max_moves, exact)
    effective = origin + found.move
    of_setpoints = np.where(np.abs(effective - now) > SMALLEST_MOVE, effective - band, effective)
    return Prediction(of_setpoints, found.shortfall - model.back_off)
