"""What leaps need beside their scheme: a system whose jumps the step takes itself, and a watch on rates and counts."""

from __future__ import annotations

from dataclasses import replace

import sympy as sp

from nsemgen.errors import TOO_LARGE_TO_COUNT, ModelError
from nsemgen.ir.building import finish, resume
from nsemgen.ir.features.jumps import NEGATIVE_RATE, Transitions
from nsemgen.ir.features.warning_counts import watch
from nsemgen.ir.program import Program
from nsemgen.model.system import System
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import root_of_affine
from nsemgen.symbolic.display import text

_LARGEST_COUNT = 2.0**53


def with_leaps(system: System, stop: sp.Basic | None) -> System:
    """Each jump has two channels, but for the last, which fires once. The driver is left with the events."""
    if reason := _objection(system, stop):
        raise ModelError(f"Leaps cannot serve this model: {reason}. Leave the scheme out, for the default.")
    return replace(
        system,
        transitions=(),
        leaps=tuple(system.jumps),
        channels=2 * len(system.jumps) - 1,
        source=replace(system, transitions=tuple(system.events)),
    )


def _objection(system: System, stop: sp.Basic | None) -> str:
    if not system.jumps:
        return "it has no jumps"
    for i, x in enumerate(system.states):
        if system.noise[i]:
            return f"{x.name} has noise"
        if system.drift[i] != 0 and (system.faces_at(i) or any(i in c.weights for c in system.constraints)):
            return f"{x.name} has a bound, and moves between the jumps"
    for face in (face for face in system.faces if face.rule):
        return f'the face {face} has the rule "{face.rule}"'
    for jump in system.jumps:
        for i, size in jump.changes.items():
            if not (size / system.grain.get(i, 1)).is_Integer:
                return f"{jump.label} changes {system.states[i].name} by {text(size)}, which is no fixed whole number"
    tests = [test for test in (stop, *(event.trigger for event in system.events)) if test is not None]
    for equality in (equality for test in tests for equality in test.atoms(sp.Eq)):
        for i in (i for jump in system.jumps for i in jump.changes if equality.has(system.states[i])):
            level = root_of_affine(equality.lhs - equality.rhs, system.states[i])
            if level not in system.bounds[i] and not (level == 1 and _is_a_switch(system, i)):
                return f"a leap may pass over {text(system.for_user(equality))}. Write it with >= or <="
    return ""


def _is_a_switch(system: System, i: int) -> bool:
    """Whether no jump can take a state from 1 to 2, or each that raises it lowers another."""
    rising = (jump for jump in system.jumps if jump.changes.get(i, 0) > 0)
    return all(jump.trigger.xreplace({system.states[i]: 1}) == 0 or min(jump.changes.values()) < 0 for jump in rising)


def watch_leaps(program: Program) -> Program:
    """Count the steps that meet a negative rate, and those that end with a count that floats cannot hold."""
    system = program.system
    if not system.leaps:
        return program
    step, stores = resume(program)
    largest = sp.S.Zero
    for i in step.each(sorted({i for leap in system.leaps for i in leap.changes})):
        count = op.Magnitude(stores[step.x[i]]) * float(1 / system.grain.get(i, sp.S.One))
        largest = step.let("largest_count", op.FastMaximum(count, largest))
    bad = Transitions(replace(system, transitions=system.leaps)).has_bad_rate(step, {})
    tests = {TOO_LARGE_TO_COUNT: op.Less(_LARGEST_COUNT, largest)} | ({} if bad is None else {NEGATIVE_RATE: bad})
    return watch(finish(program, step, stores), tests)
