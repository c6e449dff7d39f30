"""The whole of what a model's code must do: the scheme's step, with the bookkeeping round it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from nsemgen.codegen.stopping import apply_stop
from nsemgen.schemes.base import Scheme
from nsemgen.schemes.step import Assignment, Step, with_face_limits
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.lowering import lowered


@dataclass
class Section:
    """Assignments, and then the new values of rows that outlive them."""

    assignments: list[Assignment] = field(default_factory=list)
    stores: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)


@dataclass(frozen=True)
class Program:
    """Sections by name, and the symbols that stand for rows of the workspace, in the order of the rows."""

    sections: dict[str, Section]
    scalars: tuple[sp.Symbol, sp.Symbol, sp.Symbol]  # t, h and dt
    flags: Sequence[sp.Symbol]
    states: Sequence[sp.Symbol]
    observed: Sequence[sp.Symbol]
    parameters: Sequence[sp.Symbol]
    settings: Sequence[sp.Symbol]
    normals: Sequence[sp.Symbol]
    crossing_normals: Sequence[sp.Symbol]


def build_program(
    scheme: Scheme, parameters: Sequence[sp.Symbol], observe: Mapping[str, sp.Expr], stop: sp.Basic | None
) -> Program:
    """Take one step of `scheme`; then stop paths, count exits, and note values that are not finite."""
    system, step = scheme.system, Step(scheme.system)
    exited, sound_steps, stopped_at, replaced = map(sp.Dummy, ("exited", "sound_steps", "stopped_at", "replaced"))
    new = [
        step.let(f"next_{x}", y, f"the step: {scheme.formula}")
        for x, y in zip(step.x, scheme.advance(step), strict=True)
    ]
    stores, start = {}, Section()
    crossing_normals: list[sp.Symbol] = []
    if stop is not None:
        new, stores[stopped_at], crossing_normals = apply_stop(step, stop, stopped_at, new, scheme.confines)
        start.stores[stopped_at] = op.Where(lowered(stop), step.t, sp.oo)

    # The flags are summed rather than chosen: a choice between a row's old value and a new one
    # would become a masked store, which is very slow on some processors.
    left, finite = sp.S.Zero, sp.S.One
    for i, (x, y) in enumerate(zip(step.x, new, strict=True)):
        if y == x:
            continue
        outside = None if scheme.confines else step.is_outside(i, y)
        if outside is not None:
            left = step.let("left", op.Where(outside, 1, left))
            y = step.let(f"next_{x}", op.Where(outside, y, step.inside(i, y)), "undo a crossing by mere rounding")
        finite = step.let("finite", op.Where(op.Less(op.Magnitude(y), sp.oo), finite, 0))
        stores[x] = y
    stores |= {exited: exited + left, sound_steps: sound_steps + finite}

    # A stopped path's clock stops too.
    clock = {} if stop is None else {step.t: op.Smaller(stopped_at, step.t)}
    outputs = {sp.Dummy(name): with_face_limits(expr, system).xreplace(clock) for name, expr in observe.items()}
    return Program(
        sections={
            "start": start,
            "step": Section(step.assignments, {row: value for row, value in stores.items() if value != row}),
            "observe": Section(stores=outputs),
        },
        scalars=(step.t, step.h, step.dt),
        flags=(exited, sound_steps, stopped_at, replaced),
        states=step.x,
        observed=list(outputs),
        parameters=parameters,
        settings=list(step.settings.values()),
        normals=step.z,
        crossing_normals=crossing_normals,
    )
