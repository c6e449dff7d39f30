"""What a coefficient is on a face: its value there, or its limit from inside."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from nsemgen.analysis.proof.enclosure import Region, enclose
from nsemgen.analysis.proof.regions import as_sympy
from nsemgen.analysis.proof.signs import fragile_parts
from nsemgen.analysis.proof.supremum import nonpositive, vanishes
from nsemgen.model.system import Face
from nsemgen.symbolic.algebra import factored, in_order, is_zero, split_factor, substitute, zero_to_powers
from nsemgen.symbolic.calculus import jumps_in
from nsemgen.symbolic.limits import leading


@dataclass(frozen=True)
class Restriction:
    """A coefficient on a face, as an expression in the other variables."""

    value: sp.Expr  # if it `diverges`, the coefficient of the term that does
    diverges: bool = False
    by_limit: bool = False
    provided: sp.Basic = sp.true  # what the parameters must satisfy for `value` to be right


def restrict(expr: sp.Expr, face: Face, region: Region) -> Restriction | None:
    """The value on the face, or failing that the limit. None if neither was found."""
    value = substitute(expr, {face.state: face.bound})
    if value is None:
        return _limit(expr, face, region)
    exponents = [p.exp for p in value.atoms(sp.Pow) if p.base == 0]
    value = zero_to_powers(value)
    if value is None or any(exponent.free_symbols & region.keys() for exponent in exponents):
        return None
    positive = [nonpositive(-exponent, strictly=True) for exponent in exponents]
    return Restriction(value, provided=sp.And(*positive, _generic(expr, face, region)))


def _limit(expr: sp.Expr, face: Face, region: Region) -> Restriction | None:
    term = leading(expr, face.approach)
    if term is None:
        return None
    return Restriction(
        term.coefficient if term.diverges else term.limit, term.diverges, True, _generic(expr, face, region)
    )


def _denominators(expr: sp.Expr, x: sp.Symbol) -> list[sp.Expr]:
    harmless = {p.base for p in expr.atoms(sp.Pow) if p.exp.is_positive}
    harmless -= {p.base for p in expr.atoms(sp.Pow) if not p.exp.is_positive}
    harmless -= {node.args[0] for node in expr.atoms(sp.log)}
    return list(dict.fromkeys(p for p, _ in fragile_parts(expr) if x in p.free_symbols and p not in harmless))


def _generic(expr: sp.Expr, face: Face, region: Region) -> sp.Basic:
    """x/(K + x) is 0 at x = 0 only if K is not."""
    needs = []
    for part in _denominators(expr, face.state):
        if part.free_symbols - region.keys():
            size = zero_to_powers(substitute(part, {face.state: face.bound}))
            if size is None or is_zero(size):
                term = leading(part, face.approach)
                if term is None:
                    return sp.false
                size = term.coefficient
            needs.append(~vanishes(split_factor(factored(size), region)[0]))
    return sp.And(*needs)


def hidden_limits(expr: sp.Expr, face: Face, region: Region) -> list[Restriction | None]:
    """Limits from inside that the value on the face may not show, and that must hold as well.

    One is at a jump on the face. The others are at edges where a denominator vanishes: −x/(x + y) is 0
    on the face x = 0, but tends to −1 along y = 0.
    """
    found = [_limit(expr, face, region)] if jumps_in(expr, face.state) else []
    for part in _denominators(expr, face.state):
        on_face = substitute(part, {face.state: face.bound})
        others = [] if on_face is None else in_order(on_face.free_symbols & region.keys())
        if not others or on_face is None:
            continue
        low, high = enclose(on_face, region)
        if low > 0 or high < 0:
            continue
        for k in (0, 1):
            edge = {y: as_sympy(region[y][k]) for y in others if not isinstance(region[y][k], float)}
            if (there := substitute(on_face, edge)) is not None and is_zero(there):
                along = substitute(expr, edge)
                found += [] if along is None else [restrict(along, face, region)]
    return found
