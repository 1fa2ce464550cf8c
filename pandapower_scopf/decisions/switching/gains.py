"""Rank all switchings by their first-order gain, from the multipliers and from distribution factors.

To part a node is to shift the angle of the leaving branch ends until the coupler between both sides carries nothing. A
DC model gives that angle, and the AC power flow's adjoint gives what each radian does to the limits that matter.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.decisions.switching.dc_model import DcModel
from pandapower_scopf.decisions.switching.partings import Partings
from pandapower_scopf.decisions.switching.side_effects import find_new_overloads
from pandapower_scopf.grid.arrays import Array, largest, sum_by, with_values
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.grid.model import NO_ACTIONS, Grid
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.injections import InjectionSensitivity
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.powerflow.saturation import outputs
from pandapower_scopf.security.measure import Violations
from pandapower_scopf.tuning import decisions as tuning


class PricedFlow(NamedTuple):
    """A state's power flow, and what the excess of each of some limits is worth."""

    flow: Flow
    limit: Array
    price: Array
    fails: bool  # its prices are then such that to mend all its violations is worth 1


class Gains(NamedTuple):
    """Each array goes by parting and then by closing."""

    saving: Array
    relief: Array  # the shares of the failing states' violations that go, summed


def find_gains(solved: PeriodSolution, partings: Partings, closings: Array) -> Gains:
    """Return the gains in one period. Each of the `closings` is the two nodes that it joins."""
    grid, dc = solved.grid, DcModel(solved.grid, partings.branches)
    gains = Gains(*np.zeros((2, len(partings.site) + len(closings))))
    power_flow, dearest = PowerFlow(grid, solved.point), 0.0
    for state in _list_priced_flows(solved, power_flow):
        slopes = InjectionSensitivity(grid, state.flow).of_injections(state.limit)
        harm = state.price @ slopes  # by node: of one more unit of P, and of Q as the imaginary part
        gain = np.append(
            _gain_by_parting(grid, dc, partings, state, harm), _gain_by_closing(state.flow, harm, closings)
        )
        if state.fails:
            gains.relief[:] += np.clip(gain, -1.0, 1.0)
        else:
            gains.saving[:] += gain
            dearest = max(dearest, state.price[grid.limits.kind(state.limit) == Kind.LOADING].max(initial=0.0))

    # The first-order gain grows with the flow that is moved, however much that overloads other branches.
    saving, relief = (each[: len(partings.site)] for each in gains)
    ways = np.union1d(*(largest(each, tuning.SCREENED_PARTINGS, above=0.0) for each in (saving, relief)))
    intact = power_flow.before
    coupler_p = _find_coupler_powers(partings, intact)
    overload = find_new_overloads(solved.period, dc, partings, ways, find_branch_powers(intact), coupler_p)
    overload = with_values(np.full(len(saving), np.inf), ways, overload)
    saving[:] = _discount(saving, overload * dearest if dearest else 0.0)
    relief[:] = _discount(relief, overload * tuning.RELIEF_PER_OVERLOAD)
    return gains


def _discount(gain: Array, harm: Array | float) -> Array:
    """Lessen each gain by about the harm. It keeps its sign, as a redispatch may well undo the harm cheaply."""
    return gain * np.exp(-harm / np.maximum(np.abs(gain), 1e-9)).clip(min=1e-6)


def _find_coupler_powers(partings: Partings, flow: Flow) -> Array:
    """Return by parting the P that flows to its leaving side."""
    power = find_branch_powers(flow)
    injected = np.where(flow.network.unit_on, outputs(flow), 0.0)
    return partings.branches @ ((power[:, 0] - power[:, 1]).real / 2) - partings.units @ injected


def find_branch_powers(flow: Flow) -> Array:
    """Return the power that enters each branch at each end."""
    voltage = flow.voltage[flow.network.wiring.branch_nodes]
    current = np.einsum("bij,bj->bi", flow.equations.branch_y, voltage) * flow.network.branch_share[:, None]
    return voltage * np.conj(current)


def _gain_by_parting(grid: Grid, dc: DcModel, partings: Partings, state: PricedFlow, harm: Array) -> Array:
    network, power = state.flow.network, find_branch_powers(state.flow)
    nodes, p = network.wiring.branch_nodes, (power[:, 0] - power[:, 1]).real / 2
    # A radian at a branch's first end sends its susceptance through it, and takes that from the rest of the grid.
    is_loading = grid.limits.kind(state.limit) == Kind.LOADING
    ends = grid.limits.position(state.limit[is_loading])
    own = sum_by(ends // 2, state.price[is_loading] / grid.branches.rating.ravel()[ends], len(p))
    own *= p / np.maximum(np.abs(power[:, 0]), 1e-9)
    per_radian = dc.susceptance * network.branch_share * (harm.real[nodes[:, 1]] - harm.real[nodes[:, 0]] + own)

    stiffness = dc.find_stiffness(np.flatnonzero((network.branch_share == 0) & (dc.susceptance != 0)))
    gain = _find_coupler_powers(partings, state.flow) / stiffness * (partings.branches @ per_radian)
    # A branch that opens no longer charges the grid, which may be what a high voltage needs.
    is_opening = np.array([len(site.feeders) == 1 and len(site.feeders[0].ends) == 1 for site in partings.sites], bool)
    by_charging = harm.imag[nodes].mean(axis=1) * power.sum(axis=1).imag
    return gain - np.where(is_opening[partings.site], abs(partings.branches) @ by_charging, 0.0)


def _gain_by_closing(flow: Flow, harm: Array, nodes: Array) -> Array:
    """Return the gain if each closing had a reactance of one, which is enough to compare them with each other."""
    angle = np.angle(flow.voltage[nodes[:, 0]] * np.conj(flow.voltage[nodes[:, 1]]))
    return angle * (harm.real[nodes[:, 0]] - harm.real[nodes[:, 1]])


def _list_priced_flows(solved: PeriodSolution, power_flow: PowerFlow) -> Iterator[PricedFlow]:
    """Yield the dearest states that bind, and the failing ones whose violations are the easiest to mend."""
    limits, priced = solved.grid.limits, []
    for state in (*solved.intact_states, *solved.outage_states):
        forecast = state.forecast
        counts = forecast.binds & limits.is_local(forecast.limit)
        if counts.any() and state.contingency not in solved.failures.keys() - solved.priced:
            priced.append((state.contingency, forecast.limit[counts], forecast.price[counts], False))
    dearest = largest(np.array([price.sum() for _, _, price, _ in priced]), tuning.PRICED_STATES)

    failing = {
        name: Violations(*solved.verdicts[name].list_violations()) for name in solved.failures.keys() - solved.priced
    }
    relieved = []
    for name, found in sorted({BASE_CASE: solved.intact.violations, **failing}.items()):
        if len(found):
            weight = limits.weight_of(found.limit)
            worst = largest(weight * found.excess, tuning.CUTS_PER_OUTAGE)
            relieved.append((name, found.limit[worst], weight[worst] / (weight * found.excess)[worst].sum(), True))
    mildest = largest(np.array([price.sum() for _, _, price, _ in relieved]), tuning.PRICED_STATES)

    for name, limit, price, fails in (*(priced[k] for k in dearest), *(relieved[k] for k in mildest)):
        if name == BASE_CASE:
            yield PricedFlow(power_flow.before, limit, price, fails)
        elif flow := power_flow.solve(
            solved.period.outages[name], NO_ACTIONS if fails else solved.verdicts[name].actions
        ):
            yield PricedFlow(flow, limit, price, fails)
