"""Rewrite removable singularities, and quotients that overflow, as functions that are safe everywhere.

A factor that vanishes where u does, such as exp(u) − 1, is written as u times a smooth function. The
rewrite stands if u then cancels against another factor.
"""

from __future__ import annotations

import math

import sympy as sp

from nsemgen.symbolic.algebra import (
    expanded,
    factors,
    in_order,
    product_of,
    substitute,
    transform,
    whole_powers,
)
from nsemgen.symbolic.calculus import root_of_affine
from nsemgen.symbolic.functions import (
    AtanOver,
    Expm1Over,
    Log1pOver,
    Logistic,
    OverExpm1,
    SinhOver,
    SinOver,
    TanhOver,
)

_ODD = {sp.sin: SinOver, sp.sinh: SinhOver, sp.tanh: TanhOver, sp.atan: AtanOver}


def filled(expr: sp.Expr) -> sp.Expr:
    """`expr` with the removable singularities that its structure shows filled in."""
    if not any(node.exp.is_negative for node in expr.atoms(sp.Pow)):
        return expr
    return transform(transform(expr, _remove_singularity), _use_logistic)


def _poles(expr: sp.Expr) -> dict[sp.Expr, int]:
    return {base: -n for base, n in whole_powers(expr) if n < 0 and base.free_symbols}


def _remove_singularity(node: sp.Basic) -> sp.Basic:
    if node.is_Mul and _poles(node):
        return _cancel(node)
    if not node.is_Add:
        return node
    # Terms over one denominator may be a quotient that was multiplied out.
    by_denominator: dict[sp.Expr, list[sp.Expr]] = {}
    for term in node.args:
        denominator = sp.Mul(*(base**n for base, n in _poles(term).items()))
        by_denominator.setdefault(denominator, []).append(term)
    parts = []
    for denominator, group in by_denominator.items():
        if denominator != 1 and len(group) > 1:
            joined = sp.Add(*(term * denominator for term in group)) / denominator
            if (cancelled := _cancel(joined)) != joined:
                group = [cancelled]
        parts += group
    return sp.Add(*parts)


def _cancel(product: sp.Expr) -> sp.Expr:
    """Cancel what vanishes above and below the line. Returns `product` itself if nothing does."""
    powers = factors(product)
    below = [part for base in _poles(product) for part, n in factors(base).items() if n > 0 and part.free_symbols]
    changed = any(powers.get(part, 0) >= 0 for part in below)

    split = {base: parts for base, n in powers.items() if (parts := _split_zero(base, n, list(powers)))}
    zeros = {
        base: {part for part, k in factors(split[base][0] if base in split else base).items() if k > 0}
        for base in powers
    }
    result = dict(powers)
    for base, (zero, smooth) in split.items():
        n = powers[base]
        opposite = {part for other, k in powers.items() if k * n < 0 for part in zeros[other]}
        if any(part.free_symbols for part in zeros[base] & opposite):
            changed = True
            result[base] -= n
            for part, k in (*factors(zero).items(), (smooth, 1)):
                result[part] = result.get(part, 0) + n * k
    return product_of(result) if changed else product


def _two_terms(expr: sp.Expr, function: type) -> tuple[sp.Expr, sp.Expr, sp.Expr] | None:
    """a, b and u, if `expr` is a + b function(u) with numbers a and b."""
    if not expr.is_Add:
        return None
    a = sp.Add(*(term for term in expr.args if term.is_number))
    parts = sp.Mul.make_args(expr - a)
    calls = [factor for factor in parts if not factor.is_number]
    if a == 0 or not calls or not all(isinstance(call, function) for call in calls):
        return None
    if len(calls) > 1 and function is not sp.exp:
        return None
    return a, sp.Mul(*(f for f in parts if f.is_number)), sp.Add(*(call.args[0] for call in calls))


def _split_zero(base: sp.Expr, n: int, others: list[sp.Expr]) -> tuple[sp.Expr, sp.Expr] | None:
    """`base` as a part that vanishes, times a smooth part that does not."""
    if base.func in _ODD:
        return base.args[0], _ODD[base.func](base.args[0], 0)
    if isinstance(base, sp.tan):
        return base.args[0], SinOver(base.args[0], 0) / sp.cos(base.args[0])
    if isinstance(base, sp.log):
        return base.args[0] - 1, Log1pOver(base.args[0] - 1, 0)
    for even, half, sign in ((sp.cos, SinOver, 1), (sp.cosh, SinhOver, -1)):
        if (found := _two_terms(base, even)) and found[0] == -found[1]:
            return found[2] ** 2, sign * found[0] / 2 * half(found[2] / 2, 0) ** 2
    if (found := _two_terms(base, sp.exp)) and (ratio := -found[1] / found[0]).is_positive:
        u = _shifted(found[2], ratio, others)
        if u is not None:
            return u, -found[0] * (Expm1Over(u, 0) if n > 0 else 1 / OverExpm1(u, 0))
    return None


def _shifted(u: sp.Expr, ratio: sp.Expr, others: list[sp.Expr]) -> sp.Expr | None:
    """u + log(ratio), made to vanish exactly where another factor does.

    sympy stores exp(−0.1 V − 4.0) as 0.0183156388887342 exp(−0.1 V), which moves the zero by a rounding.
    """
    if ratio == 1:
        return u
    shift = float(sp.log(ratio).evalf(30))
    for other in others:
        for x in in_order(other.free_symbols & u.free_symbols):
            root = root_of_affine(other, x)
            at_root = None if root is None else substitute(u, {x: root})
            value = None if at_root is None else expanded(at_root)
            if value is not None and value.is_Rational and math.isclose(-value, shift, rel_tol=1e-14, abs_tol=1e-14):
                return u - value
    return None


def _use_logistic(node: sp.Basic) -> sp.Basic:
    if node.is_Pow and node.exp.is_Integer and node.exp < 0 and (found := _two_terms(node.base, sp.exp)):
        a, b, u = found
        if (b / a).is_positive:
            return (Logistic(-u - sp.log(b / a)) / a) ** -node.exp
    if node.is_Mul:  # exp(u)/(1 + exp(u))
        for growth in (factor for factor in node.args if isinstance(factor, sp.exp)):
            for base, n in whole_powers(node):
                if isinstance(base, Logistic) and n > 0 and (gap := growth.args[0] + base.args[0]).is_number:
                    return node / growth / base * sp.exp(gap) * Logistic(-base.args[0])
    return node
