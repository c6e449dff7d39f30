"""Places that hold values: variables, the fields of records, and the entries of rows and tables."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import from_dtype, types

from nsemgen.codegen.native.values import BYTES, Arithmetic, Lanes, Value, llvm_type
from nsemgen.kernels.abi.primitives import INTEGER


class Place(NamedTuple):
    """An address, and what it holds."""

    kind: Any
    address: Any
    width: int = 1

    def load(self, builder: Any) -> Value:
        """Rows are aligned only as their numbers are."""
        return Value(self.kind, builder.load(self.address, align=4))

    def store(self, arithmetic: Arithmetic, value: Any) -> None:
        """Convert the value, and store it."""
        arithmetic.builder.store(arithmetic.code(value, self.kind, self.width), self.address, align=4)


def field_of(builder: Any, record: Value, name: str) -> Place | Value:
    """A field of a record; or its address, if the field is an array or a record itself."""
    kind, start = record.kind.typeof(name), builder.gep(record.code, [ir.IntType(64)(record.kind.offset(name))])
    if isinstance(kind, types.Record):
        return Value(kind, start)
    if isinstance(kind, types.NestedArray):
        return Value(types.CPointer(kind.dtype), builder.bitcast(start, llvm_type(kind.dtype).as_pointer()))
    return Place(kind, builder.bitcast(start, llvm_type(kind).as_pointer()))


def entry_of(arithmetic: Arithmetic, pointer: Value, index: Any) -> Place:
    """One entry, or one for each lane."""
    index, width = index if type(index) is Lanes else (index, 1)
    builder, kind = arithmetic.builder, pointer.kind.dtype
    address = builder.gep(pointer.code, [arithmetic.code(index, INTEGER)], inbounds=True)
    return Place(kind, address if width == 1 else builder.bitcast(address, llvm_type(kind, width).as_pointer()), width)


def table_in(builder: Any, array: np.ndarray, tables: dict[int, Any]) -> Value:
    """A pointer to the module's own copy of a constant array. `tables` has those that it holds already."""
    if id(array) not in tables:
        contents = ir.Constant(ir.ArrayType(BYTES.pointee, array.nbytes), bytearray(array.tobytes()))
        table = tables[id(array)] = ir.GlobalVariable(builder.module, contents.type, f"table.{len(tables)}")
        table.initializer, table.global_constant, table.linkage, table.align = contents, True, "private", 8
    kind = types.CPointer(from_dtype(array.dtype))
    return Value(kind, builder.bitcast(tables[id(array)], llvm_type(kind)))
