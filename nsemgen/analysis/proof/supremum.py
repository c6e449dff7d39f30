"""A supremum as a formula in the parameters, and the arithmetic of such formulas."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import sympy as sp

from nsemgen.analysis.proof.enclosure import enclose
from nsemgen.analysis.proof.signs import sign_of
from nsemgen.symbolic.algebra import expanded, factors, has_signed_symbol, product_of

_MOST_COMPARED = 8


@dataclass(frozen=True)
class Supremum:
    """`value` where `finite` holds, and ∞ elsewhere. Unless `exact`, it is only an upper bound."""

    value: sp.Expr
    finite: sp.Basic = sp.true
    exact: bool = True

    def expression(self, otherwise: sp.Expr = sp.oo) -> sp.Expr:
        """One formula, with `otherwise` in place of ∞."""
        return sp.Piecewise((self.value, self.finite), (otherwise, True))

    def at_most_zero(self, strictly: bool = False) -> sp.Basic:
        """The condition on the parameters for the supremum to be at most 0, or below it."""
        return sp.And(self.finite, nonpositive(self.value, strictly))

    def loosened(self, exact: bool = False) -> Supremum:
        """The same, as a mere upper bound unless `exact`."""
        return Supremum(self.value, self.finite, self.exact and exact)


INFINITE = Supremum(sp.S.Zero, sp.false)


def largest(values: Iterable[sp.Expr]) -> sp.Expr:
    """The maximum, tidied. sympy's own `Max` compares every pair, slowly."""
    found = list(dict.fromkeys(part for v in values for part in (v.args if isinstance(v, sp.Max) else [v])))
    for value in list(found):
        if value in found and not value.is_number and -value in found:
            found = [other for other in found if other not in (value, -value)] + [abs(value)]
    numbers = {value: enclose(value, {}, 256) for value in found if value.is_number}
    floor = max((low for low, _ in numbers.values()), default=0.0)
    found = [value for value in found if value not in numbers or numbers[value][1] >= floor]
    if len(found) <= _MOST_COMPARED:
        for value in list(found):
            if any(other is not value and is_at_least(other, value) for other in found):
                found.remove(value)
    return sp.Max(*found, evaluate=False) if len(found) > 1 else found[0]


def is_at_least(a: sp.Expr, b: sp.Expr) -> bool:
    """Whether a ≥ b was shown for all values of the parameters."""
    if (a.has(sp.Abs) and a == abs(b)) or enclose(a - b, {}, 256)[0] >= 0:
        return True
    return has_signed_symbol(a - b) and not (a - b).has(sp.Piecewise) and sign_of(a - b, {}) in (0, 1)


def join(parts: list[Supremum]) -> Supremum:
    """The supremum over a union."""
    if any(part.exact and part.finite == sp.false for part in parts):
        return INFINITE
    return Supremum(largest(p.value for p in parts), sp.And(*(p.finite for p in parts)), all(p.exact for p in parts))


def add(parts: list[Supremum]) -> Supremum:
    """The supremum of a sum whose terms share no variable."""
    if any(part.exact and part.finite == sp.false for part in parts):
        return INFINITE
    return Supremum(sp.Add(*(p.value for p in parts)), sp.And(*(p.finite for p in parts)), all(p.exact for p in parts))


def scale(factor: sp.Expr, up: Supremum, down: Supremum) -> Supremum:
    """The supremum of factor · u, for a factor of either sign, from those of u and −u."""
    finite = sp.And(sp.Or(up.finite, nonpositive(factor)), sp.Or(down.finite, nonpositive(-factor)))
    if sp.false in (up.finite, down.finite):
        value = factor * (0 if up.finite == down.finite else up.value if down.finite == sp.false else -down.value)
    elif finite == sp.true:
        value = largest([factor * up.value, -factor * down.value])
    else:
        value = sp.Piecewise((factor * up.value, factor > 0), (-factor * down.value, True))
    return Supremum(value, finite, up.exact and down.exact)


def nonpositive(value: sp.Expr, strictly: bool = False) -> sp.Basic:
    """value ≤ 0, or value < 0, in a form that reads well. A number that cannot be told from 0 fails."""
    low, high = enclose(value, {}, 256)
    if high < 0 or low > 0:
        return sp.true if high < 0 else sp.false
    if not strictly and sign_of(value, {}) in (-1, 0):
        return sp.true
    if not value.free_symbols:
        return sp.false
    if isinstance(value, sp.Max):
        return sp.And(*(nonpositive(part, strictly) for part in value.args))
    if isinstance(value, sp.Abs) and not strictly:
        return vanishes(value.args[0])
    maxima = [term for term in sp.Add.make_args(value) if isinstance(term, sp.Max)]
    if len(maxima) == 1:
        return sp.And(*(nonpositive(value - maxima[0] + part, strictly) for part in maxima[0].args))

    kept = {base: n for base, n in factors(-value).items() if not base.is_positive}
    sides = [base**n for base, n in kept.items() if not base.is_number]
    sign = sign_of(product_of({base: n for base, n in kept.items() if base.is_number}), {})
    if not sign:
        return value < 0 if strictly else value <= 0
    if sign == -1 and (index := next((k for k, side in enumerate(sides) if side.is_Add), None)) is not None:
        sides[index], sign = -sides[index], 1
    left, right = sp.Mul(*sides), sp.S.Zero
    if left.is_Add:  # a ≥ b, not a − b ≥ 0
        right = -sp.Add(*(term for term in expanded(left).args if term.could_extract_minus_sign()))
        left = expanded(left) + right
    relation = ((sp.Ge, sp.Gt), (sp.Le, sp.Lt))[sign != 1][strictly](left, right)
    return relation.reversed if relation.is_Relational and left.is_number else relation


def vanishes(value: sp.Expr) -> sp.Basic:
    """value = 0."""
    return sp.Eq(sp.Mul(*(base for base, n in factors(value).items() if n > 0 and not base.is_nonzero)), 0)
