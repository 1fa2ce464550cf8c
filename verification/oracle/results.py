"""Each status and figure of a result against runpp."""

import copy

import numpy as np
import pytest
from joblib import Parallel, delayed

from verification.oracle.limits import (
    SIDES,
    assert_within_ranges,
    broken_limits,
    broken_steps,
    loading_percent,
    power_flow,
    power_tolerance_mw,
)
from verification.oracle.outages import served_load_mw, with_outage
from verification.oracle.states import States, options_of

FLOW_OPTIONS = ("enforce_q_lims", "distributed_slack")


def listed_violations(table, name):
    rows = table[(table.contingency == name) & (table.quantity != "lost_load_mw")]
    return dict(zip(zip(rows.element, rows["index"], rows.quantity, strict=True), rows.value, strict=True))


def assert_row_matches(row, solved, intact_load_mw, flow_limit="current"):
    """A row of the contingency table against runpp's solution of that outage."""
    loadings = [loading_percent(solved, name, flow_limit).max() for name in SIDES if len(solved[name])]
    assert np.nan_to_num(row.max_loading_percent) == pytest.approx(np.nanmax([0, *loadings]), abs=2e-3), row.name
    vm_pu = solved.res_bus.vm_pu[[not str(name).startswith("loose end") for name in solved.bus.name]]
    assert (row.min_vm_pu, row.max_vm_pu) == pytest.approx((vm_pu.min(), vm_pu.max()), abs=1e-5), row.name
    if "P changes" not in row.outage:
        assert row.lost_load_mw == pytest.approx(intact_load_mw - served_load_mw(solved), abs=1e-6), row.name


def confirm_analysis(net, contingencies, analysis, **options):
    """Every row of `run_security_analysis` against runpp on a net whose outage is applied here."""
    flow_options = {name: options[name] for name in FLOW_OPTIONS if name in options}
    base = copy.deepcopy(net)
    assert power_flow(base, **flow_options)
    in_base, base_load_mw = broken_limits(base, "base", **options), served_load_mw(base)
    assert listed_violations(analysis.violations, "base") == pytest.approx(in_base, abs=2e-3)
    blackouts = set(analysis.violations.contingency[analysis.violations.quantity == "lost_load_mw"])
    assert analysis.contingencies.index.tolist() == [entry.name for entry in contingencies]
    for entry in contingencies:
        row = analysis.contingencies.loc[entry.name]
        after = with_outage(base if entry.changes else net, entry, options.get("distributed_slack", False))
        has_no_branch = entry.name in blackouts and np.isnan(row.max_loading_percent)  # which crashes runpp
        if after is None or has_no_branch or not power_flow(after, **flow_options):
            assert row.status == ("insecure" if entry.name in blackouts else "diverged"), entry.name
            continue
        assert_row_matches(row, after, base_load_mw, options.get("flow_limit", "current"))
        broken, listed = broken_limits(after, **options), listed_violations(analysis.violations, entry.name)
        broken |= broken_steps(base, after)
        rise = (after.res_bus.vm_pu - base.res_bus.vm_pu).dropna()
        steps = max(-rise.min(), 0), max(rise.max(), 0)
        assert (row.max_vm_drop_pu, row.max_vm_rise_pu) == pytest.approx(steps, abs=1e-5), entry.name
        assert row.status == ("insecure" if broken or entry.name in blackouts else "secure"), (entry.name, broken)
        assert broken.keys() - in_base.keys() <= listed.keys() <= broken.keys(), entry.name
        assert listed == pytest.approx({key: broken[key] for key in listed}, abs=2e-3), entry.name
    assert analysis.secure == (not in_base and (analysis.contingencies.status == "secure").all())


