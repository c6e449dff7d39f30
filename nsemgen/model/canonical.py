"""From a user's expressions to exact ones: real symbols, rational numbers and a small set of functions."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection, Mapping

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.symbolic.algebra import rebuild, transform
from nsemgen.symbolic.decimals import exact, read_float
from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.table import HeldReading, Reading
from nsemgen.symbolic.vocabulary import REDUCTIONS

_EXTREME = sp.Integer(10) ** 200


def canonical(
    expr: sp.Basic,
    symbols: Mapping[str, sp.Symbol],
    place: str,
    states: Collection[sp.Symbol] = (),
    time: sp.Symbol | None = None,
) -> sp.Basic:
    """`expr` with each symbol replaced by the one of its name, and each Float by what it stands for."""

    def rule(node: sp.Basic) -> sp.Basic:
        if node.is_Symbol:
            return symbols[node.name]
        if node.is_Float:
            return exact(float(node)) if sys.float_info.min < abs(float(node)) < math.inf else sp.Rational(node)
        if isinstance(node, Reading) and (not node.free_symbols.isdisjoint(states) or node.has(delayed)):
            return HeldReading(*node.args)
        if node.func in REDUCTIONS:
            return REDUCTIONS[node.func](*node.args)
        if isinstance(node, sp.besseli | sp.besselj) and node.args[0].free_symbols & {*states, time}:
            raise ModelError(f"{place} holds {node}. The order of a Bessel function may hold only parameters.")
        if node.is_Pow:
            return rebuild(node, list(node.args))
        return _rejoin_exponential(node) if node.is_Mul else node

    try:
        result = transform(expr, rule)
        if result.has(*REDUCTIONS):  # with exact numbers, sympy turns tan(x + π/2) into −cot(x)
            result = transform(result, rule)
    except ModelError:
        raise
    except (TypeError, ValueError) as error:
        raise ModelError(f"{place} is not real: {error}.") from None
    if result.has(sp.I, sp.zoo, sp.nan) or any(
        p.is_number and p.is_real is False for p in result.atoms(sp.Function, sp.Pow)
    ):
        raise ModelError(f"{place} is not a real number: {expr}.")
    if any(abs(number) > sys.float_info.max for number in result.atoms(sp.Rational)):
        raise ModelError(f"{place} holds a number past the limit of double precision, about 1.8e308.")
    return result


def _rejoin_exponential(product: sp.Expr) -> sp.Expr:
    """sympy stores exp(1000.0 − x) as 1.97e434 exp(−x), whose factors no float can hold."""
    coefficient, rest = product.as_coeff_Mul()
    if not coefficient.is_Rational or 1 / _EXTREME < abs(coefficient) < _EXTREME:
        return product
    for factor in sp.Mul.make_args(rest):
        if isinstance(factor, sp.exp):
            logarithm = sp.log(sp.Float(abs(coefficient), 30))
            shift = exact(float(logarithm))
            left_over = exact(float(sp.exp(logarithm - shift)))
            return sp.sign(coefficient) * left_over * rest / factor * sp.exp(factor.args[0] + shift)
    return product


def holds_rounding(expr: sp.Basic) -> bool:
    """Whether `expr` holds a Float that is no simple number, and so may carry rounding error."""
    return any(not math.isfinite(float(f)) or not read_float(float(f))[1] for f in expr.atoms(sp.Float))
