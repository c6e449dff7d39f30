"""Work out the observed outputs at a saved time."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from nsemgen.ir.face_values import with_face_limits
from nsemgen.ir.program import Program, Section
from nsemgen.symbolic import operations as op


def observe_outputs(program: Program, outputs: Mapping[str, sp.Expr]) -> Program:
    """Add the section "observe". A stopped path's clock stops too."""
    (t,), stopped_at = program.rows.t, program.rows.stopped_at
    clock = {t: op.FastMinimum(*stopped_at, t)} if stopped_at else {}
    stores = {sp.Dummy(name): with_face_limits(expr, program.system).xreplace(clock) for name, expr in outputs.items()}
    return program.with_rows(observed=tuple(stores)).with_sections(observe=Section(stores=stores))
