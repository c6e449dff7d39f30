"""Difference quotients from a face, with their 0/0 divided out wherever the structure allows."""

from __future__ import annotations

import sympy as sp

from nsemgen.analysis.proof.enclosure import MeanSlope, Region, fraction
from nsemgen.analysis.proof.regions import Piece, pieces
from nsemgen.analysis.proof.signs import is_continuous_inside
from nsemgen.symbolic.algebra import is_zero, power, split_factor, substitute
from nsemgen.symbolic.calculus import derivative, is_affine, unwrapped
from nsemgen.symbolic.functions import Expm1Over


class _SingularError(Exception):
    pass


def secant(expr: sp.Expr, x: sp.Symbol, a: sp.Expr, value: sp.Expr, region: Region) -> sp.Expr:
    """(expr − value)/(x − a). It holds a `MeanSlope` only where `region` shows that the mean value theorem does."""
    try:
        own_value, slope = _split(expr, x, a, region)
    except _SingularError:
        return (expr - value) / (x - a)
    if not is_zero(own_value - value):
        return slope + (own_value - value) / (x - a)
    if slope.has(MeanSlope) and is_continuous_inside(expr, x, region):
        # Whole, x log(x) stays finite at 0; split into its factors, it would not.
        return MeanSlope((expr - value) / (x - a), derivative(expr, x), x, a)
    return slope


def secant_pieces(expr: sp.Expr, x: sp.Symbol, a: sp.Expr, value: sp.Expr, region: Region) -> list[Piece]:
    """The secant on each branch of `expr`."""
    found = []
    # Cutting both at once keeps `value` on the branch that goes with the other variables.
    marker = sp.Dummy()
    for part, where in pieces(expr - marker * value, region):
        own, there = part.xreplace({marker: sp.S.Zero}), -derivative(part, marker)
        low, high = where[x]
        if not low <= fraction(a) <= high:
            found.append(((own - there) / (x - a), where))
        elif low < high:
            found.append((secant(own, x, a, there, where), where))
    return found


def _split(expr: sp.Expr, x: sp.Symbol, a: sp.Expr, region: Region) -> tuple[sp.Expr, sp.Expr]:
    """v and s with expr = v + s (x − a), where v is free of x."""
    value = substitute(expr, {x: a})
    if value is not None and is_affine(expr, x):
        return value, derivative(expr, x)
    if expr.is_Add:
        values, slopes = zip(*(_split(term, x, a, region) for term in expr.args), strict=True)
        return sp.Add(*values), sp.Add(*slopes)
    if expr.is_Mul:
        constant, core = split_factor(expr, {x})
        parts = sp.Mul.make_args(core)
        first = next((p for p in parts if (v := substitute(p, {x: a})) is not None and is_zero(v)), parts[0])
        rest = sp.Mul(*(p for p in parts if p is not first))
        v, s = _split(first, x, a, region)
        rest_v, rest_s = (0, 0) if is_zero(v) else _split(rest, x, a, region)
        return constant * v * rest_v, constant * (s * rest + v * rest_s)
    if value is None:
        raise _SingularError
    if expr.is_Pow and x not in expr.exp.free_symbols:
        base, n = expr.base, unwrapped(expr.exp)
        v, s = _split(base, x, a, region)
        if is_zero(v):
            return sp.S.Zero, s * power(base, n - 1)
        if n.is_Integer and abs(n) <= 12:
            spread = sp.Add(*(base**k * v ** (abs(n) - 1 - k) for k in range(abs(n))))
            return value, s * spread if n > 0 else -s * spread * expr * value
        if n == sp.S.Half:
            return value, s / (expr + value)
    if isinstance(expr, sp.exp):
        v, s = _split(expr.args[0], x, a, region)
        return value, value * s * Expm1Over(expr.args[0] - v, 0)
    quotient = (expr - value) / (x - a)
    if x in region and is_continuous_inside(expr, x, region):
        return value, MeanSlope(quotient, derivative(expr, x), x, a)
    return value, quotient
