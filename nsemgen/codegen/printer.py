"""Print operations as Python for numba. Every number is a float, so no integer arithmetic can overflow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from nsemgen.codegen import spelling
from nsemgen.errors import ModelError
from nsemgen.ir.slow_path import SlowPath
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.symbolic.operations import Operation, Type
from nsemgen.symbolic.table import Table

TABLE_COLUMNS = ("TIMES", "VALUES", "SLOPES", "AIDS")
_TABLE_SLACK = 1e-12  # a time may miss the end of a table by this share of the table's size, through rounding


def row_name(symbol: sp.Symbol) -> str:
    """The constant that says where a value's row starts."""
    return f"{spelling.ROW_PREFIX}{symbol.name}"


def as_float(number: sp.Expr) -> float:
    """The nearest float."""
    return math.nan if number is sp.zoo else number.p / number.q if number.is_Rational else float(number)


def _aids(table: Table) -> np.ndarray:
    """What `kernels.math.scalar` would else work out at each reading."""
    times, slopes, width = table.times, table.slopes, np.diff(table.times)
    slack, secant = _TABLE_SLACK * max(abs(times[0]), abs(times[-1])), np.diff(table.values) / width
    with np.errstate(all="ignore"):
        head = [times[0] - slack, times[-1] + slack, len(width) / (times[-1] - times[0])]
        square = (3.0 * secant - 2.0 * slopes[:-1] - slopes[1:]) / width
        cube = (slopes[:-1] + slopes[1:] - 2.0 * secant) / (width * width)
    return np.nan_to_num(np.append(head, np.column_stack([square, cube]) if table.kind == "cubic" else []))


class CodePrinter(StrPrinter):
    """As it prints, it notes the `imports`, `tables` and `kernels` that the module must then hold."""

    printmethod = "_no_method_of_its_own"
    table_prefix = spelling.TABLE_PREFIX

    def __init__(self) -> None:
        super().__init__({"order": "none"})
        self.imports: set[spelling.Name] = set()
        self.tables: dict[Table, str] = {}
        self.kernels: dict[Kernel, str] = {}
        self._functions = spelling.FUNCTIONS

    def at_a_point(self, expr: sp.Expr) -> str:
        """An expression for one value, with no call on whole rows."""
        if expr.has(*spelling.KERNELS):
            raise ModelError("it cannot call a function that comes from scipy, such as Bessel's")
        self._functions = spelling.FUNCTIONS | spelling.AT_A_POINT
        text, self._functions = str(self.doprint(expr)), spelling.FUNCTIONS
        return text

    def operands(self) -> str:
        """The statement with which a stage of the section "rate" begins. It is given their address as its lanes."""
        return (
            f"at, numbers = {self._imported(spelling.INTEGERS_AT)}(lanes), {self._imported(spelling.FLOATS_AT)}(lanes)"
        )

    def call_on_rows(self, call: Operation, result: sp.Symbol) -> str:
        """The statement for an operation on whole rows."""
        offset = self._imported(spelling.OFFSET)
        operands = ", ".join([*(f"{offset}(w, {row_name(symbol)})" for symbol in (*call.args, result)), "lanes"])
        kernel = call.kernel if isinstance(call, SlowPath) else spelling.KERNELS.get(call.func)
        if kernel is None:
            return f"{self._imported(spelling.FUNCTIONS[call.func])}({operands})"
        index = self.kernels.setdefault(kernel, spelling.KERNEL_PREFIX + kernel.function.upper())
        address = f"{self._imported(spelling.INTEGERS_AT)}(job.code.kernels)[{index}]"
        return f"{self._imported(spelling.CALL)}({address}, (job, {operands}))"

    def loop_over(self, kind: str) -> str:
        """What a loop of this kind takes its lanes from."""
        return self._imported(spelling.SIDE_BY_SIDE) if kind == "vector" else "range"

    def decorator(self) -> str:
        """That of a function which stages call."""
        return self._imported(spelling.CALLED)

    def import_lines(self) -> list[str]:
        """Those for all that has been printed."""
        modules = groupby(sorted(self.imports), key=lambda name: name.module)
        return [f"from {module} import {', '.join(name.name for name in names)}" for module, names in modules]

    def table_columns(self) -> dict[str, list[float]]:
        """The arrays that all that has been printed reads, by name."""
        return {
            f"{name}_{column}": values.tolist()
            for table, name in self.tables.items()
            for column, values in zip(
                TABLE_COLUMNS, (table.times, table.values, table.slopes, _aids(table)), strict=True
            )
        }

    def _imported(self, name: spelling.Name) -> str:
        if name.module != "builtins":
            self.imports.add(name)
        return name.name

    def _print(self, expr: sp.Basic, **settings: object) -> str:
        if isinstance(expr, Operation):
            return self._operation(expr, [self._print(arg) for arg in expr.args])
        if isinstance(expr, Table):
            name = self.tables.setdefault(expr, f"{self.table_prefix}{len(self.tables) + 1}")
            return ", ".join(f"{name}_{column}" for column in TABLE_COLUMNS)
        if expr.is_Number or expr is sp.zoo:
            return self._number(as_float(expr))
        return str(super()._print(expr, **settings))

    def _operation(self, expr: Operation, operands: Sequence[str]) -> str:
        if expr.func not in spelling.SIGNS:
            return f"{self._imported(self._functions[expr.func])}({', '.join(operands)})"
        bracketed = [
            f"({text})" if kind is Type.TEST else text for text, kind in zip(operands, expr.takes, strict=True)
        ]
        return f" {spelling.SIGNS[expr.func]} ".join(bracketed)

    def _number(self, value: float) -> str:
        if math.isfinite(value):
            return repr(value)
        return "-" * (value < 0) + self._imported(spelling.NAN if math.isnan(value) else spelling.INF)

    def _terms(self, expr: sp.Add) -> Sequence[sp.Expr]:
        """In sympy's order, on which the last bits of seeded paths depend."""
        return tuple(expr.args)

    def _factors(self, expr: sp.Expr) -> Sequence[sp.Expr]:
        return tuple(sp.Mul.make_args(expr))

    def _print_Add(self, expr: sp.Add, order: str | None = None) -> str:
        def is_negative(term: sp.Expr) -> bool:
            return bool(term.as_coeff_Mul()[0].is_extended_negative)

        first, *rest = sorted(self._terms(expr), key=is_negative)
        terms = (f" - {self._print(-term)}" if is_negative(term) else f" + {self._print(term)}" for term in rest)
        return self._print(first) + "".join(terms)

    def _print_Mul(self, expr: sp.Expr) -> str:
        above, below, sign = [], [], ""
        for factor in self._factors(expr):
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
        # LLVM makes a product of **2.0 by itself, while for **2 numba would first compile a loop.
        return text if exponent == 1 else f"{text}**{2.0 if exponent == 2 else int(exponent)}"