def confirm(result, **options):
    """The base case and every status of a `Result`. Returns the solved base case.

    `net_after` must give the same flows: for the first outage, and each that is more than one line lost.
    """
    base, options = solved_base(result, **options), _options(result, options)
    states, base_load_mw = States(result, base), served_load_mw(base)
    for number, (name, row) in enumerate(_judged(result).iterrows()):
        after = states.solved(name)
        assert (after is not None) == (row.status != "diverged"), name
        if after is None:
            continue
        broken = _broken(states, name, after, row.status, options)
        assert bool(broken) == (row.status == "insecure"), (name, broken)
        if broken:
            assert listed_violations(result.violations, name).keys() == broken.keys(), name
        if row.status != "corrected":
            assert_row_matches(row, after, base_load_mw, options.get("flow_limit", "current"))
        entry = states.contingencies[name]
        if not number or row.status != "secure" or row.lost_load_mw or entry.touched.keys() != {"line"}:
            assert power_flow(written := result.net_after(name), **states.flow_options), name
            _assert_same_flow(written, after, name)
            assert broken_limits(written, **options).keys() == broken_limits(after, **options).keys(), name
    assert result.secure == result.contingencies.status.isin(["secure", "corrected"]).all()
    return base


def _assert_same_flow(written, own, name):
    for table, quantity in (("bus", "vm_pu"), ("line", "p_from_mw"), ("trafo", "p_hv_mw"), ("load", "p_mw")):
        rows = own[table].index[~own[table].name.astype(str).str.startswith("loose end")]
        values = (each[f"res_{table}"][quantity][rows].to_numpy(float) for each in (written, own))
        margin = 1e-5 if table == "bus" else 10 * power_tolerance_mw(own)
        np.testing.assert_allclose(*map(np.nan_to_num, values), atol=margin, err_msg=f"{name}: {table}")


def refuted(result, others=200, n_jobs=-1, **options):
    """For large grids: runpp on every binding and failing outage and on random others. Prints how many agree."""
    table, options = _judged(result), _options(result, options)
    special = table.binding | table.status.isin(["insecure", "diverged"])
    rest, states = table.index[~special], States(result, solved_base(result, **options))
    names = [*table.index[special], *np.random.default_rng(0).choice(rest, min(others, len(rest)), replace=False)]
    parts = [table.status[names[first::8]] for first in range(8)]
    found = Parallel(n_jobs, max_nbytes=None)(delayed(_wrong_statuses)(states, part, options) for part in parts)
    wrong = {name: statuses for part in found for name, statuses in part.items()}
    print(f"runpp confirms {len(names) - len(wrong)} of {len(names)} statuses", wrong or "")
    return wrong


def solved_base(result, **options):
    base, options = result.net_after("base"), _options(result, options)
    assert power_flow(base, **{name: options[name] for name in FLOW_OPTIONS})
    assert not broken_limits(base, "base", **options | {"loading_tolerance_percent": 1e-2, "vm_tolerance_pu": 1e-5})
    assert_within_ranges(base, with_q=True)
    return base


def _options(result, given):
    return {name: options_of(result)[name] for name in FLOW_OPTIONS} | given


def _judged(result):
    """Too much lost load fails an outage whatever its power flow says."""
    blackouts = result.violations.contingency[result.violations.quantity == "lost_load_mw"]
    assert (result.contingencies.status[blackouts] == "insecure").all()
    return result.contingencies.drop(blackouts)


def _broken(states, name, after, status, options):
    """Short-term ratings and voltage steps hold before anybody acts."""
    base, broken = states.base, broken_limits(after, **options)
    has_steps = len(base.bus.filter(regex="max_vm_(drop|rise)").columns)
    if has_steps or any(base[table].filter(like="short_term").notna().to_numpy().any() for table in SIDES):
        untouched = after if status == "secure" else states.solved(name, acts=False)
        broken |= broken_steps(base, untouched, options.get("vm_tolerance_pu", 1e-3))
        broken |= broken_limits(untouched, "short_term", **options)
    return broken


def _wrong_statuses(states, statuses, options):
    wrong = {}
    for name, status in statuses.items():
        found = "diverged"
        if (after := states.solved(name)) is not None:
            found = "insecure" if _broken(states, name, after, status, options) else "secure"
        if found != status.replace("corrected", "secure"):
            wrong[name] = status, found
    return wrong
