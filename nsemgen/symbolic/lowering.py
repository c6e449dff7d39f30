"""From mathematics to floating point: rewrite an expression in `operations`, in a form that rounds well."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from functools import cache, cmp_to_key, lru_cache
from typing import Any

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import is_zero, symbols_in
from nsemgen.symbolic.calculus import unwrapped
from nsemgen.symbolic.functions import Expm1Over, Filled, Logistic, OverExpm1, U
from nsemgen.symbolic.table import HeldReading, Reading
from nsemgen.symbolic.vocabulary import REDUCTIONS

ROUNDING = 2.0**-48  # a result this small beside its terms is rounding error
_MOST_CHAINED, _SHORT_CHAIN = 160, 32
_TRUE, _FALSE = op.Less(0, 1), op.Less(1, 0)
_SYMPY_ORDER = cmp_to_key(sp.Basic.compare)
_RELATIONS = {"<": op.Less, "<=": op.AtMost, "==": op.Equal, "!=": op.Unequal}


@lru_cache(maxsize=65536)
def lowered(expr: sp.Basic) -> sp.Expr:
    """`expr` as sums, products, whole powers and `Operation`s. A Boolean becomes a test."""
    if not isinstance(expr, sp.Expr):
        return _test(expr)
    if expr.is_number and not expr.is_Number and not expr.has(Reading):
        value = expr.evalf(30)
        return sp.Float(float(value)) if value.is_Number else sp.nan
    if not expr.args:
        return expr
    if isinstance(expr, op.Operation):
        return expr.func(*map(lowered, expr.args))
    if expr.is_Add:
        return _sum(expr)
    if expr.is_Mul:
        return _product(expr)
    if expr.is_Pow:
        return _power(expr.base, unwrapped(expr.exp))
    if isinstance(expr, sp.Piecewise):
        return _choice(expr.args, _MOST_CHAINED)
    return _call(expr)


def _choice(branches: Sequence[Any], most: int) -> sp.Expr:
    """The value of the first branch whose test holds. Many are halved, since Python allows only 200 open brackets."""
    if len(branches) > most:
        early, late = branches[: len(branches) // 2], branches[len(branches) // 2 :]
        is_early = op.fold(op.Either, [_test(test) for _, test in early])
        return op.Where(is_early, _choice(early, _SHORT_CHAIN), _choice(late, _SHORT_CHAIN))
    result = sp.nan
    for value, test in reversed(branches):
        result = lowered(value) if test == sp.true else op.Where(_test(test), lowered(value), result)
    return result


def replaced(expr: sp.Expr, values: Mapping[sp.Expr, sp.Expr] | None) -> sp.Expr:
    """`xreplace` of symbols, in an expression that is lowered. A mere renaming needs only sorting, which is quick."""
    names = {symbol: (values or {}).get(symbol, symbol) for symbol in symbols_in(expr)}
    if not all(getattr(name, "is_Symbol", False) for name in names.values()) or len(set(names.values())) < len(names):
        return expr.xreplace(values)

    @cache  # a derivative holds its parts many times over
    def renamed(node: sp.Expr) -> sp.Expr:
        if not node.args:
            return names[node] if node.is_Symbol else node
        args = [*map(renamed, node.args)]
        if all(map(operator.eq, args, node.args)):
            return node
        if node.is_Add or node.is_Mul:
            first = int(args[0].is_Number)
            args[first:] = sorted(args[first:], key=_SYMPY_ORDER)
        return node.func(*args, evaluate=False)

    return renamed(expr) if any(map(operator.is_not, names, names.values())) else expr


def _test(test: sp.Basic) -> sp.Expr:
    if test in (sp.true, sp.false):
        return _TRUE if test else _FALSE
    if test.is_Relational:
        test = test.reversed if test.rel_op in (">", ">=") else test
        return _RELATIONS[test.rel_op](_dividing(test.lhs), _dividing(test.rhs))
    if isinstance(test, sp.And | sp.Or):
        return op.fold(op.Both if isinstance(test, sp.And) else op.Either, [_test(arg) for arg in test.args])
    return _test(test.to_nnf(simplify=False))


def _dividing(expr: sp.Expr) -> sp.Expr:
    """Keep a true division where a rounding would pick another branch: 49 · (1/49) is less than 1."""
    if expr.is_Add:
        return sp.Add(*map(_dividing, expr.args))
    top, bottom = sp.fraction(expr)
    if bottom == 1 or expr.is_number or (bottom.is_Integer and bottom > 2**53):
        return lowered(expr)
    return op.Divide(lowered(top), lowered(bottom))


def _sum(expr: sp.Expr) -> sp.Expr:
    constant, rest = expr.as_coeff_Add()
    factor, call = rest.as_coeff_Mul()
    if isinstance(call, sp.exp) and factor == -constant:
        return factor * op.Expm1(lowered(call.args[0]))
    return sp.Add(*map(lowered, expr.args))


def _product(expr: sp.Expr) -> sp.Expr:
    factors = tuple(map(lowered, expr.args))
    is_plain = factors == expr.args and not any(factor.is_Add or factor.is_Mul for factor in factors)
    result = expr if is_plain else sp.Mul(*factors)
    # u log(u) and u log(K/u) are 0 at u = 0.
    logs = [base.args[0] for base, _ in (f.as_base_exp() for f in expr.args) if isinstance(base, sp.log)]
    for base, exponent in (factor.as_base_exp() for factor in expr.args if logs):
        inside = (part.as_base_exp()[0] for argument in logs for part in sp.Mul.make_args(argument))
        if exponent.is_positive and base.free_symbols and any(is_zero(part - base) for part in inside):
            result = op.Where(op.Equal(lowered(base), 0), 0, result)
    return result


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if exponent.is_Integer and abs(exponent) <= 32:
        return lowered(base) ** exponent
    if base.is_number and base.is_positive:
        return op.Power(lowered(base), lowered(exponent))
    radicand = lowered(base) if exponent.is_Integer else _radicand(base)
    if exponent.is_Rational and exponent.q == 2 and abs(exponent) < 8:
        return op.Sqrt(radicand) ** exponent.p
    return op.Power(radicand, lowered(exponent))


def _radicand(base: sp.Expr) -> sp.Expr:
    """Under a root, a sum that only rounding made negative is 0: 1 − x/0.7 at x = 0.7, say."""
    factors = []
    for factor in sp.Mul.make_args(base):
        value = lowered(factor)
        if factor.is_Add and not factor.is_nonnegative:
            size = sp.Add(*(abs(t) if t.is_Number else op.Magnitude(t) for t in map(lowered, factor.args)))
            value = op.Where(op.Both(op.Less(value, 0), op.Less(-ROUNDING * size, value)), 0, value)
        factors.append(value)
    return sp.Mul(*factors)


def _call(expr: sp.Function) -> sp.Expr:
    first = expr.args[0]
    if isinstance(expr, Reading):
        place = lowered(expr.args[1])
        if isinstance(expr, HeldReading):
            place = op.FastMinimum(sp.Float(first.times[-1]), op.FastMaximum(sp.Float(first.times[0]), place))
        return op.LookUpCubic(first, place, first.order) if first.kind == "cubic" else op.LookUp(first, place)
    if isinstance(expr, sp.floor | sp.ceiling | sp.Mod):
        return op.FOR_SYMPY[expr.func](*map(_dividing, expr.args))
    if isinstance(expr, sp.sign | sp.Heaviside):
        u = _dividing(first)
        below, at_zero = (-1, 0) if isinstance(expr, sp.sign) else (0, lowered(expr.args[1]))
        elsewhere = op.Where(op.Equal(u, 0), at_zero, sp.nan)
        return op.Where(op.Less(0, u), 1, op.Where(op.Less(u, 0), below, elsewhere))
    if isinstance(expr, sp.log) and first.is_Add and first.as_coeff_Add()[0] == 1:
        return op.Log1p(lowered(first - 1))
    u = lowered(first)
    if isinstance(expr, sp.tan):
        return op.Sin(u) / op.Cos(u)
    if isinstance(expr, Logistic):
        return 1 / (1 + op.Exp(-u))
    if isinstance(expr, Filled):
        return _filled(expr.func, int(expr.args[1])).xreplace({U: u})
    if expr.func in REDUCTIONS:
        return lowered(REDUCTIONS[expr.func](*expr.args))
    if expr.func not in op.FOR_SYMPY:
        raise ModelError(f"{expr.func} cannot be compiled. docs/models.md lists what can.")
    operation, args = op.FOR_SYMPY[expr.func], [lowered(arg) for arg in expr.args]
    return op.fold(operation, args) if isinstance(expr, sp.Max | sp.Min) else operation(*args)


def _filled(function: type[Filled], order: int) -> sp.Expr:
    """A `Filled` function of `U`: its series near 0, where the formula would cancel, and else the formula."""
    if order == 0 and function is OverExpm1:
        return op.OverExpm1(U)
    if order == 0:
        return op.Where(op.Equal(U, 0), 1, lowered(function.formula))
    coefficients = function.series_terms(order, 80)
    while abs(coefficients[-1]) * function.radius ** len(coefficients) < 1e-18:
        coefficients = coefficients[:-1]
    series = sp.S.Zero
    for coefficient in reversed(coefficients):
        series = sp.Float(float(coefficient)) + U * series

    far = lowered(function.closed_form(order))
    if function is OverExpm1:  # for u > 0, its mirror image f(u) = f(−u) − u cannot overflow
        far = op.Where(op.Less(U, 0), far, _over_expm1_above_zero(order))
    elif function is Expm1Over:
        far = op.Where(op.Less(U, 710), far, sp.oo)
    return op.Where(op.Less(op.Magnitude(U), function.radius), series, far)


def _over_expm1_above_zero(order: int) -> sp.Expr:
    decay = sp.Dummy("decay")  # exp(−u)
    formula = U * decay / (1 - decay)
    for _ in range(order):
        formula = formula.diff(U) - decay * formula.diff(decay)
    return formula.xreplace({decay: op.Exp(-U)})
