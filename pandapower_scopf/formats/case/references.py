"""Choose the form of the reference machines: ext_grids, or slack gens where a distributed slack needs their output.

An ext_grid has no P setpoint, so runpp's distributed slack gives it only its share of what the other units leave.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet

Reference = Literal["auto", "ext_grid", "gen"]
Say = Callable[[str], None]

SAME_MW = 1e-6
# Of the generation. A solved file's rounding leaves far less.
LARGEST_IMBALANCE = 0.01


def shape_references(net: pandapowerNet, form: Reference, states_weights: bool, n_islands: int, say: Say) -> None:
    """Give the reference machines weights, or make them gens, so that a distributed slack keeps their outputs.

    Each of them comes as an ext_grid with its `scheduled_p_mw`.
    """
    p_mw, is_shared = net.ext_grid.scheduled_p_mw, n_islands == 1  # runpp distributes no slack over several islands
    if form == "gen" or net.gen.slack_weight.any():
        pp.set_user_pf_options(net, lightsim2grid=False)  # which refuses a weight on a gen that is no slack
    if form == "gen":
        _make_gens(net)
    elif not is_shared or _shares_give_outputs(net):
        return
    elif not states_weights and ((p_mw >= 0).all() or (p_mw <= 0).all()):
        net.ext_grid["slack_weight"] = (p_mw / p_mw.mean()).abs()
    elif form == "auto":
        say(
            "a reference machine is a slack gen here, because a distributed slack would not keep the output "
            "of an ext_grid. reference='ext_grid' reads it as one."
        )
        _make_gens(net)
    else:
        say("runpp(distributed_slack=True) will not keep this machine's output, since an ext_grid has no P setpoint.")


def announce_imbalance(solved: pandapowerNet, say: Say) -> None:
    """Warn if the reference machines must give much more or less than the case states.

    `solved` holds the case's power flow with the reference machines as its only slacks.
    """
    slack_gens = solved.gen.slack & solved.gen.in_service
    stated_mw = solved.ext_grid.scheduled_p_mw.sum() + solved.gen.p_mw[slack_gens].sum()
    needed_mw = solved.res_ext_grid.p_mw.sum() + solved.res_gen.p_mw[slack_gens].sum()
    generation_mw = sum(solved[f"res_{table}"].p_mw.abs().sum() for table in ("ext_grid", "gen", "sgen"))
    if abs(needed_mw - stated_mw) > max(LARGEST_IMBALANCE * generation_mw, SAME_MW):
        say(
            f"the power flow needs {needed_mw:.6g} MW from the reference machines, whose PG is {stated_mw:.6g} MW. "
            "A distributed slack shares the difference, and so moves the other machines."
        )


def is_unusable_range(output: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Tell whether a slack's limits leave no range, or exclude its stored output.

    The formats' own power flows ignore a slack's limits, so files often hold none that are meant.
    """
    rounding = 1e-3 * np.abs(output) + 0.01
    is_outside = (output < lowest - rounding) | (output > highest + rounding)
    return (lowest >= highest) | (is_outside & (output != 0))  # An unsolved case has 0 for any output.


def describe_unusable_range(limits: str) -> str:
    return f"{limits} leave this slack no range, or exclude its stored output. Studies enforce them all the same."


def _shares_give_outputs(net: pandapowerNet) -> bool:
    """Tell whether the weights hand the reference machines' total output back to them, to each its own."""
    p_mw, weight = net.ext_grid.scheduled_p_mw, net.ext_grid.slack_weight
    total = weight.sum() + net.gen.slack_weight[net.gen.in_service].sum()
    return bool(not total or np.allclose(p_mw, p_mw.sum() * weight / total, rtol=0, atol=SAME_MW))


def _make_gens(net: pandapowerNet) -> None:
    """Turn the ext_grids into slack gens. They come last, so that the other gens have the same index in either form."""
    old, types = net.ext_grid, net.gen.dtypes
    index = pp.create_gens(net, old.bus.to_numpy(), old.scheduled_p_mw.to_numpy(), old.vm_pu.to_numpy(), slack=True)
    for column in old.columns.drop(["bus", "vm_pu", "va_degree", "scheduled_p_mw"]):
        net.gen.loc[index, column] = old[column].to_numpy()
        net.gen[column] = net.gen[column].astype(types.get(column, old[column].dtype))
    for costs in (net.poly_cost, net.pwl_cost):
        moves = costs.et == "ext_grid"
        elements = np.asarray(index)[old.index.get_indexer(costs.element[moves])]
        costs.loc[moves, "element"] = elements.astype(costs.element.dtype)
        costs.loc[moves, "et"] = "gen"
    net["ext_grid"] = old.iloc[:0].copy()
