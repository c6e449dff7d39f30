"""How numba spells each operation, and where each name that it uses comes from."""

from __future__ import annotations

from typing import NamedTuple

from nsemgen.kernels.abi.layout import Kernel
from nsemgen.symbolic import operations as op

_PRIMITIVES, _VECTOR, _SCALAR = (f"nsemgen.kernels.{name}" for name in ("abi.primitives", "math.vector", "math.scalar"))


class Name(NamedTuple):
    """A name that generated code imports."""

    module: str
    name: str


CALL, OFFSET, INTEGERS_AT = Name(_PRIMITIVES, "call"), Name(_PRIMITIVES, "offset"), Name(_PRIMITIVES, "integers_at")
FLOATS_AT = Name(_PRIMITIVES, "floats_at")
SIDE_BY_SIDE, CALLED = Name(_PRIMITIVES, "side_by_side"), Name(_PRIMITIVES, "called")
INF, NAN = Name(_VECTOR, "INF"), Name(_VECTOR, "NAN")

SIGNS = {op.Less: "<", op.AtMost: "<=", op.Equal: "==", op.Unequal: "!=", op.Both: "&", op.Either: "|"}
# A function of whole rows takes its operands, its result and the number of lanes.
FUNCTIONS = {
    op.Magnitude: Name("builtins", "abs"),
    op.Where: Name(_PRIMITIVES, "where"),
    op.FastMaximum: Name(_PRIMITIVES, "fast_maximum"),
    op.FastMinimum: Name(_PRIMITIVES, "fast_minimum"),
    op.Maximum: Name(_PRIMITIVES, "maximum"),
    op.Minimum: Name(_PRIMITIVES, "minimum"),
    op.Divide: Name(_PRIMITIVES, "divide"),
    op.Sqrt: Name(_PRIMITIVES, "sqrt"),
    op.Floor: Name(_PRIMITIVES, "floor"),
    op.Ceiling: Name(_PRIMITIVES, "ceiling"),
    op.Exp: Name(_VECTOR, "exp"),
    op.Expm1: Name(_VECTOR, "expm1"),
    op.OverExpm1: Name(_VECTOR, "over_expm1"),
    op.OverExpm1Given: Name(_VECTOR, "over_expm1_given"),
    op.Log: Name(_VECTOR, "log"),
    op.Log1p: Name(_VECTOR, "log1p"),
    op.NormalTail: Name(_VECTOR, "normal_tail"),
    op.Power: Name(_VECTOR, "power"),
    op.Sinh: Name(_VECTOR, "sinh"),
    op.Cosh: Name(_VECTOR, "cosh"),
    op.Tanh: Name(_VECTOR, "tanh"),
    op.Sin: Name(_VECTOR, "sin_row"),
    op.Cos: Name(_VECTOR, "cos_row"),
    op.LookUp: Name(_SCALAR, "look_up"),
    op.LookUpCubic: Name(_SCALAR, "look_up_cubic"),
    op.NextKnot: Name(_SCALAR, "next_knot"),
    op.Modulo: Name(_SCALAR, "modulo"),
    **{operation: Name("math", name) for name, operation in op.FROM_C_LIBRARY.items()},
    op.FROM_C_LIBRARY["gamma"]: Name(_SCALAR, "gamma_function"),  # `gamma` is left to users
    op.LogAbsGamma: Name("math", "lgamma"),
}
AT_A_POINT = {op.Sin: Name("math", "sin"), op.Cos: Name("math", "cos")}
KERNELS = {
    operation: Kernel("nsemgen.kernels.math.scipy_callbacks", f"{name}_row", in_python=True)
    for name, operation in op.FROM_SCIPY.items()
}

ROW_PREFIX, TABLE_PREFIX, KERNEL_PREFIX = "ROW_", "TABLE_", "KERNEL_"
_TAKEN = {
    "w",
    "lanes",
    "job",
    "i",
    "range",
    *(n.name for n in (CALL, OFFSET, INTEGERS_AT, SIDE_BY_SIDE, INF, NAN, *FUNCTIONS.values())),
}


def is_reserved(name: str) -> bool:
    """Whether generated code needs this name for something other than a value."""
    return name in _TAKEN or name.startswith((ROW_PREFIX, TABLE_PREFIX, KERNEL_PREFIX))
