"""Coordinates in which the polytope that constraints leave is a box, and one of its faces is a side of that box."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from nsemgen.analysis.frame import Exact, Frame, axis_between
from nsemgen.analysis.proof.regions import Point, as_sympy, middle
from nsemgen.model.system import System
from nsemgen.symbolic.algebra import connected
from nsemgen.symbolic.polytope import eliminate


def frame_for(system: System, values: Exact, first: sp.Symbol, expressions: Sequence[sp.Expr]) -> Frame:
    """The frame in which to study expressions near an end of `first`, a state or a constraint's total."""
    return Chart(system, values, first, expressions) if system.constraints else Frame(system, values)


class Chart(Frame):
    """Each constrained state is the share of its range that it takes, given those before it: y = (1 − x) u."""

    def __init__(self, system: System, values: Exact, first: sp.Symbol, expressions: Sequence[sp.Expr]) -> None:
        super().__init__(system, values)
        self._replaced = system.solved_for_pivot(first)
        held = {first, *self._replaced}.union(*(expr.free_symbols for expr in expressions))
        blocks = connected(system.constraints, lambda constraint: constraint.weights)
        own = [c for block in blocks if any(c.total.free_symbols & held for c in block) for c in block]
        members = {system.states[i] for c in own for i in c.weights} | ({first} if self._replaced else set())
        order = sorted(members - self._replaced.keys(), key=lambda x: (x != first, x not in held, x.name))
        walls = [c.distance for c in own] + [face.distance for face in system.faces if face.state in self._replaced]
        box = {x: (self.valued(self._bounds[x][0]), self.valued(self._bounds[x][1])) for x in order}
        distances = [self.valued(wall.xreplace(self._replaced)) for wall in walls]
        ranges, _ = eliminate(distances, order, box)

        places: dict[sp.Symbol, sp.Expr] = {}
        for x, (lows, highs) in ranges.items():
            ends = [sp.Max(-sp.oo, *lows), sp.Min(sp.oo, *highs)]
            for k, (end, wall) in enumerate(zip(ends, box[x], strict=True)) if x == first else ():
                if end != wall and (wall.is_infinite or (end - wall).is_nonzero):
                    self.cut_off.add(1 - 2 * k)
                else:  # it touches that end of its box, at least for some values of the parameters
                    ends[k] = wall
            origin, unit, _ = self._axes[x] = axis_between(*(end.xreplace(places) for end in ends))
            places[x] = origin + unit * x
            self.is_exact &= not system.parameters_in(places[x])

    def view(self, expr: sp.Expr) -> sp.Expr:
        """`expr` in this chart."""
        return super().view(expr.xreplace(self._replaced))

    def locate(self, x: sp.Symbol, point: Point) -> sp.Expr:
        """The model's own coordinate at a point."""
        place = self.view(x)
        ends = self.region(place)
        return place.xreplace({u: as_sympy(point[u] if u in point else middle(*ends[u])) for u in ends})
