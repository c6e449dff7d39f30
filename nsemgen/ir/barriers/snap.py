"""Close the small gap that is left between a path and a barrier that it has just met."""

from __future__ import annotations

import sympy as sp

from nsemgen.ir.barriers.distance import Barrier, Point
from nsemgen.ir.step import Step
from nsemgen.symbolic import operations as op

_NEWTON_STEPS, _WIDEST_GAP = 5, 12  # the second in standard deviations of a step: no crossing leaves a wider one


def closed(step: Step, barrier: Barrier, at: Point) -> tuple[dict[sp.Symbol, sp.Expr], Point]:
    """The states moved as the noise that closes the gap would move them, or else the drift; and that noise.

    Either keeps the laws.
    """
    point, closing = {x: x for x in step.x}, dict[sp.Symbol, sp.Expr]()
    for _ in range(0 if not barrier.is_moved else 1 if barrier.threshold else _NEWTON_STEPS):
        here = {**at, **point}
        gap, noise = step.coefficient("gap", barrier.gap, here), barrier.noise(step, here)
        time = step.let("time", op.Divide(gap, barrier.speed(step, here)))
        by_drift = step.let("by_drift", op.Where(op.Less(op.Magnitude(time), step.h), time, 0))
        if noise:
            far = step.let("far", op.Divide(gap, barrier.closing_speed(gap, noise, here)))
            size = step.let("size", op.Sqrt(sp.Add(*(part**2 for part in noise.values()))))
            by_noise = op.Both(op.Less(far**2, _WIDEST_GAP**2 * step.h), op.Less(0, size))
            for j, part in noise.items():
                closing[step.z[j]] = closing.get(step.z[j], 0) - op.Where(by_noise, far * op.Divide(part, size), 0)
        for k, x in ((k, x) for k, x in enumerate(step.x) if step.system.drift[k] != 0 or step.system.noise[k]):
            move = op.times_or_zero(by_drift, step.drift(k, here))
            if noise:
                shared = (part * step.diffusion(k, j, here) for j, part in noise.items() if j in step.system.noise[k])
                move = op.Where(by_noise, far * op.Divide(sp.Add(*shared), size), move)
            point[x] = step.let(f"on_{x}", here[x] - move)
    if barrier.threshold and barrier.is_moved:
        point[step.x[barrier.threshold[0]]] = step.coefficient("level", barrier.threshold[1], at)
    return point, closing
