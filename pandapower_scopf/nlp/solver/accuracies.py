"""Ipopt's options for each accuracy that a solve can ask for."""

from __future__ import annotations

from typing import Any

from pandapower_scopf.tuning.nlp import ROUGH_MISMATCH


def stop_barrier_at(mu: float) -> dict[str, Any]:
    """Return the options that end a solve at this barrier parameter."""
    return {"mu_target": mu, "mu_min": mu, "compl_inf_tol": 2 * mu}


# Every solve starts from these.
DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # an ipopt.opt in the working directory would beat every option given here
    "tol": 1e-7,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 5,
    "max_iter": 500,
    "bound_relax_factor": 0.0,  # moving a voltage back within its bounds would unbalance short branches
    "mumps_pivot_order": 2,  # AMF, which is faster than AMD beside dense equivalents
    "mumps_permuting_scaling": 0,
    "mumps_pivtolmax": 1e-4,  # a stricter pivot threshold makes the factors of a large grid dense
    "mumps_mem_percent": 50,
}

# For exact states without a proximal term, whose optimum may be the answer.
EXACT = {"compl_inf_tol": 1e-8}

# Where states are approximate, the last digits of the barrier cost half the iterations and buy nothing.
APPROXIMATE: dict[str, Any] = {
    "mu_strategy": "adaptive",
    "tol": 1e-3,
    "constr_viol_tol": 1e-7,
    "min_refinement_steps": 0,
    "residual_ratio_max": 1e-7,
}

# For the very first solve. The next begins well inside the bounds, so it could not use a smaller barrier.
ROUGH = {
    **APPROXIMATE,
    **stop_barrier_at(1e-2),
    "tol": 1.0,
    "constr_viol_tol": 0.1,
    "max_iter": 100,
    "mu_strategy": "monotone",
}

# Which limits bind and which stay violated is known long before the barrier is gone. Among large penalties the
# adaptive barrier goes astray, and Ipopt can take very long over a last small mismatch.
VIOLATIONS_ONLY = {
    **APPROXIMATE,
    **stop_barrier_at(1e-3),
    "tol": 0.1,
    "mu_strategy": "monotone",
    "barrier_tol_factor": 1e3,
    "acceptable_tol": 1e10,
    "acceptable_iter": 4,
    "acceptable_obj_change_tol": 3e-3,
    "acceptable_constr_viol_tol": ROUGH_MISMATCH,
    "acceptable_compl_inf_tol": 3e-3,
}

# For the diagnosis of one outage, which needs its violations and no prices.
DIAGNOSIS = {"tol": 1e-3, "compl_inf_tol": 1e-4, "constr_viol_tol": 1e-6, "mu_strategy": "adaptive", "max_iter": 100}
