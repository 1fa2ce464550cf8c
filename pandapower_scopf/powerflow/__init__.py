"""Solve AC power flows in compiled code, and compute their sensitivities.

`power_flow` solves one outage at a time, and `lanes` solves a batch. Both run the kernels of `newton`, which is built
from `system`, `jacobian`, `reactive_limits` and `block_lu`. `simd` and `lane_arrays` let one source serve both.
"""
