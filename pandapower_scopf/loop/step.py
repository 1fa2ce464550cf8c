"""One proposal: filter the contingencies, compress their states at the present dispatch, and solve the NLP."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pandapower_scopf.compression.region import region_thresholds
from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.compression.snapshots import EXACT_LEVEL, Anchor, Order, take_snapshots
from pandapower_scopf.grid.arrays import largest
from pandapower_scopf.grid.study import Case, Role, StateKey, by_step
from pandapower_scopf.loop import rounding
from pandapower_scopf.loop.optimiser import optimise
from pandapower_scopf.loop.position import Position
from pandapower_scopf.loop.run import Run
from pandapower_scopf.nlp.problem import Optimum, Problem, StateInput
from pandapower_scopf.security.filter import non_dominated


def entering(at: Position, cases: Collection[Case], how: str) -> list[StateKey]:
    """The states to add for these outages. One that is in the NLP dominates none, as it may yet be given up."""
    keys = [StateKey(case, Role.RESTORATION) for case in cases if not at.verdicts[case].converged]
    for step, grid in enumerate(at.study.grids):
        for role in (Role.OUTAGE, Role.SHORT_TERM):
            everything = how == "all" and (role is Role.OUTAGE or np.isfinite(grid.limits.bounds[role.stage]).any())
            own = [StateKey(case, role) for case in cases if case.step == step and at.verdicts[case].converged]
            own = [key for key in own if key not in at.models and (everything or len(at.reading(key).violations))]
            found = [at.reading(key).violations for key in own]
            keys += [own[k] for k in non_dominated(found)] if how == "non_dominated" else own
    return [key for key in keys if key not in at.models]


def select(run: Run, at: Position, cases: Collection[Case], how: str) -> Position:
    """With new states for these outages, and the worst of the limits of each kind that they newly violate."""
    models = {**at.models, **{key: at.model_like(key) for key in entering(at, cases, how)}}
    taken = Counter[tuple[int, int]]()
    for key in sorted((key for key in models if key.case in cases), key=lambda key: -at.worst(key.case)[0]):
        limits, found, step = at.limits(key.case), at.reading(key).violations, key.step
        is_new = ~np.isin(found.limit, models[key].limits)
        found = found.only(is_new & (key.role is not Role.RESTORATION))
        # Nearly every outage may break a slack's limit, and the worst two stand for the others.
        chosen = np.array([taken[step, limit] < 2 for limit in found.limit], bool) & ~limits.is_local(found.limit)
        for kind, own, _ in limits.by_kind(found.limit):
            chosen[largest(np.where(own, found.excess, -np.inf), run.tuning.new_limits * kind.is_local)] = True
        taken.update((step, limit) for limit in found.limit[chosen])
        rests = bool(models[key].rests and len(found) and is_new.all() and not chosen.any())
        models[key] = models[key].monitoring(np.union1d(models[key].limits, found.limit[chosen]))._replace(rests=rests)
    return replace(at, models=models)


def propose(run: Run, at: Position) -> Position:
    """The NLP's next dispatch, not yet verified."""
    problem = problem_at(run, at)
    run.workers.progress.start(f"NLP with {len(problem.states)} states", 1)
    if np.isnan(problem.fixed_taps).all():
        return moved(run, at, optimise(run, problem, at.optimum.primal_dual))
    return moved(run, at, rounding.repaired(run, rounding.solve_stepped(run, problem, at.optimum, resume=False)))


def moved(run: Run, at: Position, optimum: Optimum) -> Position:
    """`at` with another dispatch, and with what its NLP says of each state."""
    models = dict(at.models)
    is_thrifty = at.study.options.selection != "all" and len(optimum.bases) == 1  # a relapse costs all steps a round
    for key, found in optimum.states.items():
        limit, model = found.forecast.limit, models[key].monitoring(found.forecast.limit)
        may_rest = optimum.problem.states[key].snapshot.compression and key.role is not Role.RESTORATION
        is_clear = (-found.forecast.excess > run.tuning.clearance * at.limits(key.case).typical_miss(limit)).all()
        rests = bool(may_rest and is_clear) and is_thrifty and not model.has_rested
        model = model._replace(price=found.forecast.price, proposal=found.actions or None)
        models[key] = model._replace(rests=rests, has_rested=rests or model.has_rested)
    return replace(at, optimum=optimum, verdicts={}, blackouts=frozenset(), models=models)


