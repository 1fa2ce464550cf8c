"""The state after an outage and its corrective actions, built from a result's tables and without `net_after`."""

import copy

import numpy as np
import pandapower as pp

from verification.oracle.limits import column, energised, limits_of, power_flow
from verification.oracle.outages import move_gen, with_outage

SWITCH_STATES = ("closed", "in_service")
MOST_PASSES = 12


def options_of(result):
    """The benchmarks also check revisions whose results have no `options`."""
    return result.options if hasattr(result, "options") else vars(result._outcome.study.options)


class States:
    """Holds nothing of the result but tables, so that workers can take it."""

    def __init__(self, result, base):
        """`base` is the dispatch, solved by runpp."""
        options, self.base, self.actions = options_of(result), base, result.corrective_actions
        self.contingencies, self.saturates = result._listed, options["enforce_p_lims"]
        self.flow_options = {name: options[name] for name in ("enforce_q_lims", "distributed_slack")}
        self.weights = {name: column(result._net[name], "slack_weight") for name in ("gen", "ext_grid")}

    def solved(self, name, acts=True):
        """None if runpp finds no solution."""
        own = self.actions[(self.actions.contingency == name) & acts]
        actions = own[["element", "index", "quantity", "before", "after"]].to_numpy().tolist()
        switchings = [(*where, after) for *where, _, after in actions if where[2] in SWITCH_STATES]
        is_shared = self.flow_options["distributed_slack"]
        net = with_outage(self.base, self.contingencies[name], is_shared, switchings)
        if net is None:
            return None
        for element, row, quantity, before, after in actions:
            if (element, quantity) == ("gen", "p_mw"):
                move_gen(net, row, after - before)
            elif quantity == "p_mw":
                _move_p(net[element], row, element, before, after)
            elif quantity not in SWITCH_STATES:
                net[element][quantity] = net[element][quantity].astype(float)
                net[element].at[row, quantity] = after
        if is_shared and (self.saturates or energised(self.base, "ext_grid").sum() > 1):
            return self._shared(net)
        return net if power_flow(net, **self.flow_options) else None

    def _shared(self, net):
        """Each unit gives its dispatch plus its weight times one level, and if it saturates no more than its limit."""
        base, names = self.base, ("gen", "ext_grid")
        moved_mw = net.gen.p_mw * net.gen.scaling - base.gen.p_mw * base.gen.scaling
        dispatch = np.concatenate([base.res_gen.p_mw + moved_mw, base.res_ext_grid.p_mw])
        weight = np.nan_to_num(np.concatenate([self.weights[name] for name in names]))
        lowest, highest = np.hstack([limits_of(net, name, "p_mw") for name in names])
        fixed_mw = np.full(len(weight), np.nan)
        for _ in range(MOST_PASSES):
            free = np.isnan(fixed_mw)
            is_exhausted = not (weight * free).any()
            setpoint, share = np.where(free, dispatch, fixed_mw), weight * (free | is_exhausted)
            if (solved := self._with_setpoints(net, setpoint, share, free)) is None:
                return None
            if is_exhausted or not self.saturates:
                return solved
            output = np.concatenate([solved[f"res_{name}"].p_mw for name in names])
            weight = weight * np.concatenate([energised(solved, name) for name in names])
            leader = np.argmax(weight * free)
            wanted = dispatch + weight * (output - dispatch)[leader] / weight[leader]
            within = np.fmax(np.fmin(wanted, highest), lowest)
            earlier, fixed_mw = fixed_mw, np.where((np.abs(within - wanted) > 1e-4) & (weight > 0), within, np.nan)
            if np.array_equal(earlier, fixed_mw, equal_nan=True):
                break
        return solved

    def _with_setpoints(self, net, p_mw, weight, free):
        """An ext_grid has no setpoint, so an sgen stands in for it. A saturated gen's is its limit."""
        net, n_gens = copy.deepcopy(net), len(net.gen)
        curve_mw = net.gen.p_mw.where(free[:n_gens], p_mw[:n_gens])  # a capability curve is read there, unscaled
        net.gen["p_mw"] = curve_mw.where(curve_mw != 0, 1e-9)
        net.gen["scaling"], net.gen["slack_weight"] = p_mw[:n_gens] / net.gen.p_mw, weight[:n_gens]
        net.ext_grid["slack_weight"], held_mw = weight[n_gens:], np.nan_to_num(p_mw[n_gens:]) * net.ext_grid.in_service
        stand_ins = pp.create_sgens(net, net.ext_grid.bus, held_mw.to_numpy(float)) if len(net.ext_grid) else []
        if not power_flow(net, **self.flow_options):
            return None
        net.res_ext_grid["p_mw"] += net.res_sgen.p_mw[stand_ins].to_numpy()
        return net


def _move_p(table, row, element, before_mw, after_mw):
    """A load that is not controllable is shed, and its Q goes with its P."""
    scaling = column(table.loc[[row]], "scaling", default=1)[0]
    is_shed = element == "load" and not column(table.loc[[row]], "controllable", default=0)[0]
    for name in table.columns.intersection(["p_mw", "q_mvar", "scaling"]):
        table[name] = table[name].astype(float)
    if "q_mvar" in table:
        table.at[row, "q_mvar"] *= scaling * (after_mw / before_mw if is_shed else 1)
    table.at[row, "p_mw"] = after_mw
    if "scaling" in table:
        table.at[row, "scaling"] = 1.0
