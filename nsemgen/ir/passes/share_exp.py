"""Share one exponential among several of the same variable, as in the rates of an ion channel."""

from __future__ import annotations

import math
from collections.abc import Iterable

import sympy as sp

from nsemgen.ir.program import Program
from nsemgen.symbolic import operations as op

# A power multiplies the rounding error, and a factor moves the point of overflow, so both are kept small.
_MOST_POWER, _MOST_SHIFT = 8, 8


def share_exponentials(program: Program) -> Program:
    """Share within each section."""
    return program.each_section(lambda section: section.substituted(_replacements(section.expressions)))


def _replacements(expressions: Iterable[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """Replacements that write exp(k a x + c) as a constant times exp(a x + b)^k, where both are used."""
    lines = {}
    for call in {call for expr in expressions for call in expr.atoms(op.Exp, op.OverExpm1)}:
        intercept, rest = call.args[0].as_coeff_Add()
        slope, x = rest.as_coeff_Mul()
        if x.is_Symbol:
            lines[call] = x, float(slope), float(intercept)
    order = sorted(lines, key=lambda call: (abs(lines[call][1]), call.func is not op.Exp, str(call)))

    bases: dict[sp.Symbol, list[sp.Expr]] = {}
    replacements = {}
    for call in order:
        x, slope, intercept = lines[call]
        for base in bases.get(x, []):
            k = round(slope / lines[base][1])
            shift = intercept - k * lines[base][2]
            if (
                1 <= k <= _MOST_POWER
                and math.isclose(k * lines[base][1], slope, rel_tol=3e-16)
                and abs(shift) <= _MOST_SHIFT
            ):
                value = base**k * (math.exp(shift) if shift else 1)
                replacements[call] = value if call.func is op.Exp else op.OverExpm1Given(call.args[0], value)
                break
        else:
            if call.func is op.Exp:
                bases.setdefault(x, []).append(call)
    return replacements
