"""Small seeded days with committable units, and their cheapest commitment by trying every pattern."""

import copy
import warnings
from itertools import groupby, product

import numpy as np
import pandapower as pp

import pandapower_scopf as scopf
from verification.study_cases import day
from verification.weak_nets import MW_PER_KA, make_empty_net

HOUR_MIN = 60


def make_committable(net, gens):
    """`gens` gives the columns of each by index. Its `cp0_eur` goes into `poly_cost`."""
    net.gen["committable"] = net.gen.index.isin(list(gens))
    for gen, columns in gens.items():
        for column, value in columns.items():
            if column == "cp0_eur":
                net.poly_cost.loc[(net.poly_cost.et == "gen") & (net.poly_cost.element == gen), column] = value
            else:
                net.gen.loc[gen, column] = value


def small_day(seed):
    """A ring of five buses with a chord and two or three committable gens, and its profiles of four hours."""
    random, net = np.random.default_rng(seed), make_empty_net()
    buses = pp.create_buses(net, 5, 110, min_vm_pu=0.94, max_vm_pu=1.06)
    p_mw = random.uniform(15, 40, 4)
    ext_grid = pp.create_ext_grid(net, 0, 1.02, min_p_mw=0, max_p_mw=p_mw.sum() * random.uniform(0.6, 1.1))
    pp.create_poly_cost(net, ext_grid, "ext_grid", random.uniform(20, 35), cp2_eur_per_mw2=0.1)
    pp.create_loads(net, buses[1:], p_mw, 0.35 * p_mw)
    for start, end in [*zip(buses, np.roll(buses, -1), strict=True), (1, 3)]:
        length_km, rating_ka = random.uniform(8, 30), p_mw.sum() * random.uniform(0.6, 1.0) / MW_PER_KA
        pp.create_line_from_parameters(net, start, end, length_km, 0.1, 0.38, 9, rating_ka, max_loading_percent=100)
    for bus in random.choice(buses[1:], random.integers(2, 4), replace=False):
        max_p_mw = random.uniform(35, 70)
        columns = {"min_p_mw": max_p_mw * random.uniform(0.2, 0.5), "min_q_mvar": -20, "max_q_mvar": 25}
        columns |= {"startup_eur": random.uniform(0, 300), "shutdown_eur": random.uniform(0, 50)}
        columns |= {f"min_{way}_time_min": HOUR_MIN * random.integers(1, 4) for way in ("up", "down")}
        gen = pp.create_gen(net, bus, 0, max_p_mw=max_p_mw, controllable=True, **columns)
        pp.create_poly_cost(net, gen, "gen", random.uniform(18, 45), random.uniform(50, 300), cp2_eur_per_mw2=0.03)
    net.gen["committable"], net.gen["initially_on"] = True, random.random(len(net.gen)) < 0.5
    return net, day(net, random.uniform(0.35, 1.0, 4))


def keeps_least_times(gen, is_on, step_min=HOUR_MIN):
    """Whether each state that begins and ends within the schedule lasts long enough."""
    states = [(state, len(list(steps))) for state, steps in groupby(is_on)]
    begun_within = states[1:-1] if states[0][0] == gen.initially_on else states[:-1]
    return all(
        step_min * count >= gen.get("min_up_time_min" if on else "min_down_time_min", 0) for on, count in begun_within
    )


def price_changes(gen, is_on):
    changes = np.diff(np.array([gen.initially_on, *is_on], int))
    return gen.get("startup_eur", 0) * (changes > 0).sum() + gen.get("shutdown_eur", 0) * (changes < 0).sum()


def find_hourly_costs(net, profiles):
    """By hour and by which gens are on: the cost of a cold run, or infinity if that is not secure."""
    costs, hours = {}, next(iter(profiles.values())).index
    for hour, is_on in product(hours, product([False, True], repeat=len(net.gen))):
        own = copy.copy(net)
        own["gen"] = net.gen.assign(in_service=is_on, committable=False)
        own["load"] = net.load.assign(**{column: frame.loc[hour] for (_, column), frame in profiles.items()})
        costs[hour, is_on] = _solve_hour(own)
    return costs


def _solve_hour(net):
    if net.ext_grid.max_p_mw.sum() + net.gen.max_p_mw[net.gen.in_service].sum() < net.load.p_mw.sum():
        return np.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scopf.ScopfWarning)
        try:
            result = pp.runscopf(net, on_insecure="set_aside", n_jobs=1)
        except scopf.NotConverged:
            return np.inf
    return result.cost if result.secure else np.inf


def enumerate_commitments(net, profiles):
    """The least cost of any secure commitment, and that of keeping all units on. Nothing else may tie the hours."""
    hourly, n_hours = find_hourly_costs(net, profiles), len(next(iter(profiles.values())))
    gens = [gen for _, gen in net.gen.iterrows()]
    allowed = [
        {on: price_changes(gen, on) for on in product([False, True], repeat=n_hours) if keeps_least_times(gen, on)}
        for gen in gens
    ]
    totals = {
        pattern: sum(prices[on] for prices, on in zip(allowed, pattern, strict=True))
        + sum(hourly[hour, is_on] for hour, is_on in enumerate(zip(*pattern, strict=True)))
        for pattern in product(*allowed)
    }
    return min(totals.values()), totals[((True,) * n_hours,) * len(gens)]
