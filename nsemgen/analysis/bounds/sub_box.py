"""A part of the box: a working range, or what the conservation laws leave to one start."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property

import sympy as sp

from nsemgen.analysis.proof.enclosure import End, MeanSlope, Region, enclose, fraction
from nsemgen.analysis.proof.regions import at_point
from nsemgen.symbolic.algebra import connected, substitute
from nsemgen.symbolic.calculus import derivative

Equation = tuple[Mapping[sp.Symbol, Fraction], Fraction]  # Σ weight · state = total
_MOST_BOXES, _MOST_SHARES = 1500, 8


class Limits:
    """The points of a region that satisfy some linear equations. `inside` is one of them."""

    def __init__(self, region: Region, equations: Sequence[Equation], inside: Mapping[sp.Symbol, Fraction]) -> None:
        self._region, self._equations, self._inside = region, equations, inside
        self._tied = connected(dict.fromkeys(x for weights, _ in equations for x in weights), self._equations_with)

    def _equations_with(self, x: sp.Symbol) -> list[int]:
        return [k for k, (weights, _) in enumerate(self._equations) if x in weights]

    @cached_property
    def hull(self) -> Region:
        """The range of each state."""
        tied = {
            x: (-self._linear({x: Fraction(-1)})[0], self._linear({x: Fraction(1)})[0]) for g in self._tied for x in g
        }
        return {**self._region, **tied}

    def ties(self, expr: sp.Expr) -> bool:
        """Whether an expression holds states that cannot take their ranges independently."""
        return any(len(expr.free_symbols.intersection(group)) > 1 for group in self._tied)

    def _linear(self, costs: Mapping[sp.Symbol, Fraction]) -> tuple[End, dict[sp.Symbol, Fraction]]:
        """An upper bound on a linear form, and a point near which it is reached.

        Floating point finds the multipliers. By weak duality any multipliers give a bound, which is worked out exactly.
        """
        from scipy.optimize import linprog

        states = list(dict.fromkeys([*costs, *(x for group in self._tied if costs.keys() & set(group) for x in group)]))
        equations = [equation for equation in self._equations if equation[0].keys() & set(states)]
        unit = max((abs(total) for _, total in equations), default=1) or 1  # the solver's tolerances are absolute
        found = linprog(
            [-float(costs.get(x, 0)) for x in states],
            A_eq=[[float(weights.get(x, 0)) for x in states] for weights, _ in equations],
            b_eq=[float(total / unit) for _, total in equations],
            bounds=[tuple(float(end / unit) for end in self._region[x]) for x in states],
        )
        multipliers = [Fraction(-m).limit_denominator(10**9) for m in found.eqlin.marginals] if found.success else []
        pairs = list(zip(multipliers, equations, strict=False))
        bound: End = sum((m * total for m, (_, total) in pairs), Fraction(0))
        for x in states:
            if left := costs.get(x, 0) - sum(m * weights.get(x, 0) for m, (weights, _) in pairs):
                bound += left * self._region[x][left > 0]
        values = [Fraction(value).limit_denominator(10**9) * unit for value in found.x] if found.success else []
        return bound, dict(zip(states, values, strict=False))

    def supremum(self, expr: sp.Expr, region: Region, tolerance: float) -> tuple[float, float]:
        """An enclosure of the largest value, over the part of a region within these limits."""
        lower = max(self._value(expr, point, region) for point in self._trial_points(expr))
        signed = (expr.args[0], -expr.args[0]) if isinstance(expr, sp.Abs) else (expr,)
        slopes = [] if expr.has(MeanSlope) else [{x: derivative(e, x) for x in e.free_symbols} for e in signed]
        if slopes and all(s.is_Rational and x in self._region for each in slopes for x, s in each.items()):
            origin = dict.fromkeys(expr.free_symbols, sp.S.Zero)
            tops = [self._linear({x: Fraction(fraction(s)) for x, s in each.items()})[0] for each in slopes]
            upper = max(top + enclose(substitute(e, origin), {})[1] for top, e in zip(tops, signed, strict=True))
            return min(lower, upper), float(upper)
        return lower, self._branch_and_bound(expr, {**self.hull, **region}, lower + tolerance * abs(lower))

    def _trial_points(self, expr: sp.Expr) -> list[dict[sp.Symbol, Fraction]]:
        """The start, some corners, and points on the lines between those."""
        held = [x for x in self._region if x in expr.free_symbols][:4]
        signs = (signs for signs in itertools.product((-1, 0, 1), repeat=len(held)) if any(signs))
        tops = [self._linear({x: Fraction(s) for x, s in zip(held, each, strict=True)})[1] for each in signs]
        corners = list({tuple(({**self._inside, **top}).items()): None for top in (*tops, {})})
        shares = [Fraction(k, _MOST_SHARES) for k in range(_MOST_SHARES + 1)]
        return [
            {x: a + share * (b - a) for (x, a), (_, b) in zip(first, second, strict=True)}
            for first, second in itertools.combinations_with_replacement(corners[:12], 2)
            for share in shares
        ]

    def _value(self, expr: sp.Expr, point: Mapping[sp.Symbol, Fraction], region: Region) -> float:
        """A lower bound on the expression at a point; −∞ unless the point is exactly within the limits."""
        ranges = {**self._region, **region}
        fits = all(ranges[x][0] <= value <= ranges[x][1] for x, value in point.items())
        fits = fits and all(
            sum(w * point[x] for x, w in weights.items()) == total for weights, total in self._equations
        )
        return enclose(expr, {**region, **at_point(dict(point))})[0] if fits else -math.inf

    def _branch_and_bound(self, expr: sp.Expr, box: Region, enough: float) -> float:
        held, order = [x for group in self._tied for x in group if x in expr.free_symbols], itertools.count()
        boxes = [(-enclose(expr, box)[1], next(order), box)]
        while boxes and enough < -boxes[0][0] < math.inf and next(order) < _MOST_BOXES:
            _, _, box = heapq.heappop(boxes)
            x = max(held, key=lambda x: (box[x][1] - box[x][0]) / (self.hull[x][1] - self.hull[x][0] or 1))
            middle = (box[x][0] + box[x][1]) / 2
            if not math.isfinite(middle):
                return enclose(expr, box)[1] if not boxes else max(enclose(expr, box)[1], -boxes[0][0])
            for half in ((box[x][0], middle), (middle, box[x][1])):
                if (part := self._narrowed({**box, x: half})) is not None:
                    heapq.heappush(boxes, (-enclose(expr, part)[1], next(order), part))
        return -boxes[0][0] if boxes else -math.inf

    def _narrowed(self, box: dict[sp.Symbol, tuple[End, End]]) -> Region | None:
        """The box without what each equation rules out; None if that is all of it."""
        for weights, total in self._equations:
            for x, weight in weights.items():
                others = [sorted(w * end for end in box[y]) for y, w in weights.items() if y != x]
                low, high = sorted((total - sum(ends)) / weight for ends in zip(*others, strict=True))
                box[x] = max(box[x][0], low), min(box[x][1], high)
                if box[x][0] > box[x][1]:
                    return None
        return box