def problem_at(run: Run, at: Position) -> Problem:
    """The SCOPF of the pursued states, each anchored at its power flow."""
    tuning, binding = run.tuning, sum(state.forecast.binds.sum() for state in at.optimum.states.values())
    worth = tuning.trial_margin if at.offered else run.accuracy(at) / run.master.scale / (1 + binding)
    states = {key: _state(run, at, key, snapshot, worth) for key, snapshot in _snapshots(run, at).items()}
    problem = at.optimum.problem.following(at.optimum.points, states, deadline=run.deadline)
    is_exact = not any(state.snapshot.compression for state in states.values())
    if is_exact and at.damping < 1 and not run.master.needs_damping:
        return problem  # exact states that predict right need no damping, and are solved to the end
    worst = max((at.worst(case)[0] for case in at.open), default=0.0)
    return replace(
        problem,
        damping=np.multiply(tuning.light_damping, at.damping or 1.0),
        cost_weight=tuning.trial_cost_weight if at.offered else 1.0,
        rough=at.is_draft and not at.strictness and worst > (tuning.doubt if at.offered else tuning.severe),
        overload=0.0 if at.offered or run.affords(at) or worst < tuning.severe else worst,  # a round will follow
        enough_iterations=tuning.enough_iterations * (1 if at.open else 2),
    )


def _state(run: Run, at: Position, key: StateKey, snapshot: Snapshot, worth: float) -> StateInput:
    """A margin is as wide as its `worth` buys, which grows with each miss."""
    model, limits = at.models[key].monitoring(snapshot.limits), at.limits(key.case)
    usual, worth = limits.typical_miss(model.limits) * bool(snapshot.compression), worth * 4**model.misses
    margin = np.where(model.margin == 0, usual, model.margin) * (key.case not in at.relief)
    return StateInput(
        snapshot=snapshot,
        backoff=np.minimum(margin, worth / np.maximum(2 * model.price, 1e-9)),
        worth=worth,
        penalty=at.relief.get(key.case, run.tuning.penalties[at.strictness]),
        cuts=[cut for cuts in model.cuts for cut in cuts],
    )


def _snapshots(run: Run, at: Position) -> dict[StateKey, Snapshot]:
    """A state that has no power flow at this dispatch sits out."""
    options, found = at.study.options, dict[StateKey, Snapshot]()
    for step, keys in by_step(key for key, model in at.pursued.items() if not model.rests):
        setting = at.setting(step)
        is_large = len(at.pursued) * setting.grid.intact.n_nodes > run.tuning.exact_nodes
        is_exact = {"rei": False, "none": True, "auto": not is_large}[options.compression]
        anchor = Anchor(setting.grid, setting.point, region_thresholds(options), setting.whole_taps)
        with run.journal.timing("compression_s"):
            taken = take_snapshots(run.workers, anchor, [_order(at, key, is_exact) for key in keys])
        found |= {key: snapshot for key, snapshot in zip(keys, taken, strict=True) if snapshot}
    return found


def _order(at: Position, key: StateKey, is_exact: bool) -> Order:
    verdict, model = at.verdicts[key.case], at.models[key]
    return Order(
        outage=(key.role is Role.OUTAGE and verdict.switched) or at.study.outages[key.case],
        stage=key.role.stage,
        restore=key.role is Role.RESTORATION,
        limits=model.limits,
        prices=model.price,
        actions=verdict.actions,
        level=EXACT_LEVEL if is_exact else model.level,
    )
