"""The part of the box over which a certificate's bounds are taken, from the user's `x0` and `within`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import sympy as sp

from nsemgen.analysis.analysis import Analysis
from nsemgen.analysis.bounds.sub_box import Limits
from nsemgen.analysis.frame import Exact, Frame
from nsemgen.analysis.proof.enclosure import End, enclose, fraction
from nsemgen.checks import as_number, by_name, read_starts
from nsemgen.errors import ModelError
from nsemgen.model.arguments import read_domain
from nsemgen.model.system import System, require_values
from nsemgen.symbolic.decimals import exact


@dataclass(frozen=True)
class Scope:
    """A start, a working range, or both, by the states' names."""

    x0: Mapping[str, float] | None
    within: Mapping[str, tuple[float, float]]

    @classmethod
    def read(cls, system: System, x0: Any, within: Any) -> Scope | None:
        """None if the user gave neither."""
        names, start, ranges = [x.name for x in system.states], None, {}
        if x0 is not None:
            starts = read_starts(x0, names, 1)
            if len(starts) > 1:
                raise ModelError("analyze takes one start, not one for each path.")
            start = dict(zip(names, starts[0].tolist(), strict=True))
        given = by_name(within, names, "within", "state")
        for x, pair in read_domain(given, system.states).items():
            if x.name in given:
                low, high = (float(end) if end.is_infinite else as_number(end, f"within for {x}") for end in pair)
                ranges[x.name] = low, high
        return cls(start, ranges) if start or ranges else None

    def limits(self, system: System, values: Exact) -> Limits:
        """The points that it leaves, at these parameter values."""
        laws = Analysis.of(system).laws if self.x0 else []
        needed = [
            *system.bounds_under_constraints,
            *(bound for pair in system.bounds for bound in pair),
            *(w for law in laws for w in law.values()),
        ]
        require_values(system.parameters_in(*needed), values, system)
        valued, region = Frame(system, values).valued, {}
        for x, bounds in zip(system.states, system.bounds, strict=True):
            box = [_end(valued(bound), side) for side, bound in enumerate(bounds)]
            asked = [_number(end) for end in self.within.get(x.name, (-math.inf, math.inf))]
            low, high = region[x] = max(box[0], asked[0]), min(box[1], asked[1])
            if not low < high:
                raise ModelError(f"within leaves nothing of the box of {x}, [{float(box[0]):g}, {float(box[1]):g}].")
            if self.x0 and not low <= _number(self.x0[x.name]) <= high:
                place = "the box" if x.name not in self.within else "its working range"
                raise ModelError(
                    f"x0 is outside {place}: {x} = {self.x0[x.name]:g} is not in [{float(low):g}, {float(high):g}]."
                )
        region |= {u: region[system.states[each.state]] for u, each in system.inputs.items() if not each.ends}
        start = {x: Fraction(_number(self.x0[x.name])) for x in system.states} if self.x0 else {}
        for constraint in system.constraints if self.x0 else ():
            if valued(constraint.distance).xreplace({x: sp.Rational(value) for x, value in start.items()}) < 0:
                raise ModelError(f"x0 breaks the constraint {constraint}.")
        equations = []
        for weights in ({system.states[i]: valued(weight) for i, weight in law.items()} for law in laws):
            if all(weight.is_Rational for weight in weights.values()):  # leaving a law out only widens the bounds
                exactly = {x: Fraction(fraction(weight)) for x, weight in weights.items() if weight != 0}
                equations.append((exactly, sum((w * start[x] for x, w in exactly.items()), Fraction(0))))
        return Limits(region, [equation for equation in equations if len(equation[0]) > 1], start)


def _number(value: float) -> End:
    return value if math.isinf(value) else fraction(exact(value))


def _end(bound: sp.Expr, side: int) -> End:
    """A bound of the box as a rational number, rounded outward if it is none."""
    return fraction(bound) if bound.is_Rational or bound.is_infinite else Fraction(enclose(bound, {})[side])
