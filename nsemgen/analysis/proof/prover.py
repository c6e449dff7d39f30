"""Prove that an expression without parameters keeps its sign over a region, or find where it does not."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import sympy as sp

from nsemgen.analysis.proof.closed_forms import closed_form
from nsemgen.analysis.proof.enclosure import Region
from nsemgen.analysis.proof.regions import Point, as_sympy, pieces, restricted
from nsemgen.analysis.proof.search import WORK, maximise
from nsemgen.analysis.proof.signs import is_continuous_inside, is_real_on, sign_of
from nsemgen.symbolic.algebra import factors
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.limits import value_at

BY_SIGNS, BY_EXTREMES, BY_INTERVALS = "sign reasoning", "exact extreme values", "interval branch and bound"
_METHODS = (BY_SIGNS, BY_EXTREMES, BY_INTERVALS)
_MOST_DEPTH = 3


@dataclass(frozen=True)
class ProofResult:
    """How the claim was proved, or a point at which it fails, or neither."""

    method: str | None = None
    counterexample: Point | None = None


def settle(expr: sp.Expr, region: Region, strictly: bool = False) -> ProofResult:
    """Try to prove expr ≥ 0, or expr > 0. A counterexample is always a point where expr < 0."""
    method = None if strictly else _reason(expr, region, 0)
    if method is None:
        found = maximise(-expr, region, lambda lower, upper: lower > 0 or _settles(upper, strictly))
        if found.lower > 0:
            return ProofResult(counterexample=found.point)
        method = BY_INTERVALS if _settles(found.upper, strictly) else None
    return ProofResult(method if method and is_real_on(expr, region) else None)


def _settles(upper: float, strictly: bool) -> bool:
    return upper < 0 or (upper == 0 and not strictly)


def _reason(expr: sp.Expr, region: Region, depth: int) -> str | None:
    """Prove expr ≥ 0 by means that cope with touching zero, which intervals alone cannot."""
    region = restricted(region, expr)
    sign = sign_of(expr, region)
    if sign is not None:
        return BY_SIGNS if sign >= 0 else None
    top = closed_form(-expr, region)
    if top is not None and top.at_most_zero() == sp.true:
        return BY_EXTREMES
    if depth == _MOST_DEPTH or not region or (top is not None and top.exact):
        return None

    parts = pieces(expr, region)
    if len(parts) > 1:
        return _all([_part(*part, depth) for part in parts])
    # Set aside the factors of known sign, which may be what touches zero.
    signs = {base: 1 if n % 2 == 0 else sign_of(base, region) for base, n in factors(expr).items()}
    unknown = [base for base, sign in signs.items() if sign is None]
    if any(sign is not None and base.free_symbols for base, sign in signs.items()):
        return _part(sp.Mul(*unknown, *filter(None, signs.values())), region, depth)
    return _rises_from_zero(expr, region, depth) if len(region) == 1 else None


def _part(expr: sp.Expr, region: Region, depth: int) -> str | None:
    if method := _reason(expr, region, depth + 1):
        return method
    found = maximise(-expr, region, lambda lower, upper: lower > 0 or upper <= 0, WORK // 20)
    return BY_INTERVALS if found.upper <= 0 else None


def _all(methods: list[str | None]) -> str | None:
    return None if None in methods else max(filter(None, methods), key=_METHODS.index)


def _rises_from_zero(expr: sp.Expr, region: Region, depth: int) -> str | None:
    """exp(y) − 1 − y is 0 at y = 0, and rises on each side."""
    ((x, (low, high)),) = region.items()
    if not is_continuous_inside(expr, x, region):
        return None
    for zero in dict.fromkeys(end for end in (low, high, Fraction(0), Fraction(1)) if low <= end <= high):
        if not isinstance(zero, float) and value_at(expr, x, as_sympy(zero), 1 if zero < high else -1) == 0:
            sides = [(1, (zero, high))] * (zero < high) + [(-1, (low, zero))] * (low < zero)
            return _all([_part(side * derivative(expr, x), {x: ends}, depth) for side, ends in sides])
    return None
