"""Evaluate an expression with NumPy, for the checks that come before a run."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.symbolic.lowering import lowered
from nsemgen.symbolic.table import Table

Values = Mapping[sp.Symbol, Any]  # each a `np.float64`, or an array of them
Evaluator = Callable[[Values], Any]


@lru_cache(maxsize=4096)
def evaluator(expr: sp.Basic) -> Evaluator:
    """A function from the symbols' values to the value of `expr`. Call it under `np.errstate`."""
    return _build(lowered(expr))


def evaluate(expr: sp.Basic, values: Values) -> Any:
    """The value of `expr`, with NaN or ∞ where it has none."""
    with np.errstate(all="ignore"):
        return evaluator(expr)(values)


def _build(expr: sp.Expr) -> Evaluator:
    if expr.is_Symbol:
        return operator.itemgetter(expr)
    if not expr.args:
        constant = expr if isinstance(expr, Table) else np.float64(expr)
        return lambda values: constant
    parts = [_build(arg) for arg in expr.args]
    if expr.is_Add or expr.is_Mul or expr.is_Pow:
        combine = operator.add if expr.is_Add else operator.mul if expr.is_Mul else operator.pow
        return lambda values: reduce(combine, [part(values) for part in parts])
    function = expr.numeric
    return lambda values: function(*[part(values) for part in parts])
