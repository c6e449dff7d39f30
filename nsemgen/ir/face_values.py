"""Give f and g their limits on a face, where floating point would meet 0/0 or 0 · ∞."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from nsemgen.analysis.proof.signs import fragile_parts
from nsemgen.model.system import Face, System
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import is_zero, substitute
from nsemgen.symbolic.calculus import unwrapped
from nsemgen.symbolic.limits import leading, value_at
from nsemgen.symbolic.lowering import lowered


def with_face_limits(expr: sp.Expr, system: System) -> sp.Expr:
    """`expr` in operations, giving its limit on a face where it has no value of its own, as x log(x) at 0."""
    known = system.derived(_known_limits)
    if expr not in known:
        known[expr] = _with_face_limits(expr, system)
    return known[expr]


def _known_limits(system: System) -> dict[sp.Expr, sp.Expr]:
    return {}


def _with_face_limits(expr: sp.Expr, system: System) -> sp.Expr:
    fragile = {symbol for part, _ in fragile_parts(expr) for symbol in part.free_symbols}
    faces = [face for face in system.faces if face.state in fragile] if fragile else []
    result = lowered(_guard_products(expr, faces) if faces else expr)
    for face in faces:
        if substitute(expr, {face.state: face.bound}) is None:
            limit = value_at(expr, face.state, face.bound, face.side)
            result = result if limit is None else _on(face, lowered(limit), result)
    return result


def _on(face: Face, value: sp.Expr, elsewhere: sp.Expr) -> sp.Expr:
    return op.Where(op.Equal(face.state, lowered(face.bound)), value, elsewhere)


def _guard_products(expr: sp.Basic, faces: Sequence[Face]) -> sp.Basic:
    """Guard the products that fail only at some values of an exponent, or only at a corner."""
    faces = [face for face in faces if face.state in expr.free_symbols]
    if not faces or not expr.args or expr.is_Relational:
        return expr
    args = [_guard_products(arg, faces) for arg in expr.args]
    result = expr if all(new is old for new, old in zip(args, expr.args, strict=True)) else expr.func(*args)
    for face in faces if expr.is_Mul else ():
        moving = [factor for factor in expr.args if face.state in factor.free_symbols]
        if len(moving) > 1 and _has_open_power(expr, face) and (term := _leading(expr, face)):
            result = _on(face, _limit(*term), lowered(result))
    if expr.is_Mul and (vanishing := _face_of_singular_corner(expr, faces)):
        result = _on(vanishing, sp.S.Zero, lowered(result))
    return result


def _has_open_power(expr: sp.Expr, face: Face) -> bool:
    """Whether it holds x^a, or its like, which on the face is 0 or ∞ as the sign of `a` has it."""
    return any(
        not unwrapped(power.exp).is_number and face.state in power.base.free_symbols
        and substitute(power.base, {face.state: face.bound}) in (0, None)
        for power in expr.atoms(sp.Pow)
    )  # fmt: skip


def _limit(coefficient: sp.Expr, order: sp.Expr) -> sp.Expr:
    return op.Where(op.Less(0, order), 0, op.Where(op.Less(order, 0), coefficient / op.Magnitude(0), coefficient))


def _leading(expr: sp.Expr, face: Face) -> tuple[sp.Expr, sp.Expr] | None:
    """c and p, in operations, such that `expr` goes as c · distance^p. None if they were not found."""
    if not _has_open_power(expr, face):
        term = leading(expr, face.approach)
        return None if term is None or term.order.is_infinite else _with_logarithms(*term)
    found = [_leading(arg, face) for arg in expr.args if isinstance(arg, sp.Expr)]
    parts = [part for part in found if part is not None]
    if len(parts) < len(expr.args):
        return None
    coefficients, orders = zip(*parts, strict=True)
    if expr.is_Mul:
        return sp.Mul(*coefficients), sp.Add(*orders)
    if expr.is_Pow:
        exponent = lowered(unwrapped(expr.exp)) if face.state not in expr.exp.free_symbols else _limit(*parts[1])
        return op.Power(coefficients[0], exponent), orders[0] * exponent
    if expr.is_Add:
        least = op.fold(op.Minimum, list(dict.fromkeys(orders)))
        return sp.Add(*(op.Where(op.Equal(p, least), c, 0) for c, p in parts)), least
    return lowered(expr.func(*(_limit(*part) for part in parts))), sp.S.Zero


def _with_logarithms(coefficient: sp.Expr, order: sp.Expr, logs: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A logarithm of the distance counts as a very small negative power of it."""
    return lowered(coefficient), order - logs * sp.Float(1e-12) if logs else order


def _face_of_singular_corner(product: sp.Expr, faces: Sequence[Face]) -> Face | None:
    """For x y/(x + y) and its like, which are 0/0 at a corner: a face through that corner on which it is 0."""
    for factor in product.args:
        if not (factor.is_Pow and unwrapped(factor.exp).is_negative):
            continue
        held = [face for face in faces if face.state in factor.free_symbols]
        for side in (1, -1):
            corner = {face.state: face for face in sorted(held, key=lambda face: face.side == side)}
            at_corner = substitute(factor.base, {x: face.bound for x, face in corner.items()})
            if len(corner) > 1 and at_corner is not None and is_zero(at_corner):
                return next((f for f in corner.values() if substitute(product, {f.state: f.bound}) == 0), None)
    return None
