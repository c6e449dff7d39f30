"""The parts of conditions that a test at the end of a step would miss, as flags that go with the path.

- A comparison in time has a flag, so that no pulse is passed over.
- `floor` or `Mod` of the time is a count of cycles, so that no period is.
- So has a *level*: one part of a condition that a drift moves and no noise does, so that no narrow band is.
- An equality has a flag for the side that the path is on, and a pulse that is 1 only at the moment of a crossing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from nsemgen.errors import warn
from nsemgen.ir.barriers.distance import in_parts
from nsemgen.ir.step import Step
from nsemgen.model.system import System
from nsemgen.model.transitions import EARLY
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import expanded, transform
from nsemgen.symbolic.calculus import JUMPING, derivative, is_affine, root_of_affine
from nsemgen.symbolic.display import text
from nsemgen.symbolic.lowering import lowered

FALSE, TRUE = 0, 1
ON_BARRIER = 1e-9  # a gap this small beside its terms is what putting a path on a barrier leaves

Values = dict[sp.Symbol, sp.Expr]  # new values of states and flags; one that is left out has not changed


class Crossing(NamedTuple):
    """An equality whose `gap` drift, noise or time moves. `side` is whether the gap is at least 0."""

    gap: sp.Expr
    side: sp.Symbol
    pulse: sp.Symbol


class Triggers:
    """`tests` are the conditions that were given, in terms of the flags."""

    def __init__(self, model: System, tests: Sequence[sp.Basic]) -> None:
        self.model, self.time = model, model.time
        self.cycles: dict[sp.Symbol, sp.Expr] = {}  # each count is the floor of its phase
        self.timed: dict[sp.Symbol, sp.Basic] = {}
        self.crossings: list[Crossing] = []
        self.unwatched: list[sp.Basic] = []  # noise would cross these without end while the rest is false
        self.levels: dict[sp.Symbol, sp.Basic] = {}
        tests = [test.xreplace({r: in_parts(r) for r in test.atoms(sp.Rel) if self._is_level(r)}) for test in tests]
        relations = {r for test in tests for r in test.atoms(sp.Rel)}
        by_flag = {
            relation: self._flagged(relation, all(relation in sp.Or.make_args(e) for e in tests if e.has(relation)))
            for relation in sorted(relations, key=sp.default_sort_key)
        }
        for relation in by_flag:
            if self._is_level(relation) and any(each.has(relation) for test in tests for each in test.atoms(sp.And)):
                self.levels[flag := sp.Dummy("is_past")] = relation
                by_flag[relation] = sp.Eq(flag, TRUE)
        self.tests = [test.xreplace(by_flag) for test in tests]
        self.moved = [crossing for crossing in self.crossings if crossing.side not in self.timed]
        self.flags = (*self.cycles, *self.timed, *(c.side for c in self.moved), *(c.pulse for c in self.crossings))
        self.flags += tuple(self.levels)

    def _is_level(self, relation: sp.Basic) -> bool:
        moving = relation.free_symbols & self.model.moving
        is_inequality = isinstance(relation, sp.Lt | sp.Le | sp.Gt | sp.Ge)
        return is_inequality and bool(moving - {self.time}) and moving.isdisjoint(self.model.noisy)

    def _flagged(self, relation: sp.Basic, stands_alone: bool) -> sp.Basic:
        model = self.model
        moving = relation.free_symbols & model.moving
        if moving == {self.time}:
            relation = transform(relation, self._counted)
        if not relation.free_symbols & model.moving:
            return relation
        if isinstance(relation, sp.Eq):
            gap = relation.lhs - relation.rhs
            for face in model.faces:  # a path may come to rest there, and never cross
                if moving == {face.state} and root_of_affine(gap, face.state) == face.bound:
                    return face.side * face.state <= face.side * face.bound
            jumps = any(node.free_symbols & moving for node in gap.atoms(*JUMPING))
            if not jumps and not stands_alone and moving & model.noisy:
                self.unwatched.append(relation)
            elif not jumps:
                return self._crossing(gap, moving == {self.time})
        if moving != {self.time}:
            return relation
        self.timed[flag := sp.Dummy("has_come")] = relation
        return sp.Eq(flag, TRUE)

    def _counted(self, node: sp.Basic) -> sp.Basic:
        if not isinstance(node, sp.floor | sp.Mod) or node.free_symbols & self.model.variables != {self.time}:
            return node
        u, period = (*node.args, sp.S.One)[:2]
        if self.time in period.free_symbols or u.has(*JUMPING, *self.cycles) or not is_affine(u, self.time):
            return node
        if derivative(u / period, self.time).could_extract_minus_sign():
            return node
        count = next((k for k, phase in self.cycles.items() if phase == u / period), sp.Dummy("cycles"))
        self.cycles[count] = u / period
        return count if isinstance(node, sp.floor) else u - period * count

    def _crossing(self, gap: sp.Expr, is_timed: bool) -> sp.Basic:
        gap = -gap if derivative(gap, self.time).could_extract_minus_sign() else gap
        self.crossings.append(crossing := Crossing(gap, sp.Dummy("side"), sp.Dummy("pulse")))
        if is_timed:
            self.timed[crossing.side] = sp.Ge(gap, 0, evaluate=False)
        return sp.Eq(crossing.pulse, TRUE) | (sp.Eq(gap, 0) if gap.has(sp.Max, sp.Min) else sp.false)

    def early(self, expr: sp.Basic) -> sp.Basic:
        """A comparison in time, as it is tested."""
        return expr.xreplace({self.time: self.time + sp.Float(EARLY) * abs(self.time)})

    def first(self, step: Step, at: Values) -> Values:
        """The flags as a run starts."""
        found = {
            count: step.let("cycles", op.Floor(lowered(self.early(phase)).xreplace(at)))
            for count, phase in self.cycles.items()
        }
        at = at | found
        found |= {flag: step.let("has_come", _as_flag(holds(self.early(r), at))) for flag, r in self.timed.items()}
        found |= {flag: step.let("is_past", _as_flag(holds(r, at))) for flag, r in self.levels.items()}
        for gap, side, pulse in self.crossings:
            value = step.coefficient("gap", gap, at)
            found[pulse] = step.let("pulse", _as_flag(op.Equal(value, 0)))
            if side not in self.timed:
                found[side] = step.let(
                    "side", op.Where(op.Equal(value, 0), self._rises(step, gap, at), _is_above(value))
                )
        return found

    def turned(self, step: Step, met: Mapping[sp.Symbol, sp.Expr]) -> Values:
        """The flags after a path has met the barriers of those whose tests in `met` hold."""
        found = {
            flag: step.let("flag", op.Where(test, flag + 1 if flag in self.cycles else TRUE - flag, flag))
            for flag, test in met.items()
        }
        return found | {c.pulse: step.let("pulse", _as_flag(met[c.side])) for c in self.crossings}

    def refreshed(self, step: Step, before: Values, after: Values) -> Values:
        """`after`, with the flags that follow from a transition or a new cycle. A jump across 0 is no crossing."""
        found = dict(after)
        pulses = {crossing.side: crossing.pulse for crossing in self.crossings}
        for flag, relation in self.timed.items():
            gap = relation.lhs - relation.rhs
            # A cycle starts a little early, and what is tested then is taken at its true start.
            causes = [(relation.free_symbols - {self.time, *self.cycles}, self.early(gap), gap)]
            for count in (count for count in self.cycles if count in relation.free_symbols):
                at_start = expanded(gap.xreplace({self.time: root_of_affine(self.cycles[count] - count, self.time)}))
                causes.append(({count}, at_start, at_start))
            for symbols, tested, exact in causes:
                if (changed := has_changed(symbols, before, after)) is not None:
                    now = _as_flag(holds(relation.func(tested, 0, evaluate=False), after))
                    found[flag] = step.let("has_come", op.Where(changed, now, found.get(flag, flag)))
                    if pulse := pulses.get(flag):
                        lands = _as_flag(op.Equal(step.coefficient("gap", exact, after), 0))
                        found[pulse] = step.let("pulse", op.Where(changed, lands, found.get(pulse, pulse)))
        for flag, relation in self.levels.items():
            if (changed := has_changed(relation.free_symbols - {self.time}, before, after)) is not None:
                found[flag] = step.let(
                    "is_past", op.Where(changed, _as_flag(holds(relation, after)), found.get(flag, flag))
                )
        for gap, side, pulse in self.moved:
            if has_changed(set().union(*(e.free_symbols for e in (gap, *self._rates(gap)))), before, after) is None:
                continue
            now = {self.time: after.get(self.time, self.time)}
            old, new = (step.coefficient("gap", gap, at | now) for at in (before, after))
            rose, rises = (self._rises(step, gap, at | now) for at in (before, after))
            is_on, has_moved = is_on_barrier(step, gap, after), op.Unequal(old, new)
            if_on = op.Where(op.Either(has_moved, op.Unequal(rose, rises)), rises, found.get(side, side))
            found[side] = step.let(
                "side", op.Where(is_on, if_on, op.Where(has_moved, _is_above(new), found.get(side, side)))
            )
            found[pulse] = step.let("pulse", op.Where(has_moved, _as_flag(op.Equal(new, 0)), found.get(pulse, pulse)))
        return found

    def _rates(self, gap: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """Its first two derivatives in time, under the drift."""

        def rate(expr: sp.Expr) -> sp.Expr:
            pairs = zip(self.model.states, self.model.drift, strict=True)
            return derivative(expr, self.time) + sp.Add(*(derivative(expr, x) * f for x, f in pairs))

        return rate(gap), rate(rate(gap))

    def _rises(self, step: Step, gap: sp.Expr, at: Values) -> sp.Expr:
        """The side to which a path goes from the barrier."""
        speed, bend = (step.coefficient("gap_speed", rate, at) for rate in self._rates(gap))
        return step.let("rises", _is_above(op.Where(op.Equal(speed, 0), bend, speed)))


def warn_of_unwatched(model: System, stop: sp.Basic | None) -> None:
    """Say which equalities hold only where they are met to the bit."""
    tests = [
        test for test in (stop, *(event.trigger for event in model.events)) if test is not None and test.has(sp.Eq)
    ]
    for relation in Triggers(model, tests).unwatched:
        warn(
            f'Noise moves {text(model.for_user(relation))}, so under "and" it will hardly ever hold. Use an inequality.'
        )


def _as_flag(test: sp.Expr) -> sp.Expr:
    return op.Where(test, TRUE, FALSE)


def _is_above(value: sp.Expr) -> sp.Expr:
    return _as_flag(op.AtMost(0, value))


def is_on_barrier(step: Step, gap: sp.Expr, at: Values) -> sp.Expr:
    """A test of whether a gap is 0, but for rounding."""
    size = sp.Add(*(op.Magnitude(step.coefficient("term", term, at)) for term in sp.Add.make_args(gap)))
    return op.AtMost(op.Magnitude(step.coefficient("gap", gap, at)), ON_BARRIER * size)


def has_changed(symbols: set[sp.Symbol], before: Values, after: Values) -> sp.Expr | None:
    """A test of whether any of these has; None if none can have."""
    pairs = [(before.get(s, s), after.get(s, s)) for s in sorted(symbols, key=str)]
    changed = [op.Unequal(old, new) for old, new in pairs if old != new]
    return op.fold(op.Either, changed) if changed else None


def holds(test: sp.Basic, at: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """A condition as a test in operations, at other values."""
    return lowered(test).xreplace(at)
