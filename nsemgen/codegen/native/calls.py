"""Calls of what has no Python body to translate: built-in functions, the C library's, and the primitives."""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from nsemgen.codegen.native.values import (
    BYTES,
    C_LIBRARY,
    KINDS,
    Arithmetic,
    Lanes,
    UntranslatableError,
    Value,
    kind_of,
    llvm_type,
    width_of,
)
from nsemgen.kernels.abi import primitives
from nsemgen.kernels.abi.primitives import INTEGER, REAL


def call_builtin(arithmetic: Arithmetic, function: Any, args: list[Any]) -> Any:
    """The result of the call."""
    builder, width = arithmetic.builder, width_of(*args)
    if function is abs:
        function = primitives.magnitude
    if hasattr(function, "instruction"):
        signature, emit = function.instruction
        operands = [arithmetic.code(arg, kind, width) for arg, kind in zip(args, signature.args, strict=True)]
        return Value(signature.return_type, emit(builder, *operands))
    if function.__name__ == primitives.polynomial.__name__:
        kind = kind_of(args[0])
        terms = [arithmetic.code(term, kind, width) for term in args[1]]
        return Value(kind, primitives.emit_polynomial(builder, args[0].code, terms))
    if function.__name__ == primitives.call.__name__:
        operands = [arithmetic.code(arg, kind_of(arg)) for arg in args[1]]
        callee = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands]).as_pointer()
        return builder.call(builder.inttoptr(arithmetic.code(args[0], INTEGER), callee), operands)
    if hasattr(function, "pointee"):
        target = BYTES if isinstance(function.pointee, types.Record) else llvm_type(function.pointee)
        return Value(function.pointee, builder.inttoptr(arithmetic.code(args[0], INTEGER), target))
    if function in KINDS:
        return arithmetic.cast(args[0], KINDS[function]) if type(args[0]) in (Value, Lanes) else function(args[0])
    if function is min or function is max:
        items = args[0] if len(args) == 1 else args
        return reduce(partial(arithmetic.extreme, "<" if function is min else ">"), items)
    if function is len:
        return len(args[0])
    if function is math.floor:
        return arithmetic.cast(call_builtin(arithmetic, primitives.floor, args), INTEGER)
    if function is math.sqrt:
        return call_builtin(arithmetic, primitives.sqrt, args)
    if function not in C_LIBRARY:
        raise UntranslatableError(f"the function {function.__name__}")
    kind = ir.FunctionType(llvm_type(REAL), [llvm_type(REAL)] * len(args))
    declared = cgutils.get_or_insert_function(builder.module, kind, C_LIBRARY[function])
    declared.attributes.add("nonlazybind")  # see `Translator`
    return Value(REAL, builder.call(declared, [arithmetic.code(arg, REAL) for arg in args]))
