"""Split the steps that come near a barrier or a face with a rule, under a scheme that adapts."""

from __future__ import annotations

import sympy as sp

from nsemgen.ir.barriers.distance import Barrier
from nsemgen.ir.guards import guarded
from nsemgen.ir.step import Step, bound_of
from nsemgen.ir.tolerances import share_of_grid, strictness
from nsemgen.model.system import Face
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import derivative

# Near a barrier, a step is kept so short that drift and noise hardly change along it.
_REACH, _MOST_CHANGE = 4, 0.1  # in standard deviations; and a rate times the step
_MOST_PARTS = 64  # noise is ever steeper towards a face, so that alone splits a step no further than this
_TOUCHING, _PARTS_FOR_OTHERS, _NEGLIGIBLE = 2.5, 32, 3e-4  # the last is a share of the other state


def mark_if_near(step: Step, barrier: Barrier) -> None:
    """The search takes the path for Brownian motion with a steady drift. Split a step near a barrier until it is."""
    system, measures = step.system, {}
    for i in (i for i in barrier.slopes if system.noise[i]):
        x = system.states[i]
        pull = op.Magnitude(guarded(derivative(system.drift[i], x))) if x in system.drift[i].free_symbols else 0
        steepness = sp.Add(*(guarded(derivative(g, x)) ** 2 for g in system.noise_sizes[i]))
        if steepness != 0:
            steepness = op.FastMinimum(steepness, _MOST_CHANGE * _MOST_PARTS * 0.99 * share_of_grid(step) / step.dt)
        if pull != 0 or steepness != 0:
            measures[i] = (op.FastMaximum(pull, steepness) * step.dt / _MOST_CHANGE) ** 2
    if measures:
        spread = op.Sqrt(step.dt * sp.Add(*(noise**2 for noise in barrier.noise(step, {}).values())))
        reach = _REACH * spread + op.FastMaximum(-barrier.speed(step, {}), 0) * step.dt
        near = op.Less(op.Magnitude(step.coefficient("gap", barrier.gap)), step.let("reach", reach))
        for i, measure in measures.items():
            step.rough(i, op.Where(near, measure * strictness(step), 0))


def mark_for_others(step: Step, face: Face) -> None:
    """The other states see a path that runs straight. Split a step near the face, if the rule would matter to them."""
    system, x = step.system, face.state
    variance = sp.Add(*(step.coefficient("square", g**2) for g in system.noise_sizes[face.index]))
    if variance == 0:
        return
    spread = step.let("spread", op.Sqrt(variance * step.dt))
    pushed = {x: step.let(f"pushed_{x}", x + face.side * spread)}
    near = op.Less(op.Magnitude(x - bound_of(step, face)), _TOUCHING * spread)
    for k in (k for k in range(len(step.x)) if k != face.index):
        entries = [(system.drift[k], step.dt), *((g, op.Sqrt(step.dt)) for g in system.noise_sizes[k])]
        changes = [op.Magnitude(guarded(e, pushed) - guarded(e)) * time for e, time in entries if x in e.free_symbols]
        if changes:
            change = step.let("change", sp.Add(*changes))
            measure = op.Divide(change, _NEGLIGIBLE * op.Magnitude(step.x[k]))
            measure = op.FastMinimum((0.99 * _PARTS_FOR_OTHERS * share_of_grid(step)) ** 2, measure)
            step.rough(k, op.Where(op.Both(near, op.Less(0, change)), measure * strictness(step), 0))
