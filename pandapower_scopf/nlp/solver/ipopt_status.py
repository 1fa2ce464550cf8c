"""Ipopt's return codes, and what they mean."""

from __future__ import annotations

SOLVED = (0, 1)
STOPPED = 5
ITERATION_CAP = -1
TIME_CAPS = (-4, -5)
INVALID_OPTION = -12

MESSAGES = {
    0: "A local optimum was found.",
    1: "A local optimum was found, but only to the acceptable tolerances.",
    2: "The iterates ended at a point of local infeasibility. The problem may be infeasible.",
    3: "The steps have become too small to make progress.",
    4: "The iterates diverge.",
    5: "The caller requested a premature termination.",
    6: "A feasible point was found for a problem with no degree of freedom.",
    -1: "Maximum number of iterations exceeded.",
    -2: "Restoration phase failed.",
    -3: "The search direction could not be computed.",
    -4: "Maximum CPU time exceeded.",
    -5: "Maximum wall-clock time exceeded.",
    -10: "The problem has too few degrees of freedom.",
    -11: "The problem is not well defined.",
    -12: "An option is invalid.",
    -13: "The problem gave a number that is NaN or infinite.",
    -100: "Ipopt raised an exception that it could not recover from.",
    -101: "A library that Ipopt uses raised an exception.",
    -102: "Ipopt ran out of memory.",
    -199: "Ipopt had an internal error.",
}


def describe_status(status: int) -> str:
    """Return the sentence that says how a solve has ended."""
    return MESSAGES.get(status, f"Ipopt ended with the status {status}.")
