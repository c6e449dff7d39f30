"""Free coordinates for the parameters to fit, in which a step of 1 is a large one and the valid range has no end."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from nsemgen.studies.fitting.method import Method
from nsemgen.symbolic.numeric import Values

FARTHEST = 60.0  # from 0, in a free coordinate


class Range(NamedTuple):
    """`scale` is for a range with no end."""

    low: float = -math.inf
    high: float = math.inf
    scale: float = 1.0

    def value(self, u: float) -> float:
        """A logistic function between two ends, an exponential from one, and sinh with none."""
        u = min(max(u, -10 * FARTHEST), 10 * FARTHEST)
        if self.low > -math.inf and self.high < math.inf:
            return self.low + (self.high - self.low) / (1 + math.exp(-u))
        if self.low > -math.inf or self.high < math.inf:
            return self.low + math.exp(u) if self.high == math.inf else self.high - math.exp(-u)
        return self.scale * math.sinh(u)

    def coordinate(self, value: float) -> float:
        """The inverse. A value on an end is taken a little way in."""
        if self.low == -math.inf and self.high == math.inf:
            return math.asinh(value / self.scale)
        above, below = (1.0 if gap == math.inf else gap or 1e-3 for gap in (value - self.low, self.high - value))
        return math.log(above) - math.log(below)

    def times(self, u: float, power: float) -> float:
        """The coordinate of a value exp(power) times as large, as measured from an end or from 0."""
        if self.low > -math.inf or self.high < math.inf:
            return u + power
        return math.asinh((math.sinh(u) or 1.0) * math.exp(power))

    def slope(self, u: float) -> float:
        """The derivative of the value."""
        u = min(max(u, -10 * FARTHEST), 10 * FARTHEST)
        if self.low == -math.inf and self.high == math.inf:
            return self.scale * math.cosh(u)
        if self.low > -math.inf and self.high < math.inf:
            return (self.high - self.low) / (2 + 2 * math.cosh(u))
        return math.exp(u if self.high == math.inf else -u)


def find_ranges(
    method: Method, values: Values, free: Sequence[sp.Symbol], matters: Callable[[Values], bool]
) -> list[Range]:
    """The ends at which the model stops being valid, among 0, ±1, its own bounds and the other parameters' values.

    Any other edge is met as a likelihood of −∞. `matters` says whether other values change the likelihood by much.
    """
    model, fixed = method.model, [float(value) for p, value in values.items() if p not in free]
    bounds = [float(b) for pair in model.system.float_bounds for b in pair if b.is_number and b.is_finite]
    ends, found = sorted({0.0, 1.0, -1.0, *bounds, *fixed[:8]}), []
    for p in free:
        start = float(values[p])

        def is_end(end: float, side: int, p: sp.Symbol = p, start: float = start) -> bool:
            gap = 1e-7 * (abs(end) or abs(start) or 1)
            outside, inside = ({**values, p: np.float64(end + sign * side * gap)} for sign in (1, -1))
            if end == 0 and (start or side < 0) and model.ignores_sign_of(p):
                return True
            is_barred = method.fault(outside) or method.fault({**values, p: np.float64(end)})  # as a divisor is at 0
            return bool(is_barred) and not method.fault(inside)

        low = next((end for end in reversed(ends) if end <= start and is_end(end, -1)), -math.inf)
        high = next((end for end in ends if end >= start and end > low and is_end(end, 1)), math.inf)
        scale = abs(start) or 1e-3
        if low == -math.inf and high == math.inf:
            larger = (scale * 10**k for k in range(10) if matters({**values, p: np.float64(start + scale * 10**k)}))
            scale = next(larger, scale)
        found.append(Range(low, high, scale))
    return found
