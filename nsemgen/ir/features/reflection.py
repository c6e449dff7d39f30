"""Reflect at a face: push a state back by as much as its free path went past the face within the step.

Between the ends of the step the free path is taken for a Brownian bridge, whose least value has a known law. With
time changed to take out a linear pull, that is exact for Brownian motion with a steady drift, and for an
Ornstein-Uhlenbeck process about the face.
"""

from __future__ import annotations

import sympy as sp

from nsemgen.ir.barriers.distance import Barrier
from nsemgen.ir.barriers.nearness import mark_for_others, mark_if_near
from nsemgen.ir.building import finish, resume
from nsemgen.ir.features.extremes import bridge_maximum
from nsemgen.ir.features.warning_counts import watch
from nsemgen.ir.guards import guarded
from nsemgen.ir.program import Program
from nsemgen.ir.step import Step, bound_of, draw
from nsemgen.ir.tolerances import strictness
from nsemgen.model.rules import REFLECT
from nsemgen.model.system import Face
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import derivative

_WIDTHS, _TOO_FEW_WIDTHS = 4, 2  # standard deviations of a step that should fit between two faces, and that must
_STEEPEST = 50  # of a pull, times the step


def reflect_paths(program: Program) -> Program:
    """Add the pushes to the step."""
    model = program.system.source or program.system
    reflecting = [face for face in model.faces if face.rule == REFLECT]
    if not reflecting:
        return program
    (step, stores), doubts = resume(program), {}
    for i in dict.fromkeys(face.index for face in reflecting):
        x, faces = step.x[i], [face for face in reflecting if face.index == i]
        opened = [face for face in faces if step.system.bounds[i][face.side < 0].is_infinite and step.system.noise[i]]
        for face in faces if program.adapts else ():
            mark_if_near(step, Barrier.at(face, step.system, program.lands))
            mark_for_others(step, face)
        value = stores[x]
        if opened:
            z = draw(step, "steps", f"z_least_{x}")  # as one more channel, it is split and bridged like the others
            pushes = [_push(step, face, stores[x], z) for face in opened]
            value += sp.Add(*(face.side * push for face, (push, _) in zip(opened, pushes, strict=True)))
            if len(ends := model.faces_at(i)) == 2:
                crowding = step.let(
                    "crowding", op.Divide(pushes[0][1], (bound_of(step, ends[1]) - bound_of(step, ends[0])) ** 2)
                )
                if program.adapts:
                    step.rough(i, (crowding * _WIDTHS**2) ** 2 * strictness(step))
                else:
                    doubts[_too_long(x)] = op.Less(1, crowding * _TOO_FEW_WIDTHS**2)
        for face in faces:
            value = (op.FastMaximum if face.side > 0 else op.FastMinimum)(bound_of(step, face), value)
        stores[x] = step.let(f"reflected_{x}", step.inside(i, value) if program.confined else value, "the rule")
    return watch(finish(program, step, stores), doubts)


def _too_long(x: sp.Symbol) -> str:
    return f"are so long that {x.name} may meet both its faces in one, which misstates it. Use a smaller h."


def _push(step: Step, face: Face, free: sp.Expr, z: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """How far the path went past the face, and the variance of the step."""
    i, x, side = face.index, face.state, face.side
    bound = bound_of(step, face)
    near = {x: step.let(f"near_{x}", (x + bound) / 2), step.t: step.t + step.dt / 2}
    pull = -guarded(derivative(step.system.drift[i], x), near)
    if pull != 0:
        pull = step.let("pull", op.FastMaximum(-_STEEPEST / step.dt, pull))
    time, _ = step.phi(f"_bridge_{x}", 2 * pull, step.dt)
    square = sp.Add(*(step.coefficient("square", g**2, near) for g in step.system.noise_sizes[i]))
    variance = step.let(f"variance_{x}", op.FastMaximum(0, square) * time)
    start = step.let("start", side * (x - bound) * (op.Exp(-pull * step.dt) if pull != 0 else 1))
    end = step.let("end", side * (free - bound))
    return step.let(f"push_{x}", op.FastMaximum(0, bridge_maximum(step, -start, -end, variance, side * z))), variance
