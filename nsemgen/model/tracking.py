"""Functionals of the path as further states of the system, which a user does not see."""

from __future__ import annotations

from dataclasses import dataclass, replace

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.model.system import System
from nsemgen.model.transitions import EARLY, Transition
from nsemgen.symbolic import functionals
from nsemgen.symbolic.algebra import rebuild
from nsemgen.symbolic.display import printable, text

MOST_FUNCTIONALS = 100


@dataclass(frozen=True)
class Tracked:
    """One functional. `whole` is as it was written, and `argument` has states in place of the functionals in it."""

    whole: sp.Expr
    state: sp.Symbol
    argument: sp.Expr

    @property
    def side(self) -> int:
        """1 for a maximum, −1 for a minimum, and else 0."""
        return {functionals.maximum: 1, functionals.minimum: -1}.get(self.whole.func, 0)

    @property
    def time(self) -> sp.Expr | None:
        """For `at`, its time."""
        return functionals.opened(self.whole.args[1]) if isinstance(self.whole, functionals.at) else None

    @property
    def setting(self) -> str:
        """The name of the setting that holds its value at the start: NaN, unless the run goes on from another."""
        return f"earlier {self.state.name}"


class Tracker:
    """Takes the functionals out of expressions. `system` gains a state for each."""

    def __init__(self, system: System, stop: sp.Basic | None) -> None:
        self.system, self.tracked, self._stop = system, list[Tracked](), stop
        self._known: dict[sp.Basic, sp.Expr] = {}

    def without_functionals(self, expr: sp.Basic) -> sp.Basic:
        """`expr` in the states of `system`."""
        if not expr.has(functionals.Functional):
            return expr
        if expr not in self._known:
            args = [self.without_functionals(arg) for arg in expr.args]
            is_functional = isinstance(expr, functionals.Functional)
            self._known[expr] = self._track(expr, functionals.opened(args[0])) if is_functional else rebuild(expr, args)
        return self._known[expr]

    def _track(self, whole: sp.Expr, argument: sp.Expr) -> sp.Expr:
        system, t = self.system, self.system.time
        new = Tracked(whole, sp.Dummy(f"{whole.func.__name__}_{len(self.tracked) + 1}", real=True), argument)
        if len(self.tracked) == MOST_FUNCTIONALS:
            raise ModelError(f"There are more functionals of the path than the limit of {MOST_FUNCTIONALS}.")
        if new.time is not None and (new.time.free_symbols & system.variables or new.time.has(functionals.Functional)):
            raise ModelError(f"The time in {text(whole)} must be a number, or hold only parameters.")
        self.tracked.append(new)
        i, free, transitions = len(system.states), ((-sp.oo, sp.oo),), system.transitions
        if new.time is not None:
            label = printable(text(whole))
            transitions += (Transition("event", label, t >= new.time, {i: argument}, {i: argument - new.state}),)
        self.system = replace(
            system,
            states=(*system.states, new.state),
            bounds=system.bounds + free,
            float_bounds=system.float_bounds + free,
            drift=(*system.drift, argument if isinstance(whole, functionals.integral) else sp.S.Zero),
            noise=(*system.noise, {}),
            noise_sizes=(*system.noise_sizes, ()),
            transitions=transitions,
        )
        if new.time is not None:
            return sp.Piecewise((new.state, t + sp.Rational(EARLY / 2) * abs(t) >= new.time), (argument, True))
        if not new.side:
            return new.state
        further, nearer = (sp.Max, sp.Min)[:: new.side]
        return nearer(further(new.state, argument), *(further(wall, argument) for wall in self._walls(new)))

    def _walls(self, extreme: Tracked) -> list[sp.Expr]:
        """What its argument never passes, though a bridge that knows nothing of faces and stops may."""
        system, e = self.system, extreme.argument
        walls = [face.bound for face in system.faces if face.state == e and face.side == -extreme.side]
        for test in sp.Or.make_args(self._stop) if self._stop is not None else ():
            if isinstance(test, sp.Lt | sp.Le | sp.Gt | sp.Ge):
                passing, level = (test.gts, test.lts)[:: extreme.side]
                walls += [level] * (
                    passing == e and not level.free_symbols & system.variables and not level.has(functionals.Functional)
                )
        return walls


def simplified_stop(stop: sp.Basic, system: System) -> sp.Basic:
    """A path's maximum first passes a fixed level when the path does, which the search for a barrier finds better."""

    def rule(node: sp.Basic) -> sp.Basic:
        if isinstance(node, sp.Lt | sp.Le | sp.Gt | sp.Ge):
            for passing, level, kind in (
                (node.gts, node.lts, functionals.maximum),
                (node.lts, node.gts, functionals.minimum),
            ):
                if isinstance(passing, kind) and not (
                    level.free_symbols & system.variables or level.has(functionals.Functional)
                ):
                    return node.xreplace({passing: functionals.opened(passing.args[0])})
        return node

    return sp.Or(*map(rule, sp.Or.make_args(stop)))
