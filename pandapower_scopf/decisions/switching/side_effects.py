"""Estimate what a parting overloads around its site, by a DC analysis of the outages there."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.decisions.switching.dc_model import ISLANDING, DcModel
from pandapower_scopf.decisions.switching.partings import Partings
from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest, mask_of
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.study import Period
from pandapower_scopf.tuning import decisions as tuning


def find_new_overloads(
    period: Period, dc: DcModel, partings: Partings, ways: Array, power: Array, coupler_p: Array
) -> Array:
    """Return for each of these ways the sum of what it adds to each branch's worst overload, in shares of the ratings.

    `power` enters each branch end of the intact grid, and `coupler_p` flows to the leaving side of each way.
    """
    grid = period.grid
    p, q = (power[:, 0] - power[:, 1]).real / 2, np.abs(power.imag).max(axis=1)
    rating = np.where(grid.branches.rating > 0, grid.branches.rating, np.inf).min(axis=1)
    limits = [
        grid.limits.range_of(stage, Kind.LOADING)[1].reshape(-1, 2).min(axis=1)
        for stage in (Stage.NORMAL, Stage.OUTAGE)
    ]
    is_listed = mask_of(np.concatenate([NO_INDICES, *(each.branches for each in period.outages.values())]), len(p))
    shift = -coupler_p / dc.find_stiffness(NO_INDICES)
    added = np.zeros(len(ways))
    for site in np.unique(partings.site[ways]):
        own = np.flatnonzero(partings.site[ways] == site)
        leaving = partings.branches[ways[own]]
        reached = np.abs(dc.find_columns(np.unique(leaving.indices))).sum(axis=1)
        near = np.union1d(largest(reached, tuning.SCREENED_BRANCHES, above=0.0), leaving.indices)
        factors, signs = dc.find_columns(near)[near], leaving[:, near].toarray()

        # Each way shifts the flows, and takes one degree of freedom out of the factors. The last is the present grid.
        per_radian = signs @ factors
        stiffness = np.maximum((per_radian * signs).sum(axis=1), 1e-12)
        parted = factors - per_radian[:, :, None] * (per_radian / stiffness[:, None])[:, None, :]
        flows = np.vstack([p[near] + shift[ways[own], None] * per_radian, p[near]])
        after = _find_worst_flows(flows, np.concatenate([parted, factors[None]]), is_listed[near], dc.susceptance[near])
        excesses = (
            np.hypot(each, q[near]) / rating[near] - limit[near]
            for each, limit in zip((flows, after), limits, strict=True)
        )
        worst = np.maximum(*excesses).clip(min=0.0)
        added[own] = (worst[:-1] - worst[-1]).clip(min=0.0).sum(axis=1)
    return added


def _find_worst_flows(flows: Array, factors: Array, is_listed: Array, susceptance: Array) -> Array:
    """Return by topology and branch the largest P after the loss of any one listed branch that splits nothing."""
    own = np.diagonal(factors, axis1=1, axis2=2)
    shift = -flows / np.where(is_listed & (own > ISLANDING * susceptance), own, np.inf)
    return np.abs(flows[:, :, None] + factors * shift[:, None, :]).max(axis=2)
