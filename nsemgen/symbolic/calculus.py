"""Derivatives of real expressions, taken piece by piece: a jump adds no `DiracDelta`."""

from __future__ import annotations

from collections.abc import Set
from functools import lru_cache

import sympy as sp

from nsemgen.symbolic.algebra import power, substitute, symbols_in
from nsemgen.symbolic.functions import Exponent, Logistic
from nsemgen.symbolic.table import HeldReading, Reading

STEP_FUNCTIONS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)
JUMPING = (*STEP_FUNCTIONS, sp.Piecewise, sp.Mod, sp.atan2)


def unwrapped(exponent: sp.Expr) -> sp.Expr:
    """An exponent as a plain number, if it was an `Exponent`."""
    return exponent.replace(Exponent, lambda value: value) if exponent.has(Exponent) else exponent


@lru_cache(maxsize=16384)
def derivative(expr: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """∂expr/∂x, wherever `expr` is smooth."""
    if expr == x:
        return sp.S.One
    if x not in symbols_in(expr) or isinstance(expr, STEP_FUNCTIONS):
        return sp.S.Zero
    args = expr.args
    if isinstance(expr, sp.Piecewise):
        return sp.Piecewise(*((derivative(value, x), test) for value, test in args))
    if isinstance(expr, Reading):
        return expr.slope() * derivative(args[1], x)
    if expr.is_Add:
        return sp.Add(*(derivative(arg, x) for arg in args if x in symbols_in(arg)))
    inner = [derivative(arg, x) for arg in args]
    if expr.is_Mul:
        return sp.Add(*(sp.Mul(*args[:k], d, *args[k + 1 :]) for k, d in enumerate(inner) if d != 0))
    if expr.is_Pow:
        base, exponent = args[0], unwrapped(args[1])
        through_base = exponent * power(base, exponent - 1) * inner[0] if inner[0] != 0 else 0
        return through_base + (expr * sp.log(base) * inner[1] if inner[1] != 0 else 0)
    if isinstance(expr, sp.Max | sp.Min):
        rest = expr.func(*args[1:])
        lead = args[0] - rest if isinstance(expr, sp.Max) else rest - args[0]
        return sp.Heaviside(lead) * inner[0] + sp.Heaviside(-lead) * derivative(rest, x)
    if isinstance(expr, sp.Mod):
        return inner[0] - sp.floor(args[0] / args[1]) * inner[1]
    return sp.Add(*(_outer_derivative(expr, k) * d for k, d in enumerate(inner) if d != 0))


@lru_cache(maxsize=16384)
def _outer_derivative(call: sp.Function, index: int) -> sp.Expr:
    u = call.args[0]
    if isinstance(call, sp.Abs):
        return sp.sign(u)
    if isinstance(call, sp.tanh):
        return 4 * Logistic(2 * u) * Logistic(-2 * u)
    if isinstance(call, sp.acosh):
        return 1 / sp.sqrt(u**2 - 1)
    if isinstance(call, sp.LambertW):  # sympy's form is 0/0 at 0
        return sp.exp(-call) / (1 + call)
    return call.fdiff(index + 1)


def jumps_in(expr: sp.Expr, x: sp.Symbol) -> bool:
    """Whether `expr` may jump as x moves."""
    for node in expr.atoms(*JUMPING):
        triggers = [test for _, test in node.args] if isinstance(node, sp.Piecewise) else node.args
        if any(x in trigger.free_symbols for trigger in triggers):
            return True
    return any(x in node.free_symbols and not node.args[0].is_continuous for node in expr.atoms(HeldReading))


def is_affine(expr: sp.Expr, x: sp.Symbol) -> bool:
    """Whether `expr` has the form a + b x, as written."""
    if expr == x or x not in expr.free_symbols:
        return True
    if isinstance(expr, sp.Piecewise):
        return all(is_affine(value, x) and x not in test.free_symbols for value, test in expr.args)
    holders = [arg for arg in expr.args if x in arg.free_symbols]
    if expr.is_Add or (expr.is_Mul and len(holders) == 1):
        return all(is_affine(arg, x) for arg in holders)
    return False


def has_steady_slope(expr: sp.Expr, x: sp.Symbol, states: Set[sp.Symbol]) -> bool:
    """Whether `expr` is affine in x, with a slope that holds none of the states."""
    return is_affine(expr, x) and derivative(expr, x).free_symbols.isdisjoint(states)


def root_of_affine(expr: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
    """Where an expression that is affine in x vanishes; None if it is not affine, or is flat."""
    if not is_affine(expr, x) or (slope := derivative(expr, x)) == 0:
        return None
    intercept = substitute(expr, {x: sp.S.Zero})
    return None if intercept is None else -intercept / slope
