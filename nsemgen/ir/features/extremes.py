"""Keep the greatest or least value of an expression so far, between grid points too."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from nsemgen.ir.barriers.distance import Barrier
from nsemgen.ir.barriers.nearness import mark_if_near
from nsemgen.ir.building import finish, resume
from nsemgen.ir.guards import guarded
from nsemgen.ir.program import Program
from nsemgen.ir.step import Step, bound_of, draw
from nsemgen.model.system import Face
from nsemgen.model.tracking import Tracked
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import derivative

_LEAST_ROOM = 1e-3  # of that which the ends of a step have


def bridge_maximum(step: Step, start: sp.Expr, end: sp.Expr, variance: sp.Expr, z: sp.Expr) -> sp.Expr:
    """The greatest value of a Brownian bridge, drawn by the normal `z`."""
    reach = step.let("reach", -2 * variance * op.Log(op.FastMaximum(1e-300, op.NormalTail(z))))
    return (start + end + op.Sqrt((end - start) ** 2 + reach)) / 2


def track_extremes(program: Program, tracked: Sequence[Tracked]) -> Program:
    """With noise, the step is taken for a Brownian bridge; without, for a parabola."""
    extremes = [each for each in tracked if each.side]
    if not extremes:
        return program
    (step, stores), system = resume(program), program.system
    for extreme in extremes:
        e, after = extreme.side * extreme.argument, {x: stores[x] for x in step.x} | {step.t: step.t + step.dt}
        peak = start = step.coefficient("start", e)
        if not program.is_exact:
            slopes = {i: derivative(e, x) for i, x in enumerate(step.x) if x in e.free_symbols}
            end, channels = step.coefficient("end", e, after), sorted({j for i in slopes for j in system.noise[i]})
            if channels:
                middle = {s: step.let("middle", (s + value) / 2) for s, value in after.items()}
                noise = (sp.Add(*(d * system.noise[i].get(j, 0) for i, d in slopes.items())) for j in channels)
                variance = sp.Add(*(guarded(g**2, middle) for g in noise))
                z = draw(step, "steps", "z_peak")  # as one more channel, it is split and bridged like the others
                peak = bridge_maximum(step, start, end, op.FastMaximum(variance, 0) * step.dt, z)
                for face in (f for f in system.faces if f.state == extreme.argument and f.side == -extreme.side):
                    peak = _kept_off(step, Barrier.at(face, system, program.lands), face, op.Maximum(start, end), peak)
            else:
                speed = derivative(e, step.t) + sp.Add(*(d * system.drift[i] for i, d in slopes.items()))
                peak = _parabola_maximum(step, start, end, guarded(speed), guarded(speed, after))
            if program.adapts:
                mark_if_near(step, Barrier(sp.Ge(e, extreme.side * extreme.state, evaluate=False), system, False))
        best = op.Maximum(extreme.side * extreme.state, step.let("peak", peak))
        stores[extreme.state] = step.let(f"next_{extreme.state.name}", extreme.side * best)
    return finish(program, step, stores)


def _kept_off(step: Step, barrier: Barrier, face: Face, nearer_end: sp.Expr, peak: sp.Expr) -> sp.Expr:
    """The bridge knows nothing of a drift that keeps every path off a face."""
    if (reaching := barrier.reaching(step, {})) == 1:
        return peak
    wall = -face.side * bound_of(step, face)
    return op.Where(op.Equal(reaching, 0), op.Minimum(peak, wall - _LEAST_ROOM * (wall - nearer_end)), peak)


def _parabola_maximum(step: Step, start: sp.Expr, end: sp.Expr, rise: sp.Expr, later: sp.Expr) -> sp.Expr:
    rise, later = step.let("rise", rise), step.let("later", later)
    top = (start + end) / 2 + op.Divide(step.dt * (rise**2 + later**2), 4 * (rise - later))
    ends = op.Maximum(start, end)
    return op.Where(op.Both(op.Less(0, rise), op.Less(later, 0)), op.Maximum(ends, top), ends)
