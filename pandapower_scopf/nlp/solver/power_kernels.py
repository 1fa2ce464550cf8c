"""The AC power term `S = conj(y(t)) * v_a * v_b * exp(j * (angle_a - angle_b))` and its derivatives.

Its variables are, in order, v_a, v_b, angle_a, angle_b and the tap position t. `y` holds y(t) and its two derivatives.
Each kernel adds into slots of a sparse array, whose last slot takes what belongs to no free variable.
"""

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import Array

HESSIAN_PAIRS = np.array(
    [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3), (4, 0), (4, 1), (4, 2), (4, 3), (4, 4)]
)


@kernel
def add_values(x: Array, turn: Array, at: Array, y: Array, rows: Array, out: Array) -> None:
    """Add each term's P and Q to their rows. `turn` holds `exp(j * x)` for the angles."""
    for k in range(len(at)):
        s = np.conj(y[k, 0]) * turn[at[k, 2]] * np.conj(turn[at[k, 3]]) * (x[at[k, 0]] * x[at[k, 1]])
        out[rows[k, 0]] += s.real
        out[rows[k, 1]] += s.imag


@kernel
def add_jacobian(x: Array, turn: Array, at: Array, y: Array, slots: Array, out: Array) -> None:
    """Add the derivatives of each term's P and Q by its five variables."""
    for k in range(len(at)):
        v_a, v_b, rotation = x[at[k, 0]], x[at[k, 1]], turn[at[k, 2]] * np.conj(turn[at[k, 3]])
        e = np.conj(y[k, 0]) * rotation
        by_angle = 1j * e * (v_a * v_b)
        gradient = (e * v_b, e * v_a, by_angle, -by_angle, np.conj(y[k, 1]) * rotation * (v_a * v_b))
        for i in range(5):
            out[slots[k, 0, i]] += gradient[i].real
            out[slots[k, 1, i]] += gradient[i].imag


@kernel
def add_hessian(
    x: Array, turn: Array, at: Array, y: Array, rows: Array, weight: Array, slots: Array, out: Array
) -> None:
    """Add each term's second derivatives, in the order of `HESSIAN_PAIRS`, weighted by its rows' multipliers."""
    for k in range(len(at)):
        v_a, v_b = x[at[k, 0]], x[at[k, 1]]
        weighted = complex(weight[rows[k, 0]], -weight[rows[k, 1]]) * turn[at[k, 2]] * np.conj(turn[at[k, 3]])
        e, e_t, e_tt = np.conj(y[k, 0]) * weighted, np.conj(y[k, 1]) * weighted, np.conj(y[k, 2]) * weighted
        both = v_a * v_b
        # A shunt term has one magnitude twice, and its two angles cancel.
        series = 0.0 if at[k, 2] == at[k, 3] else 1.0
        cosine, sine, sine_t = series * e.real, series * e.imag, series * e_t.imag
        entries = (
            e.real * (2.0 if at[k, 0] == at[k, 1] else 1.0),
            -sine * v_b,
            sine * v_b,
            -sine * v_a,
            sine * v_a,
            -cosine * both,
            cosine * both,
            -cosine * both,
            e_t.real * v_b,
            e_t.real * v_a,
            -sine_t * both,
            sine_t * both,
            e_tt.real * both,
        )
        for i in range(13):
            out[slots[k, i]] += entries[i]
