"""Find the supremum of an expression over a region exactly, by removing one variable at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache

import sympy as sp

from nsemgen.analysis.proof.enclosure import End, MeanSlope, Region, Span, enclose, fraction
from nsemgen.analysis.proof.regions import as_sympy, branch, inner_point, pieces, restricted
from nsemgen.analysis.proof.signs import is_continuous_inside, rational_polynomial, sign_of
from nsemgen.analysis.proof.supremum import INFINITE, Supremum, add, join, nonpositive, scale
from nsemgen.symbolic.algebra import (
    coefficients,
    connected,
    factored,
    factors,
    node_count,
    power,
    split_factor,
    substitute,
)
from nsemgen.symbolic.calculus import derivative, is_affine, unwrapped
from nsemgen.symbolic.decimals import exact
from nsemgen.symbolic.functions import Logistic
from nsemgen.symbolic.limits import leading, towards, value_at
from nsemgen.symbolic.table import Reading

_MOST_STEPS = 300
_MOST_NODES = 3000
_MOST_CASES = 2
# Rising functions, with their limits at +∞ and at −∞.
_RISING = {
    sp.exp: (sp.oo, 0),
    Logistic: (1, 0),
    sp.tanh: (1, -1),
    sp.erf: (1, -1),
    sp.atan: (sp.pi / 2, -sp.pi / 2),
}


class GiveUpError(Exception):
    """No rule applies, or the work has reached its cap."""


def closed_form(expr: sp.Expr, region: Region, kind: type[Eliminator] | None = None) -> Supremum | None:
    """The supremum, or an upper bound marked as such. Symbols outside the region are parameters."""
    if expr.has(Span):
        return None
    expr = expr.replace(MeanSlope, lambda quotient, *_: quotient)
    return _cached(expr, tuple(restricted(region, expr).items()), kind or Eliminator)  # type: ignore[arg-type]


@lru_cache(maxsize=4096)
def _cached(
    expr: sp.Expr, region: tuple[tuple[sp.Symbol, tuple[End, End]], ...], kind: type[Eliminator]
) -> Supremum | None:
    try:
        return kind().sup(expr, dict(region))
    except GiveUpError:
        return None


def rays(region: Region) -> Iterator[dict[sp.Symbol, sp.Expr]]:
    """Paths to the edge of a region: along each variable from an inner point, and along all at once."""
    inner = inner_point(region)
    ends = [
        {x: towards(as_sympy(pair[k]), side) for x, pair in region.items() if pair[0] < pair[1]}
        for k, side in ((0, 1), (1, -1))
    ]
    for paths in ends:
        for x, path in paths.items():
            yield inner | {x: path}
    if len(region) > 1:
        yield from (inner | paths for paths in ends)


def is_unbounded(expr: sp.Expr, region: Region) -> bool:
    """Whether `expr` tends to +∞ along one of the `rays`."""
    if enclose(expr, region)[1] < math.inf:
        return False
    terms = (leading(expr, path) for path in rays(region))
    return any(term is not None and term.diverges and enclose(term.coefficient, {})[0] > 0 for term in terms)


def _is_convex(expr: sp.Expr, x: sp.Symbol, region: Region) -> bool:
    if is_affine(expr, x):
        return True
    if expr.is_Add:
        return all(_is_convex(term, x, region) for term in expr.args)
    factor, core = split_factor(expr, {x})
    bent = isinstance(core, sp.Abs | sp.exp) or (core.is_Pow and core.exp.is_even and core.exp > 0)
    return bool(bent and is_affine(core.args[0], x) and sign_of(factor, region) == 1)


class Eliminator:
    """Each rule returns the supremum, or None if it does not apply."""

    def __init__(self) -> None:
        self.steps = 0

    def sup(self, expr: sp.Expr | None, region: Region) -> Supremum:
        """By the first rule that applies."""
        self.steps += 1
        if expr is None or self.steps > _MOST_STEPS or node_count(expr) > _MOST_NODES:
            raise GiveUpError
        region = restricted(region, expr)
        if not region:
            return Supremum(abs(expr.args[0]) if isinstance(expr, sp.Abs) else expr)
        for rule in (
            self._branches,
            self._separate_terms,
            self._separate_factors,
            self._outer_function,
            self._monotone,
            self._convex,
            self._critical_points,
            self._refactored,
            self._bound,
        ):
            if (found := rule(expr, region)) is not None:
                if len(found.value.atoms(sp.Piecewise)) > _MOST_CASES:  # sympy multiplies nested cases out
                    break
                return found
        raise GiveUpError

    def _branches(self, expr: sp.Expr, region: Region) -> Supremum | None:
        if isinstance(expr, sp.Abs) and (parts := split_factor(expr.args[0], region))[0].free_symbols:
            return self.sup(sp.Mul(abs(parts[0]), sp.Abs(parts[1], evaluate=False), evaluate=False), region)
        if isinstance(expr, sp.Max | sp.Abs):
            options = expr.args if isinstance(expr, sp.Max) else (expr.args[0], -expr.args[0])
            return join([self.sup(option, region) for option in options])
        if isinstance(-expr, sp.Min):
            return join([self.sup(-option, region) for option in (-expr).args])
        if expr.is_Mul and split_factor(expr, region)[0].free_symbols:
            return None
        cut = pieces(expr, region)
        if cut != [(expr, region)]:
            return join([self.sup(*part) for part in cut])
        settled = {node: branch(node, s) for node in expr.atoms(sp.Abs) if (s := sign_of(node.args[0], region))}
        return self.sup(substitute(expr, settled), region) if settled else None

    def _separate_terms(self, expr: sp.Expr, region: Region) -> Supremum | None:
        groups = connected(sp.Add.make_args(expr), lambda term: term.free_symbols & region.keys())
        return add([self.sup(sp.Add(*group), region) for group in groups]) if len(groups) > 1 else None

    def _separate_factors(self, expr: sp.Expr, region: Region) -> Supremum | None:
        factor, core = split_factor(expr, region)
        if factor not in (1, -1):
            low, high = enclose(factor, {})
            if low > 0 or high < 0 or factor.is_positive or factor.is_negative:
                side = 1 if high > 0 else -1
                inner = self.sup(side * core, region)
                return Supremum(side * factor * inner.value, inner.finite, inner.exact)
            if sign := sign_of(factor, {}):
                inner = self.sup(sign * core, region)
                finite = sp.Or(inner.finite, nonpositive(sign * factor))
                return Supremum(sign * factor * inner.value, finite, inner.exact)
            return scale(factor, self.sup(core, region), self.sup(-core, region))

        groups = connected(sp.Mul.make_args(core), lambda part: part.free_symbols & region.keys())
        for group in groups if len(groups) > 1 else ():
            weight = sp.Mul(*group)
            if sign := sign_of(weight, region):
                rest = self.sup(sign * factor * sp.Mul(*(p for g in groups if g is not group for p in g)), region)
                whole = self.sup(sign * weight * rest.value, region)
                # An unbounded rest carries over if the weight is positive somewhere.
                carries = rest.finite == sp.true or self._is_somewhere_positive(sign * weight, region)
                return Supremum(whole.value, whole.finite & rest.finite, whole.exact and rest.exact and carries)
        return None

    def _is_somewhere_positive(self, expr: sp.Expr, region: Region) -> bool:
        top = self.sup(expr, region)
        return top.exact and (top.finite == sp.false or enclose(top.value, {})[0] > 0)

    def _outer_function(self, expr: sp.Expr, region: Region) -> Supremum | None:
        sign, core = split_factor(expr, region)
        if core.func in _RISING:
            inner = self.sup(sign * core.args[0], region)
            limit = sp.S(_RISING[core.func][0 if sign == 1 else 1])
            free = sp.Dummy(real=True)
            reached = substitute(sign * core.func(free), {free: sign * inner.value})
            if reached is None:
                return None
            if limit.is_infinite:
                return Supremum(reached, inner.finite, inner.exact)
            return Supremum(sp.Piecewise((reached, inner.finite), (sign * limit, True)), exact=inner.exact)
        if core.is_Pow and (n := unwrapped(core.exp)).is_Rational and n > 0:
            base = core.base
            if n.is_odd or (sign == 1 and (n.is_even or sign_of(base, region) == 1)):
                inner = self.sup(sign * base if n.is_odd else sp.Abs(base, evaluate=False), region)
                return Supremum(power(inner.value, n), inner.finite, inner.exact)
        if isinstance(core, sp.sin | sp.cos | Reading) and (swing := self._swing(core, region)):
            return Supremum(max(sign * as_sympy(end) for end in swing[0]), exact=swing[1])
        return None

    def _swing(self, node: sp.Expr, region: Region) -> tuple[tuple[End, End], bool] | None:
        """The range of a wave or a table, and whether it surely takes all of it."""
        argument = node.args[-1]
        sweeping = [
            derivative(argument, x)
            for x, ends in restricted(region, argument).items()
            if ends[1] - ends[0] == math.inf and is_affine(argument, x)
        ]
        if not sweeping:
            return None
        whole = any(slope.is_number and slope.is_nonzero for slope in sweeping)
        low, high = -1.0, 1.0
        if isinstance(node, Reading):
            table, (first, last) = node.args[0], enclose(argument, region)
            whole = whole and len(argument.free_symbols) == 1 and first <= table.times[0] and table.times[-1] <= last
            low, high, whole = table.ranges[0].min(), table.ranges[1].max(), whole and table.order == 0
        return (fraction(exact(low)), fraction(exact(high))), whole

    def _monotone(self, expr: sp.Expr, region: Region) -> Supremum | None:
        numeric = expr.free_symbols <= region.keys()
        for x, ends in region.items():
            if not is_affine(expr, x) and not is_continuous_inside(expr, x, region):
                continue
            slope = sign_of(derivative(expr, x), region)
            if slope is None:
                continue
            side = -1 if slope > 0 else 1
            end = as_sympy(ends[slope > 0])
            # A limit is safe only without parameters: for special values it may differ.
            if not numeric and end.is_infinite:
                continue
            top = value_at(expr, x, end, side) if numeric else substitute(expr, {x: end})
            if top is not None and not any(p.base == 0 for p in top.atoms(sp.Pow)):
                return self.sup(top, region)
        return INFINITE if numeric and is_unbounded(expr, region) else None

    def _convex(self, expr: sp.Expr, region: Region) -> Supremum | None:
        """A convex function is largest at an end. Towards an infinite end, a line must not rise."""
        for x, ends in sorted(region.items(), key=lambda item: item[1][1] - item[1][0] < math.inf):
            finite = [as_sympy(end) for end in ends if not isinstance(end, float)]
            if not (_is_convex(expr, x, region) if len(finite) == 2 else is_affine(expr, x)):
                continue
            rises = [
                self.sup(int(math.copysign(1, e)) * derivative(expr, x), region) for e in ends if isinstance(e, float)
            ]
            flat, sure = sp.And(*(rise.at_most_zero() for rise in rises)), all(rise.exact for rise in rises)
            if flat == sp.false:
                return INFINITE.loosened(sure and any(_surely_positive(rise) for rise in rises))
            top = join([self.sup(substitute(expr, {x: end}), region) for end in finite or [sp.S.Zero]])
            return Supremum(top.value, top.finite & flat, top.exact and sure)
        return None

    def _critical_points(self, expr: sp.Expr, region: Region) -> Supremum | None:
        """In one variable: the ends, and the zeros of a derivative whose factors are at most quadratic."""
        x, ends = next(iter(region.items()))
        if expr.free_symbols != {x} or not is_continuous_inside(expr, x, region):
            return None
        if expr.has(sp.Abs, sp.Max, sp.Min):
            return None
        low, high = map(as_sympy, ends)
        candidates = [value_at(expr, x, low, 1), value_at(expr, x, high, -1)]
        for k, (end, side) in enumerate(((low, 1), (high, -1))):
            term = leading(expr, {x: towards(end, side)}) if candidates[k] is None else None
            if term is not None and term.diverges and enclose(term.coefficient, {})[1] < 0:
                candidates[k] = -sp.oo
        for base, n in factors(derivative(expr, x)).items():
            if n < 0 or sign_of(base, region) is not None:
                continue
            polynomial = rational_polynomial(base, region)
            if polynomial is None or polynomial.degree() > 2:
                return None
            roots = [root for root in sp.roots(polynomial) if root.is_real and low < root < high]
            candidates += [substitute(expr, {x: root}) for root in roots]
        values = [value for value in candidates if value != -sp.oo]
        return join([Supremum(value) for value in values]) if values and None not in values else None

    def _refactored(self, expr: sp.Expr, region: Region) -> Supremum | None:
        """Try again if a factor comes out, or if the terms fall into groups once multiplied out."""

        def count(parts: tuple[sp.Expr, ...]) -> int:
            real = [part for part in parts if part.free_symbols]
            return len(connected(real, lambda part: part.free_symbols & region.keys()))

        product = factored(expr)
        if count(sp.Mul.make_args(product)) > 1:
            return self.sup(product, region)
        shapes = coefficients(expr, region)
        groups = connected(shapes, lambda shape: shape.free_symbols & region.keys())
        if len(groups) > 1:
            return add([self.sup(sp.Add(*(shapes[shape] * shape for shape in group)), region) for group in groups])
        return None

    def _bound(self, expr: sp.Expr, region: Region) -> Supremum | None:
        """Fall back on upper bounds: waves and tables as free variables, each term alone, or an interval."""
        for node in sorted(expr.atoms(sp.sin, sp.cos, Reading), key=sp.default_sort_key):
            if swing := self._swing(node, region):
                free = sp.Dummy(real=True)
                rest = expr.xreplace({node: free})
                alone = not rest.free_symbols & node.free_symbols & region.keys()
                steps_only = isinstance(node, Reading) and not is_affine(rest, free)
                return self.sup(rest, {**region, free: swing[0]}).loosened(swing[1] and alone and not steps_only)
        shapes = coefficients(expr, region)
        if len(shapes) > 1 and not expr.free_symbols <= region.keys():
            return add([self.sup(c * shape, region).loosened() for shape, c in shapes.items()])
        high = enclose(expr, region)[1]
        return Supremum(sp.Rational(high), exact=False) if math.isfinite(high) else INFINITE.loosened()


def _surely_positive(supremum: Supremum) -> bool:
    return supremum.finite == sp.false or enclose(supremum.value, {}, 256)[0] > 0
