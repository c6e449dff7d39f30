"""Count the steps that leave the box, and those that end with a state that is not finite."""

from __future__ import annotations

import sympy as sp

from nsemgen.ir.building import finish, resume
from nsemgen.ir.features.totals import distance_and_rounding
from nsemgen.ir.program import Program
from nsemgen.symbolic import operations as op


def keep_books(program: Program) -> Program:
    """Add the counts to the step, and put back on its face a state that only rounding took past it."""
    step, stores = resume(program)
    exits, nonfinite_steps = sp.Dummy("exits"), sp.Dummy("nonfinite_steps")
    left = nonfinite = sp.S.Zero
    for i, x in step.each(enumerate(step.x)):
        y = stores[x]
        if y == x:
            continue
        outside = None if program.confined else step.is_outside(i, y)
        if outside is not None:
            left = step.let("left", op.Where(outside, 1, left))
            stores[x] = y = step.let(
                f"next_{x}", op.Where(outside, y, step.inside(i, y)), "undo a crossing by mere rounding"
            )
        nonfinite = step.let("nonfinite", op.Where(op.Less(op.Magnitude(y), sp.oo), nonfinite, 1))
    for constraint in step.system.constraints:
        distance, rounding = distance_and_rounding(constraint, [stores[x] for x in step.x])
        left = step.let("left", op.Where(op.Less(distance, -4 * rounding), 1, left))
    # Counts are summed rather than chosen: a choice between a row's old value and a new one
    # would become a masked store, which is very slow on some processors.
    stores |= {exits: exits + left, nonfinite_steps: nonfinite_steps + nonfinite}
    return finish(program, step, stores).with_rows(exits=(exits,), nonfinite_steps=(nonfinite_steps,))
