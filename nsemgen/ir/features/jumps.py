"""The arithmetic of jumps and events, which both ways of running them share.

Each event has a flag, which goes with the path: its condition is false, or true, or has turned true and is due to
fire. A comparison that holds only the time has a flag of its own, so that no pulse in time is passed over.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

import sympy as sp

from nsemgen.analysis.frame import Frame
from nsemgen.analysis.proof.signs import sign_of
from nsemgen.ir.features.totals import distance_and_rounding
from nsemgen.ir.step import Step
from nsemgen.model.system import System
from nsemgen.model.transitions import EARLY, Transition
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import split_factor
from nsemgen.symbolic.lowering import ROUNDING, lowered

FALSE, TRUE, DUE = range(3)
NEGATIVE_RATE = (
    "met a jump whose rate was negative or NaN, and took that rate for 0. Write it as Max(rate, 0) if so meant."
)

Values = dict[sp.Symbol, sp.Expr]  # new values of states and flags; one that is left out has not changed


class Transitions:
    """`model` is the model's own system. A `stop` condition, if given, has its comparisons in time flagged too."""

    def __init__(self, model: System, stop: sp.Basic | None = None) -> None:
        self.model, self.jumps, self.events = model, model.jumps, model.events
        tests = [event.trigger for event in self.events] + [stop] * (stop is not None)
        timed = {r for test in tests for r in test.atoms(sp.Rel) if r.free_symbols & model.variables == {model.time}}
        self.timed = {sp.Dummy("has_come"): relation for relation in sorted(timed, key=sp.default_sort_key)}
        by_flag = {relation: sp.Eq(flag, TRUE) for flag, relation in self.timed.items()}
        self.conditions = {sp.Dummy("event"): event.trigger.xreplace(by_flag) for event in self.events}
        self.stop = None if stop is None else stop.xreplace(by_flag)
        self.flags = (*self.timed, *self.conditions)
        # The first is for the wait until the next jump, and the second picks it.
        count = 2 + len(model.marks) + list(model.marks.values()).count("normal") if self.jumps else 0
        self.uniforms = tuple(sp.Dummy("uniform") for _ in range(count + count % 2))
        self.due, self.left, self.instant = map(sp.Dummy, ("due", "left", "instant"))
        self.signals = {row.name: (row,) for row in (self.due, self.left, self.instant)}  # by their groups of rows

    def early(self, relation: sp.Basic) -> sp.Basic:
        """A comparison in time, as it is tested."""
        return relation.xreplace({self.model.time: self.model.time + sp.Float(EARLY) * abs(self.model.time)})

    def wait(self) -> sp.Expr:
        """How much hazard there is until the next jump."""
        return -op.Log(self.uniforms[0])

    @cached_property
    def rates(self) -> list[tuple[sp.Expr, sp.Expr]]:
        """Each rate as a part whose sign is open, times a part that is never negative in the box."""
        frame, found = Frame(self.model, {}), []
        for jump in self.jumps:
            constant, shape = split_factor(jump.trigger, self.model.variables)
            is_clear = sign_of(viewed := frame.view(shape), frame.region(viewed)) in (0, 1)
            found.append((constant, shape) if is_clear else (jump.trigger, sp.S.One))
        return found

    def running_totals(self, step: Step, at: Values) -> list[sp.Expr]:
        """The sum of the rates up to each jump."""
        totals = [sp.S.Zero]
        for unsure, sure in self.rates:
            unsure = step.coefficient("rate", unsure, at)
            floored = abs(unsure + abs(unsure)) / 2 if unsure.is_Number else op.FastMaximum(unsure, 0)
            totals.append(step.let("rates", totals[-1] + floored * step.coefficient("shape", sure, at)))
        return totals[1:]

    def has_bad_rate(self, step: Step, at: Values) -> sp.Expr | None:
        """A test of whether any rate is negative or NaN."""
        unsure = dict.fromkeys(part for part, _ in self.rates if not part.is_nonnegative)
        values = sorted(unsure, key=lambda part: bool(part.free_symbols & self.model.variables))  # constants first
        least = sp.S.Zero
        for part in values:
            least = step.let("least_rate", op.Minimum(least, step.coefficient("rate", part, at)))
        return op.Unequal(least, 0) if values else None

    def jump(self, step: Step, at: Values, totals: list[sp.Expr], happens: sp.Expr) -> Values:
        """The states after one jump, if it `happens`, picked in proportion to its rate."""
        pick = step.let("pick", op.Where(happens, self.uniforms[1] * (1 - 2.0**-50) * totals[-1], sp.oo))
        reached = [sp.S.Zero, *(step.let("reached", op.Where(op.Less(pick, total), 1, 0)) for total in totals)]
        at, moves, marks = dict(at), dict[int, list[sp.Expr]](), self._marks(step)
        for k, jump in enumerate(self.jumps):
            chosen = reached[k + 1] - reached[k]
            for i, change in jump.changes.items():
                size = change if change.is_Integer else step.coefficient("change", change, at | marks)
                move = size * chosen if size.is_Integer else op.Where(op.Equal(chosen, 1), size, 0)
                moves.setdefault(i, []).append(move)
        states = self.model.states
        return {
            states[i]: step.let(f"jumped_{states[i]}", at.get(states[i], states[i]) + step.let("move", sp.Add(*parts)))
            for i, parts in moves.items()
        }

    def _marks(self, step: Step) -> Values:
        uniforms, found = iter(self.uniforms[2:]), {}
        for mark, law in self.model.marks.items():
            value = next(uniforms) if law == "uniform" else -op.Log(next(uniforms))
            value = op.Sqrt(2 * value) * op.Cos(2 * math.pi * next(uniforms)) if law == "normal" else value
            found[mark] = step.let(law, value)
        return found

    def first_flags(self, step: Step, at: Values) -> Values:
        """The flags as a run starts. The driver has put 1 in each, unless the run goes on from another."""
        found = {
            f: step.let("has_come", op.Where(holds(self.early(r), at), TRUE, FALSE)) for f, r in self.timed.items()
        }
        for (flag, condition), event in zip(self.conditions.items(), self.events, strict=True):
            if_true = TRUE + flag if event.fires_at_start else TRUE
            found[flag] = step.let("event", op.Where(holds(condition, at | found), if_true, FALSE))
        return found

    def touched(self, step: Step, before: Values, after: Values) -> Values:
        """`after`, with new flags for the events whose conditions hold something that has just changed.

        The others keep theirs. A path that was put on a barrier may be on either side of it, by rounding.
        """
        found = dict(after)
        for flag, condition in self.conditions.items():
            pairs = [(before.get(s, s), after.get(s, s)) for s in sorted(condition.free_symbols, key=str)]
            if changed := [op.Unequal(old, new) for old, new in pairs if old != new]:
                old = after.get(flag, flag)
                new = op.Where(holds(condition, after), op.Where(op.Equal(old, TRUE), TRUE, DUE), FALSE)
                is_open = op.Both(op.fold(op.Either, changed), op.Unequal(old, DUE))
                found[flag] = step.let("event", op.Where(is_open, new, old))
        return found

    def first_due(self, step: Step, at: Values) -> sp.Expr:
        """The number, from 1, of the first event that is due; 0 if none is."""
        number = sp.S.Zero
        for k, flag in reversed(list(enumerate(self.conditions, 1))):
            number = step.let("due", op.Where(op.Equal(at.get(flag, flag), DUE), k, number))
        return number

    def fire(self, step: Step, at: Values) -> Values:
        """The states and the flag after the event that is due."""
        found: Values = {}
        for k, (flag, event) in enumerate(zip(self.conditions, self.events, strict=True), 1):
            for x, value in ((self.model.states[i], value) for i, value in event.after.items()):
                chosen = op.Where(op.Equal(self.due, k), step.coefficient("value", value, at), found.get(x, x))
                found[x] = step.let(f"set_{x}", chosen)
            found[flag] = step.let("event", op.Where(op.Equal(self.due, k), TRUE, flag))
        return found

    def landed(self, step: Step, at: Values, transitions: Iterable[Transition]) -> tuple[Values, sp.Expr]:
        """The values with any state that only rounding took past a face put back; and 1 if one is still outside."""
        model, found, left = self.model, dict(at), sp.S.Zero
        for i in sorted({i for transition in transitions for i in transition.after}):
            x = model.states[i]
            for face in (face for face in model.faces_at(i) if face.rule not in ("reflect", "absorb")):
                bound = step.let(f"bound_{x}", model.float_bounds[i][face.side < 0])
                past = step.let("past", face.side * (bound - found[x]))
                outside = op.Less(4 * ROUNDING * (op.Magnitude(x) + op.Magnitude(bound)), past)
                left = step.let("left", op.Where(outside, 1, left))
                found[x] = step.let(
                    f"landed_{x}", op.Where(outside, found[x], op.Where(op.Less(0, past), bound, found[x]))
                )
        for constraint in model.constraints:
            distance, rounding = distance_and_rounding(constraint, [found.get(x, x) for x in model.states])
            left = step.let("left", op.Where(op.Less(distance, -4 * rounding), 1, left))
        return found, left


def holds(test: sp.Basic, at: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """A condition as a test in operations, at other values."""
    return lowered(test).xreplace(at)
