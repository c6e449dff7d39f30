"""Count the steps that call for a warning, such as those that read a table of a state beyond its ends."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import sympy as sp

from nsemgen.ir.building import finish, resume
from nsemgen.ir.program import Program
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.lowering import ROUNDING, lowered
from nsemgen.symbolic.table import HeldReading


def watch(program: Program, tests: Mapping[str, sp.Expr]) -> Program:
    """Add a counter for each test, after those that there are. Its key ends the sentence "3% of the steps ..."."""
    (step, stores), counters = resume(program), [sp.Dummy("doubts") for _ in tests]
    for counter, test in zip(counters, tests.values(), strict=True):
        stores[counter] = counter + step.let("doubt", op.Where(test, 1, 0))
    program = replace(finish(program, step, stores), doubts=(*program.doubts, *tests))
    return program.with_rows(counters=(*program.rows.counters, *counters))


def watch_tables(program: Program, readings: Iterable[HeldReading]) -> Program:
    """Both ends of a step are looked at."""
    step, stores = resume(program)
    at_the_end = {x: stores[x] for x in step.x} | {step.t: step.t + step.dt}
    tests: dict[str, list[sp.Expr]] = {}
    for reading in readings:
        name, (low, high) = reading.args[0].name.rstrip("'"), reading.args[0].times[[0, -1]]
        doubt = (
            f"went beyond the table {name!r}, which covers {low:g} to {high:g}. Its end values were used there. "
            "Extend the table, or say that they hold: put Min(Max(..., low), high) round its argument."
        )
        slack = ROUNDING * max(abs(low), abs(high))
        for place in (lowered(reading.args[1]).xreplace(at) for at in ({}, at_the_end)):
            tests.setdefault(doubt, []).append(op.Either(op.Less(place, low - slack), op.Less(high + slack, place)))
    return watch(program, {doubt: op.fold(op.Either, each) for doubt, each in tests.items()})
