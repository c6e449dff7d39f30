"""Dearer rules for a supremum, which gain most where the signs of the parameters are known.

They serve the formulas of a certificate. A run never waits for them, and its numbers never depend on them.
"""

from __future__ import annotations

import sympy as sp

from nsemgen.analysis.proof.closed_forms import Eliminator, GiveUpError, closed_form, rays
from nsemgen.analysis.proof.enclosure import Region
from nsemgen.analysis.proof.peaks import peaks
from nsemgen.analysis.proof.regions import as_sympy
from nsemgen.analysis.proof.signs import fragile_parts, is_continuous_inside, is_nonzero_inside, sign_of
from nsemgen.analysis.proof.supremum import INFINITE, Supremum, add, join, largest
from nsemgen.symbolic.algebra import factored, node_count, split_factor, substitute, transform
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.limits import Leading, leading, towards

_MOST_NODES = 400  # these rules differentiate twice, and factor what they get


def parametric_form(expr: sp.Expr | None, region: Region) -> Supremum:
    """The supremum, or an upper bound marked as such, which may be ∞."""
    found = None if expr is None else closed_form(powers_apart(expr, region), region, _Thorough)
    return found or INFINITE.loosened()


def powers_apart(expr: sp.Expr, region: Region) -> sp.Expr:
    """(x/K)^(m + 1) as x x^m/(K K^m), so that like powers meet."""

    def apart(node: sp.Basic) -> sp.Basic:
        if not node.is_Pow or node.exp.is_Integer:
            return node
        bases = sp.Mul.make_args(node.base)
        if not all(sign_of(base, region) == 1 for base in bases):
            return node
        whole, rest = node.exp.as_coeff_Add()
        exponents = (whole, rest) if whole.is_Integer else (node.exp,)
        return sp.Mul(*(base**n for base in bases for n in exponents))

    return transform(expr, apart)


def limit_at(expr: sp.Expr, x: sp.Symbol, end: sp.Expr, side: int, region: Region) -> sp.Expr | None:
    """The value at an end of x, or the limit, which may be ±∞. None unless it holds for all the parameters' values."""
    direct = None if end.is_infinite else substitute(expr, {x: end})
    if direct is not None:
        return None if any(power.base == 0 for power in direct.atoms(sp.Pow)) else direct
    term = _sure_leading(expr, {x: towards(end, side)}, region)
    if term is None or not term.diverges:
        return None if term is None else term.limit
    sign = sign_of(term.coefficient, region)
    return sign * sp.oo if sign and _is_never_zero(term.coefficient, region) else None


def _is_never_zero(expr: sp.Expr, region: Region) -> bool:
    return bool(expr.is_nonzero or is_nonzero_inside(expr, region))


def _sure_leading(expr: sp.Expr, path: dict[sp.Symbol, sp.Expr], region: Region) -> Leading | None:
    """1/(1 + a x) tends to 0 only if a is not 0."""
    for part, _ in fragile_parts(expr):
        if part.free_symbols & path.keys() and part.free_symbols - path.keys():
            term = leading(part, path)
            if term is None or not _is_never_zero(term.coefficient, region):
                return None
    return leading(expr, path)


def is_smooth(expr: sp.Expr, x: sp.Symbol, region: Region) -> bool:
    """Whether `expr` and its slope are continuous along x in the open region, and short enough to work with."""
    if node_count(derivative(expr, x)) > _MOST_NODES:
        return False
    return is_continuous_inside(expr, x, region) and is_continuous_inside(derivative(expr, x), x, region)


