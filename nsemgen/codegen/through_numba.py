"""Have numba compile functions, into one object file that can be kept and loaded like the translator's."""

from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
from numba import cfunc

from nsemgen.codegen.native.library import emitted
from nsemgen.kernels.abi.primitives import JIT_OPTIONS


def code_by_numba(functions: Sequence[tuple[Callable[..., None], Any]]) -> tuple[bytes, bool]:
    """The machine code of these functions, each with its signature; and whether another process could use it."""
    whole = None
    for function, signature in functions:
        made = cfunc(signature, **JIT_OPTIONS)(function)
        module = llvm.parse_assembly(made.inspect_llvm())
        module.get_function(made.native_name).name = function.__name__
        if whole is None:
            whole = module
        else:
            whole.link_in(module)
    whole = whole or llvm.parse_assembly("")
    # numba reaches an array of over a megabyte by its address in this process.
    return emitted(whole), not any(each.name.startswith("numba.dynamic.globals") for each in whole.global_variables)
