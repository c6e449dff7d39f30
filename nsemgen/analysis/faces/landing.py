"""The condition that a jump or an event lands inside a face, wherever it can happen."""

from __future__ import annotations

import itertools
import math
from fractions import Fraction

import sympy as sp

from nsemgen.analysis.chart import frame_for
from nsemgen.analysis.faces.conditions import BY_RULE, Finding, Requirement, all_of
from nsemgen.analysis.frame import Exact, Frame
from nsemgen.analysis.proof.closed_forms import closed_form
from nsemgen.analysis.proof.enclosure import Region, enclose
from nsemgen.analysis.proof.prover import settle
from nsemgen.analysis.proof.regions import Point
from nsemgen.model.rules import ABSORB, REFLECT
from nsemgen.model.system import Face, System
from nsemgen.model.transitions import Transition
from nsemgen.symbolic.algebra import expanded, is_zero, substitute, zero_to_powers
from nsemgen.symbolic.calculus import root_of_affine

_MOST_SLICES, _MOST_ROUNDED = 200, 6

Fixed = dict[sp.Symbol, sp.Expr]
Target = tuple[sp.Expr, Fixed]  # what must not be negative, with the variables that were fixed in it


def landing_place(system: System, face: Face, transition: Transition) -> sp.Expr:
    """Where a transition takes what a face bounds."""
    weights = system.weights_across(face)
    return expanded(sp.Add(*(weight * transition.after.get(i, system.states[i]) for i, weight in weights.items())))


def _modest(region: Region) -> Region:
    """The part of a region in which a witness is easy to read."""
    near = {x: (min(max(Fraction(0), low), high), low, high) for x, (low, high) in region.items()}
    return {x: (max(low, middle - 3), min(high, middle + 3)) for x, (middle, low, high) in near.items()}


