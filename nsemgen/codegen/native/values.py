"""Typed values, and arithmetic on them by numba's rules. A value may be one number, or a vector of lanes."""

from __future__ import annotations

import ast
import math
import operator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from nsemgen.kernels.abi.primitives import INTEGER, REAL, SINGLE, SMALL_WORD, WORD

TRUTH, BYTES = types.boolean, ir.IntType(8).as_pointer()
_SCALARS = {
    TRUTH: ir.IntType(1),
    SMALL_WORD: ir.IntType(32),
    types.int32: ir.IntType(32),
    WORD: ir.IntType(64),
    INTEGER: ir.IntType(64),
    SINGLE: ir.FloatType(),
    REAL: ir.DoubleType(),
}
KINDS: dict[type, Any] = {
    **dict.fromkeys((bool, np.bool_), TRUTH),
    **dict.fromkeys((int, np.int64), INTEGER),
    **dict.fromkeys((float, np.float64), REAL),
    np.uint64: WORD,
    np.uint32: SMALL_WORD,
    np.int32: types.int32,
    np.float32: SINGLE,
}
# Each sign: in Python, on integers, and on floats.
_SIGNS: dict[type, tuple[Any, str, str]] = {
    ast.Add: (operator.add, "add", "fadd"),
    ast.Sub: (operator.sub, "sub", "fsub"),
    ast.Mult: (operator.mul, "mul", "fmul"),
    ast.Div: (operator.truediv, "", "fdiv"),
    ast.Pow: (operator.pow, "", ""),
    ast.BitAnd: (operator.and_, "and_", ""),
    ast.BitOr: (operator.or_, "or_", ""),
    ast.BitXor: (operator.xor, "xor", ""),
    ast.LShift: (operator.lshift, "shl", ""),
    ast.RShift: (operator.rshift, "ashr", ""),
}
RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


class UntranslatableError(TypeError):
    """A kernel uses a part of Python that the translator does not know."""

    def __init__(self, what: str) -> None:
        super().__init__(f"The translator does not know {what}. docs/architecture.md lists what a kernel may use.")


class Value(NamedTuple):
    """What is known only at run time. Anything else stands for itself."""

    kind: Any  # a numba type
    code: Any

    @property
    def width(self) -> int:
        """Its lanes; 1 for a single number."""
        return int(getattr(self.code.type, "count", 1))


class Lanes(NamedTuple):
    """Successive integers from `first`, as the index of a loop over vectors is."""

    first: Any
    width: int


def llvm_type(kind: Any, width: int = 1) -> Any:
    """How LLVM spells a numba type. A record is passed by its address."""
    if isinstance(kind, types.CPointer):
        return _SCALARS[kind.dtype].as_pointer()
    scalar = BYTES if isinstance(kind, types.Record) else _SCALARS[kind]
    return scalar if width == 1 else ir.VectorType(scalar, width)


def kind_of(value: Any) -> Any:
    """The numba type of a value or a constant."""
    return value.kind if type(value) is Value else KINDS[type(value)]


def width_of(*values: Any) -> int:
    """The lanes of the widest."""
    return max([value.width for value in values if type(value) is Value], default=1)


def is_float(kind: Any) -> bool:
    """Whether it is a float of either size."""
    return kind is REAL or kind is SINGLE


def common_kind(*values: Any) -> Any:
    """The type in which arithmetic on them is done."""
    kinds = {kind_of(value) for value in values}
    if REAL in kinds or SINGLE in kinds:
        return SINGLE if kinds == {SINGLE} else REAL
    return WORD if kinds <= {WORD, SMALL_WORD} else INTEGER


