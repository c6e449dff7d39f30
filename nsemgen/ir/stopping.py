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
_NEWTON_STEPS = 3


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
    system, point = step.system, {x: x for x in step.x}
    if not barrier.slopes:
        return point
    gap, noise, speed = step.coefficient("gap", barrier.gap, at), barrier.noise(step, at), barrier.speed(step, at)
    variance = step.let("variance", sp.Add(*(size**2 for size in noise.values())))
    by_noise = op.Less(gap**2, 9 * variance * step.h)
    by_drift = op.Less(op.Magnitude(gap), op.Magnitude(speed) * step.h)
    ways = {}
    for k, x in enumerate(step.x):
        covariance = sp.Add(*(size * step.diffusion(k, j, at) for j, size in noise.items() if j in system.noise[k]))
        way = op.Where(by_drift, op.Divide(step.drift(k, at), speed), 0)
        ways[x] = step.let(f"way_{x}", op.Where(by_noise, op.Divide(covariance, variance), way))
    for _ in range(1 if barrier.threshold else _NEWTON_STEPS):
        left = step.let("gap", guarded(barrier.gap, {**at, **point}))
        point = {x: step.let(f"on_{x}", point[x] - left * ways[x]) for x in step.x}
    if barrier.threshold:
        point[step.x[barrier.threshold[0]]] = step.coefficient("level", barrier.threshold[1], at)
    return point
