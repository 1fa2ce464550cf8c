"""How numba compiles the kernels."""

from __future__ import annotations

from numba import njit

# No fastmath: freshly compiled and cached kernels would then round differently, and so would two workers.
kernel = njit(cache=True, nogil=True, error_model="numpy")