class Landing:
    """It answers as a `Claim` does."""

    on_face, may_diverge = (), False

    def __init__(self, system: System, face: Face, transition: Transition, values: Exact) -> None:
        self.system, self.model_face, self.kind, self.values = system, face, transition, values
        self.excuse = BY_RULE.format(face.rule) if face.rule in (REFLECT, ABSORB) else None
        self.box, self.place = Frame(system, values), landing_place(system, face, transition)
        self.room = face.side * (self.place - face.bound)
        self.frame = frame_for(system, values, face.state, [self.room, transition.trigger])
        held = [self.frame.view(self.room), self.frame.view(transition.trigger)]
        self.parameters = [] if self.excuse else system.parameters_in(*held)

    def _targets(self) -> tuple[list[Target], bool]:
        """What must hold if some landings are outside; and whether a failure is one that a path can meet."""
        transition, system, face = self.kind, self.system, self.model_face
        if transition.kind == "jump":
            return self._slices() or self._at_guard() or [
                (sp.Max(-transition.trigger, self.room, evaluate=False), {})
            ], True
        others = (other for other in system.transitions if other is not transition)
        may_jump_in = transition.fires_at_start or any(
            system.states[i] in transition.trigger.free_symbols for other in others for i in other.after
        )
        held = transition.trigger.free_symbols & system.variables
        if not may_jump_in and len(held) == 1 and isinstance(transition.trigger, sp.Le | sp.Lt | sp.Ge | sp.Gt | sp.Eq):
            (x,) = held
            if (level := root_of_affine(transition.trigger.lhs - transition.trigger.rhs, x)) is not None:
                return [(face.side * (self.place.xreplace({x: level}) - face.bound), {x: level})], True
        return [(sp.Piecewise((self.room, transition.trigger), (0, True)), {})], may_jump_in

    def _slices(self) -> list[Target]:
        """On whole numbers, a fixed step can leave from only a few values. The rate must vanish at each."""
        system, face = self.system, self.model_face
        weights = system.weights_across(face)
        step = -face.side * sp.Add(*(weight * self.kind.changes.get(i, 0) for i, weight in weights.items()))
        grain = system.grain.get(face.index, sp.S.One)
        is_whole = weights.keys() <= system.whole and all(
            (w * system.grain.get(i, 1) / grain).is_Integer for i, w in weights.items()
        )
        if not (is_whole and (step := step / grain).is_Integer and 0 < step <= _MOST_SLICES):
            return []
        last = (sp.ceiling if face.side > 0 else sp.floor)(face.bound / grain)
        levels, pivot = (
            ({face.state: (last + face.side * k) * grain} for k in range(step)),
            system.solved_for_pivot(face.state),
        )
        fixings = [{x: e.xreplace(level) for x, e in pivot.items()} or level for level in levels]
        rates = [zero_to_powers(substitute(self.box.valued(self.kind.trigger), fixed)) for fixed in fixings]
        return [] if None in rates else [(-sp.S(rate), fixed) for rate, fixed in zip(rates, fixings, strict=True)]

    def _at_guard(self) -> list[Target]:
        """A rate that is 0 while the state is under a level leaves only that level to look at, for a fixed step."""
        rate, x = self.kind.trigger, self.model_face.state
        if not (isinstance(rate, sp.Piecewise) and len(rate.args) == 2 and rate.args[1][0] == 0):
            return []
        guards = (
            test for test in sp.And.make_args(rate.args[0][1]) if isinstance(test, sp.Ge | sp.Le) and test.gts == x
        )
        rooms = [self.room.xreplace({x: test.lts}) for test in guards if not (self.room - x).has(x)]
        return [(room, {}) for room in rooms if room.is_nonnegative][:1]

    def requirement(self) -> Requirement:
        """A sufficient condition on the parameters that are left."""

        def needs(expr: sp.Expr, frame: Frame) -> Requirement:
            viewed = frame.view(expr)
            top = None if viewed.has(sp.Piecewise) else closed_form(-viewed, frame.region(viewed))
            return Requirement(sp.true if is_zero(viewed) else sp.false if top is None else top.at_most_zero())

        each = all_of([needs(expr, self.box if fixed else self.frame) for expr, fixed in self._targets()[0]])
        test = needs(self.room, self.frame).test | each.test
        return Requirement(test, exact=test == sp.true)

    def decide(self) -> Finding:
        """Prove or refute it. No parameter may be left."""
        if self.excuse:
            return Finding("proved", self.excuse)
        room = self.frame.view(self.room)
        if method := settle(room, self.frame.region(room)).method:
            return Finding("proved", method)
        (targets, can_happen), method = self._targets(), "substitution"
        for expr, fixed in targets:
            frame = self.box if fixed else self.frame
            if is_zero(viewed := frame.view(expr)):
                continue
            outcome = settle(viewed, frame.region(viewed))
            if outcome.method is None:
                point = outcome.counterexample and settle(viewed, _modest(frame.region(viewed))).counterexample
                point = point or outcome.counterexample
                found = self._refutation(frame, point, fixed) if point is not None and can_happen else None
                return found or Finding("undecided", "neither a proof nor a counterexample was found")
            method = outcome.method
        return Finding("proved", method + ", on whole numbers" * (self.kind.kind == "jump" and bool(targets[0][1])))

    def _refutation(self, frame: Frame, found: Point, fixed: Fixed) -> Finding | None:
        """Check a counterexample afresh, with its counts rounded to whole numbers."""
        system, transition = self.system, self.kind
        held = {symbol for expr in transition.expressions for symbol in expr.free_symbols} & system.variables
        point = {x: frame.locate(x, found) for x in (*system.states, *sorted(held - set(system.states), key=str))}
        point = {x: value for x, value in point.items() if not value.free_symbols}
        counts = [system.states[i] for i in sorted(system.whole) if system.states[i] in point.keys() - fixed.keys()]
        counts += [mark for mark, law in system.marks.items() if law == "count" and mark in point]
        grain = {system.states[i]: size for i, size in system.grain.items()}
        loose = [x for x in counts if x in held][:_MOST_ROUNDED]
        for roundings in itertools.product((math.ceil, math.floor), repeat=len(loose)):
            how = dict.fromkeys(counts, math.floor) | dict(zip(loose, roundings, strict=True))
            trial = point | {
                x: sp.Integer(rounding(point[x] / grain.get(x, 1))) * grain.get(x, 1) for x, rounding in how.items()
            }
            trial |= {x: self.box.valued(value).xreplace(trial) for x, value in fixed.items()}
            if self._lands_outside(trial):
                value = sum(self._range(self.place, trial)) / 2
                return Finding(
                    "refuted",
                    "a witness, checked in interval arithmetic",
                    {x: float(v) for x, v in trial.items()},
                    value,
                )
        return None

    def _range(self, expr: sp.Expr, point: Fixed) -> tuple[float, float]:
        value = substitute(self.box.valued(expr), point)
        return (-math.inf, math.inf) if value is None else enclose(value, {}, 256)

    def _lands_outside(self, point: Fixed) -> bool:
        system, transition = self.system, self.kind
        walls = [face.distance for face in system.faces if face.state in point] + [
            c.distance for c in system.constraints
        ]
        if transition.kind == "jump":
            happens = self._range(transition.trigger, point)[0] > 0
        else:
            closed = transition.trigger.replace(sp.Gt, sp.Ge).replace(sp.Lt, sp.Le)
            happens = substitute(self.box.valued(closed), point) == sp.true
        return happens and self._range(self.room, point)[1] < 0 and all(self._range(w, point)[0] >= 0 for w in walls)
