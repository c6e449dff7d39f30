"""The hypotheses of Milian's theorem: local Lipschitz continuity and linear growth, on the closed box."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

import sympy as sp

from nsemgen.analysis.faces.invariance import example_values
from nsemgen.analysis.frame import Exact, Frame
from nsemgen.analysis.proof.closed_forms import is_unbounded
from nsemgen.analysis.proof.enclosure import Region, enclose, fraction
from nsemgen.analysis.proof.regions import as_sympy, inner_point, restricted
from nsemgen.analysis.proof.search import WORK, maximise
from nsemgen.analysis.proof.signs import fragile_parts, is_continuous_inside, sign_of
from nsemgen.errors import ModelError
from nsemgen.model.system import System
from nsemgen.symbolic.algebra import factored, substitute
from nsemgen.symbolic.calculus import derivative, jumps_in, root_of_affine, unwrapped
from nsemgen.symbolic.functions import OverExpm1
from nsemgen.symbolic.limits import leading, towards

Status = Literal["holds", "fails", "unknown"]
Test = Callable[[sp.Expr, Region], bool]


def check_hypotheses(system: System, values: Exact) -> dict[str, tuple[Status, str | None]]:
    """Each hypothesis, with the coefficient that breaks it or leaves it in doubt.

    "holds" covers all values of the parameters that have none, and "fails" means for some of them.
    """
    frame, example = Frame(system, values), Frame(system, example_values(system, values))

    def check(holds: Test, fails: Test) -> tuple[Status, str | None]:
        doubt = None
        for name, coefficient in system.coefficients:
            expr = frame.view(coefficient)
            if holds(expr, _states(frame, expr)):
                continue
            doubt = doubt or name
            try:
                expr = example.view(coefficient)
            except ModelError:
                continue
            if (frozen := substitute(expr, {system.time: sp.S.One})) is not None and fails(
                frozen, _states(example, frozen)
            ):
                return "fails", name
        return ("unknown", doubt) if doubt else ("holds", None)

    return {
        "local_lipschitz": check(_is_lipschitz, _has_steep_point),
        "linear_growth": check(_grows_linearly, _grows_fast),
    }


def has_linear_growth(system: System, values: Exact) -> bool:
    """Whether that was shown. No path of such a model explodes."""
    frame = Frame(system, values)
    return all(_grows_linearly(e, _states(frame, e)) for e in (frame.view(expr) for _, expr in system.coefficients))


def _states(frame: Frame, expr: sp.Expr) -> Region:
    return {x: ends for x, ends in frame.region(expr).items() if x != frame.system.time}


def _stays_off_zero(expr: sp.Expr, region: Region) -> bool:
    low, high = enclose(expr, region)
    if low > 0 or high < 0 or not expr.free_symbols <= region.keys():
        return low > 0 or high < 0
    return maximise(-(expr**2), region, lambda lower, upper: lower >= 0 or upper < 0, WORK // 50).upper < 0


def _is_lipschitz(expr: sp.Expr, region: Region) -> bool:
    if any(jumps_in(expr, x) for x in region):
        return False
    gentle = {
        p: p.base for p in expr.atoms(sp.Pow) if (unwrapped(p.exp) - 1).is_positive and sign_of(p.base, region) == 1
    }
    return all(
        _stays_off_zero(part, region) and (not signed or sign_of(part, region) == 1)
        for part, signed in fragile_parts(expr.xreplace({p: base**2 for p, base in gentle.items()}))
        if part.free_symbols & region.keys()
    )


def _has_steep_point(expr: sp.Expr, region: Region) -> bool:
    """Whether a slope is unbounded, or a value jumps, at a face or where a root or a branch begins."""
    inner = inner_point(region)
    for x, (low, high) in region.items():
        line = substitute(expr, {y: value for y, value in inner.items() if y != x})
        if line is None:
            continue
        gaps = [part for part, _ in fragile_parts(line)] + [test.lhs - test.rhs for test in line.atoms(sp.Rel)]
        roots = [root_of_affine(gap, x) for gap in gaps + [f.args[0] for f in line.atoms(sp.sign, sp.Heaviside)]]
        for point in {as_sympy(low), as_sympy(high), *(r for r in roots if r is not None and r.is_Rational)}:
            for side in (1, -1):
                if point.is_infinite or not (
                    low <= fraction(point) < high if side > 0 else low < fraction(point) <= high
                ):
                    continue
                value = substitute(line, {x: point})
                term = leading(
                    derivative(line, x) if value is None else (line - value) / (x - point),
                    {x: towards(point, side)},
                )
                if term is not None and term.diverges and _stays_off_zero(term.coefficient, {}):
                    return True
    return False


def _degree(expr: sp.Expr, region: Region) -> float:
    """p such that |expr| ≤ C (1 + |x|)^p, on any bounded span of time; ∞ if none was found."""
    region = restricted(region, expr)
    if not region or all(map(math.isfinite, enclose(expr, region))):
        return 0.0
    if expr.is_Symbol:
        return 1.0
    if isinstance(expr, sp.Piecewise):
        return max(_degree(value, region) for value, _ in expr.args)
    if expr.is_Add or isinstance(expr, sp.Max | sp.Min | sp.Abs | sp.floor | sp.ceiling | OverExpm1):
        return max(_degree(arg, region) for arg in expr.args)
    if expr.is_Mul:
        return sum(_degree(arg, region) for arg in expr.args)
    if expr.is_Pow and (n := unwrapped(expr.exp)).is_Rational:
        if n > 0:
            return float(n) * _degree(expr.base, region)
        return 0.0 if _stays_off_zero(expr.base, region) else math.inf
    bounded_region = all(high - low < math.inf for low, high in region.values())
    return 0.0 if bounded_region and _is_lipschitz(expr, region) else math.inf


def _grows_linearly(expr: sp.Expr, region: Region) -> bool:
    if _degree(expr, region) <= 1:
        return True
    if len(region) != 1 or not expr.free_symbols <= region.keys():
        return False
    # In one variable, a continuous function is settled by its two ends.
    ((x, (low, high)),) = region.items()
    ends = [leading(expr / (1 + abs(x)), {x: towards(as_sympy(end), side)}) for end, side in ((low, 1), (high, -1))]
    return is_continuous_inside(expr, x, region) and all(term is not None and not term.diverges for term in ends)


def _grows_fast(expr: sp.Expr, region: Region) -> bool:
    """Whether expr/(1 + Σ|x|) is unbounded along a ray."""
    ratio = factored(expr) / (1 + sp.Add(*map(abs, region)))
    return is_unbounded(ratio, region) or is_unbounded(-ratio, region)
