"""The arithmetic of jumps and events, which both ways of running them share."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property

import sympy as sp

from nsemgen.analysis.frame import Frame
from nsemgen.analysis.proof.signs import sign_of
from nsemgen.ir.features.events import Events
from nsemgen.ir.features.totals import distance_and_rounding
from nsemgen.ir.features.triggers import FALSE, Triggers, Values
from nsemgen.ir.step import Step
from nsemgen.model.system import System
from nsemgen.model.transitions import Transition
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import split_factor
from nsemgen.symbolic.lowering import ROUNDING
from nsemgen.symbolic.transitions import STANDARD

_SCRAMBLE = 1234567.8910111  # takes one uniform number to another, for an event that fires twice at one time
NEGATIVE_RATE = (
    "met a jump whose rate was negative or NaN, and took that rate for 0. Write it as Max(rate, 0) if so meant."
)


class Transitions:
    """`model` is the model's own system. A `stop` condition, if given, has its comparisons in time flagged too.

    So have the rates, if there are no steps to be cut where those switch.
    """

    def __init__(self, model: System, stop: sp.Basic | None = None, flags_rates: bool = False) -> None:
        self.model, self.jumps, self.events = model, model.jumps, model.events
        tests = [event.trigger for event in self.events] + [stop] * (stop is not None)
        switches = {
            r for jump in self.jumps if flags_rates and jump.trigger.has(model.time) for r in jump.trigger.atoms(sp.Rel)
        }
        self._switches = sorted(switches, key=sp.default_sort_key)
        self.triggers = Triggers(model, tests + self._switches)
        self.machine = Events(model, self.triggers.tests[: len(self.events)])
        self.conditions = self.machine.conditions
        self.stop = None if stop is None else self.triggers.tests[len(self.events)]
        self.flags = (*self.triggers.flags, *self.machine.flags)
        # The first is for the wait until the next jump, and the second picks it.
        needs = {mark: 1 + (law == "normal") for mark, law in model.marks.items() if law in STANDARD}
        count = 2 + sum(needs.values()) if self.jumps or needs else 0
        self.uniforms = tuple(sp.Dummy("uniform") for _ in range(count + count % 2))
        rest = iter(self.uniforms[2:])
        self._uniforms_of = {mark: [next(rest) for _ in range(number)] for mark, number in needs.items()}
        self.due, self.left, self.instant = map(sp.Dummy, ("due", "left", "instant"))
        self.signals = {row.name: (row,) for row in (self.due, self.left, self.instant)}  # by their groups of rows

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
        flagged = dict(zip(reversed(self._switches), reversed(self.triggers.tests), strict=False))
        return [(unsure.xreplace(flagged), sure.xreplace(flagged)) for unsure, sure in found] if flagged else found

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

    def jump(self, step: Step, at: Values, totals: list[sp.Expr], happens: sp.Expr, ceiling: sp.Expr) -> Values:
        """The states after one jump, if it `happens`. Each has the chance of its rate over `ceiling`."""
        pick = step.let("pick", op.Where(happens, self.uniforms[1] * (1 - 2.0**-50) * ceiling, sp.oo))
        reached = [sp.S.Zero, *(step.let("reached", op.Where(op.Less(pick, total), 1, 0)) for total in totals)]
        at, moves, standard = dict(at), dict[int, list[sp.Expr]](), self._standard_marks(step)
        for k, jump in enumerate(self.jumps):
            chosen = reached[k + 1] - reached[k]
            marks = self._with_drawn(step, jump, at | standard, op.Equal(chosen, 1))
            for i, change in jump.changes.items():
                size = change if change.is_Integer else step.coefficient("change", change, marks)
                move = size * chosen if size.is_Integer else op.Where(op.Equal(chosen, 1), size, 0)
                moves.setdefault(i, []).append(move)
        found = {}
        for i, parts in moves.items():
            x, grain = self.model.states[i], self.model.grain.get(i, sp.S.One)
            value = at.get(x, x) + step.let("move", sp.Add(*parts))
            if i in self.model.whole and not grain.is_Integer:  # or else rounding errors would add up
                value = op.Divide(op.Floor(value * float(1 / grain) + 0.5), float(1 / grain))
            found[x] = step.let(f"jumped_{x}", value)
        return found

    def _standard_marks(self, step: Step) -> Values:
        found = {}
        for mark, uniforms in self._uniforms_of.items():
            law = self.model.marks[mark]
            value = uniforms[0] if law == "uniform" else -op.Log(uniforms[0])
            value = op.Sqrt(2 * value) * op.Cos(2 * math.pi * uniforms[1]) if law == "normal" else value
            found[mark] = step.let(law, value)
        return found

    def _with_drawn(self, step: Step, transition: Transition, at: Values, happens: sp.Expr) -> Values:
        """`at` with the draws that scipy works out. It passes over the lanes whose uniform number is NaN."""
        at = dict(at)
        for mark, quantile in transition.quantiles.items():
            u, *arguments = (step.coefficient("argument", argument, at) for argument in quantile.args)
            at[mark] = step.let(
                "drawn", op.FROM_SCIPY[quantile.func.__name__](op.Where(happens, u, sp.nan), *arguments)
            )
        return at

    def first_flags(self, step: Step, at: Values) -> Values:
        """The flags as a run starts."""
        found = self.triggers.first(step, at)
        return found | self.machine.first(step, at | found)

    def touched(self, step: Step, before: Values, after: Values) -> Values:
        """`after`, with the flags that follow from what has just changed."""
        after = self.triggers.refreshed(step, before, after)
        return after | self.machine.touched(step, before, after)

    def settled(self, step: Step, at: Values) -> Values:
        """`at`, with the pulses ended if no event is pending."""
        if not (pulses := [crossing.pulse for crossing in self.triggers.crossings]):
            return at
        is_over = op.Equal(self.machine.first_pending(step, at), 0)
        ended = {pulse: step.let("pulse", op.Where(is_over, FALSE, at.get(pulse, pulse))) for pulse in pulses}
        return self.touched(step, at, at | ended)

    def fire(self, step: Step, at: Values) -> Values:
        """The states and the flags after the next event, in a lane that has one due."""
        found: Values = {}
        at = at | self._standard_marks(step)
        chosen = step.let("chosen", op.Where(op.Less(0, self.due), self.machine.chosen(step, at), 0))
        for k, event in enumerate(self.events):
            fires = op.Equal(chosen, k + 1)
            own = self._with_drawn(step, event, at | self.machine.remembered(k), fires)
            for x, value in ((self.model.states[i], value) for i, value in event.after.items()):
                found[x] = step.let(f"set_{x}", op.Where(fires, step.coefficient("value", value, own), found.get(x, x)))
            for mark in (mark for mark in self._uniforms_of if any(e.has(mark) for e in event.expressions)):
                for u in self._uniforms_of[mark]:
                    fresh = op.FastMaximum(op.Modulo(_SCRAMBLE * u, 1), 2.0**-53)
                    found[u] = step.let("uniform", op.Where(fires, fresh, found.get(u, u)))
            found |= self.machine.fired(step, k, fires)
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
