"""Work out each common subexpression once, and give its own line to each call that needs its own loop."""

from __future__ import annotations

from dataclasses import replace
from itertools import count

import sympy as sp

from nsemgen.ir.passes.name_values import Namer
from nsemgen.ir.program import CLOCK, Assignment, Program, Section
from nsemgen.symbolic.operations import Type, loop_of, type_of

_LONGEST_SUM = 24  # Python's own compiler recurses once for each term


def remove_repeats(program: Program) -> Program:
    """After this pass every stored value is a symbol, and so is each operand of a call on whole rows."""
    namer = Namer.beside(program)
    return program.each_section(lambda section: _without_repeats(section, namer))


def _without_repeats(section: Section, namer: Namer) -> Section:
    supply = (namer.fresh(f"s{k}") for k in count(1))
    repeats, reduced = sp.cse(section.expressions, symbols=supply, order="none")
    pending = dict(repeats)
    done: dict[sp.Expr, sp.Expr] = {}
    result: list[Assignment] = []

    def name(expr: sp.Expr, symbol: sp.Symbol | None = None) -> sp.Symbol:
        result.append(Assignment(symbol or next(supply), expr))
        return result[-1].symbol

    def emit(expr: sp.Expr, top: bool = False) -> sp.Expr:
        if expr in done:
            return done[expr]
        if expr in pending:
            value = emit(pending[expr], top=True)
            # A test stays where it is used, since a row cannot hold it.
            done[expr] = value if type_of(value) is Type.TEST else name(value, expr)
            return done[expr]
        if not expr.args:
            return expr
        args = [emit(arg) for arg in expr.args]
        if loop_of(expr) == "rows":
            # The clock gets a copy too. Without it later names would shift, and seeded paths round otherwise.
            args = [arg if type(arg) is sp.Symbol and arg.name not in CLOCK else name(arg) for arg in args]
        while expr.is_Add and len(args) > _LONGEST_SUM:
            args = [name(sp.Add(*args[k : k + _LONGEST_SUM])) for k in range(0, len(args), _LONGEST_SUM)]
        value = expr.func(*args)
        return value if top or loop_of(value) == "vector" else name(value)

    for assignment, expr in zip(section.assignments, reduced, strict=False):
        first, value = len(result), emit(expr, top=True)
        result.append(replace(assignment, expr=value, remarks=()))
        result[first] = replace(result[first], remarks=assignment.remarks)
    values = [emit(expr) for expr in reduced[len(section.assignments) :]]
    stores = {
        # One row's old value is copied on its way to another, since its own may be overwritten first.
        row: value if value.is_Symbol and (value == row or value not in section.stores) else name(value)
        for row, value in zip(section.stores, values, strict=True)
    }
    return Section(tuple(result), stores)
