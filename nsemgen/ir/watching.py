"""Count the steps that read a table of a state beyond its ends."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import sympy as sp

from nsemgen.ir.program import Program
from nsemgen.ir.step import finish, resume
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.lowering import ROUNDING, lowered
from nsemgen.symbolic.table import HeldReading


def watch_tables(program: Program, tables: Iterable[Sequence[HeldReading]]) -> Program:
    """Add a counter for each table, after the scheme's own. Both ends of a step are looked at."""
    step, stores = resume(program)
    at_the_end = {x: stores[x] for x in step.x} | {step.t: step.t + step.dt}
    counters = []
    for readings in tables:
        low, high = readings[0].args[0].times[[0, -1]]
        slack = ROUNDING * max(abs(low), abs(high))
        places = [lowered(reading.args[1]).xreplace(at) for reading in readings for at in ({}, at_the_end)]
        tests = [op.Either(op.Less(place, low - slack), op.Less(high + slack, place)) for place in places]
        counters.append(counter := sp.Dummy("beyond_table"))
        stores[counter] = counter + step.let("beyond", op.Where(op.fold(op.Either, tests), 1, 0))
    return finish(program, step, stores).with_rows(counters=(*program.rows.counters, *counters))
