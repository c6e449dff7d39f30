"""Explain why a numba function cannot be part of a model. Left alone, numba says only that it cannot type a symbol."""

import sys
from functools import cache
from typing import Any

from nsemgen.errors import ModelError

WRITE_IT_OUT = (
    "A model must be formulas, so that they can be differentiated and checked. Write the function in sympy "
    "(a numba function's .py_func may already take symbols), or give its values with nsemgen.table."
)


def explain_calls_on_symbols() -> None:
    """It imports nothing that the user has not."""
    if "numba" in sys.modules and "sympy" in sys.modules:
        _register()


@cache
def _register() -> None:
    import sympy as sp
    from numba import types
    from numba.extending import models, register_model, typeof_impl

    class Formula(types.PyObject):
        def is_precise(self) -> bool:  # only nopython mode asks
            raise ModelError(f"A numba function was called with a sympy expression. {WRITE_IT_OUT}")

    register_model(Formula)(models.OpaqueModel)

    @typeof_impl.register(sp.Basic)
    def _(value: Any, context: Any) -> Any:
        return Formula("sympy expression")
