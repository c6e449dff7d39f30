"""Expressions as text, with decimals where a person would write them."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from nsemgen.symbolic.functions import plain


def as_decimal(number: sp.Expr) -> str | None:
    """A fraction as a decimal, if that ends and is not a half."""
    if not number.is_Rational or number.q in (1, 2) or 10**40 % number.q:
        return None
    return format(Decimal(number.p) / Decimal(number.q), "g")


class _Text(StrPrinter):
    def _print_Rational(self, number: sp.Rational) -> str:
        return as_decimal(number) or str(super()._print_Rational(number))

    def _print_Float(self, number: sp.Float) -> str:
        return f"{float(number):.15g}"

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return str(symbol.name)

    def _print_Mul(self, product: sp.Mul) -> str:
        coefficient, rest = product.as_coeff_Mul()
        decimal = as_decimal(coefficient)
        if decimal is None:
            return str(super()._print_Mul(product))
        text = self._print(rest)
        return decimal + (text[1:] if text.startswith("1/") else f"*({text})" if rest.is_Add else f"*{text}")

    def _print_Relational(self, relation: Any) -> str:
        sign = {"==": "="}.get(relation.rel_op, relation.rel_op)
        return f"{self._print(relation.lhs)} {sign} {self._print(relation.rhs)}"

    def _print_And(self, test: sp.And) -> str:
        return " and ".join(
            f"({self._print(arg)})" if isinstance(arg, sp.Or) else self._print(arg) for arg in test.args
        )

    def _print_Or(self, test: sp.Or) -> str:
        return " or ".join(map(self._print, test.args))


def text(expr: sp.Basic) -> str:
    """`expr` on one line."""
    return str(_Text().doprint(plain(expr)))


def printable(name: str) -> str:
    """Text that stays on one line, with control characters spelt out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in name)
