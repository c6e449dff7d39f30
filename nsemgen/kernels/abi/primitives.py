"""Single machine instructions that numba has no name for.

Nothing is compiled with fastmath "contract": under numba, LLVM may fuse a vector loop and its scalar remainder
differently, and a path would then depend on its place in a block. Fused operations are written out.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR_LANES, MANY_LANES = 8, 16
# `for i in side_by_side(n)` is a loop with no branch, whose passes are independent. It may run on up to the next
# multiple of VECTOR_LANES, so its rows need room for that, and a count that it keeps may be too high.
side_by_side = range
many_side_by_side = range  # the same with MANY_LANES, which hides the latency of a long chain with few live values

Row = Any  # a pointer to float64 values, one for each path of a block
ROW = types.CPointer(types.float64)
REAL, WORD, INTEGER = types.float64, types.uint64, types.int64
SINGLE, SMALL_WORD = types.float32, types.uint32

# `_nrt=False` leaves out reference counting; kernels allocate nothing.
JIT_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_HELPER_OPTIONS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **JIT_OPTIONS}
called: Any = njit(**_HELPER_OPTIONS)  # it returns nothing, and all its callers share its code
inlined: Any = njit(forceinline=True, **_HELPER_OPTIONS)
for_one_path: Any = njit(error_model="numpy")  # `Solver.step` calls it, and so may Python
inlined_sum: Any = njit(forceinline=True, fastmath={"reassoc", "nsz"}, **_HELPER_OPTIONS)


def _instruction(signature: Any, emit: Callable[..., Any]) -> Any:
    """An intrinsic of a fixed signature, whose code is `emit(builder, *operands)`."""

    def typed(_: Any, *operands: Any) -> Any:
        return signature, lambda context, builder, sig, values: emit(builder, *values)

    by_arity = {
        0: lambda context: typed(context),
        1: lambda context, a: typed(context),
        2: lambda context, a, b: typed(context),
        3: lambda context, a, b, c: typed(context),
    }
    made = intrinsic(by_arity[len(signature.args)])
    made.instruction = signature, emit
    return made


def _like(value: Any, scalar: Any) -> Any:
    """This type, in as many lanes as the value has."""
    return ir.VectorType(scalar, value.type.count) if isinstance(value.type, ir.VectorType) else scalar


def _as(scalar: Any) -> Callable[..., Any]:
    return lambda builder, value: builder.bitcast(value, _like(value, scalar))


def _llvm(name: str, fastmath: tuple[str, ...] = ()) -> Callable[..., Any]:
    def emit(builder: Any, *operands: Any) -> Any:
        kind = operands[0].type
        suffix = f"v{kind.count}{kind.element.intrinsic_name}" if hasattr(kind, "count") else kind.intrinsic_name
        signature = ir.FunctionType(kind, [kind] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
        return builder.call(function, operands, fastmath=fastmath)

    return emit


def _pick(comparison: str, keep_nan: bool) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        first = builder.fcmp_ordered(comparison, a, b)
        if keep_nan:
            first = builder.or_(first, builder.fcmp_unordered("uno", a, a))
        return builder.select(first, a, b)

    return emit


_UNARY, _BINARY, _TERNARY = REAL(REAL), REAL(REAL, REAL), REAL(REAL, REAL, REAL)

where = _instruction(REAL(types.boolean, REAL, REAL), lambda builder, *operands: builder.select(*operands))
# The fast two are one instruction, and give their second argument if either is NaN; the others give NaN.
fast_maximum = _instruction(_BINARY, _pick(">", keep_nan=False))
fast_minimum = _instruction(_BINARY, _pick("<", keep_nan=False))
maximum = _instruction(_BINARY, _pick(">", keep_nan=True))
minimum = _instruction(_BINARY, _pick("<", keep_nan=True))
# These two make a reduction vectorise, and must never meet a NaN.
running_max = _instruction(_BINARY, _llvm("maxnum", ("nnan", "nsz")))
running_min = _instruction(_BINARY, _llvm("minnum", ("nnan", "nsz")))
divide = _instruction(_BINARY, lambda builder, a, b: builder.fdiv(a, b))
sqrt = _instruction(_UNARY, _llvm("sqrt"))
magnitude = _instruction(_UNARY, _llvm("fabs"))
floor = _instruction(_UNARY, _llvm("floor"))
ceiling = _instruction(_UNARY, _llvm("ceil"))
copysign = _instruction(_BINARY, _llvm("copysign"))
fma = _instruction(_TERNARY, _llvm("fma"))  # always rounded once
muladd = _instruction(_TERNARY, _llvm("fmuladd"))  # fused where the processor can
to_bits = _instruction(WORD(REAL), _as(ir.IntType(64)))
from_bits = _instruction(REAL(WORD), _as(ir.DoubleType()))
single_where = _instruction(SINGLE(types.boolean, SINGLE, SINGLE), lambda builder, *operands: builder.select(*operands))
single_sqrt = _instruction(SINGLE(SINGLE), _llvm("sqrt"))
single_muladd = _instruction(SINGLE(SINGLE, SINGLE, SINGLE), _llvm("fmuladd"))
single_to_bits = _instruction(SMALL_WORD(SINGLE), _as(ir.IntType(32)))
single_from_bits = _instruction(SINGLE(SMALL_WORD), _as(ir.FloatType()))
offset = _instruction(ROW(ROW, INTEGER), lambda builder, row, count: builder.gep(row, [count]))
address_of = _instruction(INTEGER(ROW), lambda builder, row: builder.ptrtoint(row, ir.IntType(64)))
leading_zeros = _instruction(INTEGER(INTEGER), lambda builder, bits: builder.ctlz(bits, cgutils.false_bit))
trailing_zeros = _instruction(INTEGER(INTEGER), lambda builder, bits: builder.cttz(bits, cgutils.false_bit))


def at_address(kind: Any) -> Any:
    """A function from an address to the pointer or the record of this type that is there."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    made = intrinsic(lambda context, address: (kind(INTEGER), emit))
    made.pointee = kind
    return made


floats_at = at_address(ROW)
integers_at = at_address(types.CPointer(INTEGER))
ROOM_SINGLES = 1024


def _emit_room(builder: Any) -> Any:
    """Room that lasts as long as the kernel's call."""
    with builder.goto_entry_block():
        room = builder.alloca(ir.ArrayType(ir.FloatType(), ROOM_SINGLES))
    room.align = 64
    return builder.bitcast(room, ir.FloatType().as_pointer())


room_for_singles = _instruction(types.CPointer(SINGLE)(), _emit_room)


def emit_polynomial(builder: Any, x: Any, terms: list[Any]) -> Any:
    """Two Horner chains in x², which run side by side."""
    fused, square, chains = _llvm("fmuladd"), builder.fmul(x, x), []
    for *lower, total in (terms[0::2], terms[1::2]):
        for term in reversed(lower):
            total = fused(builder, total, square, term)
        chains.append(total)
    return fused(builder, chains[1], x, chains[0])


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """The sum of coefficients[k] x^k."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_polynomial(builder, values[0], cgutils.unpack_tuple(builder, values[1]))

    return x(x, coefficients), emit


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call the separately compiled function at `address` with a tuple. It returns nothing."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.IntType(8).as_pointer(), [operand.type for operand in operands])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), operands)
        return context.get_dummy_value()

    return types.void(INTEGER, arguments), emit
