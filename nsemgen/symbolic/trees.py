"""Expressions as JSON trees. Reading one calls only sympy classes from a fixed list, and evaluates no text."""

from __future__ import annotations

from typing import Any

import sympy as sp
from sympy.core.symbol import Str
from sympy.functions.elementary.piecewise import ExprCondPair

from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.functionals import FUNCTIONALS, Branches
from nsemgen.symbolic.indexing import Total
from nsemgen.symbolic.table import HeldReading, Reading, Table, table
from nsemgen.symbolic.transitions import Draw, Quantile
from nsemgen.symbolic.vocabulary import CORE_FUNCTIONS, REDUCTIONS

_LOGIC = (sp.And, sp.Or, sp.Not, sp.Xor, sp.ITE, sp.Implies, sp.Eq, sp.Ne, sp.Lt, sp.Le, sp.Gt, sp.Ge)
NODE_TYPES = (
    sp.Add,
    sp.Mul,
    sp.Pow,
    ExprCondPair,
    Reading,
    HeldReading,
    *FUNCTIONALS,
    Branches,
    delayed,
    Total,
    *Quantile.__subclasses__(),
    *_LOGIC,
    *CORE_FUNCTIONS,
    *REDUCTIONS,
)
CONSTANTS = (sp.pi, sp.E, sp.EulerGamma, sp.GoldenRatio, sp.Catalan, sp.true, sp.false)

_NODES = {node.__name__: node for node in (*NODE_TYPES, sp.Lambda)}
_CONSTANTS = {type(constant).__name__: constant for constant in (*CONSTANTS, sp.oo, -sp.oo)}


def to_tree(expr: sp.Basic) -> list[Any]:
    """A list that starts with the kind of node, and goes on with its parts."""
    if expr.is_Symbol:
        return ["Symbol", expr.name, dict(expr._assumptions_orig)]
    if expr.is_Rational:
        return ["Rational", int(expr.p), int(expr.q)]
    if expr.is_Float:
        sign, mantissa, exponent, _ = expr._mpf_
        return ["Float", int(-mantissa if sign else mantissa), int(exponent), expr._prec]
    if isinstance(expr, sp.Lambda):
        return ["Lambda", to_tree(expr.variables[0]), to_tree(expr.expr)]
    if isinstance(expr, Branches):
        return to_tree(expr.as_piecewise())
    if isinstance(expr, Str):
        return ["Name", expr.name]
    if isinstance(expr, Draw):
        return ["Draw", expr.law, expr.name]
    if isinstance(expr, Table):
        order = [expr.order] if expr.order else []
        return ["Table", expr.name, expr.times.tolist(), expr.values.tolist(), expr.kind, *order]
    return [type(expr).__name__, *map(to_tree, expr.args)]


def from_tree(tree: list[Any]) -> sp.Basic:
    """The expression that `to_tree` wrote."""
    kind, *parts = tree
    if kind == "Symbol":
        return sp.Symbol(str(parts[0]), **parts[1])
    if kind == "Rational":
        return sp.Rational(int(parts[0]), int(parts[1]))
    if kind == "Float":
        mantissa, exponent, precision = map(int, parts)
        return sp.Float((int(mantissa < 0), abs(mantissa), exponent, abs(mantissa).bit_length()), precision=precision)
    if kind == "Name":
        return Str(str(parts[0]))
    if kind == "Draw":
        return Draw(*map(str, parts))
    if kind == "Table":
        data = table(*parts[:4]).expr.args[0]
        return Table(data.name, data.times, data.values, data.kind, *map(int, parts[4:]))
    return _CONSTANTS[kind] if kind in _CONSTANTS else _NODES[kind](*map(from_tree, parts))
