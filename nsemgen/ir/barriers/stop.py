"""Stop conditions, faces that absorb, events and jumps. Each comes when a path meets a barrier.

The step says how far it ends from the nearest, and the driver finds the time of a crossing. The section "stop" then
puts the path on that barrier. The driver freezes the path if its distance is then ∞, and else takes it on.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import sympy as sp

from nsemgen.ir.barriers.distance import FARTHEST, Barrier, Condition, Point
from nsemgen.ir.barriers.nearness import mark_for_others, mark_if_near
from nsemgen.ir.barriers.snap import closed
from nsemgen.ir.building import aside, finish, resume
from nsemgen.ir.features.conserving import keepers_of
from nsemgen.ir.features.jumps import NEGATIVE_RATE, Transitions
from nsemgen.ir.features.triggers import FALSE, Triggers, Values, is_on_barrier
from nsemgen.ir.features.warning_counts import watch
from nsemgen.ir.program import Program
from nsemgen.ir.step import Step, bound_of
from nsemgen.kernels.abi.rows import LEAST_STEADY
from nsemgen.model.rules import ABSORB
from nsemgen.model.system import Face, System, is_non_lipschitz
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import JUMPING

_OWED = 2.0**-60  # the hazard that is left before a jump which is owed


def stop_paths(program: Program, test: sp.Basic | None) -> Program:
    """Add the distance to the step, and the sections that act at a barrier. A stopped path is frozen."""
    model = program.system.source or program.system
    if test is None and not program.system.gates and not model.transitions:
        return program
    sections = _Sections(program, test)
    transitions, (step, stores) = sections.transitions, resume(program)
    if (bad := transitions.has_bad_rate(step, {})) is not None:
        step, stores = resume(program := watch(finish(program, step, stores), {NEGATIVE_RATE: bad}))
    for barrier in (b for sentry in sections.sentries for b in sentry.condition.barriers) if program.adapts else ():
        mark_if_near(step, barrier)
    for face in (sentry.face for sentry in sections.sentries if sentry.face) if program.adapts else ():
        mark_for_others(step, face)
    for i, gate in program.system.gates.items():
        stores[step.x[i]] = step.let(f"next_{step.x[i]}", op.Where(op.Equal(gate, 0), step.x[i], stores[step.x[i]]))
    end = {x: stores[x] for x in step.x} | {step.t: step.let("t_next", step.t + step.dt)}
    done = op.Less(sections.stopped_at, sp.oo)
    stores[sections.distance] = op.Where(done, sp.oo, sections.nearest(step, end, signed=True))
    stores |= {x: step.let(f"next_{x}", op.Where(done, x, stores[x])) for x in step.x}
    stores |= {unfit: op.Where(done, 0, stores[unfit]) for unfit in program.rows.unfit}
    for counter in (counter for counter in program.rows.counters if counter in stores):
        stores[counter] = counter + op.Where(done, 0, stores[counter] - counter)

    writers = {"start": sections.start, "stop": sections.stop}
    writers |= {"cascade": sections.cascade} if transitions.events else {}
    writers |= {"renew": sections.renew} if transitions.uniforms else {}
    written = {name: aside(program, write) for name, write in writers.items()}
    randomness = program.randomness._replace(has_flat_barrier=program.adapts and sections.has_flat_barrier)
    return (
        finish(replace(program, randomness=randomness), step, stores)
        .with_sections(**written)
        .with_rows(
            stopped_at=(sections.stopped_at,),
            distance=(sections.distance,),
            gates=(*program.rows.gates, *transitions.flags),
            uniforms=transitions.uniforms,
            **(transitions.signals if model.transitions else {}),
        )
    )


def _needs_flags(model: System, stop: sp.Basic) -> bool:
    """Whether a stop condition has an equality or a band that a step could pass over. Noise has its own search."""
    if not stop.has(sp.Eq) and any(model.noise):
        return False
    triggers = Triggers(model, [stop])
    return triggers.tests != [stop] if stop.has(sp.Eq) else len(triggers.levels) > 1


@dataclass(frozen=True)
class _Sentry:
    """A condition that is watched: until it holds; or, with a `flag` that `turns`, until it changes either way."""

    condition: Condition
    flag: sp.Symbol | None = None
    face: Face | None = None  # one that absorbs
    moves_states: bool = True  # whether the path is put on the barrier
    turns: bool = True


class _Sections:
    def __init__(self, program: Program, test: sp.Basic | None) -> None:
        system, self.confined = program.system, program.confined
        self.model = system.source or system
        needs_flags = test is not None and _needs_flags(self.model, test)
        self.transitions = transitions = Transitions(self.model, test if needs_flags else None)
        triggers, test = transitions.triggers, transitions.stop if needs_flags else test
        self.keepers = keepers_of(program)
        switches = (node for jump in self.model.jumps for node in jump.trigger.atoms(*JUMPING))
        self.owes_jumps = program.adapts and any(node.free_symbols & self.model.noisy for node in switches)
        self.stopped_at, self.distance = sp.Dummy("stopped_at"), sp.Dummy("distance")

        def watching(test: sp.Basic) -> Condition:
            return Condition(test, system, program.lands)

        self.stopping = None if test is None else _Sentry(watching(test))
        self.hazard = _Sentry(watching(system.states[-1] <= 0), moves_states=False) if transitions.jumps else None
        faces = (face for face in self.model.faces if face.rule == ABSORB)
        self.sentries = [
            *filter(None, (self.stopping, self.hazard)),
            *(_Sentry(watching(Barrier.at(face, system, program.lands).test), face=face) for face in faces),
            *(
                _Sentry(watching(triggers.early(test)), flag, moves_states=False)
                for flag, test in triggers.timed.items()
            ),
            *(
                _Sentry(watching(triggers.early(phase >= k + 1)), k, moves_states=False, turns=False)
                for k, phase in triggers.cycles.items()
            ),
            *(_Sentry(watching(sp.Ge(gap, 0, evaluate=False)), side) for gap, side, _ in triggers.moved),
            *(_Sentry(watching(test), flag) for flag, test in (triggers.levels | transitions.conditions).items()),
        ]

    @property
    def has_flat_barrier(self) -> bool:
        """Whether there is just one, which is a plane at rest, with no square-root noise across it."""
        barriers, model = [b for sentry in self.sentries for b in sentry.condition.barriers], self.model
        if len(barriers) != 1 or model.transitions or (barrier := barriers[0]).gap.has(model.time):
            return False
        if any(slope.free_symbols & model.variables for slope in barrier.slopes.values()):
            return False
        faces = (face for face in model.faces if face.index in barrier.slopes)
        return not any(is_non_lipschitz([g for g in model.noise_sizes[f.index] if g.has(f.state)], f) for f in faces)

    def _distances(
        self, step: Step, sentry: _Sentry, at: Point, steady: sp.Expr | None = None
    ) -> tuple[sp.Expr, list[sp.Expr]]:
        distance, each = sentry.condition.distances(step, at, steady)
        if sentry.face is not None:
            gate = step.system.gates[sentry.face.index]
            distance = op.Where(op.Equal(at.get(gate, gate), 0), FARTHEST, distance)
        elif sentry.flag is not None and sentry.turns:
            distance = op.Where(op.Equal(at.get(sentry.flag, sentry.flag), FALSE), distance, -distance)
        for barrier, own in (
            zip(sentry.condition.barriers, each, strict=True) if steady is not None and sentry.flag is not None else ()
        ):
            # One that the path has only just left is near, but is not the one that it is about to meet.
            is_receding = op.Less(0, op.Where(op.Less(own, 0), -1, 1) * barrier.whole_speed(step, at))
            is_behind = op.Both(op.Both(steady, op.Equal(distance, op.Magnitude(own))), is_receding)
            distance = step.let("distance", op.Where(is_behind, FARTHEST, distance))
        return step.let("distance", distance), each

    def nearest(self, step: Step, at: Point, signed: bool = False) -> sp.Expr:
        """The distance to the nearest barrier. Unless `signed`, the path is known to be past none."""
        distances = [self._distances(step, sentry, at)[0] for sentry in self.sentries]
        return op.fold(op.FastMinimum, distances if signed else [*map(op.Magnitude, distances)])

    def _has_stopped(self, step: Step, at: Point) -> sp.Expr:
        return op.Less(self._distances(step, self.stopping, at)[0] if self.stopping else sp.S.One, 0)

    def _ruled(self, step: Step, at: Values) -> Values:
        """`at`, with no state past a face that has a rule, none moved that was absorbed, and the gates."""
        found = dict(at)
        for face in (face for face in self.model.faces if face.rule):
            x, gate, bound = face.state, step.system.gates.get(face.index), bound_of(step, face)
            is_there = op.AtMost(face.side * found.get(x, x), face.side * bound)
            found[x] = step.let(f"held_{x}", op.Where(is_there, bound, found.get(x, x)))
            if gate is not None and face.rule == ABSORB:
                found[gate] = step.let(gate.name, op.Where(is_there, 0, found.get(gate, gate)))
        return found

    def _after_transition(self, step: Step, at: Values, new: Values) -> Values:
        """`at` with a transition's new values, as far as the rules allow them."""
        for i, gate in step.system.gates.items():
            if (x := step.x[i]) in new:
                new[x] = step.let(f"leapt_{x}", op.Where(op.Equal(at.get(gate, gate), 0), at.get(x, x), new[x]))
        return self._ruled(step, at | new)

    def _settled(self, step: Step, at: Values, stops: sp.Expr, left: sp.Expr) -> Values:
        """The stores after a change at the time in `at`. The stop condition comes before any event."""
        transitions, instant = self.transitions, at[step.t]
        stops = op.Either(stops, self._has_stopped(step, at))
        at = transitions.settled(step, at)
        stores = {row: value for row, value in at.items() if row != step.t}
        stores[self.distance] = op.Where(stops, sp.oo, self.nearest(step, at))
        stores[self.stopped_at] = op.Where(stops, op.FastMinimum(self.stopped_at, instant), self.stopped_at)
        if self.model.transitions:
            due = transitions.machine.first_pending(step, at)
            due = op.Where(op.Equal(due, 0), -self._on_barrier(step, at), due) if transitions.events else due
            stores |= {transitions.due: op.Where(stops, 0, due), transitions.left: left, transitions.instant: instant}
        return stores

    def _on_barrier(self, step: Step, at: Values) -> sp.Expr:
        """The number of an event on whose barrier the path lies, with states that may take it across; or 0."""
        number, conditions = sp.S.Zero, self.transitions.conditions
        numbers = {flag: k for k, flag in enumerate(conditions, 1)}
        for _, side, pulse in self.transitions.triggers.moved:
            numbers.update((side, k) for k, test in enumerate(conditions.values(), 1) if test.has(pulse))
        for flag in self.transitions.triggers.levels:
            numbers.update((flag, k) for k, test in enumerate(conditions.values(), 1) if test.has(flag))
        for sentry in (sentry for sentry in self.sentries if sentry.flag in numbers):
            for barrier in (barrier for barrier in sentry.condition.barriers if barrier.is_moved):
                is_on = is_on_barrier(step, barrier.gap, at)
                number = step.let("on_barrier", op.Where(is_on, numbers[sentry.flag], number))
        return number

    def start(self, step: Step) -> Values:
        at = self._ruled(step, {step.t: step.t} | dict.fromkeys(step.system.gates.values(), sp.S.One))
        at |= self.transitions.first_flags(step, at) | ({step.x[-1]: sp.S.One} if self.hazard else {})
        return self._settled(step, at, op.Less(self.stopped_at, sp.oo), sp.S.Zero)

    def _next_wait(self, is_owed: sp.Expr) -> sp.Expr:
        """Noise can carry a path out of the region where its rates are positive just as a jump falls due.

        That jump is then owed, and comes when the path is back. To drop it would bias the count by the root of h.
        """
        return op.Where(is_owed, _OWED, self.transitions.wait()) if self.owes_jumps else self.transitions.wait()

    def renew(self, step: Step) -> Values:
        at = {step.x[-1]: step.let("hazard", self._next_wait(op.Equal(step.x[-1], _OWED)))} if self.hazard else {}
        return at | {self.distance: op.Where(op.Less(self.stopped_at, sp.oo), sp.oo, self.nearest(step, at))}

    def stop(self, step: Step) -> Values:
        """For a path that goes on, each normal's row gets the change in its Brownian motion that closes the gap."""
        transitions, time, left = self.transitions, {step.t: step.let("t_stop", step.t + step.dt)}, sp.S.Zero
        steady = op.AtMost(self.distance, -LEAST_STEADY)  # the driver has put there the distance that it saw
        measured = {sentry: self._distances(step, sentry, time, steady) for sentry in self.sentries}
        least = step.let("distance", op.fold(op.FastMinimum, [distance for distance, _ in measured.values()]))
        met = {sentry: op.AtMost(distance, op.FastMaximum(least, 0)) for sentry, (distance, _) in measured.items()}
        goes_on = self.sentries != [self.stopping]
        at = time | dict.fromkeys(step.z if goes_on else (), sp.S.Zero)
        held: dict[int, sp.Expr] = {}
        for sentry, (distance, each) in measured.items():
            for barrier, own in zip(sentry.condition.barriers, each, strict=True) if sentry.moves_states else ():
                decides = op.Both(op.Equal(distance, least), op.Equal(op.Magnitude(own), op.Magnitude(least)))
                decides = op.Both(decides, op.Less(op.Magnitude(own), FARTHEST)) if not sentry.face else decides
                moved, noise = closed(step, barrier, time)
                moved = {
                    x: step.inside(i, moved[x]) if self.confined else moved[x]
                    for i, x in enumerate(step.x)
                    if moved[x] != x
                }
                moved |= {sentry.face.state: bound_of(step, sentry.face)} if sentry.face else {}
                for row, value in (moved | (dict(noise) if goes_on else {})).items():
                    at[row] = step.let(f"placed_{row.name}", op.Where(decides, value, at.get(row, row)))
                if self.keepers and barrier.threshold:
                    held[barrier.threshold[0]] = op.Where(decides, 1, held.get(barrier.threshold[0], 0))
        for keeper in self.keepers:  # the move onto the barrier is along a tangent
            at |= keeper.restored(step, time, at, held)
        at = self._ruled(step, at)
        placed = dict(at)
        flagged = {s.flag: self._or_tied(step, s, at, met[s]) for s in self.sentries if s.flag is not None}
        at |= transitions.machine.turned(step, at, flagged)
        at |= transitions.triggers.turned(step, {f: m for f, m in flagged.items() if f not in transitions.conditions})
        if self.hazard:
            totals = transitions.running_totals(step, at)
            new = transitions.jump(step, at, totals, met[self.hazard], totals[-1])
            new, left = transitions.landed(step, new, transitions.jumps)
            hazard = op.Where(
                met[self.hazard], self._next_wait(op.AtMost(totals[-1], 0)), at.get(step.x[-1], step.x[-1])
            )
            at = self._after_transition(step, at, new | {step.x[-1]: step.let("hazard", hazard)})
        stops = met[self.stopping] if self.stopping else op.Less(1, 0)
        return self._settled(step, transitions.touched(step, placed, at), stops, left)

    def _or_tied(self, step: Step, sentry: _Sentry, at: Values, met: sp.Expr) -> sp.Expr:
        """Two barriers that only rounding parts are met together, if a drift carries the path across both."""
        barrier, *others = sentry.condition.barriers
        if others or barrier.channels or not barrier.is_moved or not sentry.turns:
            return met
        speed = step.let("gap_speed", barrier.whole_speed(step, at))
        is_crossing = op.Less(op.Where(op.Equal(sentry.flag, FALSE), speed, -speed), 0)
        return op.Either(met, op.Both(is_crossing, is_on_barrier(step, barrier.gap, at)))

    def cascade(self, step: Step) -> Values:
        transitions, at = self.transitions, {step.t: self.transitions.instant}
        new, left = transitions.landed(step, transitions.fire(step, at), transitions.events)
        stores = self._settled(
            step,
            transitions.touched(step, at, self._after_transition(step, at, new)),
            op.Less(1, 0),
            transitions.left + left,
        )
        return {row: op.Where(op.Less(0, transitions.due), value, row) for row, value in stores.items()}