class Arithmetic:
    """Writes instructions with one builder. `flags` are the fastmath flags of the function in hand."""

    def __init__(self, builder: Any) -> None:
        self.builder, self.flags = builder, tuple[str, ...]()

    def code(self, value: Any, kind: Any, width: int = 1) -> Any:
        """The value as that type, in that many lanes."""
        if type(value) is not Value:
            number = float(value) if is_float(kind) else bool(value) if kind is TRUTH else int(value)
            constant = ir.Constant(llvm_type(kind), number)
            return constant if width == 1 else ir.Constant(llvm_type(kind, width), [constant] * width)
        code = value.code if value.kind is kind else self._converted(value, kind)
        if width == value.width:
            return code
        lanes, index = ir.Constant(llvm_type(kind, width), ir.Undefined), ir.IntType(32)
        first = self.builder.insert_element(lanes, code, index(0))
        return self.builder.shuffle_vector(first, lanes, ir.Constant(ir.VectorType(index, width), None))

    def cast(self, value: Any, kind: Any) -> Value:
        """The value as that type."""
        if type(value) is Lanes:
            steps = ir.Constant(llvm_type(INTEGER, value.width), list(range(value.width)))
            value = self.binary(ast.Add, value.first, Value(INTEGER, steps))
        return Value(kind, self.code(value, kind, width_of(value)))

    def _converted(self, value: Value, kind: Any) -> Any:
        (source, code), builder = value, self.builder
        if source == kind:
            return code
        if kind is TRUTH:
            return self.compare("!=", value, 0).code
        target, is_signed = llvm_type(kind, value.width), getattr(source, "signed", False)
        if is_float(source):
            return (builder.fpext if kind is REAL else builder.fptrunc if kind is SINGLE else builder.fptosi)(
                code, target
            )
        if is_float(kind):
            return (builder.sitofp if is_signed else builder.uitofp)(code, target)
        growth = kind.bitwidth - getattr(source, "bitwidth", 1)
        if growth == 0:
            return code
        return (builder.trunc if growth < 0 else builder.sext if is_signed else builder.zext)(code, target)

    def _alike(self, kind: Any, *values: Any) -> list[Any]:
        width = width_of(*values)
        return [self.code(value, kind, width) for value in values]

    def binary(self, sign: type, a: Any, b: Any) -> Any:
        """a sign b."""
        if sign not in _SIGNS:
            raise UntranslatableError(f"the operator {ast.unparse(ast.BinOp(ast.Name('a'), sign(), ast.Name('b')))}")
        in_python, on_integers, on_floats = _SIGNS[sign]
        if sign is ast.Add and Lanes in (type(a), type(b)):
            lanes, other = (a, b) if type(a) is Lanes else (b, a)
            return Lanes(self.binary(sign, other, lanes.first), lanes.width)
        if type(a) in (int, float) and type(b) in (int, float) and (b or sign is not ast.Div):
            try:
                return in_python(a, b)
            except OverflowError:
                a = self.cast(a, REAL)
        if sign is ast.Pow:
            return self._power(a, 2 if type(b) is float and b == 2 and is_float(kind_of(a)) else b)
        kind = common_kind(a, b)
        if sign in (ast.LShift, ast.RShift):
            kind = common_kind(a)
            on_integers = "lshr" if sign is ast.RShift and kind is WORD else on_integers
        elif sign is ast.Div and not is_float(kind):
            kind = REAL
        elif not on_floats and kind_of(a) is kind_of(b) is TRUTH:
            kind = TRUTH
        if is_float(kind):
            return Value(kind, getattr(self.builder, on_floats)(*self._alike(kind, a, b), flags=self.flags))
        return Value(kind, getattr(self.builder, on_integers)(*self._alike(kind, a, b)))

    def _power(self, base: Any, exponent: int) -> Any:
        """By squaring, in numba's order, so that it rounds alike."""
        if type(exponent) is not int:
            raise UntranslatableError("a power ** whose exponent is not a plain whole number")
        if exponent <= 0 and not is_float(kind_of(base)):
            raise UntranslatableError(f"an integer to the power **{exponent}")
        if exponent <= 0:
            return self.binary(ast.Div, 1.0, self._power(base, -exponent)) if exponent else 1.0
        result = base if exponent & 1 else None
        while exponent := exponent >> 1:
            base = self.binary(ast.Mult, base, base)
            if exponent & 1:
                result = base if result is None else self.binary(ast.Mult, result, base)
        return result

    def negative(self, value: Any) -> Any:
        """−value."""
        if type(value) is not Value:
            return -value
        return (
            Value(value.kind, self.builder.fneg(value.code)) if is_float(value.kind) else self.binary(ast.Sub, 0, value)
        )

    def compare(self, relation: str, a: Any, b: Any) -> Value:
        """Only != holds of NaN."""
        kind, builder = common_kind(a, b), self.builder
        on_floats = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        test = on_floats if is_float(kind) else builder.icmp_unsigned if kind is WORD else builder.icmp_signed
        return Value(TRUTH, test(relation, *self._alike(kind, a, b)))

    def extreme(self, relation: str, a: Any, b: Any) -> Value:
        """Python's `min` or `max`: the first, unless the second is beyond it."""
        kind = common_kind(a, b)
        return Value(kind, self.builder.select(self.compare(relation, b, a).code, *self._alike(kind, b, a)))


# The functions that the C library supplies, by their names there.
C_LIBRARY = {
    **{getattr(math, name): name for name in ("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cos")},
    **{getattr(math, name): name for name in ("erf", "erfc", "exp", "lgamma", "log", "sin")},
    math.gamma: "tgamma",
    np.fmod: "fmod",
}
