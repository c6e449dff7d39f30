"""Stop conditions. The step says how far it ends from the barrier, and the driver finds the time of a crossing."""

from __future__ import annotations

import sympy as sp

from nsemgen.ir.barriers import Barrier, Condition, Point
from nsemgen.ir.program import Program, Section
from nsemgen.ir.step import Step, aside, finish, guarded, resume
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import derivative

# Near a barrier, a step of a scheme that adapts is kept so short that drift and noise hardly change along it.
_REACH, _MOST_CHANGE = 4, 0.1  # in standard deviations; and a rate times the step
_MOST_PARTS = 64  # noise is ever steeper towards a face, so that alone splits a step no further than this
_NEWTON_STEPS, _FARTHEST = 5, 12  # the second in standard deviations of a step: no crossing leaves a wider gap


def stop_paths(program: Program, test: sp.Basic | None) -> Program:
    """Add the distance to the step, and the sections "start" and "stop". A stopped path and its counters are frozen."""
    if test is None:
        return program
    (step, stores), condition = resume(program), Condition(test, program.system, program.lands)
    stopped_at, distance = sp.Dummy("stopped_at"), sp.Dummy("distance")
    done = op.Less(stopped_at, sp.oo)
    for barrier in condition.barriers if program.adapts else ():
        _mark_if_near(step, barrier)
    end = {x: stores[x] for x in step.x} | {step.t: step.let("t_next", step.t + step.dt)}
    stores[distance] = op.Where(done, sp.oo, condition.distances(step, end)[0])
    stores |= {x: step.let(f"next_{x}", op.Where(done, x, stores[x])) for x in step.x}
    for counter in (counter for counter in program.rows.counters if counter in stores):
        stores[counter] = counter + op.Where(done, 0, stores[counter] - counter)

    def start(step: Step) -> dict[sp.Symbol, sp.Expr]:
        away = condition.distances(step, {})[0]
        time = step.let("stop_time", op.Where(op.Less(away, 0), op.FastMinimum(stopped_at, step.t), stopped_at))
        return {stopped_at: time, distance: op.Where(op.Less(time, sp.oo), sp.oo, away)}

    sections: dict[str, Section] = {
        "start": aside(program, start),
        "stop": aside(program, lambda step: _onto_barrier(step, condition, program.confined)),
    }
    return (
        finish(program, step, stores)
        .with_rows(stopped_at=(stopped_at,), distance=(distance,))
        .with_sections(**sections)
    )


def _mark_if_near(step: Step, barrier: Barrier) -> None:
    """The search takes the path for Brownian motion with a steady drift. Split a step near a barrier until it is."""
    system, measures = step.system, {}
    for i in (i for i in barrier.slopes if system.noise[i]):
        x = system.states[i]
        pull = op.Magnitude(guarded(derivative(system.drift[i], x))) if x in system.drift[i].free_symbols else 0
        steepness = sp.Add(*(guarded(derivative(g, x)) ** 2 for g in system.noise_sizes[i]))
        if steepness != 0:
            steepness = op.FastMinimum(steepness, _MOST_CHANGE * _MOST_PARTS * 0.99 / step.h)
        if pull != 0 or steepness != 0:
            measures[i] = (op.FastMaximum(pull, steepness) * step.dt / _MOST_CHANGE) ** 2
    if measures:
        spread = op.Sqrt(step.dt * sp.Add(*(noise**2 for noise in barrier.noise(step, {}).values())))
        reach = _REACH * spread + op.FastMaximum(-barrier.speed(step, {}), 0) * step.dt
        near = op.Less(op.Magnitude(step.coefficient("gap", barrier.gap)), step.let("reach", reach))
        for i, measure in measures.items():
            step.rough(i, op.Where(near, measure, 0))


def _onto_barrier(step: Step, condition: Condition, confined: bool) -> dict[sp.Symbol, sp.Expr]:
    """Close what is left of the gap to the barrier that decides."""
    at = {step.t: step.let("t_stop", step.t + step.dt)}
    distance, each = condition.distances(step, at)
    placed = list(step.x)
    for barrier, own in zip(condition.barriers, each, strict=True):
        moved = _closed(step, barrier, at)
        for k in (k for k, x in enumerate(step.x) if moved[x] != x):
            value = step.inside(k, moved[step.x[k]]) if confined else moved[step.x[k]]
            placed[k] = step.let(f"placed_{step.x[k]}", op.Where(op.Equal(own, distance), value, placed[k]))
    return dict(zip(step.x, placed, strict=True))


def _closed(step: Step, barrier: Barrier, at: Point) -> Point:
    """The states moved as the noise that closes the gap would move them, or else the drift. Either keeps the laws."""
    point = {x: x for x in step.x}
    for _ in range(0 if not barrier.slopes else 1 if barrier.threshold else _NEWTON_STEPS):
        here = {**at, **point}
        gap, noise = step.coefficient("gap", barrier.gap, here), barrier.noise(step, here)
        time = step.let("time", op.Divide(gap, barrier.speed(step, here)))
        by_drift = step.let("by_drift", op.Where(op.Less(op.Magnitude(time), step.h), time, 0))
        if noise:
            far = step.let("far", op.Divide(gap, barrier.closing_speed(gap, noise, here)))
            size = step.let("size", op.Sqrt(sp.Add(*(part**2 for part in noise.values()))))
            by_noise = op.Both(op.Less(far**2, _FARTHEST**2 * step.h), op.Less(0, size))
        for k, x in enumerate(step.x):
            move = op.times_or_zero(by_drift, step.drift(k, here))
            if noise:
                shared = (part * step.diffusion(k, j, here) for j, part in noise.items() if j in step.system.noise[k])
                move = op.Where(by_noise, far * op.Divide(sp.Add(*shared), size), move)
            point[x] = step.let(f"on_{x}", here[x] - move)
    if barrier.threshold:
        point[step.x[barrier.threshold[0]]] = step.coefficient("level", barrier.threshold[1], at)
    return point
