"""The supremum of a difference quotient from a face, with the mean value theorem for the hard ones."""

from __future__ import annotations

import sympy as sp

from nsemgen.analysis.bounds.secants import secant_pieces
from nsemgen.analysis.proof.enclosure import Region, enclose
from nsemgen.analysis.proof.parametric import is_smooth, limit_at, parametric_form, powers_apart
from nsemgen.analysis.proof.regions import as_sympy
from nsemgen.analysis.proof.signs import is_continuous_inside, sign_of
from nsemgen.analysis.proof.supremum import INFINITE, Supremum, add, is_at_least, join
from nsemgen.model.system import Face
from nsemgen.symbolic.algebra import factored, in_order, node_count, substitute
from nsemgen.symbolic.calculus import derivative


def steepest_chord(f: sp.Expr, face: Face, region: Region) -> Supremum:
    """The supremum of (f(x) − f(a))/(x − a), where x = a is the face; or a bound on it."""
    x, a, f = face.state, face.bound, powers_apart(f, region)
    value = limit_at(f, x, a, face.side, region)
    if value is None or value.is_infinite or not is_continuous_inside(f, x, region):
        return INFINITE.loosened()
    slope, far = derivative(f, x), as_sympy(region[x][face.side > 0])
    # The chords of a convex or concave function turn one way, so the steepest is the shortest or the longest.
    if is_smooth(f, x, region) and (bend := sign_of(derivative(slope, x), region)) is not None:
        if face.side * bend <= 0 or far.is_infinite:
            return parametric_form(slope, region)
        if (end := limit_at(f, x, far, -face.side, region)) is not None and not end.is_infinite:
            return parametric_form((end - value) / (far - a), region)
    direct = join([parametric_form(_cancelled(*piece), piece[1]) for piece in secant_pieces(f, x, a, value, region)])
    if direct.exact:
        return direct
    bounds = [direct, parametric_form(slope, region).loosened()]
    if f.is_Add:
        bounds.append(add([steepest_chord(term, face, region).loosened() for term in f.args]))
    tangent = limit_at(slope, x, a, face.side, region)
    if tangent == sp.oo:
        return INFINITE
    if tangent is not None and tangent != -sp.oo and (reached := parametric_form(tangent, region)).exact:
        for bound in bounds:
            if bound.finite == reached.finite == sp.true and is_at_least(reached.value, bound.value):
                return reached
    return min(bounds, key=_looseness)


def _cancelled(quotient: sp.Expr, region: Region) -> sp.Expr:
    """With each rational term in its lowest form, whose sign and curvature show best."""
    terms = sp.Add.make_args(quotient)
    return sp.Add(*(factored(term) if term.is_rational_function(*region) else term for term in terms))


def _looseness(bound: Supremum) -> tuple[bool, bool, float, int]:
    """Of bounds that are always finite, the best is the least at ordinary values, and then the shortest."""
    ordinary = {p: 1 + sp.Rational(k, 7) for k, p in enumerate(in_order(bound.value.free_symbols))}
    value = substitute(bound.value, ordinary)
    size = float("inf") if value is None else enclose(value, {})[1]
    return bound.finite == sp.false, bound.finite != sp.true, size, node_count(bound.value)
