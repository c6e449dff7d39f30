"""Stop conditions, and faces that absorb. Both are barriers.

The step says how far it ends from the nearest, and the driver finds the time of a crossing. The section "stop" then
puts the path on that barrier. The driver freezes the path if its distance is then ∞, and else takes it on.
"""

from __future__ import annotations

import sympy as sp

from nsemgen.ir.barriers import FARTHEST, Barrier, Condition, Point
from nsemgen.ir.nearness import mark_for_others, mark_if_near
from nsemgen.ir.program import Program
from nsemgen.ir.step import Step, aside, bound_of, finish, resume
from nsemgen.model.rules import ABSORB
from nsemgen.symbolic import operations as op

_NEWTON_STEPS, _WIDEST_GAP = 5, 12  # the second in standard deviations of a step: no crossing leaves a wider one


def stop_paths(program: Program, test: sp.Basic | None) -> Program:
    """Add the distance to the step, and the sections "start" and "stop". A stopped path and its counters are frozen."""
    if test is None and not program.system.gates:
        return program
    (step, stores), barriers = resume(program), _Barriers(program, test)
    stopped_at, distance, gates = sp.Dummy("stopped_at"), sp.Dummy("distance"), program.system.gates
    done = op.Less(stopped_at, sp.oo)
    for barrier in barriers.all if program.adapts else ():
        mark_if_near(step, barrier)
    for face in barriers.faces if program.adapts else ():
        mark_for_others(step, face)
    for i, gate in gates.items():
        stores[step.x[i]] = step.let(f"next_{step.x[i]}", op.Where(op.Equal(gate, 0), step.x[i], stores[step.x[i]]))
    end = {x: stores[x] for x in step.x} | {step.t: step.let("t_next", step.t + step.dt)}
    stores[distance] = op.Where(done, sp.oo, barriers.nearest(step, end, barriers.to_stop(step, end)))
    stores |= {x: step.let(f"next_{x}", op.Where(done, x, stores[x])) for x in step.x}
    for counter in (counter for counter in program.rows.counters if counter in stores):
        stores[counter] = counter + op.Where(done, 0, stores[counter] - counter)

    def start(step: Step) -> dict[sp.Symbol, sp.Expr]:
        away, found = barriers.to_stop(step, {}), barriers.absorbed(step, {})
        time = step.let("stop_time", op.Where(op.Less(away, 0), op.FastMinimum(stopped_at, step.t), stopped_at))
        nearest = op.Where(op.Less(time, sp.oo), sp.oo, barriers.nearest(step, found, away))
        return {stopped_at: time, distance: nearest} | {gate: found[gate] for gate in gates.values()}

    def stop(step: Step) -> dict[sp.Symbol, sp.Expr]:
        at = {step.t: step.let("t_stop", step.t + step.dt)}
        placed, is_stop = barriers.onto_nearest(step, at)
        placed |= barriers.absorbed(step, placed)
        if not gates:
            return placed | {distance: sp.oo}
        away = barriers.to_stop(step, at | placed)
        ends = op.Either(is_stop, op.Less(away, 0))
        return placed | {distance: op.Where(ends, sp.oo, barriers.nearest(step, at | placed, away))}

    sections = {"start": aside(program, start), "stop": aside(program, stop)}
    program = finish(program, step, stores).with_rows(stopped_at=(stopped_at,), distance=(distance,))
    return program.with_sections(**sections)


