"""The operations that generated code is made of. sympy leaves them exactly as they are written."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import numpy as np
import sympy as sp


class Operation(sp.Function):
    """A call that knows its code, its NumPy twin and its cost.

    `loop` says where it runs: inside a "vector" loop, in a "scalar" loop of its own, or as a function
    of whole "rows", which takes its inputs and then its output.
    """

    code: ClassVar[str]
    numeric: ClassVar[Callable[..., Any] | None]
    cost: ClassVar[int]
    loop: ClassVar[str]
    is_test: ClassVar[bool]
    is_number = False

    @classmethod
    def _should_evalf(cls, arg: sp.Expr) -> int:
        return -1

    def _eval_evalf(self, prec: int) -> None:
        return None


def _define(
    name: str,
    code: str,
    numeric: Callable[..., Any] | None,
    cost: int = 1,
    loop: Literal["vector", "scalar", "rows"] = "vector",
    is_test: bool = False,
) -> Any:
    twin = numeric and staticmethod(numeric)
    return type(name, (Operation,), {"code": code, "numeric": twin, "cost": cost, "loop": loop, "is_test": is_test})


def _special(name: str) -> Callable[..., Any]:
    def evaluate(u: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(u)

    return evaluate


Less = _define("Less", "({} < {})", operator.lt, is_test=True)
AtMost = _define("AtMost", "({} <= {})", operator.le, is_test=True)
Equal = _define("Equal", "({} == {})", operator.eq, is_test=True)
Unequal = _define("Unequal", "({} != {})", operator.ne, is_test=True)
Both = _define("Both", "({} & {})", np.logical_and, is_test=True)
Either = _define("Either", "({} | {})", np.logical_or, is_test=True)
Where = _define("Where", "where({}, {}, {})", np.where)
# Larger and Smaller give their second argument if either is NaN.
Larger = _define("Larger", "larger({}, {})", lambda a, b: np.where(a > b, a, b))
Smaller = _define("Smaller", "smaller({}, {})", lambda a, b: np.where(a < b, a, b))
Magnitude = _define("Magnitude", "abs({})", np.abs)
Divide = _define("Divide", "divide({}, {})", np.divide, 4)
Sqrt = _define("Sqrt", "sqrt({})", np.sqrt, 4)
Exp = _define("Exp", "exp({})", np.exp, 12)
Expm1 = _define("Expm1", "expm1({})", np.expm1, 12)
OverExpm1 = _define("OverExpm1", "over_expm1({})", lambda u: np.where(u == 0, 1.0, u / np.expm1(u)), 16)
OverExpm1Given = _define("OverExpm1Given", "over_expm1_given({}, {})", None, 12)
Log1p = _define("Log1p", "log1p({})", np.log1p, 16)
Power = _define("Power", "power({}, {})", np.power, 30)
Sin = _define("Sin", "sin_row({}, {}, lanes)", np.sin, 16, "rows")
Cos = _define("Cos", "cos_row({}, {}, lanes)", np.cos, 16, "rows")
LookUp = _define("LookUp", "look_up({}, {})", lambda table, t: table.at(t), 20, "scalar")
FitTail = _define("FitTail", "call(job.fit_tails, (job, {}, {}, {}, {}, lanes))", None, 8, "rows")

FOR_SYMPY: dict[type, Any] = {
    sp.Abs: Magnitude,
    sp.exp: Exp,
    sp.sin: Sin,
    sp.cos: Cos,
    sp.log: _define("Log", "log({})", np.log, 16),
    sp.Max: _define("Maximum", "maximum({}, {})", np.maximum),
    sp.Min: _define("Minimum", "minimum({}, {})", np.minimum),
    sp.floor: _define("Floor", "floor({})", np.floor),
    sp.ceiling: _define("Ceiling", "ceiling({})", np.ceil),
    sp.sinh: _define("Sinh", "sinh({})", np.sinh, 30),
    sp.cosh: _define("Cosh", "cosh({})", np.cosh, 16),
    sp.tanh: _define("Tanh", "tanh({})", np.tanh, 16),
    sp.Mod: _define("Modulo", "modulo({}, {})", np.mod, 30, "scalar"),
    sp.atan2: _define("Atan2", "math.atan2({}, {})", np.arctan2, 30, "scalar"),
    **{
        function: _define(name.title(), f"math.{name}({{}})", numeric, 30, "scalar")
        for function, name, numeric in (
            (sp.asin, "asin", np.arcsin),
            (sp.acos, "acos", np.arccos),
            (sp.atan, "atan", np.arctan),
            (sp.asinh, "asinh", np.arcsinh),
            (sp.acosh, "acosh", np.arccosh),
            (sp.atanh, "atanh", np.arctanh),
            (sp.erf, "erf", _special("erf")),
            (sp.erfc, "erfc", _special("erfc")),
        )
    },
}


def fold(operation: Any, items: list[sp.Expr]) -> sp.Expr:
    """Apply a two-place operation to all the items, as a balanced tree."""
    if len(items) == 1:
        return items[0]
    middle = len(items) // 2
    return operation(fold(operation, items[:middle]), fold(operation, items[middle:]))


def times_or_zero(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """a b, with 0 · ∞ taken as 0 when it is `a` that vanishes."""
    return sp.S.Zero if a == 0 else Where(Equal(a, 0), 0, a * b)
