"""Pairing each row of a program with a variable, so that the linear solver can eliminate the two together.

In the KKT matrix a row has a zero on the diagonal, and a variable may have nearly that. But their 2x2 block is a safe
pivot if the row decides the variable, as a node's balance of P decides its angle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of
from pandapower_scopf.nlp.program import Program

UNPAIRED = -1


class Pivots(NamedTuple):
    """The plan of the elimination, in the numbering of Ipopt's KKT matrix.

    Its variables are the free ones and then a slack for each inequality. Its constraints are the equations and then
    the inequalities.
    """

    partner: Array  # by constraint: its variable, or `UNPAIRED`
    guests: Array = NO_INDICES  # variables that each go right before their host
    hosts: Array = NO_INDICES
    last: Array = NO_INDICES  # variables that go after all others, in this order


def choose_pivots(program: Program, column: Array, jacobian: tuple[Array, Array]) -> Pivots:
    """Pair each equation with the variable that it decides, or else with any, and each inequality with its slack.

    `column` is each variable's number among the free ones, and `jacobian` has the entries' constraints and columns.
    """
    is_equation = program.row_data["lower"] == program.row_data["upper"]
    partner, is_taken = np.full(len(is_equation), UNPAIRED), np.zeros(column.max() + 1, bool)

    def pair(rows: Array, columns: Array) -> int:
        """Pair those of these equations and variables that are both still single, and count the new pairs."""
        is_open = is_equation[rows] & (partner[rows] == UNPAIRED) & ~is_taken[columns]
        rows, columns = rows[is_open], columns[is_open]
        first = np.intersect1d(np.unique(rows, return_index=True)[1], np.unique(columns, return_index=True)[1])
        partner[rows[first]], is_taken[columns[first]] = columns[first], True
        return len(first)

    decided = program.decided.where(column[program.decided["x"]] >= 0)
    pair(decided["row"], column[decided["x"]])

    ties = column[program.ties()]
    ties = ties[ties >= 0]
    rows, columns = jacobian[0] + 1, jacobian[1]  # row 0 is the objective
    # A variable that few rows have makes the smallest factors, and one that ties periods the largest.
    spread = np.bincount(columns, minlength=len(is_taken)) + len(rows) * mask_of(ties, len(is_taken))
    left = np.flatnonzero(is_equation[rows] & (partner[rows] == UNPAIRED) & ~is_taken[columns])
    left = left[np.argsort(spread[columns[left]], kind="stable")]
    while pair(rows[left], columns[left]):
        pass

    slacks = len(is_taken) + np.arange(np.count_nonzero(~is_equation[1:]))
    guests, hosts = column[decided["x"]], column[decided["before"]]
    return Pivots(np.append(partner[is_equation], slacks), guests[hosts >= 0], hosts[hosts >= 0], ties)


def place_in_pairs(pivots: Pivots, n_variables: int) -> tuple[Array, int]:
    """Return the place of each variable and each constraint, and the number of pairs.

    Pair `k` has the places `2 k` for variable `k`, and `2 k + 1` for its constraint. A missing partner leaves a gap.
    """
    is_single = pivots.partner == UNPAIRED
    pair = np.where(is_single, n_variables + np.cumsum(is_single) - 1, pivots.partner)
    place = np.append(2 * np.arange(n_variables), 2 * pair + 1)
    # The factors are dense among the last variables, where gaps would make them eight times the work.
    lone = pivots.last[~np.isin(pivots.last, pivots.partner)]
    place[lone[1::2]] = place[lone[:-1:2]] + 1
    return place, n_variables + int(is_single.sum())


def order_pairs(pivots: Pivots, n_pairs: int, one: Array, other: Array) -> Array:
    """Order the pairs by minimum degree, which QDLDL finds. The matrix has blocks at (`one`, `other`).

    Pair `k` is that of variable `k`.
    """
    import qdldl  # not every platform has it

    each, is_last = np.arange(n_pairs), mask_of(pivots.last, n_pairs)
    host = each.copy()
    host[pivots.guests] = pivots.hosts
    one, other = host[one], host[other]
    kept = (one != other) & ~(is_last[one] | is_last[other])
    upper = np.append(np.minimum(one, other)[kept], each), np.append(np.maximum(one, other)[kept], each)
    identity = sparse.csc_matrix(((upper[0] == upper[1]).astype(float), upper), (n_pairs, n_pairs))
    rank = np.empty(n_pairs, np.int64)
    rank[qdldl.Solver(identity, upper=True).factors()[2]] = each  # it leaks all its memory on a singular matrix
    rank[pivots.last] = n_pairs + np.arange(len(pivots.last))
    return np.argsort(2 * rank[host] + (host == each))
