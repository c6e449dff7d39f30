"""Sign reasoning: from the box, from factors, and from the exact real roots of polynomials."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache

import sympy as sp

from nsemgen.analysis.proof.enclosure import Enclosure, End, MeanSlope, Region, enclose
from nsemgen.analysis.proof.intervals import UndefinedError
from nsemgen.analysis.proof.polya import sign_by_coefficients
from nsemgen.analysis.proof.regions import as_sympy, at_point, middle, pieces, restricted
from nsemgen.symbolic.algebra import factors, fraction_size, has_signed_symbol, in_order, is_zero
from nsemgen.symbolic.calculus import derivative, is_affine, jumps_in, unwrapped
from nsemgen.symbolic.functions import Log1pOver
from nsemgen.symbolic.table import HeldReading, Reading

_MOST_DEGREE, _PROBES = 24, 12
_ODD_AND_RISING = (sp.sinh, sp.tanh, sp.atan, sp.asinh, sp.erf, sp.sign)


def sign_of(expr: sp.Expr, region: Region) -> int | None:
    """1 if expr ≥ 0 all over the region, −1 if expr ≤ 0, 0 if it is zero, and None if that was not shown."""
    return _sign_of(expr, tuple(restricted(region, expr).items()))


@lru_cache(maxsize=16384)  # without it, nested sums would be visited exponentially often
def _sign_of(expr: sp.Expr, sides: tuple[tuple[sp.Symbol, tuple[End, End]], ...]) -> int | None:
    region = dict(sides)
    if (plain := _sign_between(*enclose(expr, region, 64 if expr.free_symbols else 256))) is not None:
        return plain
    if has_signed_symbol(expr) and _takes_both_signs(expr, region):
        return None
    if expr.func in _ODD_AND_RISING or isinstance(expr, sp.log):
        return sign_of(expr.args[0] - isinstance(expr, sp.log) * sp.S.One, region)
    powers = factors(expr)
    if powers != {expr: 1}:
        sign = 1
        for base, n in powers.items():
            part = 1 if n % 2 == 0 else _sign_of_sum(base, region) if base.is_Add else sign_of(base, region)
            if part is None:
                return _shared_sign(expr, region)
            sign *= part
        return sign
    return _sign_of_sum(expr, region) if expr.is_Add else None


def _takes_both_signs(expr: sp.Expr, region: Region) -> bool:
    """At a few points. That is far quicker to see than that no proof can be found."""
    symbols, seen, scatter = in_order(expr.free_symbols), set(), random.Random(0)
    for _ in range(_PROBES):
        point = {}
        for s in symbols:
            low, high = region.get(s, (Fraction(0) if s.is_nonnegative else -math.inf, math.inf))
            u = Fraction(2 ** scatter.uniform(-6, 6))
            if low == -math.inf:
                point[s] = scatter.choice((u, -u)) if high == math.inf else Fraction(high) - u
            else:
                point[s] = Fraction(low) + (u if high == math.inf else Fraction(high - low) * u / (1 + u))
        least, most = enclose(expr, at_point(point))
        seen.add((least > 0) - (most < 0))
        if seen >= {1, -1}:
            return True
    return False


def _sign_between(low: float, high: float) -> int | None:
    return int(high > 0) - int(low < 0) if low >= 0 or high <= 0 else None


def _shared_sign(expr: sp.Expr, region: Region) -> int | None:
    """The sign of a sum whose terms all have it."""
    shared = 0
    for term in expr.args if expr.is_Add else ():
        sign = sign_of(term, region)
        if sign is None or sign * shared < 0:
            return None
        shared = shared or sign
    return shared if expr.is_Add else None


def _sign_of_sum(expr: sp.Expr, region: Region) -> int | None:
    if (plain := _sign_between(*enclose(expr, region))) is not None:
        return plain
    polynomial = rational_polynomial(expr, region)
    if polynomial is None:
        if is_zero(expr):
            return 0
        return _shared_sign(expr, region) or (sign_by_coefficients(expr, region) if has_signed_symbol(expr) else None)
    ends = region[polynomial.gen]
    finite = [None if isinstance(end, float) else as_sympy(end) for end in ends]
    # Only a root of odd multiplicity changes the sign.
    content, parts = polynomial.sqf_list()
    sign = sp.sign(content)
    for part in (part for part, multiplicity in parts if multiplicity % 2):
        if part.count_roots(*finite) > sum(end is not None and part.eval(end) == 0 for end in set(finite)):
            return None
        sign *= sp.sign(part.eval(as_sympy(middle(*ends))))
    return int(sign)


def rational_polynomial(expr: sp.Expr, region: Region) -> sp.Poly | None:
    """`expr` as a polynomial of modest degree in one variable of the region, with rational coefficients."""
    symbols = expr.free_symbols
    if len(symbols) != 1 or not symbols <= region.keys() or expr.atoms(sp.Function, sp.NumberSymbol, sp.Max, sp.Min):
        return None
    if not all(p.exp.is_Integer and p.exp > 0 for p in expr.atoms(sp.Pow)) or fraction_size(expr)[2] > _MOST_DEGREE:
        return None
    return sp.Poly(expr, *symbols, domain=sp.QQ)


def is_nonzero_inside(expr: sp.Expr, region: Region) -> bool:
    """Whether `expr` has no zero in the open region. It may vanish on the boundary."""
    low, high = enclose(expr, region)
    if low > 0 or high < 0 or (expr.is_Symbol and expr.is_positive):
        return True
    if expr.is_Mul or expr.is_Pow:
        return all(is_nonzero_inside(part, region) for part in (expr.args if expr.is_Mul else [expr.base]))
    if _shared_sign(expr, region):
        return any(is_nonzero_inside(term, region) for term in expr.args)
    # A sloping line that keeps one sign can vanish only at an end.
    for x in in_order(expr.free_symbols & region.keys()):
        if region[x][0] < region[x][1] and is_affine(expr, x) and derivative(expr, x).is_nonzero:
            return bool(sign_of(expr, region))
    parts = factors(expr)
    return sum(n > 0 and not base.is_number for base, n in parts.items()) > 1 and all(
        is_nonzero_inside(base, region) for base in parts
    )


def fragile_parts(expr: sp.Expr) -> Iterator[tuple[sp.Expr, bool]]:
    """The expressions at whose zeros `expr` may stop being smooth, and whether each must not be negative."""
    for node in sp.preorder_traversal(expr):
        if node.is_Pow and not ((exponent := unwrapped(node.exp)).is_Integer and exponent > 0):
            yield node.base, not exponent.is_Integer
        elif isinstance(node, sp.log | Log1pOver):
            yield node.args[0] + int(isinstance(node, Log1pOver)), True
        elif isinstance(node, sp.asin | sp.acos | sp.atanh):
            yield 1 - node.args[0] ** 2, True
        elif isinstance(node, sp.acosh):
            yield node.args[0] - 1, True
        elif isinstance(node, sp.tan):
            yield sp.cos(node.args[0]), False
        elif isinstance(node, sp.gamma | sp.loggamma | sp.polygamma):
            yield node.args[-1], True
        elif isinstance(node, sp.besseli | sp.besselj) and not node.args[0].is_Integer:
            yield node.args[1], True
        elif isinstance(node, sp.LambertW):
            yield from ((part, True) for part in (node.args[0] + sp.exp(-1), -node.args[0])[: len(node.args)])


def has_derivative(expr: sp.Expr, x: sp.Symbol) -> bool:
    """Whether `derivative` can be taken in x."""
    orders = {node.args[0] for node in expr.atoms(sp.besseli, sp.besselj)}
    return not any(x in node.free_symbols for node in orders | expr.atoms(Reading, MeanSlope) - expr.atoms(HeldReading))


def is_continuous_inside(expr: sp.Expr, x: sp.Symbol, region: Region) -> bool:
    """Whether `expr` has no jump or pole along x in the open region, so that its derivative tells its course."""
    if jumps_in(expr, x) or not has_derivative(expr, x):
        return False
    return all(
        is_nonzero_inside(part, region) and (not signed or sign_of(part, region) == 1)
        for part, signed in fragile_parts(expr)
        if x in part.free_symbols
    )


def is_real_on(expr: sp.Expr, region: Region) -> bool:
    """Whether no root or logarithm in `expr` meets a negative number. Parameters alone are the user's concern."""
    for part, where in pieces(expr, region):
        enclosure = Enclosure(where)
        try:
            enclosure.of(part)
        except UndefinedError:
            return False
        if enclosure.defined:
            continue
        if any(node.args[-1].cond != sp.true for node in part.atoms(sp.Piecewise)):
            return False
        for inner, signed in fragile_parts(part):
            if signed and inner.free_symbols & where.keys() and sign_of(inner, where) not in (0, 1):
                return False
    return True
