"""`overload_price`, against closed forms, an independent NLP and runpp."""

import pandapower as pp
import pandas as pd
import pytest
from references import TIGHT
from small_nets import add_bus, add_line, two_buses

from pandapower_scopf import InputError, NotSecure, hosting_capacity, runscopf, runscopf_timeseries
from verification.oracle import confirm
from verification.study_cases import study

pytestmark = pytest.mark.filterwarnings("error::pandapower_scopf.ScopfWarning")

# By grid: the lines that trip, the price, and the least objective plus overload cost.
REFERENCES = {
    "pglib_opf_case30_as": ([0, 1, 2, 3, 4, 5, 6, 7], 0.3, 833.442),
    "case39": ([0, 2, 8, 10, 17, 26, 30, 31], 1.5, 44051.523),
}


def short_corridor(**line_values):
    """After an outage the other line is 20 MW short. The gen relieves it for 40 per MW more than the ext_grid asks."""
    return two_buses(rating_mva=80, x_ohm=0.2, **line_values)


def sum_overloads_mva(result, name):
    """By runpp, for a net of lines."""
    pp.runpp(net := result.net_after(name))
    rating_mva = 3**0.5 * net.line.max_i_ka * net.bus.vn_kv[net.line.from_bus].to_numpy()
    limit_percent = net.line.get("max_loading_percent_nminus1", net.line.max_loading_percent)
    return ((net.res_line.loading_percent - limit_percent).clip(lower=0) / 100 * rating_mva).sum()


@pytest.mark.parametrize("compression", ["none", "rei"])
@pytest.mark.parametrize("grid", REFERENCES)
def test_against_an_independent_nlp(grid, compression):
    lines, price, expected = REFERENCES[grid]
    net, _ = study(grid, 90)
    if grid == "case39":
        net["solver_base_mva"] = 1000  # its units average 400 MW
    result = runscopf(net, {"line": lines}, overload_price=price, compression=compression, n_jobs=1, **TIGHT)
    assert result.objective + result.overload_cost == pytest.approx(expected, rel=2e-4)
    assert result.overload_cost > 0 and set(result.contingencies.cause) <= {"", "priced"}
    confirm(result, **TIGHT)


@pytest.mark.parametrize(
    ("lines", "price", "overload_mva"), [([0], 30, 20), ([0], 50, 0), ([0, 1], 15, 40), ([0, 1], 30, 0), ([0], 1e7, 0)]
)
def test_an_overload_is_paid_if_its_price_over_all_outages_is_below_that_of_the_relief(lines, price, overload_mva):
    net = short_corridor()
    result = runscopf(net, {"line": lines}, overload_price=price)
    assert result.overload_cost == pytest.approx(price * overload_mva, abs=0.1)
    assert result.objective == result.cost == pytest.approx(1000 if overload_mva else 1800, abs=1)
    assert result.secure == net.OPF_converged == (overload_mva == 0)
    expected = ("insecure", "priced") if overload_mva else ("secure", "")
    assert set(zip(result.contingencies.status, result.contingencies.cause, strict=True)) == {expected}
    assert not result.binding.includes_penalty.any()
    confirm(result)


@pytest.mark.parametrize("price", [100, 1e7])
@pytest.mark.parametrize("max_p_mw", [0.0, 5.0])
def test_no_outage_is_given_up_for_an_overload_that_nothing_can_avoid(price, max_p_mw):
    net = short_corridor()
    net.gen["max_p_mw"] = max_p_mw
    result = runscopf(net, {"line": [0]}, overload_price=price, on_insecure="set_aside")
    assert net.res_gen.p_mw[0] == pytest.approx(max_p_mw, abs=1e-2)
    assert result.overload_cost == pytest.approx(price * (20 - max_p_mw), rel=1e-3)
    assert "paid for" in str(result) and "cost of the overloads" in str(result)
    assert "line" not in set(result.binding.element)


def test_the_price_shows_in_the_nodal_price():
    runscopf(net := short_corridor(), {"line": [0]}, overload_price=30)
    assert net.res_bus.lam_p.tolist() == pytest.approx([10, 40], abs=0.05)


def test_a_branch_over_both_its_ratings_is_paid_once():
    result = runscopf(short_corridor(max_loading_percent_short_term=110), {"line": [0]}, overload_price=30)
    assert result.cost == pytest.approx(1000, abs=1) and result.overload_cost == pytest.approx(600, abs=0.1)


def test_corrective_actions_lessen_what_is_paid():
    net = short_corridor()
    net.gen["ramp_mw_per_min"] = 0.5
    result = runscopf(net, {"line": [0]}, "corrective", overload_price=30)
    assert result.cost == pytest.approx(1000, abs=1)
    assert result.corrective_actions.query("quantity == 'p_mw'").after.tolist() == pytest.approx([7.5], abs=0.1)
    assert result.overload_cost == pytest.approx(30 * 12.5, abs=3)
    assert result.overload_cost == pytest.approx(30 * sum_overloads_mva(result, "line 0"), abs=0.01)
    assert result.violations.value.tolist() == pytest.approx([92.5 / 0.8], abs=0.15)
    confirm(result)


def test_other_limits_stay_hard():
    net = two_buses(rating_mva=80, x_ohm=20)
    net.gen["in_service"], net.load["q_mvar"], net.bus["min_vm_nminus1_pu"] = False, 30.0, 0.97
    with pytest.raises(NotSecure, match="leaves bus 1 at") as caught:
        runscopf(net, {"line": [0]}, overload_price=30)
    assert caught.value.result.contingencies.cause.tolist() == ["unsecurable"]


def test_a_blackout_still_raises():
    net = short_corridor()
    spur = add_line(net, 1, bus := add_bus(net))
    pp.create_load(net, bus, 5)
    with pytest.raises(NotSecure) as caught:
        runscopf(net, {"line": [0, spur]}, overload_price=1, max_lost_load_mw=1)
    assert caught.value.result.contingencies.cause.tolist() == ["priced", "lost_load"]


@pytest.mark.parametrize(("first", "second"), [(30, None), (None, 30), (30, 50), (30, 30)])
def test_a_warm_start_follows_the_present_price(first, second):
    earlier = runscopf(net := short_corridor(), {"line": [0]}, overload_price=first)
    result = runscopf(net, {"line": [0]}, overload_price=second, warm_start=earlier)
    assert result.secure == (second != 30) and result.cost == pytest.approx(1000 if second == 30 else 1800, abs=1)


def test_the_cost_of_security_counts_the_overloads():
    result = runscopf(short_corridor(), {"line": [0, 1]}, overload_price=15)
    assert result.cost_of_security().saving.tolist() == pytest.approx([300, 300], abs=0.5)


def test_a_schedule_pays_by_the_hour():
    profiles = {("load", "p_mw"): pd.DataFrame({0: [70.0, 90.0, 100.0]})}
    schedule = runscopf_timeseries(short_corridor(), profiles, {"line": [0]}, step_min=30, overload_price=30)
    assert schedule.overload_cost == pytest.approx(0.5 * 30 * (10 + 20), abs=0.1)
    assert schedule.contingencies.cause.tolist() == ["", "priced", "priced"]


@pytest.mark.parametrize("price", [0, -1, float("inf"), float("nan"), "1", True])
def test_a_price_must_be_a_number_above_zero(price):
    with pytest.raises(InputError, match="overload_price must be a finite number above zero"):
        runscopf(short_corridor(), overload_price=price)


def test_a_capacity_takes_no_price():
    with pytest.raises(InputError, match="overload_price"):
        hosting_capacity(short_corridor(), [1], overload_price=30)
