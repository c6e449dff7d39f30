"""The system that a scheme is given to step, where a model has rules, constraints or transitions.

A scheme knows only boxes and conservation laws. So a face that reflects or absorbs is taken away, and a pass applies
its rule; and a constraint's total becomes one more state, with a face of its own and a law that ties it to the rest.
Jumps come when one more state, the hazard that is left until the next, has run down to 0.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import sympy as sp

from nsemgen.analysis.proof.signs import fragile_parts
from nsemgen.ir.features.jumps import Transitions
from nsemgen.model.constraints import Constraint
from nsemgen.model.rules import ABSORB, REFLECT
from nsemgen.model.system import Face, System, vanishes_on
from nsemgen.symbolic.algebra import factored, is_zero, transform


def without_ruled_faces(system: System) -> System:
    """A face stays if the noise dies down there, since a scheme that keeps to it then does better than a rule."""
    if not system.rules and not system.constraints and not system.transitions:
        return system
    ruled = [face for face in system.faces if face.rule in (REFLECT, ABSORB)]
    opened = [
        face for face in ruled if not (system.noise[face.index] and vanishes_on(system.noise_sizes[face.index], face))
    ]
    absorbing = [face for face in ruled if face.rule == ABSORB]
    gates = {face.index: sp.Dummy(f"moving_{face.state}", nonnegative=True) for face in absorbing}
    held = {
        face.index
        for face in absorbing
        if not vanishes_on([system.drift[face.index], *system.noise_sizes[face.index]], face)
    }

    def changed(i: int, expr: sp.Expr) -> sp.Expr:
        for face in (face for face in opened if face.state in expr.free_symbols):
            if face.index != i or any(face.state in part.free_symbols for part, _ in fragile_parts(expr)):
                expr = expr.xreplace({face.state: (sp.Max if face.side > 0 else sp.Min)(face.state, face.bound)})
        return gates[i] * expr if i in held else expr

    return replace(
        _with_entries(system, changed),
        bounds=_opened(system.bounds, opened),
        float_bounds=_opened(system.float_bounds, opened),
        rules={},
        transitions=(),
        source=system,
        gates=gates,
    )


def _opened(bounds: tuple[tuple[sp.Expr, sp.Expr], ...], faces: list[Face]) -> tuple[tuple[sp.Expr, sp.Expr], ...]:
    gone = {(face.index, face.side) for face in faces}
    return tuple(
        (-sp.oo if (i, 1) in gone else low, sp.oo if (i, -1) in gone else high) for i, (low, high) in enumerate(bounds)
    )


def _with_entries(system: System, change: Callable[[int, sp.Expr], sp.Expr]) -> System:
    return replace(
        system,
        drift=tuple(change(i, f) for i, f in enumerate(system.drift)),
        noise=tuple({j: change(i, g) for j, g in row.items()} for i, row in enumerate(system.noise)),
        noise_sizes=tuple(tuple(change(i, g) for g in row) for i, row in enumerate(system.noise_sizes)),
    )


def with_hazard(system: System) -> System:
    """The system with a last state that falls at the sum of the rates of its model's jumps."""
    if system.source is None or not system.source.jumps:
        return system
    floored = cache(lambda rate: sp.Max(rate, 0))  # sympy is slow about it, and many jumps share one
    rates = (floored(unsure) * sure for unsure, sure in Transitions(system.source).rates)
    free = ((-sp.oo, sp.oo),)
    return replace(
        system,
        states=(*system.states, sp.Dummy("hazard", real=True)),
        bounds=system.bounds + free,
        float_bounds=system.float_bounds + free,
        drift=(*system.drift, -sp.Add(*rates)),
        noise=(*system.noise, {}),
        noise_sizes=(*system.noise_sizes, ()),
    )


def with_totals(system: System) -> System:
    """The system with a state for the total of each constraint, in place of the constraints."""
    totals = system.constraints
    if not totals:
        return system
    system = _with_entries(system, lambda _, expr: _in_totals(expr, totals))
    drifts, rows = zip(*(total.equation(system.drift, system.noise) for total in totals), strict=True)
    ranges = tuple(total.range for total in totals)
    return replace(
        system,
        states=(*system.states, *(total.symbol for total in totals)),
        bounds=system.bounds + ranges,
        float_bounds=system.float_bounds + ranges,
        drift=system.drift + drifts,
        noise=system.noise + rows,
        noise_sizes=system.noise_sizes + tuple(tuple(row.values()) for row in rows),
        constraints=(),
        totals=totals,
    )


def _in_totals(expr: sp.Expr, totals: tuple[Constraint, ...]) -> sp.Expr:
    """`expr` with each 1 − x − y written as 1 − total, so that a scheme sees how the noise dies down there."""

    def rule(node: sp.Basic) -> sp.Basic:
        if node.is_Pow and node.base.is_Add and not node.exp.is_Integer:
            product = factored(node.base)
            if (rewritten := sp.Mul(*map(rule, sp.Mul.make_args(product)))) != product:
                return rewritten**node.exp
        for total in totals if node.is_Add else ():
            x = min(total.total.free_symbols, key=str)
            ratio = node.coeff(x) / total.total.coeff(x)
            if (
                ratio != 0
                and not ratio.has(*total.total.free_symbols)
                and is_zero(node - ratio * (total.total - total.bound))
            ):
                return ratio * (total.symbol - total.bound)
        return node

    return transform(expr, rule)
