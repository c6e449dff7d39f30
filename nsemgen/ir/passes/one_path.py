"""Cut a program down to one whole step of one path, driven by increments instead of normals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from nsemgen.ir.passes.schedule import cost_of
from nsemgen.ir.program import Assignment, Program, Section
from nsemgen.symbolic import operations as op

_BRIEF_COST = 600


def take_increments(program: Program, settings: Sequence[str]) -> Program:
    """The step stores only the states, its length is `h`, and the rows of its normals hold ΔW.

    Its parameters end with these `settings`, of which it may need only some.
    """
    rows, section = program.rows, program.sections["step"]
    (h,), (dt,) = rows.h, rows.dt
    increments = {z: sp.Dummy(z.name.replace("z", "dW")) for z in rows.normals}
    known = {op.Sqrt(dt) * z: dW for z, dW in increments.items()} | {op.Divide(dt, h): sp.S.One, dt: h}
    normals = [Assignment(z, dW / op.Sqrt(h)) for z, dW in increments.items()]
    lines = [replace(line, expr=line.expr.xreplace(known), remarks=()) for line in section.assignments]
    step = Section((*normals, *lines), {x: section.stores[x].xreplace(known) for x in rows.states})
    first = len(rows.parameters) - len(program.settings)
    own = dict(zip(program.settings, rows.parameters[first:], strict=True))
    parameters = (*rows.parameters[:first], *(own.get(name, sp.Dummy(name)) for name in settings))
    program = replace(program, sections={"step": step}, settings=tuple(settings))
    return program.with_rows(normals=tuple(increments.values()), dt=(), parameters=parameters)


def drop_copies(program: Program) -> Program:
    """Remove each assignment that only gives a value a second name."""

    def change(section: Section) -> Section:
        copies: dict[sp.Expr, sp.Expr] = {}
        kept = []
        for line in section.assignments:
            if (expr := line.expr.xreplace(copies)).is_Symbol:
                copies[line.symbol] = expr
            else:
                kept.append(replace(line, expr=expr))
        return Section(tuple(kept), {row: value.xreplace(copies) for row, value in section.stores.items()})

    return program.each_section(change)


def is_brief(program: Program) -> bool:
    """Whether its formulas read best as they are. LLVM finds their common parts anyway."""
    return sum(map(cost_of, program.expressions())) <= _BRIEF_COST
