"""Tell the driver whether a step must be split: its local error, in which state, and where the model switches."""

from __future__ import annotations

import sys
from dataclasses import replace

import sympy as sp

from nsemgen.ir.building import finish, resume
from nsemgen.ir.program import Program
from nsemgen.ir.step import Step
from nsemgen.ir.tolerances import FINER
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.switches import SLACK, next_switches

_UNDER_ONE = 1 - 2.0**-40  # a step that is just at a limit, as round numbers often put it, is not inaccurate


def mark_long_steps(program: Program, shown: int = sys.maxsize, stop: sp.Basic | None = None) -> Program:
    """Add the rows "local_error", "culprit" and "switch", unless no step of this model is ever split.

    A state past those `shown` to the user is blamed on one that drives it. A leap is also cut at a time in `stop`.
    """
    system, model = program.system, program.system.source or program.system
    conditions = [event.trigger for event in model.events]
    conditions += [*(leap.trigger for leap in system.leaps), *[stop] * (stop is not None)] if system.leaps else []
    waits = next_switches([*(expr for _, expr in system.coefficients), *conditions], system.time, system.states)
    if not program.adapts or not (program.local_error or waits or program.rows.stiffness):
        return program
    step, stores = resume(program)
    worst, culprit = sp.S.Zero, sp.S.Zero
    for k, measure in step.each(sorted(program.local_error.items())):
        i = k if k < shown else next((i for i, x in enumerate(step.x[:shown]) if system.drift[k].has(x)), 0)
        culprit = step.let("culprit", op.Where(op.Less(worst, measure), i, culprit)) if worst != 0 else sp.S(i)
        worst = step.let("worst_error", op.FastMaximum(measure, worst)) if worst != 0 else measure

    worst *= _UNDER_ONE * step.setting(FINER) ** 2
    rows = {name: sp.Dummy(name) for name in ("local_error", "culprit", "switch")[: 3 if waits else 2]}
    if waits:
        stores[rows["switch"]] = _first_switch(step, waits)
        # A local error of exactly 1 marks the lane, but asks for no halving.
        worst = op.FastMaximum(worst, op.Where(op.Less(stores[rows["switch"]], sp.oo), 1, 0))
    for stopped_at in program.rows.stopped_at:
        worst = op.Where(op.Less(stopped_at, sp.oo), 0, worst)
    stores |= {rows["local_error"]: worst, rows["culprit"]: culprit}
    program = replace(finish(program, step, stores), local_error={})
    return program.with_rows(**{name: (symbol,) for name, symbol in rows.items()})


def _first_switch(step: Step, waits: list[sp.Expr]) -> sp.Expr:
    slack = step.let("slack", SLACK * (op.Magnitude(step.t) + step.dt))
    just_after, soonest = step.let("t_after", step.t + slack), sp.oo
    for formula in waits:
        wait = step.let("wait", formula.xreplace({step.t: just_after}), "until the model switches")
        soonest = step.let("soonest", op.Where(op.Less(0, wait), op.FastMinimum(wait, soonest), soonest))
    return step.let("switch_time", op.Where(op.Less(soonest + 2 * slack, step.dt), just_after + soonest, sp.oo))
