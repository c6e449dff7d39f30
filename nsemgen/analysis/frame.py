"""Coordinates in which a model's box has rational ends, with the known parameter values put in."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

import sympy as sp

from nsemgen.analysis.proof.enclosure import End, Region, enclose, fraction
from nsemgen.analysis.proof.regions import Point, as_sympy, middle
from nsemgen.errors import ModelError
from nsemgen.model.system import Face, System
from nsemgen.symbolic.algebra import factored, in_order, substitute
from nsemgen.symbolic.display import text

Exact = Mapping[sp.Symbol, sp.Expr]  # exact values for some of the parameters
Axis = tuple[sp.Expr, sp.Expr, tuple[End, End]]  # the origin, the unit and the ends of one coordinate


def axis_between(low: sp.Expr, high: sp.Expr) -> Axis:
    """A coordinate with rational ends, for a range that may have any."""
    if all(bound.is_Rational or bound.is_infinite for bound in (low, high)):
        return sp.S.Zero, sp.S.One, (fraction(low), fraction(high))
    if low.is_infinite:
        return high, sp.S.One, (-math.inf, Fraction(0))
    if high.is_infinite:
        return low, sp.S.One, (Fraction(0), math.inf)
    return low, high - low, (Fraction(0), Fraction(1))


class Frame:
    """A state whose bounds are not rational is shifted and scaled; it keeps its symbol."""

    def __init__(self, system: System, values: Exact) -> None:
        self.system, self.values = system, values
        self._bounds = system.ranges
        self._axes: dict[sp.Symbol, Axis] = {}
        # Under constraints: the sides of the first coordinate that they keep paths from; and whether a condition on
        # the parameters that is necessary here is so for the model.
        self.cut_off, self.is_exact = set[int](), True

    def _axis(self, x: sp.Symbol) -> Axis:
        if x not in self._axes:
            self._axes[x] = axis_between(*(self.valued(bound) for bound in self._bounds[x]))
        return self._axes[x]

    def valued(self, expr: sp.Basic) -> sp.Basic:
        """`expr` with the parameter values put in."""
        result = substitute(expr, self.values) if self.values else expr
        if result is None:
            used = ", ".join(f"{p} = {text(self.values[p])}" for p in in_order(expr.free_symbols & self.values.keys()))
            raise ModelError(f"With {used}, the model's {text(expr)} has no finite real value.")
        return result

    def view(self, expr: sp.Expr) -> sp.Expr:
        """`expr` in this frame."""
        expr = self.valued(expr)
        axes = {x: self._axis(x) for x in expr.free_symbols & self.system.variables}
        moved = {x: origin + unit * x for x, (origin, unit, _) in axes.items() if (origin, unit) != (0, 1)}
        return expr.xreplace(moved)

    def region(self, *expressions: sp.Basic) -> Region:
        """The box, in the variables of these expressions."""
        symbols = {s for expr in expressions for s in expr.free_symbols}
        return {x: self._axis(x)[2] for x in in_order(symbols & self.system.variables)}

    def face(self, face: Face) -> Face:
        """A face in this frame."""
        return replace(face, bound=as_sympy(self._axis(face.state)[2][face.side < 0]))

    def unit(self, x: sp.Symbol) -> sp.Expr:
        """How much of the model's x one of this frame's is."""
        return self._axis(x)[1]

    def per_unit(self, slope: sp.Expr, x: sp.Symbol) -> sp.Expr:
        """A slope along this frame's x, as one along the model's."""
        unit = self.unit(x)
        return slope if unit == 1 else factored(slope / unit)

    def unshifted(self, region: Region) -> tuple[dict[sp.Symbol, sp.Expr], Region] | None:
        """What to put for each shifted variable to get back the model's own, and the region in those, rounded outward.

        None if a bound of the box has no value.
        """
        back, ranges = {}, dict(region)
        for x, ends in region.items():
            origin, unit, _ = self._axis(x)
            if origin.free_symbols | unit.free_symbols:
                return None
            if (origin, unit) != (0, 1):
                back[x] = (x - origin) / unit
                low, high = (
                    end if isinstance(end, float) else Fraction(enclose(origin + unit * as_sympy(end), {})[side])
                    for side, end in enumerate(ends)
                )
                ranges[x] = low, high
        return back, ranges

    def locate(self, x: sp.Symbol, point: Point) -> sp.Expr:
        """The model's own coordinate at a point, or somewhere inside the box if the point leaves it out."""
        origin, unit, ends = self._axis(x)
        return origin + unit * as_sympy(point[x] if x in point else middle(*ends))
