"""Print operations as Python for numba. Every number is a float, so no integer arithmetic can overflow."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from nsemgen.symbolic.operations import Operation, Where
from nsemgen.symbolic.table import Table


class CodePrinter(StrPrinter):
    """`tables` gives the name under which the generated module holds each table."""

    printmethod = "_no_method_of_its_own"

    def __init__(self, tables: Mapping[Table, str]) -> None:
        super().__init__({"order": "none"})
        self.tables = tables

    def _print(self, expr: sp.Basic, **settings: object) -> str:
        if isinstance(expr, Operation):
            args = list(map(self._print, expr.args))
            if isinstance(expr, Where):
                args[0] = args[0][1:-1]  # a test's own brackets
            return expr.code.format(*args)
        if isinstance(expr, Table):
            return ", ".join(f"{self.tables[expr]}_{column}" for column in ("TIMES", "VALUES", "SLOPES"))
        if expr.is_Number or expr is sp.zoo:
            text = "nan" if expr is sp.zoo else repr(expr.p / expr.q if expr.is_Rational else float(expr))
            return text.upper() if text.lstrip("-") in ("inf", "nan") else text
        return str(super()._print(expr, **settings))

    def _print_Add(self, expr: sp.Add, order: str | None = None) -> str:
        first, *rest = sorted(map(self._print, expr.args), key=lambda term: term.startswith("-"))
        return first + "".join(f" - {term[1:]}" if term.startswith("-") else f" + {term}" for term in rest)

    def _print_Mul(self, expr: sp.Expr) -> str:
        above, below, sign = [], [], ""
        for factor in sp.Mul.make_args(expr):
            if factor.is_Number and factor.is_extended_negative:
                sign, factor = "-", -factor
            if factor.is_Pow and factor.exp < 0:
                below.append(self._factor(factor.base, -factor.exp))
            elif factor != 1:
                above.append(self._factor(*factor.as_base_exp()) if factor.is_Pow else self._factor(factor, 1))
        text = sign + (" * ".join(above) or "1.0")
        return f"{text} / {below[0]}" if len(below) == 1 else f"{text} / ({' * '.join(below)})" if below else text

    _print_Pow = _print_Mul

    def _factor(self, base: sp.Expr, exponent: int) -> str:
        text = self._print(base) if base.is_Number else self.parenthesize(base, PRECEDENCE["Pow"])
        return text if exponent == 1 else f"{text}**{int(exponent)}"
