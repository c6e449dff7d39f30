"""Values that count as 0 where they are not finite."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import symbols_in
from nsemgen.symbolic.lowering import lowered, replaced


def finite_or_zero(value: sp.Expr) -> sp.Expr:
    """A value in operations, or 0 where it is infinite or NaN."""
    return op.Where(op.Less(op.Magnitude(value), sp.oo), value, 0)


def guarded(expr: sp.Expr, at: Mapping[sp.Symbol, sp.Expr] | None = None) -> sp.Expr:
    """A derivative or its like in operations, taken at a point, and left out where it is not finite."""
    value = replaced(lowered(expr), at)
    return value if not symbols_in(expr) or expr.is_polynomial(*symbols_in(expr)) else finite_or_zero(value)
