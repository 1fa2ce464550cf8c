"""The compiled power flow: chord steps on the exact mismatch, with Jacobian rows renewed where they go stale.

The unknowns of a node are its angle and the logarithm of its voltage.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_scopf.compiled import inner_kernel, kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.response import PQ, PV, REFERENCE
from pandapower_scopf.powerflow.block_lu import Factors, Pattern, eliminate_row, solve

MAX_CHORD_STEPS = 30
MAX_NEWTON_STEPS = 12
MAX_SETBACKS = 3  # Newton steps that leave the mismatch above its least so far
SLOW_RATIO = 0.1  # of successive mismatches: renew the rows with the largest ones
STALLED_RATIO = 0.6  # renew every row
STALE_SHARE = 0.02
SWITCH_ACCURACY = 1e-7


class Nodes(NamedTuple):
    """The power flow's data. Switching at reactive limits changes the first three."""

    kind: Array
    s_fixed: Array  # from units that hold P and Q
    p_regulating: Array
    q_min: Array
    q_max: Array
    weight: Array
    zip_shares: Array


@kernel
def node_powers(pattern: Pattern, y: Array, v: Array, s: Array) -> None:
    for i in range(np.uint64(len(v))):
        current = 0j
        for at in range(pattern.row_start[i], pattern.row_start[i + np.uint64(1)]):
            current += y[at] * v[pattern.column[at]]
        s[i] = v[i] * np.conj(current)


@kernel
def factor(pattern: Pattern, factors: Factors, y: Array, nodes: Nodes, v: Array, stale: Array, changed: Array) -> None:
    """Factor the `stale` rows of the Jacobian at `v`, and every row that depends on them."""
    row = factors.row
    for i in range(len(v)):
        if not stale[i]:
            continue
        stale[i], changed[i] = False, True
        if pattern.upper_start[i] < pattern.upper_start[i + 1]:
            stale[pattern.upper_column[pattern.upper_start[i]]] = True
        kind = nodes.kind[i]
        if kind < REFERENCE:
            total = 0j
            has_q = 1.0 if kind == PQ else 0.0
            for at in range(pattern.row_start[i], pattern.row_start[i + 1]):
                j = pattern.column[at]
                s = v[i] * np.conj(y[at] * v[j])
                total += s
                row[j, 0], row[j, 1], row[j, 2], row[j, 3] = s.imag, s.real, -s.real * has_q, s.imag * has_q
            slope = _load_slope(nodes, i, v[i]) if len(nodes.zip_shares) else 0j
            row[i, 0] -= total.imag
            row[i, 1] += total.real - slope.real
            row[i, 2] += total.real * has_q
            row[i, 3] += (total.imag - slope.imag) * has_q + 1.0 - has_q
        else:
            row[i, 0] = row[i, 3] = 1.0
        eliminate_row(pattern, factors, i)


@inner_kernel
def _load_slope(nodes: Nodes, i: int, voltage: complex) -> complex:
    vm, shares, s = abs(voltage), nodes.zip_shares, nodes.s_fixed[i]
    return complex(
        s.real * vm * (shares[i, 0] + 2 * shares[i, 1] * vm), s.imag * vm * (shares[i, 2] + 2 * shares[i, 3] * vm)
    )


@inner_kernel
def _mismatch(nodes: Nodes, v: Array, s: Array, imbalance: float, out: Array) -> tuple[float, float]:
    """Fill `out` with scheduled minus actual power. Returns the largest entry, and the reference's own."""
    kind, s_fixed, p_regulating, _, _, weight, shares = nodes
    worst, total, at_reference = 0.0, 0.0, 0.0
    for i in range(np.uint64(len(v))):
        p, q = s_fixed[i].real, s_fixed[i].imag
        if len(shares):
            vm = abs(v[i])
            p *= 1 + shares[i, 0] * (vm - 1) + shares[i, 1] * (vm * vm - 1)
            q *= 1 + shares[i, 2] * (vm - 1) + shares[i, 3] * (vm * vm - 1)
        p += p_regulating[i] - s[i].real
        if len(weight):
            p += weight[i] * imbalance
            if kind[i] == REFERENCE:
                at_reference = p
        p = p if kind[i] < REFERENCE else 0.0
        q = q - s[i].imag if kind[i] == PQ else 0.0
        out[i, 0], out[i, 1] = p, q
        size = max(abs(p), abs(q))
        worst = max(worst, size)
        total += size
    return (max(worst, abs(at_reference)) if total < 1e12 else np.inf), at_reference


@inner_kernel
def power_change(pattern: Pattern, y: Array, v: Array, i: int, step: Array) -> complex:
    """The first-order change of node `i`'s power along `step`."""
    change = 0j
    for at in range(pattern.row_start[i], pattern.row_start[i + 1]):
        j = pattern.column[at]
        change += v[i] * np.conj(y[at] * v[j]) * complex(step[i, 1] + step[j, 1], step[i, 0] - step[j, 0])
    return change


