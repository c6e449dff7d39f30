"""Take the totals of constraints back out of a step's states. Each is summed afresh as a step begins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from nsemgen.ir.building import finish, resume
from nsemgen.ir.program import Assignment, Program, Section
from nsemgen.ir.step import Step
from nsemgen.model.constraints import Constraint
from nsemgen.model.system import System
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.lowering import ROUNDING, lowered


def distance_and_rounding(constraint: Constraint, values: Sequence[sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
    """How far inside a constraint these values of the states are, and how much of that may be rounding."""
    parts = [*(weight * values[i] for i, weight in constraint.weights.items()), -lowered(constraint.bound)]
    size = sp.Add(*(abs(part) if part.is_Number else op.Magnitude(part) for part in parts))
    return constraint.side * sp.Add(*parts), ROUNDING * size


def drop_totals(program: Program, system: System) -> Program:
    """The program for `system`, from the one that a scheme wrote for it with its totals."""
    totals, n = program.system.totals, len(system.states)
    if not totals:
        return program
    sums = []
    for total in totals:
        distance, rounding = distance_and_rounding(total, system.states)
        value = op.Where(op.Less(distance, rounding), lowered(total.bound), lowered(total.total))
        sums.append(Assignment(total.symbol, value, "on its bound, if only rounding keeps it off"))
    section, local_error = program.sections["step"], {i: m for i, m in program.local_error.items() if i < n}
    for k, total in enumerate(totals, n):
        if k in program.local_error:
            first = next(iter(total.weights))
            local_error[first] = op.FastMaximum(program.local_error[k], local_error.get(first, 0))
    stores = {row: value for row, value in section.stores.items() if row not in program.system.states[n:]}
    program = replace(program, system=system, local_error=local_error).with_rows(states=system.states)
    step, stores = resume(program.with_sections(step=Section((*sums, *section.assignments), stores)))
    new = [stores[x] for x in step.x]
    for total in totals:
        _undo_rounding(step, total, new)
    return finish(program, step, stores | dict(zip(step.x, new, strict=True)))


def _undo_rounding(step: Step, constraint: Constraint, new: list[sp.Expr]) -> None:
    """If rounding took the sum past its bound, take the excess from the largest term."""
    distance, rounding = distance_and_rounding(constraint, new)
    distance = step.let("distance", distance)
    excess = step.let("excess", op.Where(op.Less(-4 * rounding, distance), op.FastMaximum(-distance, 0), 0))
    sizes = {i: step.let("term", op.Magnitude(weight * new[i])) for i, weight in constraint.weights.items()}
    largest = step.let("largest_term", op.fold(op.FastMaximum, list(sizes.values())))
    for i, weight in constraint.weights.items():
        move = op.Where(op.Equal(sizes[i], largest), constraint.side * excess / weight, 0)
        new[i] = step.let(f"next_{step.x[i]}", step.inside(i, new[i] + move))
