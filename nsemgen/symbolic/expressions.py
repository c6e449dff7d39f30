"""Checks on the expressions that a user hands in."""

from __future__ import annotations

from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str
from sympy.logic.boolalg import Boolean

from nsemgen.errors import ModelError
from nsemgen.symbolic.algebra import MOST_ORDER
from nsemgen.symbolic.functionals import Functional
from nsemgen.symbolic.table import Table
from nsemgen.symbolic.transitions import Draw
from nsemgen.symbolic.trees import CONSTANTS, NODE_TYPES

MOST_STATES = 1000
MOST_NESTING = 64
MOST_NODES = 100_000

_SYMPY_NAMES = 'If you meant a symbol of that name, make it with sp.Symbol("{}").'
_WRITE_IT_OUT = (
    "A model must be formulas, so that they can be differentiated and checked. Write the function in sympy "
    "(a numba function's .py_func may already take symbols), or give its values with nsemgen.table."
)


def measure(expr: sp.Basic, known: dict[int, tuple[sp.Basic, int, int]]) -> tuple[int, int]:
    """The depth and the number of nodes of `expr` written out. `known` carries over between calls."""
    pending = [expr]
    while pending:
        node = pending[-1]
        missing = [arg for arg in node.args if id(arg) not in known]
        if missing:
            pending += missing
            continue
        parts = [known[id(arg)] for arg in pending.pop().args]
        known[id(node)] = node, 1 + max((p[1] for p in parts), default=0), 1 + sum(p[2] for p in parts)
    return known[id(expr)][1:]


def as_expression(value: Any, place: str, may_draw: bool = False, on_paths: bool = False) -> sp.Expr:
    """`value` as a sympy expression that can be compiled. `place` names it in an error.

    It may hold random draws only with `may_draw`, and functionals of the path only with `on_paths`.
    """
    expr = _checked(value, place, on_paths)
    if expr.has(Draw) and not may_draw:
        raise ModelError(f"{place} holds a random draw, which only the change of a jump or the value of an event may.")
    if not isinstance(expr, sp.Expr) or expr.is_Matrix:
        raise ModelError(f"{place} must be a number or an expression, not {expr}.")
    return expr


def as_condition(value: Any, place: str, on_paths: bool = False) -> sp.Basic:
    """`value` as a sympy condition that can be compiled."""
    condition = _checked(value, place, on_paths)
    if not isinstance(condition, Boolean) or not condition.args or condition.has(Draw):
        raise ModelError(
            f"{place} must be a condition such as x >= 1 or (x >= 1) | (x <= 0), but it is {condition}. "
            "sympy settles some conditions at once: x <= 0 is False if x was made with positive=True."
        )
    return condition


def _checked(value: Any, place: str, on_paths: bool) -> sp.Basic:
    if isinstance(value, str):
        raise ModelError(f"{place} is the text {value[:80]!r}. Use sympy expressions, or SDE.from_equations.")
    try:
        expr = sp.sympify(value, strict=True)
    except sp.SympifyError:
        kind = f"a function. {_WRITE_IT_OUT}" if callable(value) else f"{type(value).__name__}."
        raise ModelError(f"{place} must be a sympy expression or a number, not {kind}") from None
    if not isinstance(expr, sp.Basic):
        raise ModelError(f"{place} must be a sympy expression or a number, not {value!r}.")
    known: dict[int, tuple[sp.Basic, int, int]] = {}
    depth, size = measure(expr, known)
    if depth > MOST_NESTING or size > MOST_NODES:
        raise ModelError(f"{place} is past the limit of {MOST_NESTING} levels or {MOST_NODES:,} parts.")
    for node, _, _ in reversed(known.values()):
        if problem := _problem(node):
            raise ModelError(f"{place} holds {problem}")
        if isinstance(node, Functional) and not on_paths:
            raise ModelError(f"{place} holds {node}, which only a quantity, observe or stop may. Make it a state.")
    return expr


def _problem(node: sp.Basic) -> str | None:
    if isinstance(node, sp.polygamma) and node.args[0] not in range(MOST_ORDER + 1):
        return f"{node}, whose order must be a whole number from 0 to {MOST_ORDER}."
    if isinstance(node, sp.LambertW) and node.args[1:] not in ((), (-1,)):
        return f"{node}, which is real only on the branches 0 and -1."
    if isinstance(node, (sp.Symbol, sp.Rational, sp.Float, Str, Table, Draw, *NODE_TYPES)) or node in CONSTANTS:
        return None
    if node is sp.I:
        return f"the imaginary unit I, and models are real. {_SYMPY_NAMES.format('I')}"
    if node.is_Atom and node.is_number:
        return f"{node}, which is not a finite number. Look for a division by zero."
    if isinstance(node, AppliedUndef):
        return f"the undefined function {node}. Write it out, or give its values with nsemgen.table."
    if isinstance(node, sp.Lambda):
        return "a function that was not called. Call it with the time, as in u(t)."
    if isinstance(node, sp.Integral | sp.Derivative | sp.Sum | sp.Product):
        return f"an unevaluated {type(node).__name__}, {node}. Work it out first, perhaps with .doit()."
    if type(node).__name__ == "RandomSymbol":
        return f"the random variable {node}, which only the change of a jump or the value of an event may."
    if isinstance(node, sp.Indexed):
        return f"the indexed name {node}. Only a model whose states have indices may hold one."
    return f"{type(node).__name__}, which cannot be compiled: {node}. docs/models.md lists what can."
