"""Build expressions for the parser, and refuse any that would cost too much to hold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import sympy as sp

from nsemgen.reading.tokens import Token
from nsemgen.symbolic.algebra import DEEPEST_NUMBER, rebuild
from nsemgen.symbolic.expressions import MOST_NESTING, MOST_NODES, measure
from nsemgen.symbolic.functions import plain
from nsemgen.symbolic.vocabulary import CORE_FUNCTIONS, REDUCTIONS

MOST_EXPONENT = 1000
_MOST_DIGITS = 400
_MOST_BITS = 4000
_LARGEST = sp.Float("1.8e308")


def _careful(function: type) -> Callable[..., sp.Expr]:
    """The function, made to refuse numbers on which sympy would work for too long."""
    return lambda *args: plain(rebuild(function(*(sp.Dummy() for _ in args)), list(args)))


# Each name, in lower case, with its function and its least and greatest number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., sp.Expr], int, int]] = {
    f.__name__.lower(): (f, 1, 1) for f in (*CORE_FUNCTIONS, *REDUCTIONS) if f not in (sp.re, sp.im, sp.UnevaluatedExpr)
}
FUNCTIONS |= {"arc" + name[1:]: FUNCTIONS[name] for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")}
FUNCTIONS |= {
    "sqrt": (sp.sqrt, 1, 1),
    "cbrt": (sp.cbrt, 1, 1),
    "exp": (lambda u: rebuild(sp.exp(sp.Dummy()), [u]), 1, 1),
    "ln": (sp.log, 1, 1),
    "sgn": (sp.sign, 1, 1),
    "ceil": (sp.ceiling, 1, 1),
    "artanh": (sp.atanh, 1, 1),
    "min": (sp.Min, 2, 16),
    "max": (sp.Max, 2, 16),
    "mod": (sp.Mod, 2, 2),
    "atan2": (sp.atan2, 2, 2),
    "heaviside": (sp.Heaviside, 1, 2),
    "piecewise": (sp.Piecewise, 1, 32),
    "where": (lambda test, yes, no: sp.Piecewise((yes, test), (no, True)), 3, 3),
}
FUNCTIONS |= {
    "gamma": (_careful(sp.gamma), 1, 1),
    "loggamma": (_careful(sp.loggamma), 1, 1),
    "digamma": (partial(_careful(sp.polygamma), sp.S.Zero), 1, 1),
    "polygamma": (_careful(sp.polygamma), 2, 2),
    "besseli": (_careful(sp.besseli), 2, 2),
    "besselj": (_careful(sp.besselj), 2, 2),
    "lambertw": (sp.LambertW, 1, 2),
}
# These name a function only where they touch its bracket.
_LAWS = ("normal", "lognormal", "exponential", "uniform", "bernoulli", "geometric", "poisson", "binomial")
ALSO_PARAMETERS = {*_LAWS, "gamma", "loggamma", "digamma", "polygamma", "besseli", "besselj", "lambertw"}


class Arithmetic:
    """Applies operations to expressions within the limits on size."""

    def __init__(self) -> None:
        self._measured: dict[int, tuple[sp.Basic, int, int]] = {}

    def number(self, token: Token) -> sp.Rational:
        """The exact value of a number as typed."""
        exponent = token.text.lower().partition("e")[2] or "0"
        if len(token.text) > _MOST_DIGITS or abs(int(exponent)) > _MOST_DIGITS:
            raise token.error("This number is past the limit of double precision, about 1e±308.")
        return self.apply(token, sp.Rational, token.text)

    def power(self, token: Token, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        """base^exponent."""
        if exponent.is_number and abs(exponent.evalf()) > MOST_EXPONENT:
            raise token.error(f"This exponent is past the limit of {MOST_EXPONENT}.")
        if exponent.is_Rational and exponent.q > 24:  # as an exact fraction, sympy would build huge integers
            exponent = sp.Float(exponent, 17)
        elif exponent.is_Rational and _bits(base) * abs(exponent) > 16 * _MOST_BITS:
            raise token.error("This power is past the limit of double precision, about 1e±308.")
        return self.apply(token, sp.Pow, base, exponent)

    def substituted(self, token: Token, expr: sp.Expr, values: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        """`expr` with values put in, one operation at a time, so that each meets the limits."""
        done: dict[sp.Basic, sp.Basic] = dict(values)

        def visit(node: sp.Basic) -> sp.Basic:
            if node not in done:
                args = [visit(arg) for arg in node.args]
                if all(new is old for new, old in zip(args, node.args, strict=True)):
                    done[node] = node
                elif node.is_Pow:
                    done[node] = self.power(token, *args)
                else:
                    done[node] = self.apply(token, lambda: rebuild(node, args))
            return done[node]

        return visit(expr)

    def apply(self, token: Token, operation: Callable[..., sp.Basic], *operands: Any) -> sp.Basic:
        """The result of an operation, or an error that points at `token`."""
        try:
            result = operation(*operands)
        except (TypeError, ValueError, ArithmeticError) as error:
            raise token.error(f"This has no real value: {error}.") from None
        depth, size = measure(result, self._measured)
        if depth > MOST_NESTING or size > MOST_NODES:
            raise token.error(f"Written out, this is past the limit of {MOST_NESTING} levels or {MOST_NODES:,} parts.")
        if result.has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I):
            raise token.error("This has no real value. Look for a division by zero, or the root of a negative number.")
        if _bits(result) > _MOST_BITS:
            raise token.error(f"This makes a number past the limit of {_MOST_BITS} binary digits.")
        if result.is_number:
            if depth > DEEPEST_NUMBER:
                raise token.error(f"This number nests deeper than the limit of {DEEPEST_NUMBER} levels.")
            value = result.evalf()
            if not value.is_Number:
                raise token.error("This has no real value.")
            if value != 0 and not 1e-20 / _LARGEST < abs(value) < _LARGEST:
                raise token.error("This number is past the limit of double precision, about 1e±308.")
        return result


def _bits(expr: sp.Basic) -> int:
    return max((max(abs(r.p), r.q).bit_length() for r in expr.atoms(sp.Rational)), default=0)
