"""The operations of floating-point arithmetic. sympy leaves them exactly as they are written."""

from __future__ import annotations

import importlib
import operator
from collections.abc import Callable
from enum import Enum
from typing import Any, ClassVar, Literal

import numpy as np
import sympy as sp

from nsemgen.symbolic.table import Table


class Type(Enum):
    """What an expression stands for. Only a number can be kept in a row."""

    NUMBER, TEST, TABLE = "number", "test", "table"


# Where an operation runs: inside a vector loop, in a scalar loop of its own, or as a function of whole rows.
Loop = Literal["vector", "scalar", "rows"]


class Operation(sp.Function):
    """A call that knows its types, its NumPy twin, and roughly how many instructions it takes."""

    takes: ClassVar[tuple[Type, ...]]
    gives: ClassVar[Type] = Type.NUMBER
    numeric: ClassVar[Callable[..., Any] | None] = None
    cost: ClassVar[int]
    loop: ClassVar[Loop]
    is_number = False
    is_commutative = True

    def __new__(cls, *args: Any, **options: Any) -> Any:
        """There is nothing to evaluate, and sympy's own constructor takes ten times as long."""
        return sp.Expr.__new__(
            cls, *[arg if isinstance(arg, sp.Basic) else sp.sympify(arg, strict=True) for arg in args]
        )

    @classmethod
    def _should_evalf(cls, arg: sp.Expr) -> int:
        return -1

    def _eval_evalf(self, prec: int) -> None:
        return None


def type_of(expr: sp.Basic) -> Type:
    """The type of an expression that is made of operations."""
    return expr.gives if isinstance(expr, Operation) else Type.TABLE if isinstance(expr, Table) else Type.NUMBER


def loop_of(expr: sp.Basic) -> Loop:
    """Where the outermost operation of an expression runs."""
    return expr.loop if isinstance(expr, Operation) else "vector"


_ONE, _TWO = (Type.NUMBER,), (Type.NUMBER, Type.NUMBER)


def _define(
    name: str,
    takes: tuple[Type, ...],
    numeric: Callable[..., Any] | None,
    cost: int = 1,
    loop: Loop = "vector",
    gives: Type = Type.NUMBER,
) -> Any:
    twin = numeric and staticmethod(numeric)
    return type(name, (Operation,), {"takes": takes, "gives": gives, "numeric": twin, "cost": cost, "loop": loop})


def _special(name: str, module: str = "scipy.special") -> Callable[..., Any]:
    def evaluate(*operands: Any) -> Any:
        return getattr(importlib.import_module(module), name)(*operands)

    return evaluate


Less = _define("Less", _TWO, operator.lt, gives=Type.TEST)
AtMost = _define("AtMost", _TWO, operator.le, gives=Type.TEST)
Equal = _define("Equal", _TWO, operator.eq, gives=Type.TEST)
Unequal = _define("Unequal", _TWO, operator.ne, gives=Type.TEST)
Both = _define("Both", (Type.TEST, Type.TEST), np.logical_and, gives=Type.TEST)
Either = _define("Either", (Type.TEST, Type.TEST), np.logical_or, gives=Type.TEST)
Where = _define("Where", (Type.TEST, *_TWO), np.where)
Maximum = _define("Maximum", _TWO, np.maximum)
Minimum = _define("Minimum", _TWO, np.minimum)
# These take one instruction, and give their second operand if either is NaN.
FastMaximum = _define("FastMaximum", _TWO, lambda a, b: np.where(a > b, a, b))
FastMinimum = _define("FastMinimum", _TWO, lambda a, b: np.where(a < b, a, b))
Magnitude = _define("Magnitude", _ONE, np.abs)
Floor = _define("Floor", _ONE, np.floor)
Ceiling = _define("Ceiling", _ONE, np.ceil)
Divide = _define("Divide", _TWO, np.divide, 4)
Sqrt = _define("Sqrt", _ONE, np.sqrt, 4)
Exp = _define("Exp", _ONE, np.exp, 12)
Expm1 = _define("Expm1", _ONE, np.expm1, 12)
OverExpm1 = _define("OverExpm1", _ONE, lambda u: np.where(u == 0, 1.0, u / np.expm1(u)), 16)
OverExpm1Given = _define("OverExpm1Given", _TWO, None, 12)  # the second operand is exp of the first
Denominator = _define("Denominator", _TWO, None, 16)  # φ(α, h), in a step for one path
Log = _define("Log", _ONE, np.log, 16)
Log1p = _define("Log1p", _ONE, np.log1p, 16)
NormalTail = _define("NormalTail", _ONE, lambda z: _special("ndtr")(-z), 30)
Power = _define("Power", _TWO, np.power, 30)
Sinh = _define("Sinh", _ONE, np.sinh, 30)
Cosh = _define("Cosh", _ONE, np.cosh, 16)
Tanh = _define("Tanh", _ONE, np.tanh, 16)
Sin = _define("Sin", _ONE, np.sin, 16, "rows")
Cos = _define("Cos", _ONE, np.cos, 16, "rows")
LookUp = _define("LookUp", (Type.TABLE, Type.NUMBER), lambda table, t: table.at(t), 20, "scalar")
# The last operand is the table's order of derivative.
LookUpCubic = _define("LookUpCubic", (Type.TABLE, *_TWO), lambda table, t, order: table.at(t), 30, "scalar")
NextKnot = _define("NextKnot", (Type.TABLE, *_TWO), lambda table, t, way: table.next_knot(t, way), 20, "scalar")
Modulo = _define("Modulo", _TWO, np.mod, 30, "scalar")
FROM_C_LIBRARY = {
    name: _define(name.title(), _TWO if name == "atan2" else _ONE, numeric, 30, "scalar")
    for name, numeric in (
        ("atan2", np.arctan2),
        ("asin", np.arcsin),
        ("acos", np.arccos),
        ("atan", np.arctan),
        ("asinh", np.arcsinh),
        ("acosh", np.arccosh),
        ("atanh", np.arctanh),
        ("erf", _special("erf")),
        ("erfc", _special("erfc")),
        ("gamma", _special("gamma")),
    )
}
LogAbsGamma = _define("LogAbsGamma", _ONE, _special("gammaln"), 30, "scalar")
FROM_SCIPY = {
    name: _define(name.title().replace("_", ""), _ONE * operands, _special(name, "nsemgen.special"), 1000, "rows")
    for name, operands in {
        **dict.fromkeys(("bessel_i", "bessel_j", "polygamma", "lambert_w", "gamma_quantile", "poisson_quantile"), 2),
        "binomial_quantile": 3,
    }.items()
}

FOR_SYMPY: dict[type, Any] = {
    sp.Abs: Magnitude,
    sp.exp: Exp,
    sp.sin: Sin,
    sp.cos: Cos,
    sp.log: Log,
    sp.Max: Maximum,
    sp.Min: Minimum,
    sp.floor: Floor,
    sp.ceiling: Ceiling,
    sp.sinh: Sinh,
    sp.cosh: Cosh,
    sp.tanh: Tanh,
    sp.Mod: Modulo,
    sp.loggamma: lambda u: Where(Less(u, 0), sp.nan, LogAbsGamma(u)),
    sp.besseli: FROM_SCIPY["bessel_i"],
    sp.besselj: FROM_SCIPY["bessel_j"],
    sp.polygamma: FROM_SCIPY["polygamma"],
    sp.LambertW: lambda u, branch=0: FROM_SCIPY["lambert_w"](u, branch),
    **{getattr(sp, name): operation for name, operation in FROM_C_LIBRARY.items()},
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
