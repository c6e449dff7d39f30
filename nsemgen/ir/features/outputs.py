"""What a user sees of a path: the observed outputs, and not the states that track a hazard or a functional."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp

from nsemgen.ir.face_values import with_face_limits
from nsemgen.ir.program import Assignment, Program, Section
from nsemgen.model.tracking import Tracked
from nsemgen.symbolic import functionals
from nsemgen.symbolic import operations as op


def hide_states(program: Program, shown: int, tracked: Sequence[Tracked]) -> Program:
    """They become gates, which the driver does not load. So the section "start" gives each its first value."""
    rows, section = program.rows, program.sections.get("start", Section())
    earlier = [sp.Dummy(each.setting) for each in tracked]
    first: dict[sp.Symbol, sp.Expr] = {}
    lines = []
    for each, given in zip(tracked, earlier, strict=True):
        is_sum = isinstance(each.whole, functionals.integral)
        fresh = 0 if is_sum else with_face_limits(each.argument, program.system).xreplace(first)
        first[each.state] = sp.Dummy(f"first_{each.state.name}")
        lines.append(Assignment(first[each.state], op.Where(op.Equal(given, given), given, fresh)))
    lines += [replace(line, expr=line.expr.xreplace(first)) for line in section.assignments]
    stores = first | {row: value.xreplace(first) for row, value in section.stores.items()}
    program = replace(program, settings=(*program.settings, *(each.setting for each in tracked)))
    return program.with_sections(start=Section(tuple(lines), stores)).with_rows(
        gates=(*rows.states[shown:], *rows.gates), states=rows.states[:shown], parameters=(*rows.parameters, *earlier)
    )


def observe_outputs(program: Program, outputs: Mapping[str, sp.Expr]) -> Program:
    """Add the section "observe". A stopped path's clock stops too."""
    (t,), stopped_at = program.rows.t, program.rows.stopped_at
    clock = {t: op.FastMinimum(*stopped_at, t)} if stopped_at else {}
    stores = {sp.Dummy(name): with_face_limits(expr, program.system).xreplace(clock) for name, expr in outputs.items()}
    return program.with_rows(observed=tuple(stores)).with_sections(observe=Section(stores=stores))
