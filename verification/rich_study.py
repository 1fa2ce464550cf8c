"""One seeded study of a rich net, checked by runpp."""

import numpy as np

from pandapower_scopf import InputError, NotConverged, run_security_analysis, runscopf
from verification.oracle import confirm, confirm_analysis, power_flow
from verification.random_nets import random_contingencies
from verification.rich_nets import rich_net

OPTIMISED_SHARE = 0.25


def check_rich_net(seed, optimise=None, n_outages=2):
    """How the study ended, and its statuses. Raises where runpp contradicts it."""
    rng = np.random.default_rng([seed, 2])
    response = {"distributed_slack": bool(rng.random() < 0.3), "enforce_q_lims": bool(rng.random() < 0.75)}
    drawn, mode = rng.random() < OPTIMISED_SHARE, str(rng.choice(["preventive", "corrective"]))
    net = rich_net(seed, response["distributed_slack"])
    contingencies = random_contingencies(net, seed, n_outages)
    try:
        return _check(net, contingencies, drawn if optimise is None else optimise, mode, response)
    except InputError as error:
        if not (response["distributed_slack"] and "net.tcsc" in str(error)):
            raise
        return "refused: a tcsc under a distributed slack", []


def _check(net, contingencies, optimise, mode, response):
    if not optimise:
        try:
            analysis = run_security_analysis(net, contingencies, n_jobs=1, **response)
            confirm_analysis(net, contingencies, analysis, **response)
        except (AssertionError, NotConverged):
            if power_flow(net, **response):
                raise
            return "runpp diverges on the intact grid", []
        return "analysis confirmed", analysis.contingencies.status.tolist()
    try:
        result = runscopf(net, contingencies, mode, on_insecure="warn", n_jobs=1, **response)
    except NotConverged as error:
        if "breaks limits" not in str(error):
            raise
        return "infeasible", []
    confirm(result, **response)
    return "dispatch confirmed", result.contingencies.status.tolist()