class _Barriers:
    def __init__(self, program: Program, test: sp.Basic | None) -> None:
        system, self.confined = program.system, program.confined
        self.condition = None if test is None else Condition(test, system, program.lands)
        self.faces = [face for face in (system.source or system).faces if face.rule == ABSORB]
        self.absorbing = [Barrier.at(face, system, program.lands) for face in self.faces]
        self.all = (self.condition.barriers if self.condition else []) + self.absorbing

    def to_stop(self, step: Step, at: Point) -> sp.Expr:
        """The distance to meeting the stop condition."""
        return self.condition.distances(step, at)[0] if self.condition else sp.Float(FARTHEST)

    def _to_faces(self, step: Step, at: Point) -> list[sp.Expr]:
        gates = (step.system.gates[face.index].xreplace(at) for face in self.faces)
        return [
            step.let("distance", op.Where(op.Equal(gate, 0), FARTHEST, barrier.distance(step, at)))
            for gate, barrier in zip(gates, self.absorbing, strict=True)
        ]

    def nearest(self, step: Step, at: Point, to_stop: sp.Expr) -> sp.Expr:
        """The distance to stopping or being absorbed."""
        return op.fold(op.FastMinimum, [to_stop, *self._to_faces(step, at)])

    def absorbed(self, step: Step, at: Point) -> dict[sp.Symbol, sp.Expr]:
        """The states with none past a face that has a rule, and the gates, which are shut for those on one."""
        found: dict[sp.Symbol, sp.Expr] = {}
        for face in (face for face in step.system.source.faces if face.rule) if step.system.source else ():
            x, gate = face.state, step.system.gates.get(face.index)
            bound = bound_of(step, face)
            value = found.get(x, at.get(x, x))
            is_there = op.AtMost(face.side * value, face.side * bound)
            found[x] = step.let(f"held_{x}", op.Where(is_there, bound, value))
            if gate is not None and face.rule == ABSORB:
                found[gate] = step.let(gate.name, op.Where(is_there, 0, found.get(gate, sp.S.One)))
        return found

    def onto_nearest(self, step: Step, at: Point) -> tuple[dict[sp.Symbol, sp.Expr], sp.Expr]:
        """Close what is left of the gap to the barrier that decides. Also a test of whether that stops the path.

        For a path that goes on, each normal's row gets the change in its Brownian motion that closes the gap.
        """
        to_stop, each = self.condition.distances(step, at) if self.condition else (sp.Float(FARTHEST), [])
        to_faces = self._to_faces(step, at)
        distance = step.let("distance", op.fold(op.FastMinimum, [to_stop, *to_faces]))
        placed = {x: x for x in step.x} | dict.fromkeys(step.z if self.faces else (), sp.S.Zero)
        for k, (barrier, own) in enumerate(zip(self.all, each + to_faces, strict=True), -len(each)):
            moved, noise = _closed(step, barrier, at)
            if k >= 0:  # to the very bits of the bound
                face = self.faces[k]
                moved[face.state] = bound_of(step, face)
                for z, change in noise.items():
                    placed[z] = step.let("closing", op.Where(op.Equal(own, distance), change, placed[z]))
            for i, x in ((i, x) for i, x in enumerate(step.x) if moved[x] != x):
                value = step.inside(i, moved[x]) if self.confined else moved[x]
                placed[x] = step.let(f"placed_{x}", op.Where(op.Equal(own, distance), value, placed[x]))
        return placed, op.Equal(to_stop, distance)


def _closed(step: Step, barrier: Barrier, at: Point) -> tuple[dict[sp.Symbol, sp.Expr], Point]:
    """The states moved as the noise that closes the gap would move them, or else the drift; and that noise.

    Either keeps the laws.
    """
    point, closing = {x: x for x in step.x}, dict[sp.Symbol, sp.Expr]()
    for _ in range(0 if not barrier.slopes else 1 if barrier.threshold else _NEWTON_STEPS):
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
        for k, x in enumerate(step.x):
            move = op.times_or_zero(by_drift, step.drift(k, here))
            if noise:
                shared = (part * step.diffusion(k, j, here) for j, part in noise.items() if j in step.system.noise[k])
                move = op.Where(by_noise, far * op.Divide(sp.Add(*shared), size), move)
            point[x] = step.let(f"on_{x}", here[x] - move)
    if barrier.threshold:
        point[step.x[barrier.threshold[0]]] = step.coefficient("level", barrier.threshold[1], at)
    return point, closing
