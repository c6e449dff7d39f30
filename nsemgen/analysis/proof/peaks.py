"""The local maxima of a function of one variable, as formulas in the parameters."""

from __future__ import annotations

from typing import NamedTuple

import sympy as sp

from nsemgen.analysis.proof.enclosure import Region
from nsemgen.analysis.proof.regions import as_sympy
from nsemgen.analysis.proof.signs import sign_of
from nsemgen.analysis.proof.supremum import nonpositive
from nsemgen.symbolic.algebra import coefficients, expanded, factored, factors, is_zero
from nsemgen.symbolic.calculus import derivative, is_affine, unwrapped


class Peak(NamedTuple):
    """Wherever `exists` holds, `place` lies in the range. `is_highest` says that nothing is then higher."""

    place: sp.Expr
    exists: sp.Basic
    is_highest: bool = False


def peaks(expr: sp.Expr, x: sp.Symbol, region: Region) -> list[Peak] | None:
    """Places that include every inner maximum of a smooth function; None if its slope is too hard to solve."""
    known, turning = sp.S.One, []
    for base, n in factors(derivative(expr, x)).items():
        if (sign := 1 if n % 2 == 0 else sign_of(base, region)) is not None:
            known *= sign
        elif x not in base.free_symbols:
            known *= base
        elif n < 0:
            return None
        else:
            turning.append(base)
    is_alone = len(turning) == 1
    slopes = [known * turning[0]] if is_alone else [side * base for base in turning for side in (1, -1)]
    found = []
    for slope in slopes:
        if (peak := _where_it_falls(slope, x, region)) is None:
            return None
        found.append(peak._replace(is_highest=peak.is_highest and is_alone))
    return [peak for peak in found if peak.exists != sp.false]


def _negative(value: sp.Expr) -> sp.Basic:
    return sp.false if sign_of(value, {}) in (0, 1) else nonpositive(value, strictly=True)


def _where_it_falls(slope: sp.Expr, x: sp.Symbol, region: Region) -> Peak | None:
    """The root at which a slope turns negative."""
    low, high = map(as_sympy, region[x])
    shapes = coefficients(slope, {x})
    if shapes.keys() <= {1, x}:
        return _line(shapes.get(sp.S.One, sp.S.Zero), shapes.get(x, sp.S.Zero), low, high)
    powers = _by_exponent(shapes, x)
    if powers is not None and len(powers) == 2 and low >= 0:  # a + b x^n, as in a Hill term
        (first, a), (second, b) = powers.items()
        n = second - first
        if n.is_positive or n.is_negative:
            a, b, n = (a, b, n) if n.is_positive else (b, a, -n)
            peak = _line(a, b, low**n, high**n)
            return peak._replace(place=peak.place ** (1 / n))
    if powers is not None and powers.keys() <= {0, 1, 2}:
        a, b, c = (powers.get(sp.S(k), sp.S.Zero) for k in (2, 1, 0))
        return _parabola(a, b, c, low, high)
    if len(others := [shape for shape in shapes if shape != 1]) != 1:
        return None
    call, a = others[0], shapes.get(sp.S.One, sp.S.Zero)
    if not isinstance(call, sp.exp | sp.log) or not is_affine(inner := call.args[0], x):
        return None
    rate = derivative(inner, x)
    if not (rate.is_positive or rate.is_negative):
        return None
    side, start = 1 if rate.is_positive else -1, inner.xreplace({x: sp.S.Zero})
    ends = [call.func(sp.oo * sp.sign(end) * side if end.is_infinite else start + rate * end) for end in (low, high)]
    peak = _line(a, side * shapes[call], *(side * (-sp.oo if end == sp.zoo else end) for end in ends))
    inverse = sp.log if isinstance(call, sp.exp) else sp.exp
    return peak._replace(place=(inverse(side * peak.place) - start) / rate)


def _by_exponent(shapes: dict[sp.Expr, sp.Expr], x: sp.Symbol) -> dict[sp.Expr, sp.Expr] | None:
    """The coefficient of each power of x; None if x stands anywhere else."""
    found: dict[sp.Expr, sp.Expr] = {}
    for shape, coefficient in shapes.items():
        parts = [part.as_base_exp() for part in sp.Mul.make_args(shape) if part != 1]
        if any(base != x or n.has(x) for base, n in parts):
            return None
        exponent = expanded(sp.Add(*(unwrapped(n) for _, n in parts)))
        found[exponent] = found.get(exponent, sp.S.Zero) + coefficient
    return {exponent: coefficient for exponent, coefficient in found.items() if not is_zero(coefficient)}


def _line(a: sp.Expr, b: sp.Expr, low: sp.Expr, high: sp.Expr) -> Peak:
    """For the slope a + b u, with u rising from low to high."""
    if b == 0:
        return Peak(low, sp.false)
    rises = _negative(b if low.is_infinite else -a - b * low)
    return Peak(factored(-a / b), rises & _negative(b if high.is_infinite else a + b * high), is_highest=True)


def _parabola(a: sp.Expr, b: sp.Expr, c: sp.Expr, low: sp.Expr, high: sp.Expr) -> Peak | None:
    """For the slope a x² + b x + c."""
    if not ((a := factored(a)).is_positive or a.is_negative):
        return None
    discriminant, vertex = factored(b**2 - 4 * a * c), -b / (2 * a)
    first, last = (a if end.is_infinite else a * end**2 + b * end + c for end in (low, high))
    inside = [_negative(side * (vertex - end)) for side, end in ((-1, low), (1, high)) if not end.is_infinite]
    rises, falls, turns = _negative(-first), _negative(last), sp.And(_negative(-discriminant), *inside)
    exists = rises & (falls | turns) if a.is_positive else falls & (rises | turns)
    return Peak(vertex - sp.sqrt(discriminant) / (2 * a), exists)
