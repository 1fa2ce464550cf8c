"""Every number that steers the loop, and what it buys in all. `benchmarks/scoreboard.py --set` tries another value."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Penalties are multiples of the typical marginal cost, and violations are weighted by their kind."""

    # The mild one tells cheaply what is dear. The others hold the outages that a trial has secured.
    penalties: tuple[float, float, float] = (100.0, 1e3, 3e4)
    relief_penalties: tuple[float, float] = (3.0, 50.0)  # the higher keeps shed load small
    shedding_share: float = 0.3  # of the time limit, so that a cap leaves time to shed
    collapse_vm_pu: float = 0.8  # no small model holds below this, so there is no relief

    new_limits: int = 8  # of a kind, per state and round: mending the worst mends most of the others
    exact_nodes: int = 1200  # of all states: up to here, exact ones are no slower
    sweep_up_to: int = 500_000  # outages times nodes: below, a sweep costs less than a late surprise
    watched: tuple[int, int] = (40, 200)  # outages, per global or local kind: they spare most sweeps
    enough_iterations: int = 70  # a solve that crawls does better from a new anchor
    clearance: float = 10.0  # in typical misses: a state this far inside rests, which saves a continent 8% of time

    light_damping: tuple[float, float, float] = (0.03, 30.0, 3e-3)  # of P, voltage and steps; it barely slows a move
    damping_steps: tuple[float, float, float] = (3.0, 0.5, 4.0)  # after a rejected, a true, and a large idle step
    polish_damping: tuple[float, ...] = (0.003, 1.0, 100.0)  # 0.35% of the cost, on some grids 2%
    heaviest_damping: float = 300.0  # what is missed even then is a kink, which shorter steps do not mend
    setback: float = 3.0  # by which violations may grow in a step; the next round usually mends that much
    new_cuts: int = 3  # per miss, on its worst limits
    kept_cuts: int = 3  # rounds that tangents last, against swings across a gen's Q limit: an eighth of all rounds
    misses_to_grow: int = 3  # until then cuts are cheaper than a larger region, which saves case500_goc 2.5%
    growth: tuple[int, int] = (1, 3)  # levels at once: on a small grid, enough to end the misses in time
    most_misses: int = 9  # end the pursuit of an outage near collapse
    cost_accuracy: tuple[float, float] = (5e-6, 1e-3)  # the range of a gain that is worth more rounds
    wider_vm_pu: float = 0.03  # tight voltage bands wall the first OPF into poor local optima

    severe: float = 0.2  # such an outage is tried alone first, and solved roughly: 7 outages, a quarter of the rounds
    doubt: float = 0.02  # a smaller violation may be the error of an equivalent
    stall: float = 0.7  # of a violation: if the NLP leaves more, the outage is in conflict
    conceded_share: tuple[float, ...] = (0.8, 0.5, 0.3)  # by penalty: the dearer, the fewer go at once
    trial_cost_weight: float = 1 / 300  # as the highest penalty, with better scaling
    trial_margin: float = 0.01  # saves a corrective continent 5 rounds; at more, margins crowd out other limits
    trial_rounds: int = 15  # bounds a trial that neither secures nor stalls
    patience: int = 2  # exchanges in vain; they secure 7 outages, and later ones seldom any
    district_nodes: int = 1000  # of a trial, which on a continent would take minutes
    neighbourhood_nodes: int = 150  # tells whose blocker an outage is, where several are given up at once
    blocking_share: float = 0.05  # of the largest multipliers: smaller ones are the barrier's
    spare_variables: int = 20_000  # a larger NLP is not solved on the off chance
    spare_power: float = 1 / 3  # of the number of time steps, by which that grows; chosen on a day of 1,354 buses
    mild_rounds: int = 2  # of a larger one: they give up the bulk, and the offer upsets what more would settle

    few_devices: int = 8  # are rounded one by one and both ways, where a single step weighs most
    already_whole: float = 1e-3  # of a step: the barrier keeps a variable this far from its bound
    repair_variables: int = 30_000  # of all solves that try neighbouring steps
    acceptable_loss: float = 3e-3  # by rounding, below which such solves seldom gain


TUNING = Tuning()
