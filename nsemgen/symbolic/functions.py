"""Functions of our own that take the place of fragile expressions."""

from __future__ import annotations

from functools import cache
from typing import Any, ClassVar

import mpmath
import sympy as sp

U = sp.Dummy("u", real=True)


class Exponent(sp.Function):
    """An awkward rational exponent or argument, kept away from sympy, which would build huge integers from it."""

    is_real = True

    def _eval_is_extended_positive(self) -> bool:
        return bool(self.args[0] > 0)

    def _eval_is_extended_negative(self) -> bool:
        return bool(self.args[0] < 0)

    def _eval_evalf(self, prec: int) -> sp.Expr:
        return self.args[0]._eval_evalf(prec)


class Logistic(sp.Function):
    """1/(1 + exp(−u)). Unlike that quotient, its derivatives never meet ∞/∞."""

    is_positive = True

    @classmethod
    def eval(cls, u: sp.Expr) -> sp.Expr | None:
        """The value at 0."""
        return sp.S.Half if u == 0 else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """The derivative."""
        return self * Logistic(-self.args[0])

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        return plain(self)._eval_evalf(prec)


class Filled(sp.Function):
    """`Filled(u, k)`: the k-th derivative of a formula in u, with its 0/0 at u = 0 filled in.

    No Taylor coefficient of any of these exceeds 1 in size, which bounds the tails of their series.
    """

    formula: ClassVar[sp.Expr]
    radius: ClassVar[sp.Rational] = sp.S.One  # the series serves for |u| up to here
    positive: ClassVar[bool] = True

    @staticmethod
    def coefficient(k: int) -> sp.Rational:
        """The coefficient of u^k in the Taylor series of the formula."""
        raise NotImplementedError

    @classmethod
    def eval(cls, u: sp.Expr, order: sp.Integer) -> sp.Expr | None:
        """The value at 0."""
        return cls.series_terms(int(order), 1)[0] if u == 0 else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """The derivative in u."""
        return self.func(self.args[0], self.args[1] + 1)

    @classmethod
    @cache
    def series_terms(cls, order: int, count: int) -> list[sp.Rational]:
        """The first Taylor coefficients of a derivative."""
        return [cls.coefficient(k + order) * sp.ff(k + order, order) for k in range(count)]

    @classmethod
    @cache
    def closed_form(cls, order: int) -> sp.Expr:
        """A derivative of the formula, in `U`."""
        return cls.formula.diff(U, order) if order else cls.formula

    def _eval_is_extended_positive(self) -> bool | None:
        return True if self.positive and self.args[1] == 0 else None

    def _eval_is_real(self) -> bool:
        return True

    def _eval_evalf(self, prec: int) -> Any:
        return plain(self)._eval_evalf(prec)


class OverExpm1(Filled):
    """u/(exp(u) − 1), as in the rates of ion channels."""

    formula = U / (sp.exp(U) - 1)

    @staticmethod
    def coefficient(k: int) -> sp.Rational:
        """A Bernoulli number over k!."""
        return sp.Rational(*mpmath.bernfrac(k)) / sp.factorial(k)


class Expm1Over(Filled):
    """(exp(u) − 1)/u."""

    formula = (sp.exp(U) - 1) / U
    coefficient = staticmethod(lambda k: 1 / sp.factorial(k + 1))


class SinOver(Filled):
    """sin(u)/u."""

    formula, positive = sp.sin(U) / U, False
    coefficient = staticmethod(lambda k: sp.re(sp.I**k) / sp.factorial(k + 1))


class SinhOver(Filled):
    """sinh(u)/u."""

    formula = sp.sinh(U) / U
    coefficient = staticmethod(lambda k: (1 - k % 2) / sp.factorial(k + 1))


class TanhOver(Filled):
    """tanh(u)/u."""

    formula, radius = sp.tanh(U) / U, sp.S.Half
    coefficient = staticmethod(lambda k: (4 ** (k + 2) - 2 ** (k + 2)) * OverExpm1.coefficient(k + 2))


class Log1pOver(Filled):
    """log(1 + u)/u."""

    formula, radius = sp.log(1 + U) / U, sp.S.Half
    coefficient = staticmethod(lambda k: sp.Rational((-1) ** k, k + 1))


class AtanOver(Filled):
    """atan(u)/u."""

    formula, radius = sp.atan(U) / U, sp.S.Half
    coefficient = staticmethod(lambda k: sp.re(sp.I**k) / (k + 1))


def plain(expr: sp.Basic) -> sp.Basic:
    """The same expression in sympy's own functions, for users to read."""
    if not expr.has(Exponent, Logistic, Filled):
        return expr
    args = [plain(arg) for arg in expr.args]
    if isinstance(expr, Exponent):
        return sp.Float(args[0], 17)
    if isinstance(expr, Logistic):
        return 1 / (1 + sp.exp(-args[0]))
    if isinstance(expr, Filled):
        return expr.closed_form(int(args[1])).xreplace({U: args[0]})
    return expr.func(*args)