@inner_kernel
def _advance(v: Array, step: Array) -> None:
    for i in range(np.uint64(len(v))):
        # The Cayley transform turns by about the angle and keeps the magnitude, with no sine to compute.
        half = 0.5 * step[i, 0]
        scale = (1.0 + step[i, 1]) / (1.0 + half * half)
        v[i] *= complex(scale * (1.0 - half * half), scale * step[i, 0])


@inner_kernel
def _reactive_state(nodes: Nodes, watched: Array, s: Array) -> tuple[bool, float]:
    """Whether a PV node is beyond a reactive limit, and how near the nearest one is to either."""
    beyond, nearest = False, np.inf
    for i in watched:
        if nodes.kind[i] == PV:
            q = s[i].imag - nodes.s_fixed[i].imag
            room = min(nodes.q_max[i] - q, q - nodes.q_min[i])
            beyond |= room < 0
            nearest = min(nearest, abs(room))
    return beyond, nearest


@inner_kernel
def _switch_to_pq(nodes: Nodes, watched: Array, s: Array, stale: Array) -> None:
    for i in watched:
        q = s[i].imag - nodes.s_fixed[i].imag
        if nodes.kind[i] == PV and not nodes.q_min[i] <= q <= nodes.q_max[i]:
            nodes.s_fixed[i] += complex(nodes.p_regulating[i], min(max(q, nodes.q_min[i]), nodes.q_max[i]))
            nodes.p_regulating[i] = 0.0
            nodes.kind[i], stale[i] = PQ, True


@inner_kernel
def _reschedule(nodes: Nodes, s: Array) -> None:
    """Before it switches, runpp makes the reported output of a distributed slack the new setpoint."""
    for i in range(len(nodes.weight)):
        if nodes.weight[i] != 0 and nodes.kind[i] == PQ:
            nodes.s_fixed[i] = complex(s[i].real, nodes.s_fixed[i].imag)
        elif nodes.weight[i] != 0:
            nodes.p_regulating[i] = s[i].real - nodes.s_fixed[i].real


@kernel
def iterate(
    pattern: Pattern,
    factors: Factors,
    y: Array,
    nodes: Nodes,
    v: Array,
    s: Array,
    stale: Array,
    changed: Array,
    tolerance: float,
    enforce_q_lims: bool,
    full_newton: bool,
) -> bool:
    """Solve for `v` and the node powers `s` in place. Like runpp, switch all violators at once and never back."""
    distributed, has_zip = len(nodes.weight) > 0, len(nodes.zip_shares) > 0
    watched = np.flatnonzero(nodes.kind == PV)
    reference = np.argmax(nodes.kind == REFERENCE)
    step, spread = np.empty((len(v), 2)), np.empty((len(nodes.weight), 2))
    imbalance, previous, least, n_steps, n_setbacks = 0.0, np.inf, np.inf, 0, 0
    renewed, spread_known = bool(stale.any()), False
    node_powers(pattern, y, v, s)
    while True:
        worst, at_reference = _mismatch(nodes, v, s, imbalance, step)
        if enforce_q_lims and worst < 1e-2:
            beyond, nearest = _reactive_state(nodes, watched, s)
            # Who switches is often plain long before the iteration ends.
            if beyond and worst < (tolerance if has_zip else max(0.05 * nearest, SWITCH_ACCURACY, tolerance)):
                if distributed and has_zip:
                    _reschedule(nodes, s)
                    imbalance = 0.0
                _switch_to_pq(nodes, watched, s, stale)
                previous, least, n_steps, n_setbacks, renewed = np.inf, np.inf, 0, 0, True
                continue
        if worst < tolerance:
            return True
        n_steps += 1
        if worst == np.inf or n_steps > (MAX_NEWTON_STEPS if full_newton else MAX_CHORD_STEPS):
            return False
        if n_steps > 3 and worst > 10 * previous and not full_newton:
            return False
        if full_newton and n_steps > 1:  # a start can have a small mismatch and yet be far from the solution
            n_setbacks, least = n_setbacks + (worst > least), min(least, worst)
            if n_setbacks > MAX_SETBACKS:
                return False

        if full_newton or (worst > STALLED_RATIO * previous and n_steps > 2):
            stale[:] = True
            renewed = True
        elif worst > SLOW_RATIO * previous:
            for i in range(len(v)):
                if max(abs(step[i, 0]), abs(step[i, 1])) > STALE_SHARE * worst:
                    stale[i] = True
            renewed = True
        if renewed:
            factor(pattern, factors, y, nodes, v, stale, changed)
            renewed, spread_known = False, False
        previous = worst

        solve(pattern, factors, step)
        if distributed:
            if not spread_known:
                for i in range(len(v)):
                    spread[i, 0] = nodes.weight[i] if nodes.kind[i] < REFERENCE else 0.0
                    spread[i, 1] = 0.0
                solve(pattern, factors, spread)
                spread_known = True
            slope = power_change(pattern, y, v, reference, spread).real - nodes.weight[reference]
            extra = (at_reference - power_change(pattern, y, v, reference, step).real) / slope
            imbalance += extra
            for i in range(len(v)):
                step[i, 0] += extra * spread[i, 0]
                step[i, 1] += extra * spread[i, 1]
        _advance(v, step)
        node_powers(pattern, y, v, s)
