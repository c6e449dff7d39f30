"""Pólya's test: a polynomial keeps its sign on the positive orthant if all its coefficients have that sign."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import sympy as sp
from sympy.polys.rings import ring

from nsemgen.analysis.proof.enclosure import End, Region, enclose
from nsemgen.symbolic.algebra import fraction_size

_MOST_TERMS, _MOST_DEGREE = 4000, 40  # these keep a test to some milliseconds


def sign_by_coefficients(expr: sp.Expr, region: Region) -> int | None:
    """The sign of `expr`, if it shows once each range is mapped onto [0, ∞).

    Whatever is not a sum, a product or a whole power counts as a variable of its own, within its enclosure.
    """
    variables: dict[sp.Expr, sp.Symbol] = {}

    def masked(node: sp.Expr) -> sp.Expr:
        if node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer and node.exp > 0):
            return node.func(*map(masked, node.args))
        return node if node.is_Rational else variables.setdefault(node, sp.Symbol(f"v{len(variables)}"))

    plain = masked(expr)
    terms, _, degree, _ = fraction_size(plain)
    if not variables or terms > _MOST_TERMS or degree > _MOST_DEGREE:
        return None
    polynomial = ring(list(variables.values()), sp.QQ)[0](plain)
    for k, node in enumerate(variables):
        polynomial = _on_half_line(polynomial, k, *(region[node] if node in region else enclose(node, region)))
        if polynomial is None:
            return None
    signs = {1 if coefficient > 0 else -1 for coefficient in polynomial.values()}
    return signs.pop() if len(signs) == 1 else None


def _on_half_line(polynomial: Any, k: int, low: End, high: End) -> Any:
    """A polynomial with the same signs, whose variable k runs over [0, ∞). None if there is none, or it is too long."""
    u, degree = polynomial.ring.gens[k], max(polynomial.degree(k), 0)
    if low == -math.inf and high == math.inf:
        return None if any(powers[k] % 2 for powers in polynomial) else polynomial
    if (low, high) == (0, math.inf):
        return polynomial
    if len(polynomial) * (degree + 1) > _MOST_TERMS:
        return None
    if low == -math.inf or high == math.inf:
        return polynomial.compose(u, _rational(low) + u if high == math.inf else _rational(high) - u)
    above, below = _rational(low) + _rational(high) * u, 1 + u
    return sum(polynomial.coeff_wrt(k, n) * above**n * below ** (degree - n) for n in range(1, degree + 1)) + (
        polynomial.coeff_wrt(k, 0) * below**degree
    )


def _rational(end: End) -> Any:
    return sp.QQ(*Fraction(end).as_integer_ratio())
