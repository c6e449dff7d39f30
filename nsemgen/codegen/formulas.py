"""Compile lists of formulas, each as a function that a kernel calls for one point."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import sympy as sp
from numba import types

from nsemgen.codegen import loading
from nsemgen.codegen.cache import compile_source
from nsemgen.codegen.printer import CodePrinter
from nsemgen.codegen.render import template
from nsemgen.forking import undisturbed
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.kernels.abi.primitives import ROW
from nsemgen.symbolic.lowering import lowered

_SIGNATURE = types.void(ROW, ROW, ROW)


def compile_formulas(
    functions: Mapping[str, Sequence[sp.Expr]], point: Sequence[sp.Symbol], parameters: Sequence[sp.Symbol]
) -> dict[str, Any]:
    """For each name, machine code of (point, parameters, results), with an `address`. No user's name is in it."""
    printer, bodies = CodePrinter(), {}
    arrays = {"point": point, "parameters": parameters}
    names = {s: sp.Symbol(f"{array}[{k}]") for array, symbols in arrays.items() for k, s in enumerate(symbols)}
    for name, formulas in functions.items():
        renamed = [lowered(sp.S(formula)).xreplace(names) for formula in formulas]
        shared, results = sp.cse(renamed, sp.numbered_symbols("part"), order="none")
        bodies[name] = [f"{symbol} = {printer.at_a_point(value)}" for symbol, value in shared]
        bodies[name] += [f"results[{k}] = {printer.at_a_point(value)}" for k, value in enumerate(results)]
    source = template("formulas.py.j2").render(bodies=bodies, printer=printer, tables=printer.table_columns())
    with undisturbed():
        _, made = compile_source(source, lambda module: [(getattr(module, name), _SIGNATURE) for name in bodies])
    return dict(zip(bodies, made, strict=True))


@cache
def caller_of(kernel: Kernel) -> Callable[[Any], None]:
    """Calls a kernel on its one record, without the interpreter's lock."""
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(loading.compiled(kernel).address)
    return lambda record: function(ctypes.addressof(record))
