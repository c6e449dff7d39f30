"""Functions of a whole path so far. They may stand in a quantity, an observed output or a stop condition."""

from __future__ import annotations

from typing import Any

import sympy as sp

from nsemgen.errors import ModelError


class Branches(sp.Function):
    """A `Piecewise` inside a functional, as value, test, value, test and so on.

    sympy lifts a real one out of any function, which would ask its test once at the end, and not along the path.
    """

    is_real = True
    is_number = False

    @classmethod
    def _should_evalf(cls, arg: sp.Expr) -> int:
        return -1

    def _eval_evalf(self, prec: int) -> None:
        return None

    def as_piecewise(self) -> sp.Expr:
        """What it stands for."""
        return _piecewise(*self.args)

    def _sympystr(self, printer: Any) -> str:
        return str(printer._print(self.as_piecewise()))

    _latex = _sympystr


def _piecewise(*args: sp.Basic) -> sp.Expr:
    return sp.Piecewise(*zip(args[::2], args[1::2], strict=True))


def _closed(expr: sp.Basic) -> sp.Basic:
    return expr.replace(sp.Piecewise, lambda *pairs: Branches(*(part for pair in pairs for part in pair.args)))


def opened(expr: sp.Basic) -> sp.Basic:
    """A functional's argument with each `Piecewise` as it was written."""
    return expr.replace(Branches, _piecewise)


class Functional(sp.Function):
    """It changes along the path even if its argument is a number, so sympy must not take it for one."""

    is_real = True
    is_number = False
    arity = 1

    def __new__(cls, *args: Any, **options: Any) -> Any:
        """Text is refused, since sympy would evaluate it."""
        if len(args) != cls.arity or any(isinstance(arg, str) for arg in args):
            wanted = "an expression and a time" if cls.arity == 2 else "one expression"
            raise ModelError(f"{cls.__name__} takes {wanted}, in sympy or as numbers.")
        return super().__new__(cls, *(_closed(arg) if isinstance(arg, sp.Basic) else arg for arg in args), **options)

    @classmethod
    def _should_evalf(cls, arg: sp.Expr) -> int:
        return -1

    def _eval_evalf(self, prec: int) -> None:
        return None


class integral(Functional):
    """`integral(expr)`: ∫ expr dt since the start. `integral(1)` is the time until the stop."""


class maximum(Functional):
    """`maximum(expr)`: its greatest value so far, between grid points too."""


class minimum(Functional):
    """`minimum(expr)`: its least value so far, between grid points too."""


class at(Functional):
    """`at(expr, time)`: its value at that time. Until then, or if the path stops before, it is its present value."""

    arity = 2


FUNCTIONALS = (integral, maximum, minimum, at)