class _Thorough(Eliminator):
    def sup(self, expr: sp.Expr | None, region: Region) -> Supremum:
        if expr is not None and node_count(expr) > _MOST_NODES:
            raise GiveUpError
        return super().sup(expr, region)

    def _at_end(self, expr: sp.Expr, x: sp.Symbol, which: int, region: Region) -> sp.Expr | None:
        return limit_at(expr, x, as_sympy(region[x][which]), 1 - 2 * which, region)

    def _monotone(self, expr: sp.Expr, region: Region) -> Supremum | None:
        if (found := super()._monotone(expr, region)) is not None:
            return found
        for x in region:
            if is_continuous_inside(expr, x, region) and (slope := sign_of(derivative(expr, x), region)) is not None:
                top = self._at_end(expr, x, int(slope > 0), region)
                if top is not None and top != -sp.oo:
                    return INFINITE if top == sp.oo else self.sup(top, region)
        terms = (_sure_leading(expr, path, region) for path in rays(region))
        return INFINITE if any(term and term.diverges and term.coefficient.is_positive for term in terms) else None

    def _convex(self, expr: sp.Expr, region: Region) -> Supremum | None:
        if (found := super()._convex(expr, region)) is not None:
            return found
        for x in region:
            if is_smooth(expr, x, region) and sign_of(derivative(derivative(expr, x), x), region) == 1:
                ends = [self._at_end(expr, x, which, region) for which in (0, 1)]
                if sp.oo in ends:
                    return INFINITE
                if None not in ends:
                    return join([self.sup(end, region) for end in ends if end != -sp.oo])
        return None

    def _critical_points(self, expr: sp.Expr, region: Region) -> Supremum | None:
        return super()._critical_points(expr, region) or self._at_an_end(expr, region) or self._peaks(expr, region)

    def _at_an_end(self, expr: sp.Expr, region: Region) -> Supremum | None:
        """The value at an end may be shown to be the largest, whatever the slope does on the way."""
        for x in region:
            for which in (0, 1) if is_continuous_inside(expr, x, region) else ():
                top = self._at_end(expr, x, which, region)
                if top is not None and not top.is_infinite and sign_of(top - expr, region) in (0, 1):
                    return self.sup(top, region)
        return None

    def _peaks(self, expr: sp.Expr, region: Region) -> Supremum | None:
        x = next(iter(region))
        if len(region) > 1 or not is_smooth(expr, x, region) or (found := peaks(expr, x, region)) is None:
            return None
        heights = [substitute(expr, {x: peak.place}) for peak in found]
        if None in heights:
            return None
        inner = [(factored(powers_apart(height, {})), peak.exists) for height, peak in zip(heights, found, strict=True)]
        is_single = len(found) == 1 and found[0].is_highest
        if is_single and found[0].exists == sp.true:
            return Supremum(inner[0][0])
        ends = [self._at_end(expr, x, which, region) for which in (0, 1)]
        if sp.oo in ends:
            return INFINITE
        finite = [end for end in ends if end != -sp.oo]
        if None in ends or not (finite or all(exists == sp.true for _, exists in inner)):
            return None
        if is_single and finite:
            return Supremum(sp.Piecewise(inner[0], (largest(finite), True)))
        otherwise = [(end, True) for end in finite[:1]]
        return Supremum(largest([*finite, *(sp.Piecewise(case, *otherwise) for case in inner)]))

    def _bound(self, expr: sp.Expr, region: Region) -> Supremum | None:
        """Each term alone, or each factor."""
        if expr.is_Add:
            found = add([self.sup(term, region).loosened() for term in expr.args])
        else:
            found = self._product_bound(expr, region)
        return found if found.finite == sp.true else super()._bound(expr, region)

    def _product_bound(self, expr: sp.Expr, region: Region) -> Supremum:
        if sign_of(expr, region) == -1:
            return Supremum(sp.S.Zero, exact=False)
        constant, core = split_factor(expr, region)
        if core.is_Pow and core.exp.is_negative and core.exp.is_Rational and sign_of(core.base, region) == 1:
            least = self.sup(-core.base, region)
            is_finite = least.finite == sp.true and least.value.is_negative and constant.is_positive
            return Supremum(constant * (-least.value) ** core.exp, exact=False) if is_finite else INFINITE.loosened()
        if not core.is_Mul:
            return INFINITE.loosened()
        sizes = [self.sup(sp.Abs(part, evaluate=False), region) for part in core.args]
        value = abs(constant) * sp.Mul(*(size.value for size in sizes))
        return Supremum(value, sp.And(*(size.finite for size in sizes)), exact=False)
