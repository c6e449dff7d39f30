"""The paper's own D and S: the ∞-norm of the Jacobian, averaged along the line from a corner of the box."""

from __future__ import annotations

import math
from collections.abc import Sequence

import sympy as sp

from nsemgen.analysis.bounds.bound import Bound
from nsemgen.analysis.bounds.constants import Problem, numeric_value, user_formula
from nsemgen.analysis.bounds.secants import secant_pieces
from nsemgen.analysis.frame import Exact, Frame
from nsemgen.analysis.proof.enclosure import Span, fraction
from nsemgen.analysis.proof.regions import as_sympy
from nsemgen.analysis.proof.search import WORK
from nsemgen.analysis.proof.supremum import INFINITE, Supremum, join
from nsemgen.model.system import System
from nsemgen.symbolic.algebra import coefficients, node_count, substitute
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.limits import leading, towards, value_at

_SLICES = 16
_MOST_SLICED_NODES = 1000
_S = sp.Dummy("s", positive=True)


def corner_bound(system: System, rows: Sequence[sp.Expr], values: Exact) -> Bound:
    """The largest, over the rows, of sup Σ_l |mean of ∂row/∂x_l|."""
    general, valued = Frame(system, {}), Frame(system, values)
    formulas: list[Supremum | None] = []
    lower = upper = 0.0
    searches = []
    for row in rows:
        formulas.append(_problem(general, row).closed_form())
        known = formulas[-1] and numeric_value(formulas[-1], values)
        if not known:
            problem = _problem(valued, row)
            top = problem.closed_form()
            known = top and numeric_value(top, {})
            searches += [] if known else [problem]
        if known:
            lower, upper = max(lower, known[0]), max(upper, known[1])
        if lower == math.inf:
            return Bound(sp.oo, lower, upper)
    # The rows with no closed form come last, when the others may have made them irrelevant.
    for problem in searches:
        unvalued = any(system.parameters_in(expr) for expr, _ in problem.pieces)
        low, high = (0.0, math.inf) if unvalued else problem.enclosure(lower, WORK // (4 + len(searches)))
        lower, upper = max(lower, low), max(upper, high)
    if lower == math.inf or None in formulas:
        return Bound(sp.oo if lower == math.inf else None, lower, upper)
    top = join([formula for formula in formulas if formula is not None] or [Supremum(sp.S.Zero)])
    return Bound(user_formula(system, top.expression()), lower, upper)


def _problem(frame: Frame, row: sp.Expr) -> Problem:
    expr = frame.view(row)
    region = frame.region(expr)
    corner = {
        x: next((as_sympy(end) for end in ends if not isinstance(end, float)), sp.S.Zero)
        for x, ends in region.items()
        if x != frame.system.time
    }
    if len(corner) == 1:  # the mean is a secant
        ((x, a),) = corner.items()
        side = 1 if fraction(a) < region[x][1] else -1
        value = value_at(expr, x, a, side)
        if value is not None and not any(p.base == 0 for p in value.atoms(sp.Pow)):
            parts = secant_pieces(expr, x, a, value, region)
            return Problem([(sp.Abs(frame.per_unit(slope, x), evaluate=False), where) for slope, where in parts])
        term = None if value is not None else leading(expr, {x: towards(a, side)})
        if term is not None and term.diverges and term.coefficient.is_nonzero:
            return Problem(known=INFINITE)
    line = {x: a + _S * (x - a) for x, a in corner.items()}
    means = []
    for x in corner:
        mean = _mean(substitute(frame.per_unit(derivative(expr, x), x), line))
        if mean is None or mean.is_infinite:
            return Problem(known=INFINITE.loosened(mean is not None))
        means.append(sp.Abs(mean, evaluate=False))
    return Problem([(sp.Add(*means), region)])


def _mean(expr: sp.Expr | None) -> sp.Expr | None:
    """The integral over s from 0 to 1: exact for powers of s, and else enclosed slice by slice."""
    if expr is None:
        return None
    total, awkward = sp.S.Zero, sp.S.Zero
    for shape, coefficient in coefficients(expr, {_S}).items():
        base, n = (_S, sp.S.Zero) if shape == 1 else shape.as_base_exp()
        if base != _S or not n.is_Rational:
            awkward += coefficient * shape
        elif n <= -1:
            return sp.oo if coefficient.is_number else None
        else:
            total += coefficient / (n + 1)
    if awkward != 0 and node_count(expr) > _MOST_SLICED_NODES:
        return None
    slices = (Span(sp.Rational(k, _SLICES), sp.Rational(k + 1, _SLICES)) for k in range(_SLICES))
    return total if awkward == 0 else sp.Add(*(expr.xreplace({_S: piece}) for piece in slices)) / _SLICES
