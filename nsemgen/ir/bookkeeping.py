"""Count the steps that leave the box, and those that stay finite."""

from __future__ import annotations

import sympy as sp

from nsemgen.ir.program import Program
from nsemgen.ir.step import finish, resume
from nsemgen.symbolic import operations as op


def keep_books(program: Program) -> Program:
    """Add the counts to the step, and put back on its face a state that only rounding took past it."""
    step, stores = resume(program)
    exits, finite_steps = sp.Dummy("exits"), sp.Dummy("finite_steps")
    left, finite = sp.S.Zero, sp.S.One
    for i, x in enumerate(step.x):
        y = stores[x]
        if y == x:
            continue
        outside = None if program.confined else step.is_outside(i, y)
        if outside is not None:
            left = step.let("left", op.Where(outside, 1, left))
            stores[x] = y = step.let(
                f"next_{x}", op.Where(outside, y, step.inside(i, y)), "undo a crossing by mere rounding"
            )
        finite = step.let("finite", op.Where(op.Less(op.Magnitude(y), sp.oo), finite, 0))
    # Counts are summed rather than chosen: a choice between a row's old value and a new one
    # would become a masked store, which is very slow on some processors.
    stores |= {exits: exits + left, finite_steps: finite_steps + finite}
    return finish(program, step, stores).with_rows(exits=(exits,), finite_steps=(finite_steps,))
