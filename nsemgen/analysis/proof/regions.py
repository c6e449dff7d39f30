"""Regions: boxes with rational ends, and how to cut one where an expression changes branch."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import sympy as sp

from nsemgen.analysis.proof.enclosure import End, Region, fraction
from nsemgen.symbolic.algebra import substitute
from nsemgen.symbolic.calculus import derivative, root_of_affine

Piece = tuple[sp.Expr, Region]
Point = dict[sp.Symbol, Fraction]

_MOST_PIECES = 64


def as_sympy(end: End) -> sp.Expr:
    """The end of a region as a sympy number."""
    return sp.S(end) if isinstance(end, float) else sp.Rational(end.numerator, end.denominator)


def restricted(region: Region, expr: sp.Basic) -> Region:
    """The region in just the variables of `expr`."""
    symbols = expr.free_symbols
    return {x: ends for x, ends in region.items() if x in symbols}


def middle(low: End, high: End) -> Fraction:
    """Where to cut an interval: at 0 if that is inside, and on a log scale if it is very wide."""
    if low < 0 < high:
        return Fraction(0)
    if high <= 0 and low < 0:
        return -middle(-high, -low)
    if high == math.inf:
        return Fraction(max(2 * low + 1, low * low))
    if low >= 1 and high > 16 * low:
        return Fraction(math.isqrt(int(low * high)))
    return (Fraction(low) + Fraction(high)) / 2


def centre(region: Region) -> Point:
    """A point inside a region."""
    return {x: middle(*ends) for x, ends in region.items()}


def inner_point(region: Region) -> dict[sp.Symbol, sp.Expr]:
    """A point inside a region at which little is likely to cancel."""
    point = {}
    for k, (x, (low, high)) in enumerate(region.items()):
        share = Fraction(3 + k, 7 + 2 * k)
        if low == -math.inf:
            point[x] = as_sympy(share if high == math.inf else high - share)
        else:
            point[x] = as_sympy(low + share * (1 if high == math.inf else high - low))
    return point


def at_point(point: Point) -> Region:
    """The region that holds one point."""
    return {x: (value, value) for x, value in point.items()}


def _switches(expr: sp.Basic) -> Iterator[tuple[sp.Basic, sp.Expr]]:
    """Each part that changes branch, with the expression whose sign picks the branch."""
    for node in sp.preorder_traversal(expr):
        if isinstance(node, sp.Rel):
            yield node, node.lhs - node.rhs
        elif isinstance(node, sp.Abs | sp.sign | sp.Heaviside):
            yield node, node.args[0]
        elif isinstance(node, sp.Max | sp.Min):
            yield node, node.args[0] - node.args[1]


def branch(node: sp.Basic, sign: int) -> sp.Basic:
    """What a switching part is when the expression that picks its branch has this sign."""
    if isinstance(node, sp.Rel):
        return node.func(sign, 0)
    if isinstance(node, sp.Abs):
        return sign * node.args[0]
    if isinstance(node, sp.Max | sp.Min):
        return node.func(node.args[(sign > 0) != isinstance(node, sp.Max)], *node.args[2:])
    return node.func(sign, *node.args[1:])


def _cut(expr: sp.Expr, region: Region) -> list[Piece] | None:
    for node, gap in _switches(expr):
        x = next(iter(gap.free_symbols)) if len(gap.free_symbols) == 1 else None
        root = root_of_affine(gap, x) if x in region else None
        if root is None or not root.is_Rational or not (slope := derivative(gap, x)).is_Rational:
            continue
        (low, high), cut, rising = region[x], fraction(root), int(sp.sign(slope))
        sides = [(-rising, low, min(cut, high))] * (low < cut) + [(rising, max(cut, low), high)] * (high > cut)
        parts = [(substitute(expr, {node: branch(node, sign)}), {**region, x: (a, b)}) for sign, a, b in sides]
        if any(part is None for part, _ in parts):
            continue
        if low <= cut <= high and (not parts or not isinstance(node, sp.Abs | sp.Max | sp.Min)):
            parts.append((substitute(expr, {x: root}), {**region, x: (cut, cut)}))
        return [(part, where) for part, where in parts if part is not None]
    return None


def pieces(expr: sp.Expr, region: Region) -> list[Piece]:
    """Cut wherever a branch depends on one variable passing a number.

    Each piece is a closed region, with the branch that holds inside it. A jump's own point is a piece too.
    """
    done: list[Piece] = []
    pending: list[Piece] = [(expr, region)]
    for _ in range(_MOST_PIECES):
        if not pending:
            break
        piece = pending.pop()
        parts = _cut(*piece)
        if parts:
            pending += parts
        else:
            done.append(piece)
    return done + pending
