"""Check that each operation gets operands of its types, and that each symbol has a value when it is read.

A user's scheme meets these errors, in place of one from numba about code that they never wrote.
"""

from __future__ import annotations

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.ir.program import Program, Section
from nsemgen.symbolic.operations import Operation, Type, type_of


def check_types(program: Program) -> Program:
    """The program itself, if it is well formed."""
    for section in program.sections.values():
        _check_section(section, {symbol for group in program.rows for symbol in group})
    return program


def _check_section(section: Section, checked: set[sp.Basic]) -> None:
    def check(expr: sp.Basic, wanted: Type, place: str) -> None:
        if type_of(expr) is not wanted:
            raise ModelError(f"In the step, {place} needs a {wanted.value} where it has a {type_of(expr).value}.")
        if expr in checked:
            return
        if expr.is_Symbol:
            raise ModelError(
                f"In the step, {place} holds the symbol {expr.name!r}, which has no value. Take states from step.x "
                "and parameters from step.system, and ask for other numbers with step.setting."
            )
        takes = expr.takes if isinstance(expr, Operation) else (Type.NUMBER,) * len(expr.args)
        if len(takes) != len(expr.args):
            raise ModelError(f"In the step, {place} gives {expr.func} {len(expr.args)} operands, not {len(takes)}.")
        for operand, kind in zip(expr.args, takes, strict=True):
            check(operand, kind, place)
        checked.add(expr)

    for assignment in section.assignments:
        check(assignment.expr, Type.NUMBER, repr(assignment.symbol.name))
        checked.add(assignment.symbol)
    for row, value in section.stores.items():
        check(value, Type.NUMBER, f"the next {row.name!r}")
