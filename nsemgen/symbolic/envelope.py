"""Formulas that bound an expression while one variable runs over an interval: interval arithmetic, in symbols."""

from __future__ import annotations

from functools import reduce

import sympy as sp

from nsemgen.symbolic.functions import Logistic

_RISING = (sp.Add, sp.Max, sp.Min, sp.exp, sp.tanh, Logistic)  # with every argument
Bounds = tuple[sp.Expr, sp.Expr]


class UnboundedError(Exception):
    """The expression has a part for which no finite bound is sure."""


def _least(*values: sp.Expr) -> sp.Expr:
    return sp.Min(*values, evaluate=False) if len(set(values)) > 1 else values[0]


def _greatest(*values: sp.Expr) -> sp.Expr:
    return sp.Max(*values, evaluate=False) if len(set(values)) > 1 else values[0]


def _product(a: Bounds, b: Bounds) -> Bounds:
    if a[0] == a[1] and a[0].is_number:
        return (a[0] * b[0], a[0] * b[1])[:: -1 if a[0].is_negative else 1]
    corners = list(dict.fromkeys(x * y for x in a for y in b))
    return _least(*corners), _greatest(*corners)


def _magnitude(low: sp.Expr, high: sp.Expr) -> Bounds:
    return _greatest(low, -high, sp.S.Zero), _greatest(-low, high)


def envelope(expr: sp.Expr, t: sp.Symbol, interval: Bounds) -> Bounds:
    """A lower and an upper bound, in the other symbols. They close in on the value as the interval shrinks."""

    def of(node: sp.Expr) -> Bounds:
        if t not in node.free_symbols:
            return node, node
        if node == t:
            return interval
        if node.is_Mul:
            steady, rest = node.as_independent(t, as_Add=False)
            return _product((steady, steady), reduce(_product, map(of, sp.Mul.make_args(rest))))
        if isinstance(node, _RISING):
            lows, highs = zip(*map(of, node.args), strict=True)
            return node.func(*lows, evaluate=node.is_Add), node.func(*highs, evaluate=node.is_Add)
        if isinstance(node, sp.sin | sp.cos):
            low, high = of(node.args[0])
            middle, reach = node.func((low + high) / 2), (high - low) / 2
            return _greatest(middle - reach, sp.S.NegativeOne), _least(middle + reach, sp.S.One)
        if isinstance(node, sp.Abs):
            return _magnitude(*of(node.args[0]))
        if isinstance(node, sp.Piecewise) and not any(test.has(t) for _, test in node.args):
            low, high = (sp.Piecewise(*((of(piece)[side], test) for piece, test in node.args)) for side in (0, 1))
            return low, high
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            low, high = _magnitude(*of(node.base)) if node.exp.is_even else of(node.base)
            return low**node.exp, high**node.exp
        if node.is_Pow and node.exp.is_negative and (gap := node.base.as_coeff_Add())[0] > 0 and gap[1].is_nonnegative:
            low, high = of(node.base)
            return high**node.exp, _greatest(low, gap[0]) ** node.exp
        raise UnboundedError

    return of(expr)
